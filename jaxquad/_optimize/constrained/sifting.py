"""A large program, solved on the few rows and columns that matter. For NumPy only.

Most rows end with their mass at an end of its range, and most unknowns at a bound. Those
are held there, the rest is solved, and any that prove to be held wrongly are let go. The
certificate is always that of the whole program.
Sources: Bixby and others (1992), "Very large-scale linear programming", for the columns;
Portnoy and Koenker (1997), "The Gaussian hare and the Laplacian tortoise", for the rows.
"""

from typing import NamedTuple

import numpy as np

from jaxquad._optimize.constrained import interior_point
from jaxquad._optimize.constrained.certificate import certify
from jaxquad._optimize.constrained.interior_point import Outcome
from jaxquad._optimize.constrained.problem import epsilon
from jaxquad._optimize.constrained.program import Program
from jaxquad._optimize.constrained.screening import with_knots
from jaxquad._optimize.status import PENDING, Status

# Up to these sizes, a step's time is NumPy's overhead.
_FEW_ROWS, _FEW_COLUMNS = 200, 48
_MOST_ROUNDS = 10


class _Held(NamedTuple):
    """NaN for what is free."""

    masses: np.ndarray  # for a multiplier of 1
    z: np.ndarray


def is_worthwhile(program: Program) -> bool:
    rows, columns = int(np.count_nonzero(program.up + program.down)), len(program.start)
    return rows * (columns + 20) > 40_000 and (rows > 800 or columns > 100)


def solve(
    program: Program, allowed: float, max_steps: int, is_near: bool = True
) -> Outcome:
    """As `interior_point.solve`, but the iterate has no slacks and no masses of bounds.

    Nothing is held unless the program's start `is_near` its solution.
    """
    unused = np.where(program.up + program.down > 0, np.nan, 0)
    for curve in program.curves:
        unused[curve.rows] = np.nan
    is_fixed = program.lower == program.upper
    is_fixed &= not is_fixed.all()
    held = nothing = _Held(unused, np.where(is_fixed, program.lower, np.nan))
    if is_near and is_worthwhile(program):
        program = program._replace(start=with_knots(program))
        held = _first_guess(program, nothing)
    steps = 0
    for number in range(_MOST_ROUNDS):
        found = _solve_part(program, held, allowed, max_steps - steps)
        steps += found.steps
        is_proof = found.status == Status.INFEASIBLE and found.certificate.bound > 0
        if is_proof or held is nothing or steps >= max_steps:
            break
        wrong = _wrongly_held(program, held, found)
        if wrong[0].any() or wrong[1].any():
            held = _Held(
                *(np.where(a, np.nan, b) for a, b in zip(wrong, held, strict=True))
            )
        elif found.status == PENDING:
            break
        if number == _MOST_ROUNDS - 2 or not (wrong[0].any() or wrong[1].any()):
            held = nothing
    if found.status == Status.INFEASIBLE and not is_proof:
        found = found._replace(status=np.int32(PENDING))
    return found._replace(steps=np.int32(steps))


def _solve_part(program: Program, held: _Held, aim: float, max_steps: int) -> Outcome:
    rows, columns = np.isnan(held.masses), np.isnan(held.z)
    masses, z = np.nan_to_num(held.masses), np.nan_to_num(held.z)
    linear, constants = program.linear.copy(), program.constants.copy()
    for k in np.unique(program.owners[masses != 0]):
        own = masses * (program.owners == k)
        linear[k] -= own @ program.matrix
        constants[k] += own @ program.target
    matrix = program.matrix if rows.all() else program.matrix[rows]
    by_row = "up", "down", "sizes", "shares", "owners", "parts"
    by_column = "ridge", "logs", "lower", "upper", "units", "start"
    places = np.cumsum(columns) - 1
    part = program._replace(
        matrix=matrix if columns.all() else matrix.compress(columns, axis=1),
        target=program.target[rows] - matrix @ z,
        curves=tuple(c._replace(column=int(places[c.column])) for c in program.curves),
        linear=linear[:, columns],
        constants=constants + linear @ z,
        **{name: getattr(program, name)[rows] for name in by_row},
        **{name: getattr(program, name)[columns] for name in by_column},
    )
    if masses.any():
        # The rows that remain are near their kinks, and smaller slacks save steps.
        part = part._replace(sizes=part.sizes * np.where(part.parts >= 0, 0.05, 1))
    found = interior_point.solve(part, aim, max_steps)

    at, is_proof = found.at, found.status == Status.INFEASIBLE
    whole = program.relaxed() if is_proof else program
    masses *= at.multipliers[program.owners]
    masses[rows], z[columns] = at.masses[2 * len(at.z) :], at.z
    return found._replace(
        at=at._replace(z=z, masses=masses, slacks=None, rooms=None),
        certificate=certify(whole, z, masses, at.multipliers),
    )


