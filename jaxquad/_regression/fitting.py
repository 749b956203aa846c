"""From data and options to estimates, by whichever route the arrays call for."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._execute import devices, executor, memory, programs, shapes
from jaxquad._execute.executor import Batch
from jaxquad._execute.progress import progress_bar
from jaxquad._optimize.status import UNPROVEN, Status
from jaxquad._quadrangles.structure import term_count
from jaxquad._regression import traced
from jaxquad._regression.design import Design
from jaxquad._regression.inputs import Data, check_responses, check_values
from jaxquad._regression.job import Progress, Regression
from jaxquad._regression.limits import require_feasible
from jaxquad._regression.options import Estimates, Options, estimates
from jaxquad._regression.presolve import Chunk, Task
from jaxquad._regression.responses import OnDevice, OnHost
from jaxquad._regression.starts import Start

# Float32 cannot work with a weight so far below the largest. Its row still counts,
# wholly so under a range or a worst loss.
_LEAST_SHARE = 1e-30


def fit_on_host(data: Data, options: Options, start: Start | None) -> Estimates:
    """For NumPy data, which is checked. The leading axes are the path and the responses."""
    path = jobs(data, options, options.host_dtype, *data.y.shape)
    check_values(data)
    require_feasible(options.region, data)
    found = _fit_eagerly(path, data, options, start, options.host_dtype)
    if (found.status == Status.BAD_INPUT).any():
        check_responses(data)
    return found


@arrays.on_host()
def jobs(
    data: Data,
    options: Options,
    dtype: np.dtype,
    rows: int,
    count: int,
    decay: float = 1,
) -> list[Regression]:
    """A job of `count` fits for each entry of the path, unless memory is too short.

    A job may multiply some weights by as little as `decay`.
    """
    fits, columns = len(options.entries()) * count, data.x.shape[1] + 1
    _require_memory(data, options, rows, fits, dtype)
    # A user's function may have been written for equal weights only.
    size = shapes.plan(rows, count, pads_rows=programs.is_own_code(options.q))
    size = size._replace(accelerators=devices.accelerators())
    sizes = options.solver, size, (rows, columns)

    def tasks(working: DTypeLike) -> list[Task]:
        return arrays.fetched(options.tasks(data, dtype, np.dtype(working)))

    wide = [Regression.planned(task, *sizes) for task in tasks(np.float64)]
    if dtype == np.float64 or options.region is not None:
        return wide
    weights = data.weights[data.weights > 0].astype(np.float64)
    if len(weights) and decay * weights.min() < _LEAST_SHARE * weights.max():
        return wide
    may_widen = options.solver is None and options.max_steps is None
    pairs = zip(tasks(dtype), wide, strict=True)
    return [
        Regression.planned(task, *sizes, job if may_widen else None)
        for task, job in pairs
    ]


def _fit_eagerly(
    path: list[Regression],
    data: Data,
    options: Options,
    start: Start | None,
    dtype: np.dtype,
) -> Estimates:
    count, columns = data.y.shape[1], data.x.shape[1] + 1
    starts = np.full((1, 1, 1), np.nan) if start is None else start.coefficients
    starts = np.broadcast_to(starts, (len(path), count, columns))
    states = [job.start(begin) for job, begin in zip(path, starts, strict=True)]
    if start is not None:
        objectives = np.broadcast_to(start.objective, starts.shape[:2])
        for progress, objective in zip(states, objectives, strict=True):
            progress.solution.objective[:] = objective
    lost = np.zeros(starts.shape, bool)  # the factors that only the shared design kept

    def fit(part: slice, source: OnHost | OnDevice) -> None:
        designs, numbers = {}, np.arange(part.start, part.stop)
        for job, progress, is_lost in zip(path, states, lost, strict=True):
            if (form := job.task.form) not in designs:
                designs[form] = job.design(data.x, source.row_weights)
            load = partial(source.chunk, job, designs[form])
            batch = Batch(load, skips_first=start is None)
            executor.run(job, batch, progress, numbers, tick)
            if isinstance(designs[form], Design) and not progress.kept[part].all():
                is_kept = np.asarray(designs[form].transform)[0].diagonal() != 0
                is_lost[part] = ~progress.kept[part] & is_kept

    def fit_on_device(part: slice) -> None:
        # The last part overlaps the one before, so that all have one shape to compile.
        reach = slice(part.stop - parts[0].stop, part.stop)
        fit(part, OnDevice.of(data, reach))

    size, whole = path[0].size, slice(0, count)
    with arrays.on_host(), progress_bar(len(path) * count) as tick:
        if size.is_small or not size.accelerators:
            fit(whole, OnHost.of(data))
        else:
            # While one part is being copied to a device, another is being solved.
            parts = size.parts(count) if isinstance(data.y, np.ndarray) else [whole]
            in_turn = any(job.size.room == 0 for job in path)
            list((map if in_turn else devices.in_threads)(fit_on_device, parts))
        results = []
        for job, progress, is_lost in zip(path, states, lost, strict=True):
            hidden = _hidden(data, job.task.form.has_intercept, is_lost)
            refit(job, partial(_alone, data), progress, hidden)
            results.append(estimates(progress, job.task, options.intercept, data))

    def stacked(*parts: np.ndarray) -> np.ndarray:
        return np.stack(parts, dtype=dtype if parts[0].dtype.kind == "f" else None)

    with np.errstate(over="ignore"):  # A gap beyond float32's range is infinite.
        return jax.tree.map(stacked, *results)


def _hidden(data: Data, has_intercept: bool, lost: np.ndarray) -> np.ndarray:
    """Which responses lost a factor of the shared design that varies on their rows.

    Rows that a response does not use may vary so much more that they hid that variation.
    """
    hidden = np.zeros(len(lost), bool)
    for response in np.unique(np.flatnonzero(lost) // lost.shape[1]):
        x = data.x[data.only(response[None]).used(0)][:, lost[response, 1:]]
        hidden[response] = (x != x[:1] * has_intercept).any()
    return hidden


def _alone(data: Data, job: Regression, numbers: np.ndarray) -> Chunk:
    data, every = data.only(numbers), np.arange(len(numbers))
    x = job.factors(np.broadcast_to(data.x, (len(numbers), *data.x.shape)))
    y = data.responses_at(every, job.samples)
    return Chunk(x, y, job.weights(data.weights_of(every)))


def refit(
    job: Regression,
    load: Callable[[Regression, np.ndarray], Chunk],
    progress: Progress,
    doubtful: np.ndarray,
) -> None:
    """Fit these again on designs of their own, and in float64 those that float32 has left."""
    if job.wider is not None:
        status, job = progress.solution.status, job.wider
        doubtful = doubtful | np.isin(status, UNPROVEN)
    if len(numbers := np.flatnonzero(doubtful)):
        fresh = job.start(np.nan * progress.solution.point[numbers])
        columns = fresh.kept.shape[1]
        batch = Batch(lambda places: load(job, numbers[places]), own_columns=columns)
        executor.run(job, batch, fresh, np.arange(len(numbers)), lambda count: None)
        executor.store(progress, numbers, fresh)


def _require_memory(
    data: Data, options: Options, rows: int, fits: int, dtype: np.dtype
) -> None:
    """Refuse a job whose results and least working space exceed the memory."""
    columns, identifier = data.x.shape[1] + 1, options.identifier
    results = 3 * fits * (columns + 8 + identifier * rows) * dtype.itemsize
    working = 8 * (rows * (4 * columns + 16) + 12 * columns**2)
    if results + working < 2**24:
        return
    terms = max(term_count(q._structure()) for q in options.quadrangles())
    working = max(working, shapes.working_bytes(rows, columns, terms, np.float64))
    stay_on_device = any(array is not None for array in data.in_jax)
    needs = results + working, stay_on_device * results + working
    for needed, free in zip(needs, memory.free_memory(), strict=True):
        if needed > free:
            fewer_fits = "fit fewer responses, levels or windows in one call"
            if identifier:
                fewer_fits += ", or leave identifier=False"
            raise MemoryError(
                f"{fits:,} fits of {rows:,} rows and {columns - 1:,} factors need about "
                f"{needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB is free; "
                + (fewer_fits if results > working else "use fewer rows or factors")
            )


def fit_in_jax(data: Data, options: Options, start: Start | None) -> Estimates:
    """As `fit_on_host`, but traceable, and silent about trouble except in the status.

    Arrays that NumPy can read take the eager route, and give NumPy's estimates.
    """
    dtype = options.dtype or arrays.working_dtype(data.in_jax[:2])
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    given = data.x, data.y, data.weights, start, options.parameters()
    is_own_code = programs.is_own_code(options.q)  # A user's may close over a tracer.
    homes = arrays.homes(given)
    if (
        is_own_code
        and None not in homes
        and (len(homes) == 1 or arrays.is_on_host(given))
    ):
        weights = np.asarray(data.weights) if data.weights.ndim == 1 else data.weights
        data = dataclasses.replace(data, x=np.asarray(data.x), weights=weights)
        home = jax.default_device.value if arrays.is_on_host(given) else homes.pop()
        with jax.default_device(home):
            path = jobs(data, options, dtype, *data.y.shape)
            return _fit_eagerly(path, data, options, arrays.fetched(start), dtype)

    mesh, (rows, count) = devices.mesh_of(data.y, data.x), data.y.shape
    fits = len(options.entries()) * count
    _require_memory(data, options, rows, fits // (mesh.size if mesh else 1), dtype)
    xp = arrays.namespace(data.weights)
    w = xp.atleast_2d(data.weights.T)
    if dtype == np.float32:
        largest = xp.where(xp.isfinite(w), w, 0).max(axis=1, keepdims=True)
        w = w / xp.where(largest > 0, largest, 1)
        w = xp.where((w > 0) & (w < _LEAST_SHARE), _LEAST_SHARE, w)
    x, y, w = (jnp.asarray(a, dtype) for a in (data.x, data.sign * data.y.T, w))
    if mesh is None and not arrays.is_staged():
        rows = shapes.plan(rows, count, pads_rows=is_own_code).rows
        x = shapes.padded(x, (rows, x.shape[1]), dtype)
        y, w = (shapes.padded(a, (len(a), rows), dtype) for a in (y, w))
    shared, own = (w, None) if data.weights.ndim == 1 else (None, w)
    tasks = options.tasks(data, dtype, dtype)
    starts = jnp.asarray(jnp.nan if start is None else start.coefficients, dtype)
    starts = jnp.broadcast_to(starts, (len(tasks), count, x.shape[1] + 1))

    def fit(task: Task, start: jax.Array) -> Estimates:
        arguments = task, options.solver, x, shared, (y, own, start), mesh
        progress = programs.traced(traced.solve, *arguments)
        return estimates(progress, task, options.intercept, data)

    numbers, rests = zip(*[eqx.partition(t, eqx.is_array) for t in tasks], strict=True)
    is_one_kind = len({jax.tree.structure(a) for a in numbers}) == 1
    if len(tasks) > 1 and is_one_kind and eqx.tree_equal(*rests):
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *numbers), starts
        return jax.lax.map(lambda a: fit(eqx.combine(a[0], rests[0]), a[1]), stacked)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(fit, tasks, starts))
