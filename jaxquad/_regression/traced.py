"""A regression inside one JAX program, split over the data's devices, with derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh

from jaxquad._core.arrays import frozen
from jaxquad._core.types import Points, Samples, Scalars, Tall
from jaxquad._execute import devices, executor
from jaxquad._execute.shapes import Size
from jaxquad._numerics.linalg import dot, vecmat
from jaxquad._numerics.samples import mean, with_tangent
from jaxquad._numerics.tall import Columns
from jaxquad._optimize import implicit
from jaxquad._optimize.cascade import Solution
from jaxquad._optimize.problem import each
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.base import normalised
from jaxquad._regression.constrained.job import solve_traced
from jaxquad._regression.design import Design, centred, standardise
from jaxquad._regression.job import Context, Progress, Regression, Task
from jaxquad._regression.presolve import Chunk

# The responses in rows, their weights unless they share them, and their starts or NaN.
Responses = tuple[Samples, Samples | None, Points]
# What a chunk's fits are differentiated in: the task, the factors, responses and weights.
Inputs = tuple[Task, Tall, Samples, Samples]
# The coefficients, the objective, and the residual's mean less its statistic.
Reported = tuple[Points, Scalars, Scalars]
Found = tuple[Reported, Design, Context, Solution]


def solve(
    task: Task,
    x: Tall,
    weights: Samples,
    split: Responses,
    mesh: Mesh | AbstractMesh | None,
) -> Progress:
    numbers, rest = eqx.partition(task, eqx.is_array)

    def here(shared: tuple[Task, Tall, Samples], split: Responses) -> Progress:
        return _solve_here(eqx.combine(shared[0], rest), shared[1], shared[2], split)

    if mesh is None:
        return here((numbers, x, weights), split)
    return devices.over_mesh(here, (numbers, x, weights), split, mesh)


def _solve_here(task: Task, x: Tall, shared: Samples, split: Responses) -> Progress:
    """The solvers see frozen data, and the results get their derivatives afterwards."""
    (count, rows), is_single = split[0].shape, len(split[0]) == 1
    size = Size(rows, count, accelerators=min(devices.accelerators(), 1))
    if task.limits is not None:
        return solve_traced(task, x, shared, split, size)
    weights = shared if split[1] is None else split[1]
    weights = jnp.where(jnp.isnan(split[0]), 0, weights)
    if not is_single:
        weights = (weights > 0).any(axis=0, keepdims=True).astype(x.dtype)
    design = standardise(frozen(x[None]), frozen(weights), task.form, not is_single)
    job = Regression.planned(frozen(task), size, rows, x.shape[1] + 1, is_traced=True)

    def finish(responses: Responses) -> Progress:
        y, own, start = responses
        weights = shared if own is None else own
        chunk = Chunk(design, frozen(y), None if is_single else frozen(weights))
        context, solution = job.presolve(chunk, job.start(frozen(start)))
        solution = job.cascade.for_derivatives(context[0], solution)
        solution = executor.run_traced(job, context, solution, job.cascade.rounds)
        found, offset, n_obs, kept = job.postsolve(context, solution)

        fixed = (found.point, found.objective, offset), design, context, solution
        point, objective, offset = _attached((task, x, y, weights), fixed)
        found = found._replace(point=point, objective=objective)
        return Progress(found, offset, n_obs, kept)

    return executor.map_chunks(job, finish, split)


@eqx.filter_custom_jvp  # So that a fit that is not differentiated traces none of this.
def _attached(inputs: Inputs, found: Found) -> Reported:
    return found[0]


@_attached.def_jvp
def _attached_jvp(
    primals: tuple[Inputs, Found], tangents: tuple[Inputs, None]
) -> tuple[Reported, Reported]:
    inputs, found = primals

    def recomputed(inputs: Inputs) -> Reported:
        return jax.tree.map(with_tangent, found[0], _recompute(inputs, *found[1:]))

    return eqx.filter_jvp(recomputed, (inputs,), (tangents[0],))


def _recompute(
    inputs: Inputs, design: Design, context: Context, solution: Solution
) -> Reported:
    """The presolve again, with its changes of units held fixed, and then the optimum."""
    (task, x, y, weights), (problem, units, _) = inputs, context
    used = problem.p > 0
    rows = centred(x[None], design.weighting.p > 0, design.means, problem.is_deviation)
    basis = with_tangent(design.basis.matrix, dot(rows, design.transform))
    residual = jnp.where(used, y - vecmat(units.origin, rows.mT), 0)
    problem = problem._replace(
        q=task.q,
        structure=task.structure(),
        columns=Columns(basis) if len(y) == 1 else Columns.shared(basis),
        y=with_tangent(problem.y, residual / units.scale[:, None]),
        p=with_tangent(problem.p, jax.vmap(normalised)(jnp.where(used, weights, 0))),
        penalty=units.penalty(task.penalty),
    )
    point, objective = implicit.optimum(problem, solution)
    is_fitted = (solution.method != Method.NONE) & jnp.isfinite(solution.objective)
    points = jnp.where(is_fitted[:, None], point, 0)
    offset = each(lambda one, at: mean(one.residual(at), one.p), problem, points)
    offset = jnp.where(is_fitted, offset, 0)
    return units.coefficients(point), objective * units.scale, offset * units.scale
