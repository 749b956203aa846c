"""A regression inside one JAX program, split over the data's devices, with derivatives."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh

from jaxquad._core.arrays import frozen
from jaxquad._core.types import Point, Points, Samples, Scalar, Scalars, Tall
from jaxquad._execute import devices, executor
from jaxquad._execute.shapes import Size
from jaxquad._numerics.linalg import dot, vecmat
from jaxquad._numerics.samples import mean, with_tangent
from jaxquad._numerics.tall import Columns
from jaxquad._optimize import cascade, implicit
from jaxquad._optimize.certificate import Solution
from jaxquad._optimize.fast.simplex import Simplex
from jaxquad._optimize.operators import Dense
from jaxquad._optimize.problem import Problem, each
from jaxquad._optimize.solver import Solver
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.base import normalised
from jaxquad._regression.design import Design, centred, standardise
from jaxquad._regression.job import Progress, Regression, Step, attempt
from jaxquad._regression.presolve import Chunk, Presolved, Task, problems_of

# The responses in rows, their weights unless they share them, and their starts or NaN.
Responses = tuple[Samples, Samples | None, Points]
# What a chunk's fits are differentiated in: the task, the factors, responses and weights.
Inputs = tuple[Task, Tall, Samples, Samples]
# The coefficients, the objective, and the residual's mean less its statistic.
Reported = tuple[Points, Scalars, Scalars]


def solve(
    task: Task,
    solver: Solver | None,
    x: Tall,
    weights: Samples,
    split: Responses,
    mesh: Mesh | AbstractMesh | None,
) -> Progress:
    numbers, rest = eqx.partition(task, eqx.is_array)

    def here(shared: tuple[Task, Tall, Samples], split: Responses) -> Progress:
        return _solve_here(eqx.combine(shared[0], rest), solver, *shared[1:], split)

    if mesh is None:
        return here((numbers, x, weights), split)
    return devices.over_mesh(here, (numbers, x, weights), split, mesh)


def _solve_here(
    task: Task, solver: Solver | None, x: Tall, shared: Samples, split: Responses
) -> Progress:
    """The solvers see frozen data, and the results get their derivatives afterwards."""
    (count, rows), is_single = split[0].shape, len(split[0]) == 1
    size = Size(rows, count, accelerators=min(devices.accelerators(), 1))
    weights = shared if split[1] is None else split[1]
    weights = jnp.where(jnp.isnan(split[0]), 0, weights)
    if not is_single:
        weights = (weights > 0).any(axis=0, keepdims=True).astype(x.dtype)
    design = standardise(frozen(x[None]), frozen(weights), task.form, not is_single)
    job = Regression.planned(
        frozen(task), solver, size, (rows, x.shape[1] + 1), is_traced=True
    )
    solvers = [stage.solver for stage in job.plan.stages]
    step = Step(job.task, solvers[-1], job.status)
    # After the simplex method, an interior point is the answer only among many ties.
    recompute = partial(_recompute, corrects=not isinstance(solvers[0], Simplex))

    def finish(responses: Responses) -> Progress:
        y, own, start = responses
        weights = shared if own is None else own
        chunk = Chunk(design, frozen(y), None if is_single else frozen(weights))
        presolved, solution = step.presolve(
            chunk, job.start(frozen(start)), refines=False
        )
        problems = presolved.problems
        solution = each(
            partial(cascade.with_room_for_proof, plan=job.plan), problems, solution
        )
        solution = cascade.run(
            job.plan,
            lambda solver, turn, at: attempt(
                problems, at, solver, job.task.effort, turn
            ),
            solution,
        )
        found, offset, n_obs, kept = step.postsolve(presolved, solution)

        fixed = design, presolved, solution._replace(status=found.status)
        reported = found.point, found.objective, offset
        point, objective, offset = implicit.attached(
            reported, recompute, (task, x, y, weights), fixed
        )
        return Progress(
            found._replace(point=point, objective=objective), offset, n_obs, kept
        )

    return executor.map_chunks(job, finish, split)


def _recompute(
    inputs: Inputs, fixed: tuple[Design, Presolved, Solution], corrects: bool
) -> Reported:
    """Presolve again with the changes of units held fixed, and then take the optimum."""
    (task, x, y, weights), (design, presolved, solution) = inputs, fixed
    units, loss = presolved.units, presolved.problems.loss
    assert isinstance(loss.matrix, Dense)
    used = loss.p > 0
    rows = centred(
        x[None], design.weighting.p > 0, design.means, task.form.has_intercept
    )
    residual = jnp.where(used, y - vecmat(units.origin, rows.mT), 0)
    transform = loss.matrix.transform
    if task.constraints is None:
        basis = with_tangent(design.basis.matrix, dot(rows, design.transform))
        columns = Columns(basis, design.basis.products)
    else:
        # A constraint may need a collinear factor that the design's basis has dropped.
        columns, transform = Columns(rows), units.to_user / units.scale[:, None, None]
    loss = loss._replace(
        family=task.family,
        matrix=Dense(columns, transform),
        target=with_tangent(loss.target, residual / units.scale[:, None]),
        p=with_tangent(loss.p, jax.vmap(normalised)(jnp.where(used, weights, 0))),
    )

    def one(problem: Problem, found: Solution) -> tuple[Point, Scalar, Scalar]:
        is_proven = implicit.has_derivatives(found, task.effort.max_steps)
        is_exact = found.method == Method.LEAST_SQUARES
        solved = is_proven & ~is_exact
        moved = implicit.optimum(implicit.only_if(solved, problem), found, corrects)
        point, objective = implicit.only_if(solved, (moved.point, moved.objective))
        # An exact fit moves as least squares does, and under a penalty as the mean.
        loss = implicit.only_if(is_proven, problem.loss)
        least_squares = loss.matrix.transpose(loss.p * loss.target)
        if task.form.is_penalised:
            least_squares = jnp.zeros_like(point).at[0].set(least_squares[0])
        point = with_tangent(found.point, jnp.where(is_exact, least_squares, point))
        point = jnp.where(is_proven, point, 0)
        return (
            point,
            objective,
            jnp.where(is_proven, mean(loss.residual(point), loss.p), 0),
        )

    point, objective, offset = each(one, problems_of(task, loss, units), solution)
    return units.coefficients(point), objective * units.scale, offset * units.scale
