"""Derivatives of fits and portfolios: in float32, of unproven answers, and of second order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import market

SEEDS = 100


def linear_model(seed, rows, count):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, count))
    return x, x @ rng.dirichlet(np.ones(count)) + rng.normal(size=rows)


def score(values):
    """A number that moves with every entry, and not only with their sum."""
    return (values * np.cos(1 + 2 * np.arange(len(values), dtype=values.dtype))).sum()


def ridge(y, x):
    fit = jq.regress(jq.Quantile(0.9), x, y, l2=0.01)
    return score(fit.coef), fit.converged


def lasso(y, x):
    fit = jq.regress(jq.Quantile(0.9), x, y, l1=0.05)
    return score(fit.coef), fit.converged


def constrained_median(y, x):
    limits = {"bounds": (0, None), "constraints": [jq.Linear(1, 1, 1)]}
    fit = jq.regress(jq.Median(), x, y, **limits)
    return score(fit.coef), fit.converged


def least_cvar(returns):
    best = portfolio.min_risk(jq.Quantile(0.9), returns, l2=0.01)
    return score(best.positions), best.converged


# Each layer is differentiated in its first argument.
LAYERS = {
    "ridge": (ridge, lambda seed: linear_model(seed, 256, 16)[::-1]),
    "lasso": (lasso, lambda seed: linear_model(seed, 256, 16)[::-1]),
    "median": (constrained_median, lambda seed: linear_model(seed, 256, 8)[::-1]),
    "cvar": (least_cvar, lambda seed: (market(250, 10, seed),)),
}


@pytest.mark.parametrize(("layer", "data"), LAYERS.values(), ids=LAYERS)
def test_converged_gradients_agree_with_float64(layer, data):
    batch = [np.float32(a) for a in zip(*map(data, range(SEEDS)), strict=True)]
    gradients = jax.jit(jax.vmap(jax.grad(layer, has_aux=True)))
    single, converged = jax.device_get(gradients(*batch))
    with jax.enable_x64(True):
        double, proven = jax.device_get(gradients(*map(np.float64, batch)))
    assert single.dtype == np.float32 and double.dtype == np.float64
    assert proven.all() and converged.mean() >= 0.97

    errors, sizes = (
        np.linalg.norm(a.reshape(SEEDS, -1), axis=1) for a in (single - double, double)
    )
    assert np.median(sizes) > 0.01
    is_close = (errors <= 0.01 * sizes)[converged]
    assert is_close.mean() >= 0.99, np.sort((errors / sizes)[converged])[-5:]


X, Y = linear_model(0, 40, 3)
RETURNS = market(40, 4, seed=1)


def wavy(x, p):
    """An error that is not convex, so that no answer can be proven."""
    return p @ (jnp.abs(x) + 3 * jnp.sin(10 * x) ** 2)


def free_fit(q, y, **options):
    fit = jq.regress(q, X, y, **options)
    return score(fit.coef) + fit.intercept + fit.objective, fit.status


def bounded_fit(q, y, **options):
    return free_fit(q, y, bounds=(0, 0.4), **options)


def safest(q, returns, **options):
    best = portfolio.min_risk(q, returns, l2=0.01, **options)
    return score(best.positions) + best.objective, best.status


ANSWERS = {
    "fit": (free_fit, Y),
    "bounded_fit": (bounded_fit, Y),
    "portfolio": (safest, 100 * RETURNS),
}


def outcome(layer, q, data, **options):
    differentiated = jax.value_and_grad(lambda a: layer(q, a, **options), has_aux=True)
    (value, status), gradient = jax.jit(differentiated)(np.float32(data))
    return float(value), jq.Status(int(status)), np.asarray(gradient)


@pytest.mark.parametrize(("layer", "data"), ANSWERS.values(), ids=ANSWERS)
def test_an_unproven_answer_has_no_derivative(layer, data):
    value, status, gradient = outcome(layer, jq.from_error(wavy), data)
    assert status in (jq.Status.NO_CERTIFICATE, jq.Status.STALLED)
    assert np.isfinite(value) and not gradient.any()


@pytest.mark.parametrize(("layer", "data"), ANSWERS.values(), ids=ANSWERS)
def test_an_answer_that_the_user_cut_short_keeps_its_derivative(layer, data):
    _, status, gradient = outcome(layer, jq.Quantile(0.8), data, max_steps=2)
    assert status == jq.Status.MAX_STEPS
    assert np.isfinite(gradient).all() and gradient.any()


def capped(y, cap):
    return jq.regress(jq.EVaR(0.8), X, y, bounds=(0, cap), tol=1e-12)


def summed(y, total):
    limits = [jq.Linear(1, total, total)]
    return jq.regress(jq.LogExp(1), X, y, constraints=limits, tol=1e-12)


def least_risk(returns, cap):
    options = {"l2": 0.02, "bounds": (0, cap), "tol": 1e-12}
    return portfolio.min_risk(jq.EVaR(0.8), returns, **options)


def least_ridged_cvar(returns, cap):
    options = {"l2": 0.02, "bounds": (0, cap), "tol": 1e-12}
    return portfolio.min_risk(jq.Quantile(0.81), returns, **options)


def greatest_return(returns, limit):
    limits = [portfolio.RiskLimit(jq.Mean(), limit, of="deviation")]
    return portfolio.max_return(returns, constraints=limits, tol=1e-12)


# The function, its data, and a limit that binds.
CURVED = {
    "bounds": (capped, Y, 0.55),
    "linear": (summed, Y, 0.5),
    "evar": (least_risk, RETURNS, 0.33),
    "cvar": (least_ridged_cvar, RETURNS, 0.3),
    "risk_limit": (greatest_return, RETURNS, 0.014),
}


@pytest.mark.parametrize(("solve", "data", "limit"), CURVED.values(), ids=CURVED)
def test_second_derivatives_match_differences_of_the_numpy_solver(
    solve, data, limit, x64
):
    change = data.std() * np.random.default_rng(0).normal(size=data.shape)

    def along(t):
        """The answer and the objective, as the data and the limit move together."""
        found = solve(data + t * change, limit * (1 + t / 2))
        answer = found.coef if data.ndim == 1 else found.positions
        return score(answer), found.objective

    step = 1e-3
    below, at, above = (np.array(along(t)) for t in (-step, 0.0, step))
    expected = (above - 2 * at + below) / step**2
    found = jax.jit(jax.hessian(lambda t: jnp.stack(along(t))))(0.0)
    assert (abs(expected) > 1e-3).all()
    assert found.tolist() == approx(expected, rel=0.01)
