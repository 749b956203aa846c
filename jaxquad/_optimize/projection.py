"""From a scaled program's unknowns to a point that meets the constraints to rounding.

An interior point only nears its bounds and kinks, and meets its rows only to the rounding
of the largest coordinate. The point that is reported is on them.
"""

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import ColumnMask, Count, Flag, Point, RowMask, Rows, Scalar
from jaxquad._numerics import lu
from jaxquad._numerics.linalg import dot, while_loop
from jaxquad._optimize.losses import Distance
from jaxquad._optimize.problem import Constraints, Problem
from jaxquad._optimize.settings import settings

_MOST_PASSES = 4


def unknowns_to_point(problem: Problem, z: Point) -> Point:
    x = z[: len(problem.objective.linear)]
    return x if problem.divisor is None else x / z[-1]


def stops(problem: Problem) -> list[Point]:
    """Return the kinks and bounds at which coordinates come to rest, or infinities."""
    kinks = (part for part in problem.parts if isinstance(part, Distance))
    found = [namespace(a.weights).where(a.weights > 0, a.centre, np.inf) for a in kinks]
    return found + (
        [] if problem.constraints is None else list(problem.constraints[:2])
    )


def projected(problem: Problem, x: Point, harmless: Scalar | float) -> Point:
    """`harmless` is a change of the objective that is well within the tolerance."""
    xp, tolerances, constraints = namespace(x), settings(x), problem.constraints
    size = 1 + abs(x).max()
    near = xp.minimum(harmless / len(x), tolerances.significant * size)
    if constraints is not None and constraints.convex:
        near = xp.minimum(near, tolerances.kink * size)  # Nothing would restore them.
    near = xp.maximum(near, tolerances.resolution * size)
    if problem.logs is not None:
        near = near * (problem.logs == 0)
    is_free = xp.ones(len(x), bool)
    if constraints is not None:
        x = xp.clip(x, constraints.lower, constraints.upper)
        x = xp.where((abs(x) <= tolerances.resolution * size) & (near > 0), 0, x)
    given = x
    for stop in stops(problem):
        is_there = abs(given - stop) <= near
        x, is_free = xp.where(is_there, stop, x), is_free & ~is_there
        near = xp.minimum(near, abs(given - stop))  # Only a nearer stop may follow.
    if constraints is None:
        return x
    x = xp.clip(x, constraints.lower, constraints.upper)
    return _onto_rows(constraints, x, is_free) if len(constraints.linear.limits) else x


def _onto_rows(constraints: Constraints, x: Point, is_free: ColumnMask) -> Point:
    """Meet the equalities, and any inequalities that are missed, by a least move."""
    xp, eps, rows = namespace(x), settings(x).eps, constraints.linear
    is_equality = np.arange(len(rows.limits)) < len(constraints.equalities.limits)

    def misses(x: Point) -> tuple[Rows, RowMask]:
        """Return each row's miss, and whether that is more than rounding."""
        excess = rows.excess(x)
        excess = xp.where(is_equality, excess, xp.maximum(excess, 0))
        return excess, abs(excess) > 4 * eps * rows.terms(x)

    def goes_on(state: tuple[Count, RowMask, Point]) -> Flag:
        return (state[0] == 0) | ((state[0] < _MOST_PASSES) & misses(state[2])[1].any())

    def one_pass(state: tuple[Count, RowMask, Point]) -> tuple[Count, RowMask, Point]:
        number, is_held, x = state
        excess, is_missed = misses(x)
        is_held = is_held | is_missed
        # A coordinate moves in proportion to its room, and one at rest only if it must.
        room = xp.minimum(x - constraints.lower, constraints.upper - x)
        room = xp.minimum(room, xp.minimum(abs(x), 1)) * is_free
        room += xp.where(is_missed.any(), eps**2, 0 * room)
        room *= constraints.lower < constraints.upper
        matrix = rows.matrix * is_held[:, None]
        if xp is np:
            matrix, excess = matrix[is_held], excess[is_held]
        gram = dot(matrix * room[None], matrix.T)
        scales = 1 / xp.sqrt(xp.where(gram.diagonal() > 0, gram.diagonal(), 1))
        gram = gram * scales[None] * scales[:, None]
        gram += 64 * eps * xp.eye(len(gram), dtype=x.dtype)
        move = room * dot(scales * lu.solver(gram)(scales * excess), matrix)
        x = x - xp.where(abs(move) > eps**2, move, 0)
        return number + 1, is_held, xp.clip(x, constraints.lower, constraints.upper)

    state = xp.zeros((), np.int32), xp.asarray(is_equality), x
    return while_loop(goes_on, one_pass, state)[2]
