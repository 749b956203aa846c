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
    RowMask,
    Rows,
    Scalar,
    Square,
    Tall,
)
from jaxquad._numerics.linalg import select, total
from jaxquad._numerics.samples import with_tangent
from jaxquad._numerics.stationary import Model, Saddle, newton_step, stationary
from jaxquad._optimize import working_set
from jaxquad._optimize.certificate import Solution, lower_bound
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import Dense, Operator, RankOne, Selection, widened
from jaxquad._optimize.problem import Problem, penalty
from jaxquad._optimize.program import (
    Iterate,
    Program,
    finite,
    intercept_is_knot,
    program_of,
    unit_vector,
)
from jaxquad._optimize.projection import stops, unknowns_to_point
from jaxquad._optimize.settings import settings
from jaxquad._optimize.status import Method, Status

Inputs = TypeVar("Inputs")
Found = TypeVar("Found")
Result = TypeVar("Result")

# An interior point seldom leaves more than one or two rows in doubt.
_MOST_CORRECTIONS = 8
# A plane is seen from no nearer than this share of the digits, or it could be mistaken
# for its neighbour.
_PLANE_DIGITS = 0.4
# A proof needs a plane for each coordinate, and may spread their weights over a few more.
_SPARE_PLANES = 24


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


class ActiveSet(NamedTuple):
    # How firmly each row is held on its kink: 1 or 0, and for a plane its weight.
    held: Rows
    is_hinge: RowMask  # False for the rows of a curve, unless its temperature is zero.
    is_above: RowMask  # The side of each row that is not held.
    is_binding: Array  # For each function after the objective.


class _NearPlanes(NamedTuple):
    """Each plane stands for the loss at a fixed offset from x."""

    loss: Loss
    rows: Indices
    offsets: Tall

    def heights(self, z: Point, s: Scalar | float) -> Rows:
        """`s` is a ratio's last unknown, or 1."""
        x = z[: self.offsets.shape[1]] / s
        return s * jax.vmap(lambda offset: self.loss(x + offset))(self.offsets)


class _Data(NamedTuple):
    program: Program  # Its bounds have been made rows.
    active: ActiveSet
    planes: dict[int, _NearPlanes]
    is_ratio: bool
    places: Indices = None  # They include the held rows.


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
    program = _with_temperatures_settled(program, at.z)
    if problem.constraints is not None:
        at = _with_bounds_duals(frozen(program), at)
        program = program.with_bounds_as_rows()
    active, at = _active_set(frozen(program), at, {i: a.rows for i, a in near.items()})
    data = _Data(program, active, near, is_ratio)
    if corrects and not planes and has_hinges:
        is_rough = solution.method == Method.INTERIOR_POINT
        is_rough &= jnp.isfinite(solution.gap)
        active, at = _corrected(frozen(data), at, is_rough)
    is_knot = problem.has_intercept and not has_knots
    if is_knot and problem.loss.family.pinball is not None:
        active = _with_statistic(active, frozen(scaled.loss), x)
    data, saddle = _on_held_rows(data._replace(active=active), at)
    model = Model(_model, is_costly=len(x) > 16) if planes else _STRUCTURED
    z, w = stationary(data, saddle, model=model)

    def lagrangian(shifts: Rows) -> Scalar:
        value, constraints = _model(z, data, shifts)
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
) -> dict[int, _NearPlanes]:
    """A flat piece may have been met far away, where it turns differently with the data.
    It reaches the optimum, so it is looked at from close by."""
    assert solution.proof is not None
    (_, at, planes), found = solution.proof, {}
    assert planes is not None
    precision = jnp.nan_to_num(solution.gap / abs(solution.objective), posinf=0)
    reach = jnp.maximum(100 * precision, settings(x).eps ** _PLANE_DIGITS)
    for block in (a for a in program.blocks if a.part in planes):
        # Plane 0 is no value of the loss, and the lightest planes do not count.
        count = min(len(x) + _SPARE_PLANES, block.stop - block.start - 1)
        places = 1 + lax.top_k(at.duals[block.rows][1:], count)[1]
        offsets = planes[block.part].points[places] - x[None]
        lengths = jnp.linalg.norm(offsets, axis=1, keepdims=True)
        offsets *= reach / jnp.maximum(lengths, reach)
        found[block.part] = _NearPlanes(
            scaled.losses[block.part], block.start + places, offsets
        )
    return found


def _with_temperatures_settled(program: Program, z: Point) -> Program:
    """A temperature is either fixed at zero, or free of its bound."""
    lower, upper = jnp.asarray(program.lower), jnp.asarray(program.upper)
    for _, curve in program.curves:
        if curve.form.temperature is None:
            is_cold = z[curve.column] < settings(z).dual_feasibility
            lower = lower.at[curve.column].set(jnp.where(is_cold, 0, -np.inf))
            upper = upper.at[curve.column].set(jnp.where(is_cold, 0, np.inf))
    return program._replace(lower=lower, upper=upper)


