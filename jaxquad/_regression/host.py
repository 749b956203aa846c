"""NumPy data: chunks of one fixed size, dealt to threads and devices.

The number of responses therefore compiles nothing, memory stays flat, and a slower
solver is compiled only if some response needs it, and runs only on those that do.
"""

import contextlib
import math
import queue
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._boundary import cast, for_device, on_host
from jaxquad._regression.design import Design, standardise
from jaxquad._regression.resources import chunk_size, workers
from jaxquad._regression.solver import Solver
from jaxquad._regression.stages import PENDING, Progress, Task, advance

_FEW = 8


def jit_quickly(function: Callable[..., Any]) -> Any:
    """With XLA's older CPU code generator, which takes half the time, while JAX has it."""
    older = {"xla_cpu_use_fusion_emitters": False}
    options = older if jax.__version_info__ < (0, 11) else {}
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]


_standardise = jit_quickly(standardise)


class Batch(NamedTuple):
    """Numbered fits. `load(numbers)` gives their factors, responses and weights.

    The factors are one `Design`, or an array with a matrix for each fit. If the design
    changes after every `sharing` fits, no chunk crosses such a boundary.
    """

    load: Callable[[np.ndarray], tuple[Design | np.ndarray, np.ndarray, np.ndarray]]
    rows: int
    sharing: int | None = None
    starts_are_close: bool = True  # if not, the attempt that counts on it is skipped
    is_scattered: bool = False  # whether few of the fits are still to be made


def shared_design(x: np.ndarray, weights: np.ndarray, task: Task, dtype: Any) -> Design:
    with on_host():
        # Weights that suit the responses together may leave one of them no variation.
        x, weights = for_device(x, np.float64), (weights > 0).astype(np.float64)
        design = _standardise(x, weights, task.has_intercept, task.penalty is None)
        return design if dtype == np.float64 else cast(design, dtype)


def solve(
    task: Task,
    batch: Batch,
    start: np.ndarray,
    tick: Callable[[int], Any],
    objective: Any = np.nan,
) -> Progress:
    """Fit from the rows of `start`, NaN for a cold start; `tick` counts finished fits.

    `objective` is that of the earlier fits from which the starts come.
    """
    progress = Progress.start(task, start.copy(), batch.rows, np)
    progress.objective[:] = objective
    resume(task, batch, progress, np.arange(len(start)), tick)
    return progress


def refit(task: Task, batch: Batch, progress: Progress, numbers: np.ndarray) -> None:
    """Replace these fits by new ones, started cold."""
    if not len(numbers):
        return
    part = batch._replace(load=lambda places: batch.load(numbers[places]))
    cold = np.full_like(progress.coefficients[numbers], np.nan)
    store(progress, numbers, solve(task, part, cold, lambda count: None))


def store(progress: Progress, numbers: np.ndarray, fits: Progress) -> None:
    """Write `fits`, less any padding at their end, to these places of `progress`."""
    for whole, part in zip(*map(jax.tree.leaves, (progress, fits)), strict=True):
        whole[numbers] = part[: len(numbers)]


