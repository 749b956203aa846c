"""Fits and risks on JAX's default device, beside the same machine's CPU."""

import functools
import statistics
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxquad as jq
from benchmarks import losses, panel
from benchmarks.harness import Row, despite_failure, interleaved, once
from jaxquad._execute import devices, programs

SIZES = {
    "assets": (1000, 10_000, 100_000),
    "constrained": (1000,),
    "draws": (10_000,),
    "portfolios": (64,),
}
Q = jq.Quantile(0.95)


def _timed(work):
    """The seconds of the first call, the median of those after it, and the result."""

    def finished():
        return once(lambda: jax.block_until_ready(work()))

    (first, result), times = finished(), []
    while len(times) < 9 and sum(times) < 1:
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


def _on_cpu(work):
    with jax.default_device(jax.devices("cpu")[0]):
        return _timed(work)


def _row(job, count, first, ours, on_cpu):
    note = f"{count / ours:,.0f} a second; first call {first:.1f} s"
    return Row(job, "the CPU", ours, on_cpu, note=note)


def _fits(count, q, dtype, **options):
    x, y = (array.astype(dtype) for array in panel.standard(count))
    job = f"{q}{' with bounds' * bool(options)}, {count:,} assets, {dtype}"
    fit_on_host = functools.partial(jq.regress, q, x, y, dtype=dtype, **options)
    _, on_cpu, reference = _on_cpu(fit_on_host)
    with jax.enable_x64(dtype == "float64"):
        placed = jax.block_until_ready(jax.device_put((x, y)))
        first, on_device, fit = _timed(lambda: jq.regress(q, *placed, **options))
        floor = _timed(lambda: _least_squares(*placed))[1]
    require_agreement(fit, reference)
    yield _row(f"{job}, on the device", count, first, on_device, on_cpu)
    yield Row(f"{job}, on the device", "least squares", on_device, floor)
    first, ours, fit = _timed(fit_on_host)
    require_agreement(fit, reference)
    yield _row(f"{job}, on the host", count, first, ours, on_cpu)


def _bootstrap(draws):
    x, y = panel.standard(1)
    fit = jq.regress(Q, x, y[:, 0])

    def errors():
        return fit.inference(draws=draws).bse

    (_, on_cpu, reference), (first, ours, found) = _on_cpu(errors), _timed(errors)
    np.testing.assert_allclose(found, reference, rtol=1e-6)
    yield _row(f"{draws:,} bootstrap fits", draws, first, ours, on_cpu)


def _portfolios(count, days=756, assets=20):
    returns = panel.standard(assets, count * days)[1].reshape(count, days, assets)
    solve = jax.jit(jax.vmap(lambda r: jq.portfolio.min_risk(Q, r, l2=0.01)))
    with jax.enable_x64(True):
        _, on_cpu, reference = _on_cpu(lambda: solve(returns))
        first, ours, found = _timed(lambda: solve(returns))
    require_agreement(found, jax.device_get(reference))
    job = f"{count:,} portfolios of least CVaR, {days} x {assets}, float64"
    yield _row(job, count, first, ours, on_cpu)


def gpu(assets, constrained, draws, portfolios):
    """The smallest jobs come first, so that a short loan of a card still yields figures."""
    jobs = [(_fits, count, Q, "float32") for count in sorted(assets)]
    for count in sorted(assets)[:1]:
        jobs += [(_fits, count, Q, "float64"), (_fits, count, jq.EVaR(0.95), "float32")]
    bounded = functools.partial(_fits, bounds=(0, None))
    jobs += [(bounded, count, Q, "float32") for count in constrained]
    jobs += [(_bootstrap, count) for count in draws]
    # A portfolio is the work of some fifty fits.
    ordered = [(job[1], job) for job in jobs]
    ordered += [(50 * count, (_portfolios, count)) for count in portfolios]
    for _, (job, *arguments) in sorted(ordered, key=lambda pair: pair[0]):
        yield from despite_failure(", ".join(map(str, arguments)), job, *arguments)
    yield from despite_failure("CVaR", losses.cvar, has_targets=False)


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