def _with_bounds_duals(program: Program, at: Iterate) -> Iterate:
    """The duals of the bounds are the reduced costs."""
    costs = lower_bound(program, at).reduced_costs
    costs += 0 if program.ridge is None else program.ridge * at.z
    costs *= 1 if program.logs is None else program.logs == 0
    duals = [at.duals, jnp.maximum(costs, 0), jnp.maximum(-costs, 0)]
    return at._replace(duals=jnp.concatenate(duals))


def _active_set(
    program: Program, at: Iterate, planes: dict[int, Indices]
) -> tuple[ActiveSet, Iterate]:
    """Of a residual and its dual's distance from an end, the smaller is taken for zero."""
    (z, duals, multipliers), tolerances = at, settings(at.z)
    residual, own = program.residual(z), program.by_row(multipliers)
    is_binding = jnp.ones(len(multipliers), bool)
    if program.limits:
        values = (program.linear * z[None]).sum(axis=1) + program.constants
        values += program.by_function(duals * residual / own)
        for block, curve in program.curves:
            spent = curve.weights * curve.conjugate(
                duals[block.rows], multipliers[block.owner]
            )
            spent = jnp.where(curve.weights > 0, spent, 0).sum()
            values = values.at[block.owner].add(-spent * curve.temperature(z))
        limits = slice(1, 1 + program.limits)
        is_binding = is_binding.at[limits].set((multipliers > -values)[limits])

    margin = jnp.minimum(duals + own * program.down, own * program.up - duals)
    margin -= 4 * tolerances.eps * abs(duals)
    # A dual is compared as a share of the objective, and as one of its block's rows.
    counts = (program.by_block("stop") - program.by_block("start")).astype(z.dtype)
    size = jnp.maximum(total(abs(duals)), program.has_bounds and not program.curves)
    is_held = program.is_used & (margin * counts > abs(residual) * size)
    held = (is_held & program.by_row(is_binding)).astype(z.dtype)
    is_hinge = jnp.ones(len(held), bool)
    for block in program.blocks:
        if block.part in planes:
            is_seen = jnp.zeros(len(held), bool).at[planes[block.part]].set(True)
            weights = (duals * is_seen.at[block.start].set(True))[block.rows]
            held = held.at[block.rows].set(weights * is_binding[block.owner])
            duals = duals.at[block.rows].set(1)
        elif block.curve is not None:
            # At the temperature zero a curve is a hinge.
            is_free = block.curve.form.temperature is None
            is_cold = is_free and program.is_fixed[block.curve.column]
            is_hinge = is_hinge.at[block.rows].set(is_cold)
    is_above = (program.down == np.inf) | ((residual > 0) & (program.up < np.inf))
    active = ActiveSet(held * is_hinge, is_hinge, is_above, is_binding[1:])
    return active, Iterate(z, duals, multipliers)


def _on_held_rows(data: _Data, at: Iterate) -> tuple[_Data, Saddle]:
    """Gather the held rows. If ties hold very many, a scattered sample stands for them."""
    program, held = data.program, data.active.held
    scatter = np.arange(len(held)) * (5**0.5 - 1) / 2 % 1
    lengths = program.by_block("stop") - program.by_block("start")
    order = scatter + (lengths > len(at.z)) * (program.by_block("part") >= 0)
    order = jnp.where(held > 0, order.astype(np.float32), 2)
    places = working_set.nearest(order, min(len(held), 3 * len(at.z) + _SPARE_PLANES))
    saddle = at.z, jnp.concatenate([at.duals[places], at.multipliers[1:]])
    return data._replace(places=places), saddle


def _with_statistic(active: ActiveSet, loss: Loss, x: Point) -> ActiveSet:
    """A quantile is one of the outcomes, even where any intercept nearby would do as well."""
    distance = jnp.where(loss.p > 0, abs(loss.residual(x)), np.inf)
    is_nearest = jnp.arange(len(active.held)) == jnp.argmin(distance)
    is_missing = ~active.held[: len(distance)].any()
    return active._replace(held=jnp.where(is_nearest & is_missing, 1, active.held))


def _model(z: Point, data: _Data, shifts: Rows | float = 0.0) -> tuple[Scalar, Array]:
    """Return the objective, and the constraints that the active set holds at zero."""
    program, (held, is_hinge, is_above, is_binding) = data.program, data.active
    z = jnp.where(program.is_fixed, program.lower, z)
    residual = program.residual(z)
    for block in program.blocks:
        if block.part in data.planes:
            near = data.planes[block.part]
            heights = near.heights(z, z[-1] if data.is_ratio else 1.0)
            residual = residual.at[near.rows].set(heights - z[block.knot])
    residual += shifts

    slopes = jnp.where(is_above, finite(program.up), -finite(program.down))
    values = (program.linear * z[None]).sum(axis=1) + program.constants
    values += program.by_function(
        jnp.where(is_hinge & (held == 0), slopes * residual, 0)
    )
    for block, curve in program.curves:
        is_smooth = ~is_hinge[block.start] & jnp.append(True, is_binding)[block.owner]
        t = jnp.where(is_smooth, curve.temperature(z), 1)
        value = curve.value(jnp.where(is_smooth, residual[block.rows], 0), t)
        values = values.at[block.owner].add(jnp.where(is_smooth, value, 0))
    constraints = (held * residual)[data.places], values[1:] * is_binding
    objective = values[0] + penalty(program.ridge, program.logs, z)
    return objective, jnp.concatenate(constraints)


