"""A rough solution, from which sifting learns the rows and columns that matter. NumPy only.

Method: exponentiated gradient steps in float32, over the bounds and a budget. Limits get
fixed multipliers, and other constraints are ignored: a poor guess costs only time.
Source: Kivinen and Warmuth (1997), "Exponentiated gradient versus gradient descent".
"""

from typing import NamedTuple

import numpy as np

from jaxquad._optimize.constrained.program import Program

_STEPS = 40
# The least share of a term's rows that counts as its tail, and the share for a curve.
_LEAST_TAIL, _CURVE_TAIL = 0.01, 0.03


class _Term(NamedTuple):
    rows: slice
    column: int | None  # of its knot
    above: int  # how many rows lie above the knot
    down: np.ndarray
    width: np.ndarray  # of each mass's range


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
    shares = mean = _filled(logs, caps, spare)
    for step in range(_STEPS):
        x = lower + shares / prices
        residual, gradient = (
            target - matrix @ x.astype("f"),
            base + program.ridge[:count] * x,
        )
        for term in terms:
            own = residual[term.rows]
            tail = np.flatnonzero(own >= _knot(term, own))
            width = term.width[tail]
            if term.column is not None:
                width = width * (term.down.sum() / max(width.sum(), 1e-30))
            gradient -= width @ matrix[term.rows][tail]
        gradient /= prices
        movable = shares * (shares < caps) + 1e-9 * shares
        gradient -= movable @ gradient / movable.sum()
        logs -= gradient / ((1 + step / 20) * np.mean(gradient**2) + 1e-300) ** 0.5
        shares = _filled(logs, caps, spare)
        mean = mean + (shares - mean) * 3 / (step + 3)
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
        masses = (
            multipliers[program.owners[rows.start]] * a for a in (down, up + down)
        )
        terms.append(
            _Term(rows, column, max(above, 1), *(a.astype("f") for a in masses))
        )
    return terms


def _filled(logs: np.ndarray, caps: np.ndarray, total: float) -> np.ndarray:
    """Shares of `total` in proportion to exp(logs), but for those that reach their caps."""
    weights, is_full = (
        np.exp(np.maximum(logs - logs.max(), -200)),
        np.zeros(len(logs), bool),
    )
    while True:
        shares = weights * ((total - caps[is_full].sum()) / weights[~is_full].sum())
        if not ((is_over := shares > caps) & ~is_full).any():
            return np.minimum(shares, caps)
        is_full |= is_over
