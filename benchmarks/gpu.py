"""Fits and risks on JAX's default device, beside the same machine's CPU."""

import functools
import statistics
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxquad as jq
from benchmarks import losses, panel
from benchmarks.harness import Row, interleaved, once
from jaxquad._execute import devices, programs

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


def host_work(assets=20_000):
    """The route of an accelerator, on a device that answers each program from memory."""
    answers, call = {}, programs.call

    def at_once(function, *arguments, **options):
        leaves = jax.tree.leaves(arguments)
        # An attempt's number tells the first from those for the stragglers.
        name = (
            function,
            *(a if isinstance(a, np.int32) else np.shape(a) for a in leaves),
        )
        if name not in answers:
            answers[name] = jax.block_until_ready(call(function, *arguments, **options))
        return answers[name]

    for count in assets // 20 + 25, assets:
        x, y = panel.standard(count)
        with (
            mock.patch.object(devices, "accelerators", lambda: 1),
            mock.patch.object(programs, "call", at_once),
        ):
            fit = functools.partial(jq.regress, jq.Quantile(0.95), x, y)
            times = interleaved(fit, y.copy)
        job = f"The host's work for an accelerator, {count:,} assets"
        yield Row(job, "a copy of the input", *times, 1 / 3)


def jax_arrays():
    q, data = jq.Quantile(0.95), panel.standard()
    with jax.enable_x64(True):
        placed = jax.device_put(data)
        times = interleaved(
            lambda: jax.block_until_ready(jq.regress(q, *placed)),
            lambda: jq.regress(q, *data),
            repeats=21,
        )
    yield Row("Quantile 0.95 on JAX arrays", "the same on NumPy's", *times, 1 / 1.2)
