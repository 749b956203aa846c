"""Where the interior-point method begins: well inside, with its products about level."""

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Point, Rows, Scalar
from jaxquad._optimize.interior_point.kkt import Conditions, Interior
from jaxquad._optimize.operators import widened
from jaxquad._optimize.program import Program, finite, unit_vector


def first_unknowns(program: Program, x: Point) -> Point:
    """Extend x by knots in the middle of their residuals, and temperatures of 1."""
    xp, count = namespace(x), len(program.lower)
    is_extra = np.arange(count) >= len(x)
    z = widened(x, count) + (is_extra & (program.lower == 0))
    residual = program.residual(z)
    for block in program.blocks:
        if block.knot is None:
            continue
        own, up, down = (a[block.rows] for a in (residual, program.up, program.down))
        weights = (
            finite(up) + finite(down) if block.curve is None else block.curve.weights
        )
        knot = (weights * own).sum() / xp.maximum(weights.sum(), np.finfo(x.dtype).tiny)
        if block.curve is None:
            # An infinite slope needs a knot that is clear of every row.
            knot = xp.maximum(knot, xp.where(up == np.inf, own + 1, -np.inf).max())
            knot = xp.minimum(knot, xp.where(down == np.inf, own - 1, np.inf).min())
        z += knot * unit_vector(block.knot, z)
    return z


def first_interior(conditions: Conditions, z: Point, slack: Scalar | float) -> Interior:
    """Start near z, with duals of zero wherever that is inside their range.

    `slack` is the likely distance of the losses' rows from their kinks.
    """
    program, xp, exists = conditions.program, conditions.xp, conditions.exists
    margin = xp.minimum(1, program.upper - program.lower) / 4
    z = xp.clip(z, program.lower + margin, program.upper - margin)
    is_limit = np.arange(len(program.constants)) <= program.limits
    multipliers = xp.asarray(is_limit, z.dtype)

    has_down, has_up = exists[0] > 0, exists[1] > 0
    (size, share), residual = _sizes_and_shares(program, slack), program.residual(z)
    below = xp.where(has_down, xp.maximum(size * has_up - residual, size), 1)
    above = xp.where(has_up, xp.maximum(size * has_down + residual, size), 1)
    duals = xp.maximum(share / below - conditions.down, 0) * (has_down & ~has_up)
    duals -= xp.maximum(share / above - conditions.up, 0) * (has_up & ~has_down)

    for block, curve in program.curves:
        if not curve.is_one_sided:
            continue
        # A divergence may give a light row any probability, so it starts with a fair one.
        weights, slacks = curve.weights, xp.where(has_down, below, above)[block.rows]
        mu = weights.sum() / xp.maximum((weights > 0).sum(), 1).astype(z.dtype)
        densities = curve.central_densities(mu / xp.maximum(slacks, 1))
        duals += program.among_rows(block, weights * densities)
        level = mu / xp.where(weights > 0, weights * (1 + abs(densities)), 1)
        level = program.among_rows(block, xp.where(densities != 0, level, 0))
        below = xp.maximum(below, level * has_down)
        above = xp.maximum(above, level * has_up)

    dual_slacks = zip(exists, conditions.dual_slacks(duals, multipliers), strict=True)
    return Interior(
        z=z,
        duals=duals,
        multipliers=multipliers,
        slacks=(below, above, *exists[2:]),
        dual_slacks=tuple(xp.where(a > 0, b, 1) for a, b in dual_slacks),
    )


def _sizes_and_shares(program: Program, slack: Scalar | float) -> tuple[Rows, Rows]:
    """Return each row's least slack, and its product of slack and dual if it has one end.

    Such a row's range has no middle, so it starts with a share of the objective.
    """
    xp, dtype = namespace(program.target), program.target.dtype
    rows = xp.maximum(program.is_used.sum(), 1).astype(dtype)
    sizes, shares = [], []
    for number, block in enumerate(program.blocks):
        width = (program.up + program.down)[block.rows]
        ones = xp.ones_like(width)
        if program.has_bounds and number >= len(program.blocks) - 2:
            sizes.append(ones / 4)
            shares.append(ones / len(ones) + _temperature_costs(program))
        elif block.curve is not None:
            sizes.append(ones * slack)
            shares.append(0 * ones)
        else:
            # A light row gets a long slack, so that the products start level.
            is_hinge = (width > 0) & (width < np.inf)
            mean = finite(width).sum() / xp.maximum(is_hinge.sum(), 1).astype(dtype)
            usual = slack if block.part >= 0 else 1
            sizes.append(usual * xp.where(is_hinge, mean / width, 1))
            shares.append(ones / rows)
    return xp.concatenate(sizes), xp.concatenate(shares)


def _temperature_costs(program: Program) -> Point:
    """At densities of zero, only its bound's dual can balance a temperature's cost."""
    costs = namespace(program.lower).zeros_like(program.lower)
    for _, curve in program.curves:
        if curve.column is not None:
            cost = curve.form.budget * curve.factor * curve.weights.sum()
            costs += cost * unit_vector(curve.column, costs)
    return costs
