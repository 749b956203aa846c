"""The same regression on every window, in the order that gives the best starts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxquad._boundary import on_host
from jaxquad._regression import host
from jaxquad._regression.fitting import host_tasks
from jaxquad._regression.following import follow
from jaxquad._regression.inputs import Data, check_values
from jaxquad._regression.options import Estimates, Options, estimates
from jaxquad._regression.resources import chunk_size, require_memory
from jaxquad._regression.solver import Solver
from jaxquad._regression.stages import PENDING, Progress, Task
from jaxquad._regression.status import Status
from jaxquad._regression.windows import Windows, batch, observations, stretches

# From this many responses on, it pays to standardise a window's factors once for all.
_SHARING_FROM = 32
_MOST_ROUNDS, _FITS_IN_A_ROUND = 32, 1024
# Following an optimum is one more program to compile, which a small job cannot repay.
_FOLLOWING_FROM = 2**13
_LEAST_IN_A_STRETCH, _MOST_IN_A_STRETCH, _MOST_NEW_ROWS = 6, 32, 128

Tick = Callable[[int], Any]


def fit_windows(
    data: Data, options: Options, windows: Windows, warm: bool
) -> Estimates:
    """Estimates with three leading axes: the path, the windows, the responses."""
    columns, dtype = data.x.shape[1] + 1, options.host_dtype
    fits = len(options.entries()) * len(windows.ends) * data.y.shape[1]
    require_memory(windows.length, columns, fits, dtype, identifier=False)
    tasks = host_tasks(options, check_values(data)[1])
    n_obs = observations(data, windows)
    short = (n_obs < windows.min_obs).ravel()

    def fit(task: Task) -> Estimates:
        start = np.full((n_obs.size, columns), np.nan, dtype)
        progress = Progress.start(task, start, windows.length, np)
        progress.status[short], progress.gap[short] = Status.TOO_FEW_ROWS, np.nan
        tick(int(short.sum()))
        _solve(task, data, windows, warm, progress, tick)
        if n_obs.shape[1] >= _SHARING_FROM:
            # Rows that a response lacks may have swamped a factor in the shared design.
            lacks_rows = n_obs < np.minimum(windows.ends + 1, windows.length)[:, None]
            doubtful = progress.redundant.any(axis=1) & lacks_rows.ravel()
            alone = batch(data, task, windows, dtype, shares=False)
            host.refit(task, alone, progress, np.flatnonzero(doubtful))
        return jax.tree.map(
            lambda array: array.reshape(*n_obs.shape, *array.shape[1:]),
            estimates(progress, task, options.intercept),
        )._replace(n_obs=n_obs)

    with host.progress_bar(fits) as tick:
        return jax.tree.map(lambda *parts: np.stack(parts), *map(fit, tasks))


def _solve(
    task: Task, data: Data, windows: Windows, warm: bool, progress: Progress, tick: Tick
) -> None:
    count, dtype = data.y.shape[1], progress.objective.dtype
    numbers = np.arange(len(progress.status)).reshape(-1, count)
    usual = batch(data, task, windows, dtype, count >= _SHARING_FROM)
    with on_host():
        solver = task.solvers()[0]
    new_rows = min(windows.length // 8, _MOST_NEW_ROWS)
    together = min(1 + new_rows // windows.step, _MOST_IN_A_STRETCH)
    repays = together >= _LEAST_IN_A_STRETCH and numbers.size >= _FOLLOWING_FROM

    if warm and repays and solver.follows and task.max_steps < 0:
        _follow_stretches(solver, task, data, windows, together, progress, tick)
        crowded = np.mean(progress.status[numbers] == PENDING, axis=1) > 1 / 8
        host.resume(task, usual, progress, numbers[crowded].ravel(), tick)
        scattered = batch(data, task, windows, dtype, False)._replace(is_scattered=True)
        host.resume(task, scattered, progress, numbers.ravel(), tick)
        return

    # In rounds, each window from its predecessor in the round before.
    rounds = min(numbers.size // _FITS_IN_A_ROUND, _MOST_ROUNDS, len(numbers))
    rounds = max(rounds, 1) if warm else 1
    for turn in range(rounds):
        chosen = numbers[turn::rounds].ravel()
        chosen = chosen[progress.status[chosen] == PENDING]
        if turn:
            for field in (progress.coefficients, progress.objective):
                field[chosen] = field[chosen - count]
        host.resume(task, usual, progress, chosen, tick)


def _follow_stretches(
    solver: Solver,
    task: Task,
    data: Data,
    windows: Windows,
    together: int,
    progress: Progress,
    tick: Tick,
) -> None:
    """Fit stretches of `together` windows, and leave pending what that does not prove."""
    count, new_rows = data.y.shape[1], (together - 1) * windows.step
    shifts = range(0, new_rows + 1, windows.step)
    pattern = np.array([np.pad(windows.decay, (i, new_rows - i)) for i in shifts])
    firsts = np.arange(0, len(windows.ends), together)

    def run(firsts: np.ndarray, responses: np.ndarray) -> int:
        ends = windows.ends[np.resize(firsts, height)]
        rows = ends[:, None] + np.arange(1 - windows.length, 1 + new_rows)
        arrays = stretches(data, rows, np.resize(responses, width), progress.gap.dtype)
        after = crew.call(_follow_chunk, solver, task, pattern, new_rows, *arrays)

        which = firsts[:, None, None] + np.arange(together)
        numbers = which * count + responses[:, None]
        wanted = numbers < len(progress.status)
        wanted[wanted] = progress.status[numbers[wanted]] == PENDING
        numbers = numbers[wanted]
        fits = jax.tree.map(lambda a: a[: len(firsts), : len(responses)][wanted], after)
        host.store(progress, numbers, fits)
        return int(np.sum(progress.status[numbers] != PENDING))

    with host.Crew() as crew:
        # A stretch needs the working space of several fits.
        rows = 8 * (windows.length + new_rows)
        size = chunk_size(solver, rows, len(firsts) * count, crew.platform)
        # Even shares of the responses, in steps of eight so that few are compiled.
        share = count / math.ceil(count / size)
        width = min(8 * math.ceil(share / 8), size, count)
        height = size // width
        futures = [
            crew.submit(
                run, firsts[i : i + height], np.arange(j, min(j + width, count))
            )
            for i in range(0, len(firsts), height)
            for j in range(0, count, width)
        ]
        for future in futures:
            tick(future.result())


@host.jit_quickly
def _follow_chunk(
    solver: Solver, task: Task, pattern: Any, new_rows: int, *arrays: Any
) -> Progress:
    each = partial(follow, solver, task, pattern, new_rows)
    if len(arrays[0]) > 1:
        return jax.vmap(each)(*arrays)
    # A batch of one would turn plain matrix products into slower, batched ones.
    return jax.lax.map(lambda stretch: each(*stretch), arrays)
