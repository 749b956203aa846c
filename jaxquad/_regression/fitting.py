"""From data and options to estimates, by whichever route the arrays call for."""

import sys
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxquad import _boundary as boundary
from jaxquad._labels import listing
from jaxquad._regression import host, traced
from jaxquad._regression.design import Design
from jaxquad._regression.inputs import Data, check_values
from jaxquad._regression.options import Estimates, Options, estimates
from jaxquad._regression.resources import require_memory
from jaxquad._regression.stages import Progress, Task
from jaxquad._regression.starts import Start
from jaxquad._regression.status import EXPLANATIONS, Status


def is_in_jax(data: Data, options: Options) -> bool:
    parameters = options.entries(), options.tol, options.max_steps
    return boundary.stays_in_jax(parameters, data.x, data.y, data.weights)


def host_tasks(options: Options, is_complete: bool) -> list[Task]:
    dtype = options.host_dtype
    return options.tasks(dtype, is_complete=is_complete, is_narrowed=dtype.itemsize < 8)


def fit_on_host(data: Data, options: Options, start: Start | None) -> Estimates:
    """Estimates with two leading axes: the path, then the responses."""
    rows, count = data.y.shape
    columns, dtype = data.x.shape[1] + 1, options.host_dtype
    fits = len(options.entries()) * count
    require_memory(rows, columns, fits, dtype, options.identifier)
    row_weights, is_complete = check_values(data)
    tasks = host_tasks(options, is_complete)
    starts = np.full((len(tasks), count, columns), np.nan, dtype)
    objectives = np.full(starts.shape[:2], np.nan)
    if start is not None:
        starts[:], objectives[:] = start.coefficients, start.objective

    designs, results = {}, []
    with host.progress_bar(fits) as tick:
        for task, begin, objective in zip(tasks, starts, objectives, strict=True):
            plain = task.penalty is None
            if plain not in designs:
                designs[plain] = host.shared_design(data.x, row_weights, task, dtype)

            def load(numbers: np.ndarray, design: Any = designs[plain]) -> Any:
                return design, data.responses_at(numbers), data.weights_of(numbers)

            progress = host.solve(task, host.Batch(load, rows), begin, tick, objective)
            _refit_alone(task, data, designs[plain], progress)
            results.append(estimates(progress, task, options.intercept))
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def _refit_alone(task: Task, data: Data, design: Design, progress: Progress) -> None:
    """Refit, on a design of its own, each response that lost a factor of the shared one.

    Rows that it does not use may have swamped the factor's variation on those it does.
    """
    shared = np.diagonal(np.asarray(design.transform))[1:] != 0
    doubtful = np.flatnonzero((progress.redundant & shared).any(axis=1))

    def load(numbers: np.ndarray) -> Any:
        y = data.responses_at(numbers)
        weights = np.broadcast_to(data.weights_of(numbers), y.shape)
        return (
            np.broadcast_to(data.x.astype(np.float64), (len(y), *data.x.shape)),
            y,
            weights,
        )

    host.refit(task, host.Batch(load, len(data.y)), progress, doubtful)


def fit_in_jax(data: Data, options: Options, start: Start | None) -> Estimates:
    """As `fit_on_host`, but traceable, and silent about trouble except in the status."""
    dtype = options.dtype or boundary.working_dtype(data.x, data.y)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    mesh = traced.mesh_of(data.y, data.x)
    x, y, weights = (
        jnp.asarray(a, dtype) for a in (data.x, data.sign * data.y, data.weights)
    )
    tasks = options.tasks(dtype, wants_cloud=True)
    shape = len(tasks), y.shape[1], x.shape[1] + 1
    starts = jnp.broadcast_to(
        jnp.asarray(jnp.nan if start is None else start.coefficients, dtype), shape
    )

    def fit(task: Task, start: jax.Array) -> Estimates:
        progress = traced.solve(task, x, y, weights, start, mesh)
        return estimates(progress, task, options.intercept)

    arrays, rests = zip(
        *(eqx.partition(task, eqx.is_array) for task in tasks), strict=True
    )
    if (
        len(tasks) > 1
        and eqx.tree_equal(*rests)
        and len({jax.tree.structure(a) for a in arrays}) == 1
    ):
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays)
        return jax.lax.map(
            lambda a: fit(eqx.combine(a[0], rests[0]), a[1]), (stacked, starts)
        )
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(fit, tasks, starts))


def report_trouble(result: Estimates, data: Data) -> None:
    """Warn of unproven fits and redundant factors; refuse if nothing could be fitted."""
    x_name, y_name = data.names
    count, size = data.y.shape[1], data.x.shape[1]
    status = result.status.reshape(-1, count)
    names = np.array(data.response_names(), object)
    if data.responses is None:
        names = np.array([y_name] if data.is_single else [f"column {i}" for i in names])
    if (status == Status.TOO_FEW_ROWS).all():
        empty = np.array(data.factor_names(), object)[np.isnan(data.x).all(axis=0)]
        raise ValueError(
            f"no column of {y_name} has enough rows: the most that any has, with all of "
            f"{x_name} present, is {result.n_obs.max()}, for {size} factors and any "
            f"intercept ({listing(names)})"
            + (f"; {x_name} has no values for {listing(empty)}" if len(empty) else "")
        )

    reasons = [
        f"{reason}: {listing(names[(status == code).any(axis=0)])}"
        for code, reason in EXPLANATIONS.items()
        if (status == code).any()
    ]
    if reasons:
        failed = np.sum(status != Status.CONVERGED)
        warn(
            f"{failed:,} of {status.size:,} fits did not converge; "
            + "; ".join(reasons)
        )

    redundant = result.redundant.reshape(len(status), count, size).any(axis=0)
    if redundant.any():
        factors = np.array(data.factor_names(), object)[redundant.any(axis=0)]
        affected = redundant.any(axis=1)
        scope = "" if affected.all() else f" on the rows of {listing(names[affected])}"
        warn(
            f"redundant column {listing(factors)} of {x_name}: constant, or a combination "
            f"of earlier columns{scope}. Its coefficient is set to 0; the fitted values are right"
        )


def warn(message: str) -> None:
    """Warn at the user's own line."""
    package, frame, level = str(Path(__file__).parents[1]), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
