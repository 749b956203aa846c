"""A rough solution, from which sifting learns the rows and columns that matter. NumPy only.

Method: exponentiated gradient steps in float32, over the bounds and a budget. Limits get
fixed multipliers, and other constraints are ignored: a poor guess costs only time.
Source: Kivinen and Warmuth (1997), "Exponentiated gradient versus gradient descent".
"""

from typing import NamedTuple

import numpy as np

from jaxquad._optimize.constrained.program import Program

_STEPS = 36
# After so many steps, only the worst rows are looked at: so many times the tail's.
_WIDE_STEPS, _TAILS_KEPT = 5, 4
# The least share of a term's rows that counts as its tail, and the share for a curve.
_LEAST_TAIL, _CURVE_TAIL = 0.01, 0.015


class _Term(NamedTuple):
    rows: slice
    column: int | None  # of its knot
    above: int  # how many rows lie above the knot
    down: np.ndarray
    width: np.ndarray  # of each mass's range
    mass: float  # that the rows above the knot add


class _Block(NamedTuple):
    matrix: np.ndarray
    target: np.ndarray
    width: np.ndarray


def guess(program: Program, count: int) -> np.ndarray | None:
    """The first `count` unknowns, or None if they have no budget to share."""
    lower, upper = program.lower[:count], program.upper[:count]
    rows, first = program.linear[:, :count], 1 + program.limits
    budgets = first + np.flatnonzero((rows[first:] > 0).all(axis=1))
    if not (len(budgets) and np.isfinite(lower).all()):
        return None
    prices = rows[budgets[0]]
    spare = -program.constants[budgets[0]] - prices @ lower
    caps = (upper - lower) * prices
    if not 0 < spare < caps.sum():
        return None

    multipliers = program.scales[0] / program.scales[:first]
    terms, matrix = _terms(program, multipliers), program.matrix[:, :count].astype("f")
    base = multipliers @ rows[:first]
    base += sum(term.down @ matrix[term.rows] for term in terms)
    target, logs = program.target.astype("f"), np.zeros(count)
    blocks = [_Block(matrix[t.rows], target[t.rows], t.width) for t in terms]
    shares = mean = _filled(logs, caps, spare)
    for step in range(_STEPS):
        x = lower + shares / prices
        gradient = base + program.ridge[:count] * x
        for i, (term, block) in enumerate(zip(terms, blocks, strict=True)):
            residual = block.target - block.matrix @ x.astype("f")
            tail = np.flatnonzero(residual >= _knot(term, residual))
            width = block.width[tail]
            if term.column is not None:
                width = width * (term.mass / max(width.sum(), 1e-30))
            gradient -= width @ block.matrix[tail]
            kept = _TAILS_KEPT * term.above
            if (
                step == _WIDE_STEPS
                and term.column is not None
                and 2 * kept < len(residual)
            ):
                rows = np.argpartition(residual, -kept)[-kept:]
                blocks[i] = _Block(*(a[rows] for a in block))
        gradient /= prices
        movable = shares * (shares < caps) + 1e-9 * shares
        gradient -= movable @ gradient / movable.sum()
        logs -= gradient / ((1 + step / 20) * np.mean(gradient**2) + 1e-300) ** 0.5
        shares = _filled(logs, caps, spare)
        mean = mean + (shares - mean) * 6 / (step + 6)
    return lower + mean / prices


def with_knots(program: Program) -> np.ndarray:
    """The program's start, with each knot at its quantile of the residuals."""
    z, residual = program.start.copy(), program.target - program.matrix @ program.start
    for term in _terms(program, np.ones(len(program.scales))):
        is_finite = (program.up + program.down)[term.rows].max() < np.inf
        if term.column is not None and is_finite:
            z[term.column] += _knot(term, residual[term.rows])
    return z


def _knot(term: _Term, residual: np.ndarray) -> float:
    if term.column is None:
        return 0.0
    return np.partition(residual, -term.above)[-term.above]


def _terms(program: Program, multipliers: np.ndarray) -> list[_Term]:
    terms = []
    for rows, column in program.terms:
        up, down = program.up[rows], program.down[rows]
        if not (up + down).any():
            continue
        if rows in (curve.rows for curve in program.curves):
            down = next(curve.p for curve in program.curves if curve.rows == rows)
            up = down * (1 / _CURVE_TAIL - 1)
        up, down = (
            np.minimum(up, down / _LEAST_TAIL),
            np.minimum(down, up / _LEAST_TAIL),
        )
        above = round(len(up) * down.sum() / max((up + down).sum(), 1e-300))
        own = multipliers[program.owners[rows.start]]
        down, width = (own * down).astype("f"), (own * (up + down)).astype("f")
        terms.append(_Term(rows, column, max(above, 1), down, width, down.sum()))
    return terms


def _filled(logs: np.ndarray, caps: np.ndarray, total: float) -> np.ndarray:
    """Shares of `total` in proportion to exp(logs), but for those that reach their caps."""
    weights = np.exp(np.maximum(logs - logs.max(), -200))
    shares = weights * (total / weights.sum())
    if (shares <= caps).all():
        return shares
    order = np.argsort(caps / weights)
    # The factor on the rest, were the first so many at their caps. The true one is largest.
    left = total - np.cumsum(caps[order][:-1])
    factors = left / np.cumsum(weights[order][:0:-1])[::-1]
    return np.minimum(weights * factors.max(), caps)
