"""The rows that lie on their kinks and the limits that bind, as a proof shows them.

With those held as equalities, and the other rows on their sides, a program is smooth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from jaxquad._numerics.stationary import Model, Saddle, newton_step
from jaxquad._optimize import working_set
from jaxquad._optimize.bound import lower_bound
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import RankOne, widened
from jaxquad._optimize.problem import penalty
from jaxquad._optimize.program import (
    Iterate,
    Program,
    finite,
    unit_vector,
)
from jaxquad._optimize.settings import settings

# An interior point seldom leaves more than one or two rows in doubt.
_MOST_CORRECTIONS = 8
# A proof needs a row for each unknown, and may spread their weights over a few more.
SPARE_ROWS = 24


class ActiveSet(NamedTuple):
    # How firmly each row is held on its kink: 1 or 0, and for a plane its weight.
    held: Rows
    is_hinge: RowMask  # False for the rows of a curve, unless its temperature is zero.
    is_above: RowMask  # The side of each row that is not held.
    is_binding: Array  # For each function after the objective.


class NearPlanes(NamedTuple):
    """Each plane stands for the loss at a fixed offset from x."""

    loss: Loss
    rows: Indices
    offsets: Tall

    def heights(self, z: Point, s: Scalar | float) -> Rows:
        """`s` is a ratio's last unknown, or 1."""
        x = z[: self.offsets.shape[1]] / s
        return s * jax.vmap(lambda offset: self.loss(x + offset))(self.offsets)


class Reduced(NamedTuple):
    """A program with its active set, which makes it smooth."""

    program: Program  # Its bounds have been made rows.
    active: ActiveSet
    planes: dict[int, NearPlanes]
    is_ratio: bool
    places: Indices  # The rows that are constraints, the held ones among them.


def with_temperatures_settled(program: Program, z: Point) -> Program:
    """A temperature is either fixed at zero, or free of its bound."""
    lower, upper = jnp.asarray(program.lower), jnp.asarray(program.upper)
    for _, curve in program.curves:
        if curve.form.temperature is None:
            is_cold = z[curve.column] < settings(z).dual_feasibility
            lower = lower.at[curve.column].set(jnp.where(is_cold, 0, -np.inf))
            upper = upper.at[curve.column].set(jnp.where(is_cold, 0, np.inf))
    return program._replace(lower=lower, upper=upper)


def with_bounds_duals(program: Program, at: Iterate) -> Iterate:
    """The duals of the bounds are the reduced costs."""
    costs = lower_bound(program, at).reduced_costs
    costs += 0 if program.ridge is None else program.ridge * at.z
    costs *= 1 if program.logs is None else program.logs == 0
    duals = [at.duals, jnp.maximum(costs, 0), jnp.maximum(-costs, 0)]
    return at._replace(duals=jnp.concatenate(duals))


def active_set(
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


def on_held_rows(data: Reduced, at: Iterate) -> tuple[Reduced, Saddle]:
    """Gather the held rows. If ties hold very many, a scattered sample stands for them."""
    program, held = data.program, data.active.held
    scatter = np.arange(len(held)) * (5**0.5 - 1) / 2 % 1
    lengths = program.by_block("stop") - program.by_block("start")
    order = scatter + (lengths > len(at.z)) * (program.by_block("part") >= 0)
    order = jnp.where(held > 0, order.astype(np.float32), 2)
    places = working_set.nearest(order, min(len(held), 3 * len(at.z) + SPARE_ROWS))
    saddle = at.z, jnp.concatenate([at.duals[places], at.multipliers[1:]])
    program = _with_idle_knots_fixed(program, data.active, at.z)
    return data._replace(program=program, places=places), saddle


def _with_idle_knots_fixed(program: Program, active: ActiveSet, z: Point) -> Program:
    """If a tail is a whole number of rows, its knot may lie anywhere between two of them.

    Its slope is then only rounding, by which a limit could seem to be met for nothing.
    """
    slopes = jnp.where(active.is_above, finite(program.up), -finite(program.down))
    is_idle = jnp.zeros(len(z), bool)
    for block in program.blocks:
        if block.knot is not None and block.curve is None:
            own = slopes[block.rows]
            slope = program.linear[block.owner, block.knot] - total(own)
            is_flat = abs(slope) <= settings(z).feasibility * total(abs(own))
            is_idle = is_idle.at[block.knot].set(
                is_flat & ~active.held[block.rows].any()
            )
    lower, upper = (
        jnp.where(is_idle, z, end) for end in (program.lower, program.upper)
    )
    return program._replace(lower=lower, upper=upper)


def with_statistic(active: ActiveSet, loss: Loss, x: Point) -> ActiveSet:
    """A quantile is one of the outcomes, even where any intercept nearby would do as well."""
    distance = jnp.where(loss.p > 0, abs(loss.residual(x)), np.inf)
    is_nearest = jnp.arange(len(active.held)) == jnp.argmin(distance)
    is_missing = ~active.held[: len(distance)].any()
    return active._replace(held=jnp.where(is_nearest & is_missing, 1, active.held))


def objective_and_constraints(
    z: Point, data: Reduced, shifts: Rows | float = 0.0
) -> tuple[Scalar, Array]:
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


def _matrices(at: Saddle, data: Reduced) -> tuple[Square, Tall]:
    """Return the Hessian and the constraints' Jacobian, which operators give quickly."""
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
        functions = jax.jacrev(
            lambda z: objective_and_constraints(z, data)[1][len(data.places) :]
        )(z)
    rows = -active.held[data.places][:, None] * program.matrix.rows(data.places)
    is_free = ~program.is_fixed[None]
    return hessian * is_free * is_free.T, jnp.concatenate([rows, functions]) * is_free


STRUCTURED = Model(objective_and_constraints, _matrices)


def corrected(data: Reduced, at: Iterate, is_wanted: Flag) -> tuple[ActiveSet, Iterate]:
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
        own, saddle = on_held_rows(data._replace(active=active), at)
        (dz, dw), misfit = newton_step(STRUCTURED, own, saddle, tolerances.feasibility)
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
