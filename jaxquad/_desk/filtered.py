"""Filtered historical simulation: the tail of past losses, each divided by its volatility.

Source: Hull and White (1998), "Incorporating volatility updating into the historical
simulation method for value-at-risk".
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# The quick average follows a storm, and the slow one keeps a lull from being believed.
_DECAYS, _SHARES = np.array([[0.9], [0.99]]), np.array([0.7, 0.3])
_FIRST_ROWS = 20
_BLOCK = 2**16  # entries of the windows, which overlap, that are copied at a time


def forecasts(
    losses: np.ndarray, alpha: float, starts: np.ndarray, window: int, min_obs: int
) -> tuple[np.ndarray, np.ndarray]:
    """VaR and ES for each row and the next, with a new tail at each of the `starts`."""
    scale = volatility(losses, min(_FIRST_ROWS, min_obs))
    tails = np.full((2, len(starts) + 1, losses.shape[1]), np.nan)
    for asset, (own, divisor) in enumerate(zip(losses.T, scale[:-1].T, strict=True)):
        # Until a price has moved there is no volatility to divide by.
        rows = np.flatnonzero(~np.isnan(own) & ((divisor > 0) | (own == 0)))
        ratios = own[rows] / np.where(divisor > 0, divisor, 1)[rows]
        seen = np.searchsorted(rows, starts)
        windows = sliding_window_view(np.r_[np.full(window, -np.inf), ratios], window)
        blocks = np.array_split(seen, min(len(seen) * window // _BLOCK + 1, len(seen)))
        found = np.hstack(
            [_tails(windows[at], np.clip(at, 1, window), alpha) for at in blocks]
        )
        tails[:, 1:, asset] = np.where(seen >= min_obs, found, np.nan)
    latest = np.searchsorted(starts, np.arange(len(scale)), side="right")
    return tails[0, latest] * scale, tails[1, latest] * scale


def volatility(losses: np.ndarray, first: int) -> np.ndarray:
    """Exponential means of the sizes of earlier losses, begun at the mean of the `first`.

    Sizes, unlike squares, do not let one jump swamp the months after it.
    """
    is_known = ~np.isnan(losses)
    sizes = np.where(is_known, abs(losses), 0)
    start = np.sum(sizes, 0, where=is_known.cumsum(axis=0) <= first) / first
    means, scale = np.stack([start, start]), [start]
    for size, known in zip(sizes, is_known, strict=True):
        means += (1 - _DECAYS) * known * (size - means)
        scale.append(_SHARES @ means)
    return np.array(scale)


def _tails(windows: np.ndarray, counts: np.ndarray, alpha: float) -> np.ndarray:
    """A new draw exceeds the k-th largest of n with probability k / (n + 1).

    So VaR is at the rank (n + 1) (1 - alpha), and ES is the mean of the ranks above it.
    """
    rank = np.clip((counts + 1) * (1 - alpha), 1, counts)[:, None]
    kept = min(int(rank.max()) + 1, windows.shape[1])
    worst = np.sort(np.partition(windows, -kept)[:, -kept:])[:, ::-1]
    worst, ranks = np.where(np.isfinite(worst), worst, 0), np.arange(1, kept + 1)[None]
    at, above = np.maximum(1 - abs(ranks - rank), 0), np.maximum(rank - 1, 1)
    var = (at * worst).sum(axis=1)
    es = (np.clip(above + 1 - ranks, 0, 1) / above * worst).sum(axis=1)
    return np.stack([var, np.maximum(es, var)])
