"""Risks and derivatives inside JAX."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxquad as jq
from benchmarks import panel, training
from benchmarks.harness import Row, interleaved

ALPHA = 0.95


def _cvar_by_sorting(x, weights):
    if weights is None:
        ranked, p = jnp.sort(x), jnp.full(len(x), 1 / len(x), x.dtype)
        reached = jnp.arange(1, len(x) + 1, dtype=x.dtype) / len(x)
    else:
        order = jnp.argsort(x)
        ranked, p = x[order], weights[order] / jnp.sum(weights)
        reached = jnp.cumsum(p)
    return jnp.sum(jnp.clip(reached - ALPHA, 0, p) * ranked) / (1 - ALPHA)


def _against_sorting(job, target, count, dtype, weighted=False, inner_steps=1):
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.standard_t(4, count), dtype)
    weights = jnp.asarray(rng.uniform(0.5, 1.5, count), dtype) if weighted else None

    def compiled(risk):
        def steps(x, weights):
            def step(x, _):
                value, gradient = jax.value_and_grad(risk)(x, weights)
                return x - 1e-6 * gradient, value

            return jax.lax.scan(step, x, length=inner_steps)

        return _blocking(jax.jit(steps), (x, weights))

    works = [compiled(risk) for risk in (jq.Quantile(ALPHA).risk, _cvar_by_sorting)]
    np.testing.assert_allclose(works[0]()[1], works[1]()[1], rtol=1e-4)
    ours, theirs = interleaved(*works)
    return Row(job, "jnp.sort", ours / inner_steps, theirs / inner_steps, target)


def cvar(has_targets=True):
    """The targets are for a CPU."""
    for about, target, *case in (
        ("1,000,000 float32", 20, 10**6, np.float32),
        ("1,000,000 float64, weighted", 8, 10**6, np.float64, True),
        ("256 float32, in a jitted step", 1, 256, np.float32, False, 1000),
    ):
        with jax.enable_x64(case[1] is np.float64):
            job = f"CVaR and gradient, {about}"
            row = _against_sorting(job, target if has_targets else None, *case)
        yield row


def training_step():
    steps = training.steps()
    times = dict(zip(steps, interleaved(*steps.values(), repeats=201), strict=True))
    for name in ("CVaR", "EVaR"):
        job = f"Training step under {name}"
        yield Row(job, "the step under the mean", times[name], times["mean"], 1 / 1.15)


def _blocking(function, data):
    return lambda: jax.block_until_ready(function(*data))


def gradient_of_a_fit():
    for q in (jq.Quantile(ALPHA), jq.EVaR(ALPHA)):

        def total(x, y, q=q):
            fit = jq.regress(q, x, y)
            return jnp.sum(fit.coef**2) + jnp.sum(fit.intercept + fit.objective)

        with jax.enable_x64(True):
            data = jax.tree.map(jnp.asarray, panel.standard(256))
            compiled = jax.jit(jax.grad(total, (0, 1))), jax.jit(total)
            times = interleaved(*(_blocking(f, data) for f in compiled))
        yield Row(f"Gradient of a {q} fit, 256 assets", "the fit alone", *times, 1 / 3)
