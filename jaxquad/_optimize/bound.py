"""A lower bound on a program's optimum, from any duals.

The duals are clipped into their ranges, and the bound is the least value of the
Lagrangian over the bounds on the unknowns. With no weight on the objective, a positive
bound proves that the constraints are infeasible.
"""

from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Flag, Point, Rows, Scalar
from jaxquad._numerics.linalg import dot, total
from jaxquad._optimize.problem import penalty
from jaxquad._optimize.program import Iterate, Program, unit_vector
from jaxquad._optimize.settings import settings

# An unknown whose best value is this many times its reach away counts as free.
_FAR = 1000
# The roundings that a sum of the Lagrangian's terms may have.
_ROUNDINGS = 16


class Bound(NamedTuple):
    value: Scalar
    duals: Rows  # After clipping.
    residual: Rows
    reduced_costs: Point
    size: Scalar  # The sum of the absolute values of the Lagrangian's terms.

    @property
    def is_positive(self) -> Flag:
        return self.value > _ROUNDINGS * settings(self.value).eps * self.size


def lower_bound(
    program: Program, at: Iterate, units: Point | float = 1.0, typical: float = 0.0
) -> Bound:
    """`units` says how far each unknown must move to matter to the objective, and
    `typical` is the objective's usual size, if that is known."""
    xp, z, residual = namespace(at.z), at.z, program.residual(at.z)
    is_limit = np.arange(len(at.multipliers)) <= program.limits
    multipliers = xp.where(is_limit, xp.maximum(at.multipliers, 0), at.multipliers)
    if at.duals is None:
        ((_, curve),) = program.curves
        densities, conjugate = curve.tangent(residual, curve.temperature(z))
        duals, conjugates = curve.weights * densities, [conjugate]
    else:
        own = program.by_row(multipliers)
        if any(block.part < 0 for block in program.blocks):
            # A constraint holds whatever the objective's weight.
            own = xp.where(program.by_block("part") < 0, 1, own)
        ends = (xp.where(own > 0, a, 0) * own for a in (-program.down, program.up))
        duals = xp.clip(at.duals, *ends)
        conjugates = [
            curve.conjugate(duals[block.rows], multipliers[block.owner])
            for block, curve in program.curves
        ]

    linear = dot(multipliers, program.linear)
    costs = linear - program.matrix.transpose(duals)
    value = (linear * z).sum() + (multipliers * program.constants).sum()
    value += total(duals * residual)
    terms = abs(program.linear).sum(axis=1) + abs(program.constants)
    size = total(abs(duals)) + (abs(multipliers) * terms).sum()
    size += multipliers[0] * typical
    for (block, curve), conjugate in zip(program.curves, conjugates, strict=True):
        spent = total(xp.where(curve.weights > 0, curve.weights * conjugate, 0))
        spent *= multipliers[block.owner]
        value -= spent * curve.temperature(z)
        if curve.column is not None:
            costs -= spent * curve.factor * unit_vector(curve.column, z)
            budget = curve.form.budget * total(curve.weights) * curve.temperature(z)
            size += multipliers[block.owner] * abs(budget)

    value += _least_change(program, z, costs, multipliers[0], size, abs(z) + units)
    value = xp.where(xp.isfinite(value), value, -np.inf)
    return Bound(value, duals, residual=residual, reduced_costs=costs, size=size)


def _least_change(
    program: Program, z: Point, costs: Point, weight: Scalar, size: Scalar, reach: Point
) -> Scalar:
    """Minimise `costs @ (best - z)` plus `weight` times the penalty, within the bounds.

    A free unknown's cost must be rounding. It is charged as if the optimum were as far
    from z as `reach`.
    """
    xp, (ridge, logs) = namespace(z), (program.ridge, program.logs)
    best = xp.where(costs > 0, -np.inf, xp.full_like(z, np.inf))
    if ridge is not None:
        ridge = weight * ridge
        best = xp.where(ridge > 0, -costs / xp.where(ridge > 0, ridge, 1), best)
    if logs is not None:
        logs = weight * logs
        best = xp.where(logs > 0, logs / xp.maximum(costs, 0), best)
    best = xp.clip(best, program.lower, _implied_upper(program))

    is_free = abs(best - z) > _FAR * reach
    if logs is not None:
        is_free &= logs == 0  # A logarithm falls without limit, however slowly.
    imbalance = xp.where(is_free, abs(costs) * reach, 0).sum()
    is_balanced = imbalance <= settings(z).dual_feasibility * size * reach.mean()
    best = xp.where(is_free & is_balanced, z, best)
    change = (costs * (best - z)).sum() + penalty(ridge, logs, best)
    return change - xp.where(is_balanced, imbalance, 0)


def _implied_upper(program: Program) -> Point:
    """Return the upper bounds, tightened by equalities such as a budget."""
    xp, first = namespace(program.lower, program.linear), 1 + program.limits
    rows, lower = program.linear[first:], program.lower[None]
    if not len(rows):
        return program.upper
    spare = -program.constants[first:] - (rows * xp.where(rows > 0, lower, 0)).sum(1)
    applies = (rows > 0) & ((rows >= 0).all(axis=1) & xp.isfinite(spare))[:, None]
    upper = lower + xp.maximum(spare, 0)[:, None] / xp.where(applies, rows, 1)
    return xp.minimum(program.upper, xp.where(applies, upper, np.inf).min(axis=0))
