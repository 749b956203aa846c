"""A rough solution, from which a working set learns what matters. It runs in NumPy only.

Method: exponentiated gradient steps in float32, over the bounds and a budget. Limits get
fixed multipliers, and other constraints are ignored, since a poor guess costs only time.
Source: Kivinen and Warmuth (1997), "Exponentiated gradient versus gradient descent".
"""

from typing import NamedTuple

import numpy as np

from jaxquad._core.types import Point
from jaxquad._optimize.operators import Dense, Operator, RankOne
from jaxquad._optimize.program import Block, Program

_STEPS = 36
# After so many steps, only the worst rows are looked at: so many times the tail's.
_WIDE_STEPS, _TAILS_KEPT = 5, 4
# Until then, about so many rows stand for a longer sample.
_SUBSAMPLE = 4000
# The least share of a term's rows that counts as its tail, and the share for a curve.
_LEAST_TAIL, _CURVE_TAIL = 0.01, 0.015


class _Hinges(NamedTuple):
    """Rows of one block, as hinges of finite slopes."""

    block: Block
    matrix: Operator  # It has no column for the knot.
    target: np.ndarray
    down: np.ndarray
    width: np.ndarray  # The range of each dual.
    above: int  # How many rows lie above the knot.

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.target - self.matrix.apply(x.astype(self.target.dtype))

    def knot(self, residual: np.ndarray) -> float:
        if self.block.knot is None:
            return 0.0
        return np.partition(residual, -self.above)[-self.above]

    def pull(self, x: np.ndarray) -> np.ndarray:
        """Return what the rows above the knot take from the gradient."""
        residual = self.residual(x)
        above = np.flatnonzero(residual >= self.knot(residual))
        width = self.width[above]
        if self.block.knot is not None:
            width = width * (self.down.sum() / max(width.sum(), 1e-30))
        return width.astype(self.target.dtype) @ self.matrix.rows(above)

    def subsample(self) -> "_Hinges":
        spacing = len(self.target) // _SUBSAMPLE
        if self.block.knot is None or spacing < 2:
            return self
        rows = np.arange(0, len(self.target), spacing)
        return self._only(rows)._replace(above=max(self.above // spacing, 1))

    def tail(self, x: np.ndarray) -> "_Hinges":
        """Keep the rows that may lie above the knot for points near x."""
        kept = _TAILS_KEPT * self.above
        if self.block.knot is None or 2 * kept >= len(self.target):
            return self._only(np.arange(len(self.target)))
        return self._only(np.sort(np.argpartition(self.residual(x), -kept)[-kept:]))

    def _only(self, rows: np.ndarray) -> "_Hinges":
        return self._replace(
            matrix=Dense.of(self.matrix.rows(rows).astype(np.float32)),
            target=self.target[rows].astype(np.float32),
            down=self.down.sum(keepdims=True),
            width=self.width[rows],
        )


def guess(program: Program, count: int) -> Point | None:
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
    for term in terms:
        base = base + term.matrix.transpose(term.down)
    logs, seen = np.zeros(count), [term.subsample() for term in terms]
    shares = mean = _filled(logs, caps, spare)
    for step in range(_STEPS):
        x = lower + shares / prices
        if step == _WIDE_STEPS:
            seen = [term.tail(x) for term in terms]
        gradient = base if program.ridge is None else base + program.ridge[:count] * x
        gradient = (gradient - sum(term.pull(x) for term in seen)) / prices
        movable = shares * (shares < caps) + 1e-9 * shares
        gradient -= movable @ gradient / movable.sum()
        logs -= (
            gradient / ((1 + step / 20) * (gradient @ gradient) / count + 1e-300) ** 0.5
        )
        shares = _filled(logs, caps, spare)
        mean = mean + (shares - mean) * 6 / (step + 6)
    return lower + mean / prices


def with_knots(program: Program, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move each knot of finite slopes to its quantile. Return z and its residuals."""
    z, residual = z.copy(), program.residual(z)
    for term in _hinges(program):
        rows, knot = term.block.rows, term.block.knot
        if knot is not None and (program.up + program.down)[rows].max() < np.inf:
            z[knot] += (move := term.knot(residual[rows]))
            residual[rows] -= move
    return z, residual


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
            assert isinstance(matrix, RankOne)
            matrix = matrix.base
        target = program.target[block.rows]
        terms.append(_Hinges(block, matrix, target, down, up + down, max(above, 1)))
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
