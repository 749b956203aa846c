"""The same regression on every window, in the order that gives the best starts."""

import math

import jax
import numpy as np

from jaxquad._core.arrays import cast, fetched, on_host
from jaxquad._execute import devices, executor, programs
from jaxquad._execute.progress import Tick, progress_bar
from jaxquad._optimize.status import PENDING, Status
from jaxquad._regression.fitting import jobs, refit
from jaxquad._regression.inputs import Data, check_responses, check_values
from jaxquad._regression.job import Progress, Regression
from jaxquad._regression.limits import require_feasible
from jaxquad._regression.options import Estimates, Options, estimates
from jaxquad._regression.presolve import Chunk
from jaxquad._regression.rolling.following import Following, follow
from jaxquad._regression.rolling.windows import Windows, batch, observations, stretches

# From this many responses on, it pays to standardise a window's factors once for all.
_SHARING_FROM = 32
_MOST_ROUNDS, _FITS_IN_A_ROUND = 32, 1024
# Following an optimum is one more program to compile, which a small job cannot repay.
_FOLLOWING_FROM = 2**13
_LEAST_IN_A_STRETCH, _MOST_IN_A_STRETCH, _MOST_NEW_ROWS = 6, 32, 128


def fit_windows(
    data: Data, options: Options, windows: Windows, warm: bool
) -> Estimates:
    """Estimates with three leading axes: the path, the windows, the responses."""
    fits = len(windows.ends) * data.y.shape[1]
    dtype, decay = options.host_dtype, windows.decay[0]
    path = jobs(data, options, dtype, windows.length, fits, decay)
    check_values(data)
    check_responses(data)
    require_feasible(options.region, data)
    n_obs = observations(data, windows)
    short = (n_obs < windows.min_obs).ravel()

    def alone(job: Regression, numbers: np.ndarray) -> Chunk:
        return batch(job, data, windows, shares=False).load(numbers)

    def fit(job: Regression) -> Estimates:
        progress = job.start(np.full((fits, data.x.shape[1] + 1), np.nan))
        progress.solution.status[short] = Status.TOO_FEW_ROWS
        tick(int(short.sum()))
        _solve(job, data, windows, warm, progress, tick)
        # Rows that a response lacks may have hidden a factor's variation in a shared design.
        lacks_rows = n_obs < np.minimum(windows.ends + 1, windows.length)[:, None]
        doubtful = ~progress.kept.all(axis=1) & lacks_rows.ravel()
        refit(job, alone, progress, doubtful & (n_obs.shape[1] >= _SHARING_FROM))
        return jax.tree.map(
            lambda array: array.reshape(*n_obs.shape, *array.shape[1:]),
            estimates(progress, job.task, options.intercept, data),
        )._replace(n_obs=n_obs)

    with on_host(), progress_bar(len(path) * fits) as tick:
        found = jax.tree.map(lambda *parts: np.stack(parts), *map(fit, path))
    return cast(found, dtype)


def _solve(
    job: Regression,
    data: Data,
    windows: Windows,
    warm: bool,
    progress: Progress,
    tick: Tick,
) -> None:
    count = data.y.shape[1]
    numbers = np.arange(len(progress.n_obs)).reshape(-1, count)
    usual = batch(job, data, windows, count >= _SHARING_FROM)
    new_rows = min(job.rows // 8, _MOST_NEW_ROWS)
    together = min(1 + new_rows // windows.step, _MOST_IN_A_STRETCH)
    repays = together >= _LEAST_IN_A_STRETCH and numbers.size >= _FOLLOWING_FROM

    if warm and repays and job.follows and job.task.effort.max_steps < 0:
        _follow_stretches(job, data, windows, together, progress, tick)
        crowded = np.mean(progress.is_pending[numbers], axis=1) > 1 / 8
        executor.run(job, usual, progress, numbers[crowded].ravel(), tick)
        scattered = batch(job, data, windows, False)._replace(is_sparse=True)
        executor.run(job, scattered, progress, numbers.ravel(), tick)
        return

    # In rounds, each window from its predecessor in the round before.
    rounds = min(numbers.size // _FITS_IN_A_ROUND, _MOST_ROUNDS, len(numbers))
    rounds = max(rounds, 1) if warm else 1
    for turn in range(rounds):
        chosen = numbers[turn::rounds].ravel()
        chosen = chosen[progress.is_pending[chosen]]
        if turn:
            for field in (progress.solution.point, progress.solution.objective):
                field[chosen] = field[chosen - count]
        executor.run(job, usual, progress, chosen, tick)


def _follow_stretches(
    job: Regression,
    data: Data,
    windows: Windows,
    together: int,
    progress: Progress,
    tick: Tick,
) -> None:
    """Fit stretches of `together` windows, and leave pending what that does not prove."""
    count, new_rows = data.y.shape[1], (together - 1) * windows.step
    padding, solver = job.rows - windows.length, job.plan.stages[0].solver
    ends = ((padding + i, new_rows - i) for i in range(0, new_rows + 1, windows.step))
    pattern = np.array([np.pad(windows.decay, widths) for widths in ends])
    firsts = np.arange(0, len(windows.ends), together)
    # Families of one structure share a program.
    task = job.task._replace(family=job.task.family._replace(q=None))
    plan = Following(solver, task, pattern, new_rows)
    is_complete = not np.isnan(data.y).any()

    def run(part: tuple[np.ndarray, np.ndarray]) -> int:
        firsts, responses = part
        ends = windows.ends[np.resize(firsts, height)]
        rows = ends[:, None] + np.arange(1 - job.rows, 1 + new_rows)
        filled = np.resize(responses, width)
        arrays = stretches(data, rows, filled, task.form.dtype, is_complete)
        after = fetched(programs.call(follow, plan, *arrays))

        which = firsts[:, None, None] + np.arange(together)
        numbers = which * count + responses[:, None]
        wanted = numbers < len(progress.n_obs)
        wanted[wanted] = progress.solution.status[numbers[wanted]] == PENDING
        fits = jax.tree.map(lambda a: a[: len(firsts), : len(responses)][wanted], after)
        executor.store(progress, numbers[wanted], fits)
        return int(np.sum(~fits.is_pending))

    # A stretch needs the working space of several fits.
    stretch = job.size._replace(rows=8 * len(pattern.T), room=job.size.room // together)
    size = stretch.chunk(len(firsts) * count, solver.weight)
    # Even shares of the responses, in steps of eight so that few are compiled.
    share = count / math.ceil(count / size)
    width = min(8 * math.ceil(share / 8), size, count)
    height = size // width
    parts = [
        (firsts[i : i + height], np.arange(j, min(j + width, count)))
        for i in range(0, len(firsts), height)
        for j in range(0, count, width)
    ]
    for finished in devices.in_threads(run, parts):
        tick(finished)
