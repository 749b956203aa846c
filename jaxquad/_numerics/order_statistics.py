"""Weighted sums of the sorted outcomes of samples on the host.

When the outcomes are equally likely, the i-th largest of n counts g(i / n) - g((i - 1) / n)
in a spectral risk or a quantile, where g is a distortion. NumPy partitions and sorts with
vector instructions, which XLA on a CPU does not, and it compiles nothing.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "samples outcomes"]
Values = Float[np.ndarray, " samples"]

# In entries. A block stays in a core's cache from its copy to its sum.
_BLOCK = 2**17
_FEWEST_FOR_THREADS = 2**19


class Distortion(NamedTuple):
    """How much the worst share s of the probability counts, for s strictly inside (0, 1)."""

    function: Callable[[np.ndarray], np.ndarray]
    reach: float = 1.0  # the share beyond which the function is 1
    less_mean: bool = False  # for a deviation

    def weights(self, count: int) -> np.ndarray:
        """Those of the outcomes that count at all, from the least of them to the largest."""
        top = min(math.floor(self.reach * count) + 2, count)
        cumulative = np.zeros(top + 1)
        cumulative[0] = 1
        if top > 1:
            cumulative[1:-1] = self.function(np.arange(top - 1, 0, -1) / count)
        weights = cumulative[:-1] - cumulative[1:]
        return weights[np.argmax(weights != 0) :]


def distorted_means(x: Matrix, distortion: Distortion, skips_nan: bool) -> Values:
    """Each row's value, in float64. It is not finite if any outcome is not, or on overflow."""
    with np.errstate(all="ignore"):
        found = _of_whole_rows(x, distortion)
        if not (skips_nan and (rows := np.flatnonzero(np.isnan(found))).size):
            return found
        x = x[rows]
        present = ~np.isnan(x)
        counts = np.count_nonzero(present, axis=1)
        for count in np.unique(counts[counts > 0]).tolist():
            alike = np.flatnonzero(counts == count)
            outcomes = x[alike][present[alike]].reshape(-1, count)
            found[rows[alike]] = _of_whole_rows(outcomes, distortion)
    return found


def _of_whole_rows(x: Matrix, distortion: Distortion) -> Values:
    samples, count = x.shape
    weights = distortion.weights(count)
    edge, height = count - len(weights), max(_BLOCK // count, 1)
    middle = edge + np.count_nonzero(weights) // 2

    def of_block(start: int) -> Values:
        part = x[start : start + height]
        # A table's columns are gathered in two steps, each of which suits the cache.
        block = (
            part.copy()
            if part.flags.c_contiguous
            else np.ascontiguousarray(part.copy("K"))
        )
        is_bounded = block.min(axis=1) > -np.inf
        if edge > count // 2:
            block.partition(edge)
            block[:, edge:].sort()
        else:
            block.sort()
        # Measured from one of the outcomes, ties and a large offset cost no digits.
        origin = block[:, middle].astype(float)
        with np.errstate(all="ignore"):  # Each thread has its own setting.
            value = np.einsum("ij,j->i", block[:, edge:] - origin[:, None], weights)
            if distortion.less_mean:
                origin = (origin[:, None] - block).mean(axis=1)
            return np.where(is_bounded, origin + value, np.nan)

    starts = range(0, samples, height)
    if len(starts) == 1:
        return of_block(0)
    with ThreadPoolExecutor() as threads:
        mapped = threads.map if x.size >= _FEWEST_FOR_THREADS else map
        return np.concatenate(list(mapped(of_block, starts)))