def resume(
    task: Task,
    batch: Batch,
    progress: Progress,
    chosen: np.ndarray,
    tick: Callable[[int], Any],
) -> None:
    """Finish those of the `chosen` fits that are pending, in place."""
    dtype = progress.objective.dtype

    def run(solver: Solver, attempt: int, numbers: np.ndarray, size: int) -> int:
        padded = np.resize(numbers, size)
        factors, y, weights = batch.load(padded)
        y, weights = y.astype(dtype, copy=False), _narrowed(weights, dtype)
        before = jax.tree.map(lambda array: array[padded], progress)
        after = crew.call(
            _advance, solver, np.int32(attempt), task, factors, y, weights, before
        )
        store(progress, numbers, after)
        return int(np.sum(progress.status[numbers] != PENDING))

    with on_host():
        solvers = task.solvers()
    with Crew() as crew:
        for solver, attempt in _turns(solvers, batch.starts_are_close):
            pending = chosen[progress.status[chosen] == PENDING]
            if not len(pending):
                break
            together = batch.sharing or len(progress.status)
            size = chunk_size(solver, batch.rows, together, crew.platform)
            if batch.is_scattered:
                size = max(size // 8, 1)
            if batch.sharing:
                size = math.ceil(together / math.ceil(together / size))
            chunks = _chunks(pending, size, batch.sharing)
            for future in [crew.submit(run, solver, attempt, *c) for c in chunks]:
                tick(future.result())


class Crew(ThreadPoolExecutor):
    """A thread for each worker. Leaving it abandons the waiting work, as Ctrl-C needs."""

    def __init__(self) -> None:
        devices = workers()
        super().__init__(len(devices))
        self.platform = devices[0].platform
        self._idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in devices:
            self._idle.put(device)

    def call(self, program: Callable[..., Any], *arguments: Any) -> Any:
        """Run a compiled program on an idle device, from NumPy to NumPy."""
        device = self._idle.get()
        try:
            with on_host(), jax.default_device(device):
                return jax.device_get(program(*arguments))
        finally:
            self._idle.put(device)

    def __exit__(self, *exception: object) -> None:
        self.shutdown(wait=False, cancel_futures=True)


def _turns(
    solvers: list[Solver], starts_are_close: bool
) -> Iterator[tuple[Solver, int]]:
    for solver in solvers:
        first = 0 if starts_are_close else min(1, solver.attempts - 1)
        yield from ((solver, attempt) for attempt in range(first, solver.attempts))


def _narrowed(weights: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype != np.float64:
        largest = np.fmax.reduce(weights, axis=-1, keepdims=True)
        weights = weights / np.where(largest > 0, largest, 1)
    return weights.astype(dtype, copy=False)


def _chunks(
    numbers: np.ndarray, size: int, sharing: int | None
) -> Iterator[tuple[np.ndarray, int]]:
    """Each chunk's fits, and the size to which it is padded."""
    groups = [numbers]
    if sharing:
        groups = np.split(numbers, np.flatnonzero(np.diff(numbers // sharing)) + 1)
    for group in groups:
        # Stragglers of different designs cannot fill a chunk together.
        width = min(size, _FEW) if sharing and len(group) <= _FEW else size
        yield from ((group[i : i + width], width) for i in range(0, len(group), width))


def _advance_chunk(
    solver: Solver,
    attempt: Any,
    task: Task,
    factors: Any,
    y: Any,
    weights: Any,
    before: Progress,
) -> Progress:
    if isinstance(factors, Design):
        return advance(solver, attempt, task, factors, y, weights, before)

    def alone(x: Array, *response: Any) -> Progress:
        y, weights, _ = response
        weights = jnp.where(jnp.isnan(y), 0, weights)
        design = standardise(
            x, weights, task.has_intercept, task.penalty is None, vmapped=True
        )
        design = design._replace(basis=design.basis._replace(products=None))
        chunk = jax.tree.map(lambda array: array[None], response)
        after = advance(solver, attempt, task, cast(design, y.dtype), *chunk)
        return jax.tree.map(lambda array: array[0], after)

    return jax.vmap(alone)(factors, y, weights, before)


_PROGRAMS = jit_quickly(_advance_chunk), eqx.filter_jit(_advance_chunk)


def _advance(solver: Solver, *arguments: Any) -> Progress:
    return _PROGRAMS[solver.is_transcendental](solver, *arguments)


@contextlib.contextmanager
def progress_bar(total: int) -> Iterator[Callable[[int], Any]]:
    """A counter that becomes a bar, on a terminal or in a notebook, if the job is long."""
    watched = "ipykernel" in sys.modules or (
        sys.stderr is not None and sys.stderr.isatty()
    )
    done, worked, last, bar = 0, 0.0, time.monotonic(), None

    def tick(count: int) -> None:
        nonlocal done, worked, last, bar
        now = time.monotonic()
        # One long wait is a compilation, and no sign of a long job.
        done, worked, last = done + count, worked + min(now - last, 0.25), now
        if bar is not None:
            bar.update(count)
        elif watched and done < total and worked > 1.5:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=" fits", leave=False)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()