def _matrices(at: Saddle, data: _Data) -> tuple[Square, Tall]:
    """Return the Hessian and the Jacobian of `_model`, which operators give quickly."""
    (z, w), program, active = at, data.program, data.active
    multipliers = jnp.append(1, w[len(data.places) :] * active.is_binding)
    diagonal = 0 * z if program.ridge is None else program.ridge
    if program.logs is not None:
        diagonal += program.logs / jnp.where(program.logs > 0, z, 1) ** 2
    hessian, residual = jnp.diag(diagonal), program.residual(z)
    for block, matrix in zip(program.blocks, program.matrix.blocks, strict=True):
        if (curve := block.curve) is not None:
            t = curve.temperature(z)
            arguments = residual[block.rows] / t
            weights = curve.weights * curve.curvature(arguments)
            weights *= multipliers[block.owner] / t
            is_smooth = ~active.is_hinge[block.start] & jnp.isfinite(weights)
            if curve.column is not None:
                of_t = curve.factor * unit_vector(curve.column, z)
                matrix = RankOne(matrix, jnp.where(is_smooth, arguments, 0), of_t)
            own = matrix.gram(jnp.where(is_smooth, weights, 0))
            hessian += widened(widened(own, len(z)).T, len(z))

    functions = program.linear[1:] * active.is_binding[:, None]
    if program.limits:
        functions = jax.jacrev(lambda z: _model(z, data)[1][len(data.places) :])(z)
    rows = -active.held[data.places][:, None] * program.matrix.rows(data.places)
    is_free = ~program.is_fixed[None]
    return hessian * is_free * is_free.T, jnp.concatenate([rows, functions]) * is_free


_STRUCTURED = Model(_model, _matrices)


def _corrected(data: _Data, at: Iterate, is_wanted: Flag) -> tuple[ActiveSet, Iterate]:
    """Solve on the active set, and change it wherever that solution leaves its ranges.

    Each round steps towards the solution until a row reaches its kink, or a held row's
    dual reaches an end. That row changes its state. A full step ends the search.
    """
    program, tolerances, rows = data.program, settings(at.z), len(at.duals)
    may_change = program.is_used & data.active.is_hinge
    may_change &= program.by_row(jnp.append(True, data.active.is_binding))
    signs = np.array([[1], [-1]], np.int8)

    def ends(at: Iterate) -> Array:
        return jnp.stack(
            [a * program.by_row(at.multipliers) for a in (-program.down, program.up)]
        )

    def margins(active: ActiveSet, at: Iterate) -> Array:
        """Return how far each row is from going below its kink, and from going above."""
        is_side = jnp.stack([active.is_above, ~active.is_above])
        of_residuals = jnp.where(is_side, signs * program.residual(at.z)[None], np.inf)
        both = jnp.where(
            active.held[None] > 0, signs * (at.duals[None] - ends(at)), of_residuals
        )
        return jnp.where(may_change[None], both, np.inf)

    def one_round(
        state: tuple[Count, ActiveSet, Iterate],
    ) -> tuple[Count, ActiveSet, Iterate]:
        left, active, at = state
        own, saddle = _on_held_rows(data._replace(active=active), at)
        (dz, dw), misfit = newton_step(_STRUCTURED, own, saddle, tolerances.feasibility)
        # Too many rows are held if they cannot all stay. Their duals then run apart.
        misfit /= tolerances.eps
        dw += jnp.where(abs(misfit).max() > 2, misfit, 0)
        duals = jnp.zeros_like(at.duals).at[own.places].set(dw[: len(own.places)])
        step = Iterate(dz, duals, jnp.append(0 * dz[0], dw[len(own.places) :]))

        now = jnp.maximum(margins(active, at), 0)
        then = margins(active, jax.tree.map(jnp.add, at, step))
        noise = 4 * tolerances.eps * jnp.where(active.held > 0, abs(at.duals), 1)
        lengths = jnp.where(then < -noise[None], now / (now - then), np.inf)
        side, row = jnp.divmod(jnp.argmin(lengths), rows)
        length = jnp.minimum(lengths.min(), 1)
        at = jax.tree.map(lambda a, b: a + length * b, at, step)

        changes = (jnp.arange(rows) == row) & (length < 1)
        is_released, (low, high) = changes & (active.held > 0), ends(at)
        duals = jnp.where(
            changes & ~is_released, jnp.where(active.is_above, high, low), at.duals
        )
        active = active._replace(
            held=jnp.where(changes, 1 - active.held, active.held),
            is_above=jnp.where(is_released, side == 1, active.is_above),
        )
        is_sound = jnp.isfinite(dz).all() & jnp.isfinite(dw).all()
        new = select(is_sound, (active, at._replace(duals=duals)), state[1:])
        return jnp.where(is_sound & (length < 1), left - 1, 0), *new

    first = jnp.int32(_MOST_CORRECTIONS) * is_wanted, data.active, at
    return lax.while_loop(lambda state: state[0] > 0, one_round, first)[1:]
