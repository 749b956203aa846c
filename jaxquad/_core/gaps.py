"""Where values are present along the rows, and where they are not."""

import numpy as np


def is_live(present: np.ndarray) -> np.ndarray:
    """From each column's first value to its last."""
    begun = np.logical_or.accumulate
    return begun(present) & begun(present[::-1])[::-1]


def in_short_runs(absent: np.ndarray, ends_run: np.ndarray, most: int) -> np.ndarray:
    """The `absent` rows of which at most so many come between two that end a run."""
    run = np.cumsum(ends_run)
    return absent & (np.bincount(run, absent)[run] <= most)
