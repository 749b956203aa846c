"""Fits and risks on JAX's default device, beside the same machine's CPU."""

import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import jaxquad as jq
from benchmarks import losses, panel
from benchmarks.harness import Row, once

ASSETS = 1000, 10_000, 100_000


def _timed(work):
    """The seconds of the first call, the median of those after it, and the result."""

    def finished():
        return once(lambda: jax.block_until_ready(work()))

    (first, result), times = finished(), []
    while len(times) < 9 and sum(times) < 2:
        times.append(finished()[0])
    return first, statistics.median(times), result


@jax.jit
def _least_squares(x, y):
    design = jnp.column_stack([jnp.ones_like(x[:, 0]), x])
    coef = jnp.matmul(jnp.linalg.pinv(design), y, precision="highest")
    return coef, y - jnp.matmul(design, coef, precision="highest")


def require_agreement(fit, reference):
    """Each objective is above the optimum by at most its gap, so they must be close."""
    if not (np.all(fit.converged) and np.all(reference.converged)):
        raise AssertionError("some fits did not converge")
    difference = np.abs(np.asarray(fit.objective) - reference.objective)
    if not np.all(difference <= np.asarray(fit.gap) + reference.gap):
        raise AssertionError(f"an objective is {difference.max():.1e} from the CPU's")


def _fits(q, x, y):
    count, dtype = y.shape[1], y.dtype
    job = f"{q}, {count:,} assets, {dtype}"
    fit_on_host = functools.partial(jq.regress, q, x, y, dtype=dtype)
    with jax.default_device(jax.devices("cpu")[0]):
        _, on_cpu, reference = _timed(fit_on_host)
    with jax.enable_x64(dtype == np.float64):
        placed = jax.block_until_ready(jax.device_put((x, y)))
        on_device = _timed(lambda: jq.regress(q, *placed))
        floor = _timed(lambda: _least_squares(*placed))[1]
    for place, (first, ours, fit) in (
        ("device", on_device),
        ("host", _timed(fit_on_host)),
    ):
        require_agreement(fit, reference)
        note = f"{count / ours:,.0f} fits a second; first call {first:.1f} s"
        yield Row(f"{job}, on the {place}", "the CPU", ours, on_cpu, note=note)
    yield Row(f"{job}, on the device", "least squares", on_device[1], floor)


def gpu(assets=ASSETS):
    x, y = panel.standard(max(assets))
    cases = [(jq.Quantile(0.95), count) for count in assets]
    for dtype in np.float32, np.float64:
        for q, count in [*cases, (jq.EVaR(0.95), max(assets))]:
            yield from _fits(q, x.astype(dtype), y[:, :count].astype(dtype))
    yield from losses.cvar(has_targets=False)
