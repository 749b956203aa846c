"""The same regression on every window of consecutive rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquad._regression import host
from jaxquad._regression.fitting import host_tasks
from jaxquad._regression.inputs import Data, check_values, decaying
from jaxquad._regression.options import Estimates, Options, estimates
from jaxquad._regression.resources import require_memory
from jaxquad._regression.stages import Task

# From this many responses on, it pays to standardise a window's factors once for all.
_SHARING_FROM = 32
# Windows are fitted in rounds, each from its predecessor in the round before.
_MOST_ROUNDS, _FITS_IN_A_ROUND = 32, 1024


class Windows(NamedTuple):
    ends: np.ndarray  # the last row of each
    length: int
    min_obs: int
    decay: np.ndarray  # the weight of each row of a window


def plan(data: Data, window: Any, step: Any, min_obs: Any, half_life: Any) -> Windows:
    rows, columns = len(data.y), data.x.shape[1] + 1
    for name, value in (("window", window), ("step", step), ("min_obs", min_obs)):
        optional = value is None and name != "step"
        if not optional and not (isinstance(value, int | np.integer) and value > 0):
            raise ValueError(
                f"{name} must be a positive whole number of rows, not {value!r}"
            )
    min_obs = min_obs or window or 10 * columns
    if min_obs > min(window or rows, rows):
        raise ValueError(
            f"each fit needs {min_obs} rows (min_obs, by default the window), but "
            + (
                f"there are only {rows}"
                if min_obs > rows
                else f"the window has {window}"
            )
        )
    length = min(window or rows, rows)
    ages = np.arange(length)[::-1]
    decay = np.ones(length) if half_life is None else decaying(ages, half_life)
    return Windows(np.arange(min_obs - 1, rows, step), length, min_obs, decay)


def fit_windows(
    data: Data, options: Options, windows: Windows, warm: bool
) -> Estimates:
    """Estimates with three leading axes: the path, the windows, the responses."""
    count, columns, dtype = data.y.shape[1], data.x.shape[1] + 1, options.host_dtype
    fits = len(options.entries()) * len(windows.ends) * count
    require_memory(windows.length, columns, fits, dtype, identifier=False)
    tasks = host_tasks(options, check_values(data)[1])
    rounds = np.clip(len(windows.ends) * count // _FITS_IN_A_ROUND, 1, _MOST_ROUNDS)
    rounds = min(rounds, len(windows.ends))
    n_obs = _observations(data, windows)

    def fit(task: Task) -> Estimates:
        start = np.full((len(windows.ends) * count, columns), np.nan, dtype)
        objective, parts = np.full(len(start), np.nan), []
        for first in range(rounds):
            ends, enough = (
                windows.ends[first::rounds],
                n_obs[first::rounds] >= windows.min_obs,
            )
            batch = _batch(data, task, windows, ends, enough.ravel(), dtype)
            progress = host.solve(
                task, batch, start[: enough.size], tick, objective[: enough.size]
            )
            if warm:
                start, objective = progress.coefficients, progress.objective
            parts.append(estimates(progress, task, options.intercept))
        order = np.argsort(
            np.concatenate([windows.ends[i::rounds] for i in range(rounds)])
        )

        def in_order(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts).reshape(*n_obs.shape, *parts[0].shape[1:])[
                order
            ]

        return jax.tree.map(in_order, *parts)._replace(n_obs=n_obs)

    with host.progress_bar(fits) as tick:
        return jax.tree.map(lambda *parts: np.stack(parts), *map(fit, tasks))


def _observations(data: Data, windows: Windows) -> np.ndarray:
    """How many rows each response has in each window."""
    counts = []
    for block in data.blocks():
        so_far = np.pad(
            np.cumsum(data.used(block), axis=1, dtype=np.int32), ((0, 0), (1, 0))
        )
        before = np.maximum(windows.ends + 1 - windows.length, 0)
        counts.append(so_far[:, windows.ends + 1] - so_far[:, before])
    return np.concatenate(counts).T


def _batch(
    data: Data,
    task: Task,
    windows: Windows,
    ends: np.ndarray,
    enough: np.ndarray,
    dtype: Any,
) -> host.Batch:
    """Fits numbered by window, then by response. None of them reads a later row."""
    count = data.y.shape[1]
    shares = count >= _SHARING_FROM

    close = bool(np.all(np.diff(windows.ends) <= windows.length / 20))

    def load(numbers: np.ndarray) -> Any:
        which, responses = np.divmod(numbers, count)
        rows = ends[which[:1] if shares else which, None] + np.arange(
            1 - windows.length, 1
        )
        # A window that starts before the data repeats row 0, with no weight.
        weights, rows = windows.decay * (rows >= 0), np.maximum(rows, 0)
        cells = rows, responses[:, None]
        weights = weights * data.weights[rows if data.weights.ndim == 1 else cells]
        if not shares:
            y = data.sign * data.y[cells]
            return data.x[rows], y, weights * enough[numbers, None]
        y = data.responses_at(responses, rows[0])
        row_weights = weights[0] if data.weights.ndim == 1 else windows.decay
        design = host.shared_design(data.x[rows[0]], row_weights, task, dtype)
        if task.is_complete and data.weights.ndim == 1:
            return design, y, weights[0] * enough[numbers[0]]
        return design, y, weights * enough[numbers, None]

    return host.Batch(load, windows.length, count if shares else None, close)


def oldest_first(data: Data, order: np.ndarray) -> Data:
    if (np.diff(order) == 1).all():
        return data
    return dataclasses.replace(
        data,
        x=data.x[order],
        y=data.y[order],
        weights=data.weights[order],
        rows=data.rows[order],
    )
