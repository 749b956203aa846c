"""Limits that hold to the rounding of the slopes, and not only of their likely size.

The solver's unit is a slope that would explain the response. Several constraints together
may allow far less, and the unit's rounding can then exceed their limits.
"""

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Flags, Points, Scalars
from jaxquad._optimize.constrained import cascade
from jaxquad._optimize.constrained.problem import Function, Problem, Rows, epsilon
from jaxquad._optimize.status import Status


def is_rough(problem: Problem, x: Points) -> Flags:
    """Whether a limit is missed by more than the rounding of its own terms."""
    xp, same, other = namespace(x), problem.equalities, problem.inequalities
    rows = Rows(*map(xp.concatenate, zip(same, other, strict=True)))
    # A limit of zero has no size, so a slope takes one from the other limits that it is in.
    ends = xp.where(rows.limits == 0, np.inf, abs(rows.limits))
    sizes = 1 / (abs(rows.matrix) / ends[:, None]).max(axis=0, initial=1)
    misses = xp.concatenate([abs(same.excess(x)), other.excess(x)])
    return (misses > epsilon(x) ** 0.7 * rows.magnitude(abs(x) + sizes)).any()


def repaired(
    problem: Problem, found: cascade.Solution, tol: Scalars
) -> cascade.Solution:
    """At the nearest point within the limits, or else stalled. NumPy only."""
    same, other = problem.equalities, problem.inequalities
    misses = np.r_[abs(same.excess(found.x)), other.excess(found.x)]
    sizes = abs(np.r_[same.matrix, other.matrix]).sum(axis=1)
    reach = np.r_[abs(found.x), misses / np.where(sizes > 0, sizes, 1)].max()
    unit, zeros = 2.0 ** np.frexp(reach)[1], np.zeros_like(found.x)
    nearest = problem._replace(
        objective=Function(-found.x / unit, np.float64(0)),
        ridge=zeros + 1,
        lower=problem.lower / unit,
        upper=problem.upper / unit,
        equalities=Rows(same.matrix, same.limits / unit),
        inequalities=Rows(other.matrix, other.limits / unit),
        start=zeros,
    )
    x = unit * cascade.solve(nearest, np.float64(1e-8), np.int32(-1)).solution.x
    moved = None if is_rough(problem, x) else moved_to(x, problem, found, tol)
    return moved or found._replace(status=np.int32(Status.STALLED))


def moved_to(
    x: Points, problem: Problem, found: cascade.Solution, tol: Scalars
) -> cascade.Solution | None:
    """A converged solution at another point, if its proof covers that too."""
    there = problem.evaluated(x, np.ones(1))
    excess = max(there.objective - found.objective, 0)
    if there.is_feasible and excess <= max(
        tol * found.objective - found.gap, found.gap
    ):
        return found._replace(x=x, objective=there.objective, gap=found.gap + excess)
    return None
