"""The interior-point method on a working set.

NumPy grows the set until nothing is held wrongly. Compiled code needs a set of fixed
size, so it chooses the rows again around each new answer.
"""

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Flag, Point, Rows, Scalar
from jaxquad._numerics.linalg import while_loop
from jaxquad._optimize.bound import Bound, lower_bound
from jaxquad._optimize.interior_point import phases, screening
from jaxquad._optimize.interior_point.mehrotra import Outcome
from jaxquad._optimize.program import Program
from jaxquad._optimize.settings import settings
from jaxquad._optimize.status import PENDING, Status
from jaxquad._optimize.working_set import WorkingSet, crossings, ends, nearest, replaced

# Up to these sizes, a step's time is NumPy's overhead.
_FEW_ROWS, _FEW_COLUMNS = 200, 48
_MOST_ROUNDS, _MOST_BAND_ROUNDS = 10, 4
# The rows of a working set lie near their kinks, and smaller slacks save steps.
_NEAR = 0.05
# A held row or column is wrong if it is so by more than this many roundings.
_ROUNDINGS = 64


def is_worthwhile(program: Program) -> bool:
    rows, columns = int(np.count_nonzero(program.is_used)), len(program.lower)
    return rows * (columns + 20) > 40_000 and (rows > 800 or columns > 100)


def grown(
    program: Program,
    start: Point,
    allowed: Scalar | float,
    max_steps: Count,
    is_near: bool = False,
) -> Outcome:
    """Do as `phases.solve`, in NumPy. Nothing is held unless `start` is near the answer."""
    is_free = np.array(program.is_used)
    for block, _ in program.curves:
        is_free[block.rows] = True
    is_fixed = program.is_fixed & (not program.is_fixed.all())
    columns = np.where(is_fixed, program.lower, np.nan)
    chosen = everything = _working_set(program, is_free, 0 * program.target, columns)
    if is_near:
        start, residual = screening.with_knots(program, start)
        chosen = _first_guess(program, start, residual, is_free, columns)

    steps = 0
    for number in range(_MOST_ROUNDS):
        slack = _NEAR if chosen.duals.any() else 1.0
        part = chosen.restricted(program), chosen.free(start)
        found = phases.solve(*part, allowed, max_steps - steps, slack)
        steps += found.steps
        found = found._replace(
            iterate=chosen.extended(program, found.iterate), steps=steps
        )
        if chosen is everything or steps >= max_steps:
            break
        bound = lower_bound(program, found.iterate)
        if found.status == Status.INFEASIBLE and bound.is_positive:
            break
        larger = _with_mistakes(program, chosen, start, found, bound)
        if larger is None and found.status == PENDING:
            break
        chosen = everything if larger is None or number == _MOST_ROUNDS - 2 else larger
    return found


def _working_set(
    program: Program, is_free: np.ndarray, duals: Rows, columns: np.ndarray
) -> WorkingSet:
    rows = tuple(np.flatnonzero(is_free[block.rows]) for block in program.blocks)
    return WorkingSet(rows, np.where(is_free, 0, duals), columns)


def _first_guess(
    program: Program, z: Point, residual: Rows, is_used: np.ndarray, fixed: np.ndarray
) -> WorkingSet:
    """Hold all but the rows nearest to their kinks and the columns farthest from a bound."""
    inside = np.minimum(z - program.lower, program.upper - z)
    inside[[a.column for _, a in program.curves if a.column is not None]] = np.inf
    if program.logs is not None:
        inside[program.logs > 0] = np.inf
    is_bounded = inside < np.inf
    typical = np.sum(inside[is_bounded] ** 2) / (np.sum(inside[is_bounded]) or 1)
    # The guess took a curve for a hinge, so it is trusted less.
    margin = 3 if program.curves else 1.5
    count = max(int(margin * np.count_nonzero(inside > 0.02 * typical)), _FEW_COLUMNS)
    moves = (_largest(inside, count) | ~is_bounded) & np.isnan(fixed)
    bounds = np.where(
        z - program.lower < program.upper - z, program.lower, program.upper
    )

    is_free, duals = is_used.copy(), ends(residual, program.up, program.down)
    for block in program.blocks:
        if block.curve is None and (length := block.stop - block.start):
            count = int(max(3 * moves.sum(), 3 * length**0.6, _FEW_ROWS))
            nearness = np.where(
                is_used[block.rows], -abs(residual[block.rows]), -np.inf
            )
            is_violated = np.isinf(duals[block.rows])
            is_free[block.rows] = _largest(nearness, count) | is_violated
    return _working_set(program, is_free, duals, np.where(moves, np.nan, bounds))


