"""A rough solution, from which a working set learns what matters. It runs in NumPy only.

Method: exponentiated gradient steps in float32, over the bounds and a budget. Limits get
fixed multipliers, and other constraints are ignored, since a poor guess costs only time.
Source: Kivinen and Warmuth (1997), "Exponentiated gradient versus gradient descent".
"""

from typing import NamedTuple

import numpy as np

from jaxquad._optimize.operators import Operator
from jaxquad._optimize.program import Block, Program

_STEPS = 36
# After so many steps, only the worst rows are looked at: so many times the tail's.
_WIDE_STEPS, _TAILS_KEPT = 5, 4
# The least share of a term's rows that counts as its tail, and the share for a curve.
_LEAST_TAIL, _CURVE_TAIL = 0.01, 0.015


class _Hinges(NamedTuple):
    """A block's rows as hinges of finite slopes."""

    block: Block
    matrix: Operator  # It has no column for the knot.
    above: int  # How many rows lie above the knot.
    down: np.ndarray
    width: np.ndarray  # The range of each dual.

    def knot(self, residual: np.ndarray) -> float:
        if self.block.knot is None:
            return 0.0
        return np.partition(residual, -self.above)[-self.above]


class _Tail(NamedTuple):
    """The rows of a block that may lie above its knot."""

    matrix: np.ndarray
    target: np.ndarray
    width: np.ndarray


def guess(program: Program, count: int) -> np.ndarray | None:
    """Return the first `count` unknowns, or None if they have no budget to share."""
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

    terms, base = _hinges(program), rows[:first].sum(axis=0)
    tails: list[_Tail | None] = [None] * len(terms)
    for term in terms:
        base = base + term.matrix.transpose(term.down)
    logs = np.zeros(count)
    shares = mean = _filled(logs, caps, spare)
    for step in range(_STEPS):
        x = lower + shares / prices
        gradient = base if program.ridge is None else base + program.ridge[:count] * x
        for i, term in enumerate(terms):
            tail = tails[i]
            if tail is None:
                matrix, target = term.matrix, program.target[term.block.rows]
                residual, width = target - matrix.apply(x), term.width
            else:
                residual, width = tail.target - tail.matrix @ x.astype("f"), tail.width
            above = np.flatnonzero(residual >= term.knot(residual))
            width = width[above]
            if term.block.knot is not None:
                width = width * (term.down.sum() / max(width.sum(), 1e-30))
            own = matrix.rows(above) if tail is None else tail.matrix[above]
            gradient = gradient - width @ own
            if step == _WIDE_STEPS:
                tails[i] = _tail(term, matrix, target, residual)
        gradient /= prices
        movable = shares * (shares < caps) + 1e-9 * shares
        gradient -= movable @ gradient / movable.sum()
        logs -= gradient / ((1 + step / 20) * np.mean(gradient**2) + 1e-300) ** 0.5
        shares = _filled(logs, caps, spare)
        mean = mean + (shares - mean) * 6 / (step + 6)
    return lower + mean / prices


def _tail(
    term: _Hinges, matrix: Operator, target: np.ndarray, residual: np.ndarray
) -> _Tail:
    kept, rows = _TAILS_KEPT * term.above, np.arange(len(residual))
    if term.block.knot is not None and 2 * kept < len(residual):
        rows = np.argpartition(residual, -kept)[-kept:]
    parts = matrix.rows(rows), target[rows], term.width[rows]
    return _Tail(*(part.astype("f") for part in parts))


def with_knots(program: Program, z: np.ndarray) -> np.ndarray:
    """Move each knot of finite slopes to its quantile of the residuals."""
    z, residual = z.copy(), program.residual(z)
    for term in _hinges(program):
        rows, knot = term.block.rows, term.block.knot
        if knot is not None and (program.up + program.down)[rows].max() < np.inf:
            z[knot] += term.knot(residual[rows])
    return z


def _hinges(program: Program) -> list[_Hinges]:
    terms = []
    for block, matrix in zip(program.blocks, program.matrix.blocks, strict=True):
        up, down = program.up[block.rows], program.down[block.rows]
        if block.part < 0 or not (up + down).any():
            continue
        if block.curve is not None:
            down = block.curve.weights
            up = down * (1 / _CURVE_TAIL - 1)
        up, down = (
            np.minimum(up, down / _LEAST_TAIL),
            np.minimum(down, up / _LEAST_TAIL),
        )
        above = round(len(up) * down.sum() / max((up + down).sum(), 1e-300))
        if block.knot is not None:
            matrix = matrix.base  # type: ignore[attr-defined]
        terms.append(_Hinges(block, matrix, max(above, 1), down, width=up + down))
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
