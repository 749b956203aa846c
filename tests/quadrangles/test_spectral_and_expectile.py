"""`Spectral`, `CoherentExpectile` and `buffered_probability`, against outside formulas."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from pytest import approx
from scipy import optimize, stats

import jaxquad as jq
from tests.families import Power

RNG = np.random.default_rng(0)
X, WEIGHTS = np.round(RNG.standard_t(3, 200), 1), RNG.lognormal(0, 2, 200)


def worse_of_two(s):
    return 1 - (1 - s) ** 2


def wang(s):
    return norm.cdf(norm.ppf(s) + 0.5)


def test_the_dual_power_is_the_expected_worse_of_two_draws():
    p = WEIGHTS / WEIGHTS.sum()
    assert jq.Spectral(worse_of_two).risk(X, WEIGHTS) == approx(
        p @ np.maximum.outer(X, X) @ p
    )


def test_a_kinked_distortion_is_cvar():
    q, cvar = jq.Spectral(lambda s: jnp.minimum(s / 0.1, 1)), jq.Quantile(0.9)
    for weights in None, WEIGHTS, WEIGHTS**20:
        assert q.risk(X, weights) == approx(cvar.risk(X, weights), rel=1e-12)
        assert q.identifier(X, weights) == approx(cvar.identifier(X, weights), abs=1e-9)


def test_wangs_transform_shifts_a_normal_law_in_float32():
    x = jnp.asarray(stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000), np.float32)
    value, slopes = jax.value_and_grad(jq.Spectral(wang).risk, (0, 1))(
        x, jnp.ones_like(x)
    )
    assert float(value) == approx(0.5, abs=2e-4) and np.isfinite(slopes[1]).all()
    assert np.asarray(1e5 * slopes[0])[100:-100] == approx(
        np.exp(x / 2 - 1 / 8)[100:-100], 0.01
    )


def test_a_distortion_has_a_derivative_in_its_parameter(x64):
    def risk(exponent):
        return jq.Spectral(Power(exponent)).risk(jnp.array([0.0, 1.0]))

    assert float(jax.jit(jax.grad(risk))(0.5)) == approx(-np.log(2) / 2**0.5)


@pytest.mark.parametrize(
    ("distortion", "message"),
    [
        (lambda s: s**2, "concave"),
        (lambda s: s, "identity"),
        (lambda s: jnp.sqrt(s) / 2, "1 at 1"),
        (lambda s: 4 * s - 3 * s**2, "never fall"),
        (jnp.sum, "each entry"),
        (0.95, "function"),
    ],
)
def test_bad_distortions(distortion, message):
    with pytest.raises(ValueError, match=message):
        jq.Spectral(distortion)


def test_spectral_regression_and_portfolios_against_linear_programmes():
    """The worse of two draws has half of Gini's mean difference as its deviation."""
    returns, q = RNG.standard_t(4, (30, 4)) / 100, jq.Spectral(worse_of_two)
    w, (i, j) = cp.Variable(4), np.triu_indices(30, 1)
    gini = cp.norm1((returns[i] - returns[j]) @ w) / 30**2
    fit = jq.regress(q, returns[:, 1:], returns[:, 0])
    assert fit.converged and fit.objective == approx(
        cp.Problem(cp.Minimize(gini), [w[0] == 1]).solve("HIGHS")
    )
    least = cp.Problem(
        cp.Minimize(gini - returns.mean(axis=0) @ w), [w >= 0, cp.sum(w) == 1]
    )
    best = jq.portfolio.min_risk(q, returns)
    assert best.converged and best.risk == approx(least.solve("HIGHS"))


@pytest.mark.parametrize("level", [0.51, 0.9, 0.99999])
def test_the_expectile_is_scipys(level):
    q, expected = (
        jq.CoherentExpectile(level),
        stats.expectile(X, level, weights=WEIGHTS),
    )
    assert (q.risk(X, WEIGHTS), q.statistic(X, WEIGHTS)) == approx((expected, expected))
    density = q.identifier(X, WEIGHTS)
    assert density.max() / density.min() == approx(level / (1 - level))


def test_a_coherent_expectile_is_above_one_half():
    with pytest.raises(ValueError, match=r"\(0.5, 1\)"):
        jq.CoherentExpectile(0.5)


def test_buffered_probability_on_one_to_ten():
    found = [
        jq.buffered_probability(range(1, 11), u) for u in (5, 5.5, 8, 9.2, 10, 10.01)
    ]
    assert found == approx([1, 1, 0.5, 0.25, 0.1, 0])
    assert [jq.buffered_probability([3, 3], u) for u in (3, 3.1)] == [1, 0]


@pytest.mark.parametrize("threshold", [0.5, 1.3, 4])
def test_buffered_probability_is_its_minimisation_formula(threshold):
    def bound(a):
        return np.average(np.maximum(a * (X - threshold) + 1, 0), weights=WEIGHTS)

    least = optimize.minimize_scalar(
        bound, bounds=(0, 50), options={"xatol": 1e-12}
    ).fun
    frame = pd.DataFrame({"A": X, "B": X - 100})
    found = jq.buffered_probability(frame, threshold, WEIGHTS)
    assert found.to_dict() == approx({"A": least, "B": 0}, abs=1e-7)


def test_buffered_probability_has_the_derivatives_of_its_differences(x64):
    point = RNG.normal(size=30), np.float64(0.9), RNG.uniform(1, 2, 30)
    for i, slope in enumerate(jax.grad(jq.buffered_probability, (0, 1, 2))(*point)):
        change = 1e-7 * RNG.normal(size=point[i].shape)
        up, down = (
            jq.buffered_probability(*point[:i], point[i] + a, *point[i + 1 :])
            for a in (change, -change)
        )
        assert float((slope * change).sum()) == approx(
            (up - down) / 2, rel=1e-5, abs=1e-14
        )


@pytest.mark.parametrize("distortion", [np.sqrt, lambda s: min(2 * s, 1)])
def test_a_distortion_outside_jax_is_refused(distortion):
    with pytest.raises(ValueError, match="must be written with jax"):
        jq.Spectral(distortion)
