"""Derivatives of an optimum, by the implicit function theorem.

No solver step is differentiated. The proof shows which rows lie on their kinks and which
limits bind. With those held as equalities the program is smooth, and `stationary` gives
the derivatives of its solution, to any order.
Source: Fiacco (1976), "Sensitivity analysis for nonlinear programming using penalty methods".
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._core.arrays import frozen
from jaxquad._core.types import (
    Count,
    Flag,
    Indices,
    Point,
    Rows,
    Scalar,
    Square,
    Tall,
)
from jaxquad._numerics.samples import with_tangent
from jaxquad._numerics.stationary import Model, stationary
from jaxquad._optimize.active_set import (
    SPARE_ROWS,
    STRUCTURED,
    NearPlanes,
    Reduced,
    active_set,
    corrected,
    objective_and_constraints,
    on_held_rows,
    with_bounds_duals,
    with_statistic,
    with_temperatures_settled,
)
from jaxquad._optimize.certificate import Solution
from jaxquad._optimize.operators import Dense, Operator, Selection
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import (
    Iterate,
    Program,
    intercept_is_knot,
    program_of,
)
from jaxquad._optimize.projection import stops, unknowns_to_point
from jaxquad._optimize.settings import settings
from jaxquad._optimize.status import Method, Status

Inputs = TypeVar("Inputs")
Found = TypeVar("Found")
Result = TypeVar("Result")

# A plane is seen from no nearer than this share of the digits, or it could be mistaken
# for its neighbour.
_PLANE_DIGITS = 0.4


def attached(
    result: Result,
    recompute: Callable[[Inputs, Found], Result],
    inputs: Inputs,
    found: Found,
) -> Result:
    """Return `result`, with the derivatives that `recompute(inputs, found)` has in `inputs`.

    A call that is not differentiated does not even trace `recompute`.
    """
    return _attached(inputs, (result, found), recompute=recompute)


@eqx.filter_custom_jvp
def _attached(inputs: object, fixed: tuple, *, recompute: Callable) -> object:
    return fixed[0]


@_attached.def_jvp
def _attached_jvp(primals: tuple, tangents: tuple, *, recompute: Callable) -> tuple:
    inputs, (result, found) = primals

    def with_derivatives(inputs: object) -> object:
        # Nothing is stored for the way back, where all of the work is anyway.
        moved = eqx.filter_checkpoint(recompute)(inputs, found)
        return jax.tree.map(with_tangent, result, moved)

    return eqx.filter_jvp(with_derivatives, (inputs,), tangents[:1])


def has_derivatives(solution: Solution, max_steps: Count) -> Flag:
    """An unproven answer has none, unless the user chose to stop the solver early."""
    is_stopped = (solution.status == Status.MAX_STEPS) & (max_steps >= 0)
    return (solution.status == Status.CONVERGED) | is_stopped


class _Masked(NamedTuple):
    """A matrix that is zero unless the condition holds, without a copy for each of a batch."""

    matrix: Operator
    condition: Flag

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def apply(self, x: Point) -> Rows:
        return self._only(self.matrix.apply(self._only(x)))

    def transpose(self, y: Rows) -> Point:
        return self._only(self.matrix.transpose(self._only(y)))

    def gram(self, weights: Rows) -> Square:
        return self.matrix.gram(weights)

    def rows(self, numbers: Indices, columns: Selection = None) -> Tall:
        return self.matrix.rows(numbers, columns)

    def _only(self, values: Array) -> Array:
        return jnp.where(self.condition, values, 0)


def only_if(condition: Flag, tree: Inputs) -> Inputs:
    """Let no derivative through `tree` unless the condition holds, not even a NaN."""

    def masked(leaf: Array) -> object:
        if isinstance(leaf, Dense):
            return _Masked(leaf, condition)
        if not (eqx.is_inexact_array(leaf) and isinstance(leaf, jax.Array)):
            return leaf
        # Under vmap a value must have every batch axis that its tangent has.
        value = jnp.where(condition, leaf, leaf)
        return with_tangent(value, jnp.where(condition, leaf, 0))

    return jax.tree.map(masked, tree, is_leaf=lambda node: isinstance(node, Dense))


def optimum(problem: Problem, solution: Solution, corrects: bool) -> Solution:
    """Return the solution's point, objective and proof as functions of `problem`.

    `corrects` says whether the active set may come from an interior point, which in
    float32 is too rough to show it for certain.
    """
    assert solution.proof is not None
    scaling, at, planes = solution.proof
    scaled, x = scaling.applied(problem), solution.point / scaling.units
    program, is_ratio = program_of(scaled, planes), problem.divisor is not None
    has_knots = problem.has_intercept and not intercept_is_knot(problem, planes)
    near = {}
    if planes:
        slopes = x.at[0].set(0) if has_knots else x
        at = at._replace(
            z=at.z.at[: len(x)].set(slopes * (at.z[-1] if is_ratio else 1))
        )
        near = _near_planes(scaled, program, solution, slopes)

    rows, has_hinges = len(at.duals), len(program.curves) < len(program.blocks)
    program = with_temperatures_settled(program, at.z)
    if problem.constraints is not None:
        at = with_bounds_duals(frozen(program), at)
        program = program.with_bounds_as_rows()
    active, at = active_set(frozen(program), at, {i: a.rows for i, a in near.items()})
    data = Reduced(program, active, near, is_ratio, places=jnp.zeros(0, np.int32))
    if corrects and not planes and has_hinges:
        is_rough = solution.method == Method.INTERIOR_POINT
        is_rough &= jnp.isfinite(solution.gap)
        active, at = corrected(frozen(data), at, is_rough)
    is_knot = problem.has_intercept and not has_knots
    if is_knot and problem.loss.family.pinball is not None:
        active = with_statistic(active, frozen(scaled.loss), x)
    data, saddle = on_held_rows(data._replace(active=active), at)
    model = (
        Model(objective_and_constraints, is_costly=len(x) > 16)
        if planes
        else STRUCTURED
    )
    z, w = stationary(data, saddle, model=model)

    def lagrangian(shifts: Rows) -> Scalar:
        value, constraints = objective_and_constraints(z, data, shifts)
        return value + (w * constraints).sum()

    value, duals = jax.value_and_grad(lagrangian)(jnp.zeros_like(active.held))
    multipliers = jnp.append(
        jnp.ones_like(value), w[len(data.places) :] * active.is_binding
    )
    point = unknowns_to_point(scaled, z)
    for stop in stops(scaled):
        point = jnp.where(x == stop, stop, point)
    point *= scaling.units
    if has_knots:
        residual = problem.loss.residual(point.at[0].set(0))
        point = point.at[0].set(problem.loss.statistic_and_value(residual)[0])
    return solution._replace(
        point=point,
        objective=scaling.objective(problem, value),
        proof=solution.proof._replace(iterate=Iterate(z, duals[:rows], multipliers)),
    )


def _near_planes(
    scaled: Problem, program: Program, solution: Solution, x: Point
) -> dict[int, NearPlanes]:
    """A flat piece may have been met far away, where it turns differently with the data.
    It reaches the optimum, so it is looked at from close by."""
    assert solution.proof is not None
    (_, at, planes), found = solution.proof, {}
    assert planes is not None
    precision = jnp.nan_to_num(solution.gap / abs(solution.objective), posinf=0)
    reach = jnp.maximum(100 * precision, settings(x).eps ** _PLANE_DIGITS)
    for block in (a for a in program.blocks if a.part in planes):
        # Plane 0 is no value of the loss, and the lightest planes do not count.
        count = min(len(x) + SPARE_ROWS, block.stop - block.start - 1)
        places = 1 + lax.top_k(at.duals[block.rows][1:], count)[1]
        offsets = planes[block.part].points[places] - x[None]
        lengths = jnp.linalg.norm(offsets, axis=1, keepdims=True)
        offsets *= reach / jnp.maximum(lengths, reach)
        found[block.part] = NearPlanes(
            scaled.losses[block.part], block.start + places, offsets
        )
    return found
