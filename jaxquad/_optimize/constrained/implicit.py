"""A constrained problem's solution inside a JAX program, with its derivatives.

The solver sees frozen data. A change of the data unbalances the optimality conditions,
and one Newton step, with the binding constraints held, is the solution's response.
Source: Amos and Kolter (2017), "OptNet: differentiable optimization as a layer".
"""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import cast, frozen, is_staged
from jaxquad._core.types import Counts, Samples, Scalars, Squares
from jaxquad._execute import programs, shapes
from jaxquad._numerics.samples import with_tangent
from jaxquad._optimize.constrained import cascade
from jaxquad._optimize.constrained.cascade import Attempt, Solution
from jaxquad._optimize.constrained.cutting_planes import Search, planes_at
from jaxquad._optimize.constrained.kkt import Conditions, Iterate
from jaxquad._optimize.constrained.point import unscaled
from jaxquad._optimize.constrained.problem import Loss, Problem, epsilon
from jaxquad._optimize.constrained.program import Planes, Program, program_of


def solve(problem: Problem, tol: Scalars, max_steps: Counts) -> Solution:
    """In the dtype of `problem.start`. Of the `parts`, only the first has a derivative."""
    dtype = problem.start.dtype
    if not is_staged():
        problem = jax.tree.map(_padded, problem, is_leaf=lambda a: isinstance(a, Loss))
    given = cast((problem, jnp.asarray(tol, dtype)), dtype)
    return programs.traced(_solve, *given, jnp.asarray(max_steps, np.int32))


def _padded(loss: object) -> object:
    if not isinstance(loss, Loss):
        return loss
    rows = shapes.plan(len(loss.p), 1, pads_rows=programs.is_own_code(loss.q)).rows
    own = (shapes.padded(a, (rows, *a.shape[1:]), a.dtype) for a in loss[1:4])
    return Loss(loss.q, *own, loss.is_deviation)  # type: ignore[call-arg]


def _solve(problem: Problem, tol: Scalars, max_steps: Counts) -> Solution:
    data, rest = eqx.partition(frozen((problem, tol, max_steps)), eqx.is_inexact_array)
    # XLA would spend seconds on folding the constants among the data.
    data = jax.lax.optimization_barrier(data)
    return _attached(problem, cascade.solve(*eqx.combine(data, rest)))


@eqx.filter_custom_jvp  # So that a call that is not differentiated traces none of this.
def _attached(problem: Problem, attempt: Attempt) -> Solution:
    return attempt.solution


@_attached.def_jvp
def _attached_jvp(
    primals: tuple[Problem, Attempt], tangents: tuple[Problem, None]
) -> tuple[Solution, Solution]:
    refusal = "a constrained optimum has first derivatives only"
    problem, attempt = primals
    problem = eqxi.nondifferentiable(problem, msg=refusal)
    return eqx.filter_jvp(lambda a: _recomputed(a, attempt), (problem,), tangents[:1])


def _recomputed(problem: Problem, attempt: Attempt) -> Solution:
    found, outcome, search = attempt
    start = frozen(problem.start) if search is None else search.x
    problem = problem._replace(start=start, unit=frozen(problem.unit))
    program = program_of(problem, search and _planes(problem, search))
    hessian = search and _hessian(*frozen((problem, program)), search)
    at, value = _moved(program, outcome.at, hessian)

    masses = at.masses[2 * len(at.z) :]
    x = with_tangent(found.x, unscaled(problem, at.z))
    objective = value / program.scales[1] if problem.is_ratio else value
    objective = with_tangent(found.objective, objective)
    parts = found.parts
    if own := problem.objective.parts:
        # At a kink the first part has no derivative of its own, but the objective has.
        total = objective
        if problem.is_ratio:
            divisor = problem.limits[0]
            total *= -divisor.value(x, [part(x) for part in divisor.parts])
        total -= problem.objective.value(x, [part(x) for part in own[1:]])
        parts = parts.at[0].set(with_tangent(parts[0], total - problem.penalty(x)))
    prices = cascade.prices_of(problem, program, at.z, masses, at.multipliers)
    gradient = cascade.subgradient(problem, program, masses)[0]
    return found._replace(
        x=x,
        objective=objective,
        parts=parts,
        prices=jax.tree.map(with_tangent, found.prices, prices),
        gradient=with_tangent(found.gradient, gradient),
    )


def _moved(
    program: Program, at: Iterate, hessian: Squares | None
) -> tuple[Iterate, Scalars]:
    """The solution, and a function with the optimum's derivative: the Lagrangian."""
    fixed, moving = Conditions(frozen(program)), Conditions(program)
    # A mass keeps its place between its ends, which move with a level or a weight.
    has_down, has_up, _ = fixed.split(fixed.has)
    below, above, _ = fixed.split(at.rooms)
    place = jnp.where(has_down * has_up > 0, below / (below + above), has_up)
    ends = fixed.by_row(at.multipliers) * (
        place * moving.up - (1 - place) * moving.down
    )
    masses = with_tangent(at.masses, ends)
    residuals, charges = moving.residuals(at._replace(masses=masses))

    # Binding rows give way a little, or rounding would swamp the other directions.
    newton = fixed.newton(at, frozen(charges), epsilon(at.z) ** 0.5, hessian)
    floors = jnp.pad(program.logs, (0, len(at.rooms) - len(at.z)))
    step = newton(*jax.tree.map(lambda a: a - frozen(a), (residuals, floors)))
    value = (at.multipliers * residuals.functions).sum() + (
        at.masses * residuals.rows
    ).sum()
    value += (program.ridge * at.z**2).sum() / 2
    value -= (program.logs * jnp.log(jnp.where(program.logs > 0, at.z, 1))).sum()
    return jax.tree.map(jnp.add, at._replace(masses=masses), step), value


def _planes(problem: Problem, search: Search) -> dict[int, Planes]:
    """The planes, which still touch at the same points when the data changes."""
    first = next(iter(search.planes.values()))
    is_real = (first.intercepts > -np.inf) & first.gradients.any(axis=1)
    points = jnp.where(is_real[:, None], search.points, search.x[None])
    # A few at a time, or a gradient would keep several copies of the rows for each plane.
    at = jax.checkpoint(lambda x: planes_at(problem, tuple(search.planes), x))
    moving = jax.lax.map(at, points, batch_size=4)

    def attached(old: Samples, new: Samples) -> Samples:
        return with_tangent(
            old, jnp.where(is_real.reshape(-1, *[1] * (new.ndim - 1)), new, 0)
        )

    return jax.tree.map(attached, search.planes, moving)


def _hessian(problem: Problem, program: Program, search: Search) -> Squares:
    """The curvature that planes lack, taken beside the solution since that may be a kink."""
    z, masses = search.outcome.at.z, search.outcome.at.masses[-len(program.parts) :]
    total = 0
    for i in search.planes:
        own = masses[np.flatnonzero(program.parts == i)]
        point = search.points[own.at[0].set(0).argmax()]
        total += own.sum() * jax.hessian(problem.parts[i].__call__)(point)
    change = jax.jacfwd(lambda z: unscaled(problem, z))(z)
    scale = z[-1] if problem.is_ratio else 1
    return scale * jnp.linalg.multi_dot([change.T, total, change], precision="highest")
