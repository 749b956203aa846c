"""A lower bound on a program's optimum, from any multipliers: the Lagrangian's least value.

Nothing here trusts the solver. For a program without an objective, a positive bound
proves that it is infeasible.
"""

from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Points, Samples, Scalars
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.constrained.kkt import charge
from jaxquad._optimize.constrained.problem import epsilon
from jaxquad._optimize.constrained.program import Program


class Certificate(NamedTuple):
    bound: Scalars
    reduced_costs: Points
    size: Scalars  # of the Lagrangian's terms


def certify(
    program: Program, z: Points, masses: Samples, multipliers: Samples
) -> Certificate:
    xp, eps = namespace(z), epsilon(z)
    multipliers = xp.where(program.is_limit, xp.maximum(multipliers, 0), multipliers)
    own = multipliers[program.owners]
    ends = (xp.where(own > 0, end, 0) * own for end in (-program.down, program.up))
    masses = xp.clip(masses, *ends)
    costs = dot(multipliers, program.linear) - dot(masses, program.matrix)
    for curve in program.curves:
        multiplier = multipliers[curve.owner]
        spent = (curve.p * charge(curve, masses[curve.rows], multiplier).value).sum()
        costs -= multiplier * spent * (np.arange(len(z)) == curve.column)
    value = (multipliers * program.constants).sum() + (masses * program.target).sum()
    size = (abs(masses) * program.sizes).sum()
    has_terms = abs(program.linear).sum(axis=1) + abs(program.constants) > 0
    size += (abs(multipliers) * program.scales * has_terms).sum()

    ridge, logs = program.ridge, program.logs
    best = xp.where(costs > 0, -np.inf, np.inf).astype(z.dtype)
    best = xp.where(ridge > 0, -costs / xp.where(ridge > 0, ridge, 1), best)
    best = xp.where(logs > 0, logs / xp.maximum(costs, 0), best)
    best = xp.clip(best, program.lower, _implied_upper(program))
    # Where an unknown is all but free, its cost must be rounding. That is charged as if
    # the optimum were as far from z as z is from the origin.
    reach = abs(z) + program.units
    is_free = abs(best - z) > 1000 * reach
    imbalance = xp.where(is_free, abs(costs) * reach, 0).sum()
    is_balanced = imbalance <= eps**0.6 * size * (reach / program.units).mean()
    best = xp.where(is_free & is_balanced, z, best)
    logarithms = xp.log(xp.where(logs > 0, best, 1))
    least = (
        best * (costs + xp.where(ridge > 0, ridge * best / 2, 0)) - logs * logarithms
    )
    bound = value + least.sum() - xp.where(is_balanced, imbalance, 0)
    return Certificate(xp.where(xp.isfinite(bound), bound, -np.inf), costs, size)


def _implied_upper(program: Program) -> Points:
    """The upper bounds, tightened by equalities such as a budget."""
    xp, first = namespace(program.matrix), 1 + program.limits
    rows, lower = program.linear[first:], program.lower[None]
    spare = -program.constants[first:] - (rows * xp.where(rows > 0, lower, 0)).sum(1)
    applies = (rows > 0) & ((rows >= 0).all(axis=1) & xp.isfinite(spare))[:, None]
    upper = lower + xp.maximum(spare, 0)[:, None] / xp.where(applies, rows, 1)
    upper = xp.where(applies, upper, np.inf).min(axis=0, initial=np.inf)
    return xp.minimum(program.upper, upper)