def _with_mistakes(
    program: Program, chosen: WorkingSet, start: Point, found: Outcome, bound: Bound
) -> WorkingSet | None:
    """Add the rows and columns that were held most wrongly, and some that nearly were."""
    z, held, costs = found.iterate.z, chosen.columns, bound.reduced_costs
    assert held is not None
    is_free = replaced(
        np.zeros(len(program.target), bool), chosen.places(program), True
    )
    excess = crossings(bound.residual, chosen.duals, program.up, program.down)
    excess[is_free] = -np.inf
    if program.ridge is not None:
        costs = costs + found.iterate.multipliers[0] * program.ridge * z
    gain = np.where(held == program.lower, -costs, costs) * len(costs)
    gain[np.isnan(held) | program.is_fixed] = -np.inf

    rounding = _ROUNDINGS * settings(z).eps
    wrong_rows, wrong_columns = (int(np.sum(a > rounding)) for a in (excess, gain))
    if not (wrong_rows or wrong_columns):
        return None
    rows, columns = int(is_free.sum()), int(np.isnan(held).sum())
    if wrong_rows > rows:
        # The answer has gone far astray, so it says less than the start does.
        excess = np.where(excess > -np.inf, -abs(program.residual(start)), excess)
    is_free |= _largest(excess, min(2 * wrong_rows + rows // 8, 2 * rows))
    moves = _largest(gain, min(2 * wrong_columns + 4, max(columns, _FEW_COLUMNS)))
    return _working_set(program, is_free, chosen.duals, np.where(moves, np.nan, held))


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Return a mask of so many of the values, none of them minus infinity."""
    mask = replaced(np.zeros(len(values), bool), nearest(-values, count), True)
    return mask & (values > -np.inf)


def band_width(rows: int, columns: int) -> int:
    """Return how many rows a subsample needs, to tell as many that surround the line."""
    return int(0.7 * (rows * columns) ** (2 / 3))


def banded(program: Program, start: Point, max_steps: Count) -> Outcome:
    """Solve for a subsample of the first block, and then for its rows near the answer."""
    xp, first = namespace(start), program.blocks[0]
    count, every = band_width(first.stop, len(start)), np.arange(first.stop)
    others = [np.arange(block.stop - block.start) for block in program.blocks[1:]]
    up, down = program.up[first.rows], program.down[first.rows]
    # The line is least sure where the factors are large.
    lengths = xp.sqrt((program.matrix.blocks[0].rows(every) ** 2).sum(axis=1))
    # The subsample is evenly spaced in probability, and its rows get equal weights.
    levels = (np.arange(count, dtype=up.dtype) + 0.5) / count
    sample = xp.searchsorted(xp.cumsum(up), levels * up.sum()).astype(np.int32)
    is_band = np.arange(count + sum(map(len, others))) < count

    def one_round(state: tuple[Count, Flag, Outcome]) -> tuple[Count, Flag, Outcome]:
        (number, is_done, before), is_sample = state, state[0] == 0
        residual = program.residual(before.iterate.z)[first.rows]
        near = nearest(xp.where(up > 0, abs(residual) / lengths, np.inf), count)
        duals = replaced(ends(residual, up, down), near, 0) * ~is_sample
        near = xp.where(is_sample, sample, near)
        chosen = WorkingSet((near, *others), program.among_rows(first, duals))
        part = chosen.restricted(program)
        part = part._replace(
            up=xp.where(is_sample & is_band, up.sum() / count, part.up),
            down=xp.where(is_sample & is_band, down.sum() / count, part.down),
        )
        # In a batch a finished fit goes round with the others, and must not hold them up.
        steps = (max_steps - before.steps) * ~is_done
        allowed = xp.where(is_sample, 0.1 / count, 0).astype(up.dtype)
        slack = xp.where(is_sample, 1, _NEAR).astype(up.dtype)
        found = phases.solve(part, before.iterate.z, allowed, steps, slack)
        iterate = chosen.extended(program, found.iterate)

        crossed = crossings(program.residual(iterate.z)[first.rows], duals, up, down)
        is_right = replaced(crossed, near, 0).max() <= _ROUNDINGS * settings(up).eps
        # A band may be unbounded where the whole is not.
        status = xp.where(found.status == Status.UNBOUNDED, PENDING, found.status)
        found = found._replace(
            iterate=iterate, status=status, steps=before.steps + found.steps
        )
        is_done = (
            (is_right & ~is_sample)
            | (status != PENDING)
            | (steps <= found.steps - before.steps)
        )
        return number + 1, is_done, found

    def goes_on(state: tuple[Count, Flag, Outcome]) -> Flag:
        return (state[0] < _MOST_BAND_ROUNDS) & ~state[1]

    state = xp.zeros((), np.int32), xp.zeros((), bool), Outcome.blank(program, start)
    return while_loop(goes_on, one_round, state)[2]
