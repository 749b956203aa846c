"""From a program's unknowns to a point that meets the problem's constraints to rounding."""

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Points
from jaxquad._numerics import lu
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.constrained.problem import Distance, Problem, epsilon


def unscaled(problem: Problem, z: Points) -> Points:
    x = z[: len(problem.start)]
    return x / z[-1] if problem.is_ratio else x


def point_of(problem: Problem, z: Points) -> Points:
    """An interior point only nears its bounds and kinks. This one is on them."""
    xp, x, (matrix, limits) = namespace(z), unscaled(problem, z), problem.equalities
    eps = epsilon(x)
    kinks = [a for a in problem.parts if isinstance(a, Distance)]
    stops = [xp.where(a.weights > 0, a.centre, xp.inf) for a in kinks]
    x = xp.clip(x, problem.lower, problem.upper)
    near = eps**0.7 * (problem.unit + abs(x).max()) * (problem.logs == 0)
    is_free = xp.ones_like(x)
    for stop in *stops, problem.lower, problem.upper:
        is_there = abs(x - stop) <= near
        x, is_free = xp.where(is_there, stop, x), is_free * ~is_there
    if len(limits):
        # The others make up for that, each in proportion to its room.
        room = xp.minimum(
            xp.minimum(x - problem.lower, problem.upper - x), problem.unit
        )
        moves = matrix * (is_free * room)[None]
        gram = dot(moves, matrix.T)
        diagonal = gram.diagonal()
        gram += xp.diag(64 * eps * diagonal + (diagonal == 0))
        misses = limits - dot(matrix, x)
        prices = xp.linalg.solve(gram, misses) if xp is np else lu.solver(gram)(misses)
        x += dot(prices, moves)
    return xp.clip(x, problem.lower, problem.upper)