def _wrongly_held(
    program: Program, held: _Held, found: Outcome
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns to let go: the worst, and with them some that are nearly wrong."""
    z, proof = found.at.z, found.certificate
    residual = (program.target - program.matrix @ z) / program.sizes
    excess = np.where(held.masses == program.up, -residual, residual)
    excess[np.isnan(held.masses) | (program.up + program.down == 0)] = -np.inf
    gain = (proof.reduced_costs + program.ridge * z) * program.units / proof.size
    gain = np.where(held.z == program.lower, -gain, gain) * len(gain)
    gain[np.isnan(held.z) | (program.lower == program.upper)] = -np.inf

    counts = [int(np.sum(a > 64 * epsilon(z))) for a in (excess, gain)]
    if not any(counts):
        return excess > np.inf, gain > np.inf
    rows, columns = (np.isnan(a).sum() for a in held)
    if counts[0] > rows:
        # The solution has gone far astray, so it says less than the start does.
        start = (program.target - program.matrix @ program.start) / program.sizes
        excess = np.where(excess > -np.inf, -abs(start), excess)
    rows = min(2 * counts[0] + rows // 8, 2 * rows)
    columns = min(2 * counts[1] + 4, max(columns, _FEW_COLUMNS))
    return _largest(excess, rows), _largest(gain, columns)


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """A mask of so many of the values, none of them minus infinity."""
    chosen = np.zeros(len(values), bool)
    chosen[np.argpartition(-values, min(count, len(values) - 1))[:count]] = True
    return chosen & (values > -np.inf)


def _first_guess(program: Program, nothing: _Held) -> _Held:
    """Hold all but the rows nearest to their kinks and the columns farthest from a bound."""
    z, lower, upper = program.start, program.lower, program.upper
    inside = np.minimum(z - lower, upper - z) / program.units
    inside[[curve.column for curve in program.curves]] = np.inf
    inside[program.logs > 0] = np.inf
    is_finite = inside < np.inf
    typical = np.sum(inside[is_finite] ** 2) / (np.sum(inside[is_finite]) or 1)
    # The guess took a curve for a hinge, so it is trusted less.
    margin = 3 if program.curves else 1.5
    count = max(int(margin * np.count_nonzero(inside > 0.02 * typical)), _FEW_COLUMNS)
    is_free = (_largest(inside, count) | ~is_finite) & np.isnan(nothing.z)
    bounds = np.where(is_free, np.nan, np.where(z - lower < upper - z, lower, upper))

    residual = (program.target - program.matrix @ z) / program.sizes
    ends = np.where(residual > 0, program.up, -program.down)
    masses, curved = nothing.masses.copy(), [curve.rows for curve in program.curves]
    last = slice(program.terms[-1][0].stop if program.terms else 0, len(masses))
    for rows in [rows for rows, _ in program.terms if rows not in curved] + [last]:
        if own := len(masses[rows]):
            count = max(3 * is_free.sum(), 3 * own**0.6, _FEW_ROWS)
            nearness = np.where(np.isnan(masses[rows]), -abs(residual[rows]), -np.inf)
            is_far = ~_largest(nearness, int(count)) & np.isfinite(ends[rows])
            masses[rows] = np.where(is_far, ends[rows], masses[rows])
    return _Held(masses, bounds)
