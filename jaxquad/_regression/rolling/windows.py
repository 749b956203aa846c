"""Windows of consecutive rows, and their data."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxquad._core.ages import decaying, timeline
from jaxquad._core.arrays import as_numbers
from jaxquad._core.checks import whole_number
from jaxquad._core.gaps import in_short_runs
from jaxquad._core.messages import option
from jaxquad._core.rows import Rows
from jaxquad._execute.executor import Batch
from jaxquad._regression.inputs import Data
from jaxquad._regression.job import Regression
from jaxquad._regression.presolve import Chunk


class Windows(NamedTuple):
    ends: np.ndarray  # the last row of each
    length: int
    step: int
    min_obs: int
    decay: np.ndarray  # the weight of each row of a window


def plan(
    data: Data,
    window: int | None,
    step: int,
    min_obs: int | None,
    half_life: float | None,
    absent: np.ndarray,
) -> Windows:
    rows, columns = len(data.y), data.x.shape[1] + 1
    window = None if window is None else whole_number(window, "window")
    step = whole_number(step, "step")
    is_default = min_obs is None
    min_obs = (
        (window or 10 * columns)
        if min_obs is None
        else whole_number(min_obs, "min_obs")
    )
    if min_obs > min(window or rows, rows):
        lack = "there are only" if min_obs > rows else "the window has"
        raise ValueError(
            f"each fit needs {min_obs:,} rows ("
            + option("min_obs")
            + ", by default the "
            f"window), but {lack} {rows if min_obs > rows else window:,}, which is the limit"
        )
    holidays = _most_holidays(absent, window) if window and is_default else 0
    length = min(window or rows, rows)
    ages = np.arange(length)[::-1]
    decay = np.ones(length) if half_life is None else decaying(ages, half_life)
    ends = np.arange(min_obs - 1, rows, step)
    return Windows(ends, length, min(step, rows), min_obs - holidays, decay)


def _most_holidays(absent: np.ndarray, window: int) -> int:
    """Two markets' calendars always differ by a few days, which should void no window."""
    is_holiday = in_short_runs(absent, ~absent, most=8)
    return min(int(np.convolve(is_holiday, np.ones(window)).max()), window // 5)


def observations(data: Data, windows: Windows) -> np.ndarray:
    """How many rows each response has in each window."""
    counts = []
    for block in data.blocks():
        used = np.pad(data.used(block), ((0, 0), (1, 0)))
        so_far = np.cumsum(used, axis=1, dtype=np.int32)
        before = np.maximum(windows.ends + 1 - windows.length, 0)
        counts.append(so_far[:, windows.ends + 1] - so_far[:, before])
    return np.concatenate(counts).T


def batch(job: Regression, data: Data, windows: Windows, shares: bool) -> Batch[Chunk]:
    """Fits numbered by window, then by response. None of them reads a later row.

    With `shares`, a window's factors are standardised once for all its responses.
    """
    count = data.y.shape[1]

    def load(numbers: np.ndarray) -> Chunk:
        which, responses = np.divmod(numbers, count)
        ends = windows.ends[which[:1] if shares else which]
        rows = ends[:, None] + np.arange(1 - windows.length, 1)
        # A window that starts before the data repeats row 0, with no weight.
        weights, rows = windows.decay * (rows >= 0), np.maximum(rows, 0)
        cells = rows, responses[:, None]
        weights = weights * data.weights[rows if data.weights.ndim == 1 else cells]
        if not shares:
            y = job.samples(data.sign * data.y[cells])
            return Chunk(job.factors(data.x[rows]), y, job.weights(weights))
        y = data.responses_at(responses, job.samples, rows[0])
        if data.weights.ndim == 1 and is_complete:
            return Chunk(job.design(data.x[rows[0]], weights[0]), y, None)
        design = job.design(data.x[rows[0]], 1.0 * (weights > 0).any(axis=0))
        return Chunk(design, y, job.weights(weights))

    is_complete = shares and not np.isnan(data.y).any()
    is_far = windows.step > windows.length / 20
    if shares:
        return Batch(load, count, is_far)
    return Batch(load, None, is_far, own_columns=data.x.shape[1] + 1)


def stretches(
    data: Data, rows: np.ndarray, responses: np.ndarray, dtype: str, is_complete: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors, responses and weights on each run of `rows`, which may overhang."""
    inside = (rows >= 0) & (rows < len(data.y))
    rows = np.clip(rows, 0, len(data.y) - 1)
    cells = rows[:, None, :], responses[None, :, None]
    if data.weights.ndim == 1:
        weights = (inside * data.weights[rows])[:, None, :]
    else:
        weights = inside[:, None, :] * data.weights[cells]
    x, y = data.x[rows], data.sign * data.y[cells]
    if not is_complete:
        weights = np.where(np.isnan(y), 0, weights)
    return x.astype(np.float64), y.astype(dtype), weights.astype(np.float64)


def from_first_factors(data: Data, absent: np.ndarray) -> tuple[Data, np.ndarray]:
    """Without the first rows, for which a lag leaves no factors."""
    rows = slice(int(np.isnan(data.x).all(axis=1).argmin()), None)
    changes = {
        name: getattr(data, name)[rows] for name in ("x", "y", "weights", "rows")
    }
    return dataclasses.replace(data, **changes), absent[rows]


def on_timeline(data: Data, rows: Rows) -> tuple[Data, np.ndarray]:
    """Oldest first, with an empty row for each absent date, and which rows those are."""
    places, periods = timeline(rows, len(data.y))
    absent = np.ones(places.max() + 1, bool)
    absent[places] = False
    if not absent.any() and (np.diff(places) == 1).all():
        return data, absent

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        result = np.full((len(absent), *values.shape[1:]), fill, values.dtype)
        result[places] = values
        return result

    x, labels, unmatched = spread(data.x, np.nan), data.row_labels(), data.unmatched
    if periods is None:
        labels = labels[np.argsort(places)]
    else:
        from jaxquad._core.dates.calendars import labels_for

        labels = labels_for(periods, periods[places], labels)
    if periods is not None and rows.skipped is not None:
        # The factors of a date without returns still have a forecast.
        x[absent] = as_numbers(
            rows.skipped.reindex(periods[absent]), "factors"
        ).reshape(-1, x.shape[1])
        inside = int(rows.skipped.index.isin(periods).sum())
        unmatched = unmatched._replace(
            only_in_y=unmatched.only_in_y - inside + unmatched.within_y,
            only_in_x=unmatched.only_in_x - unmatched.within_y,
            within_y=0,
        )
    y, weights = spread(data.y, np.nan), spread(data.weights, 1)
    changes = {
        "x": x,
        "y": y,
        "weights": weights,
        "rows": labels,
        "unmatched": unmatched,
    }
    return dataclasses.replace(data, **changes), absent  # type: ignore[arg-type]
