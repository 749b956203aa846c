"""What a proof says of each constraint, in the problem's own units."""

from typing import NamedTuple

from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Point
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.certificate import Proof
from jaxquad._optimize.operators import widened
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import BOUND, INEQUALITY


class Prices(NamedTuple):
    """The optimum's derivative in each limit, or the weights of a proof of infeasibility."""

    bounds: Point  # In whichever of its bounds a coordinate is on.
    linear: Array  # In the limits of the equalities, and then of the inequalities.
    convex: Array  # In the negative of each one's constant.
    gradient: Point  # The first part's subgradient that proves the gap.


def prices_of(problem: Problem, proof: Proof) -> Prices:
    (scaling, (z, duals, multipliers), _), program = proof, proof.program(problem)
    xp, count = namespace(z), len(scaling.units)
    sums: dict[int, Point] = {}  # For each kind of row, its part of A'y.
    for block, matrix in zip(program.blocks, program.matrix.blocks, strict=True):
        own = widened(matrix.transpose(duals[block.rows]), len(z))
        sums[block.part] = sums.get(block.part, 0) + own
    gradient = -sums.get(0, 0 * z)[:count]
    costs = dot(multipliers, program.linear) - sum(sums[a] for a in sums if a != BOUND)
    if program.ridge is not None:
        costs += multipliers[0] * program.ridge * z

    size = scaling.functions[0]
    if problem.divisor is not None:
        # A constraint's limit was multiplied by the last unknown. A proof of
        # infeasibility gives no weight to the objective, and needs no such factor.
        size = xp.where(multipliers[0] > 0, size * z[-1] / scaling.functions[1], 1)
    first, last = 1 + (problem.divisor is not None), 1 + program.limits
    inequalities = next(block for block in program.blocks if block.part == INEQUALITY)
    linear = xp.concatenate([multipliers[last:], duals[inequalities.rows]])
    return Prices(
        bounds=size * costs[:count] / scaling.units,
        linear=-size * linear / scaling.rows,
        convex=-size * multipliers[first:last] / scaling.functions[first:],
        gradient=scaling.functions[0] * gradient / scaling.units,
    )
