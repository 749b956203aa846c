"""One huge outlier must cost a member no more digits than its own conditioning does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxquad as jq
from tests.families import CASES, FAMILIES

EPS = float(np.finfo(np.float32).eps)
BULK = np.random.default_rng(0).normal(size=99)
SAMPLES = np.float32([np.r_[BULK, outlier] for outlier in (1e8, -1e8, 1e12, -1e12)])
_DERIVED = (
    "symmetrize",
    "symmetric_max",
    "spectral",
    "phi_kl",
    "phi_indicator",
    "smooth_quantile",
    "smooth_superquantile",
)
QUADRANGLES = {name: CASES[name].q for name in (*FAMILIES, *_DERIVED)} | {
    "cvar_as_a_norm": jq.AsymmetricLp(3, 1, 1),
    "nearly_a_median": jq.AsymmetricLp(1, 1, 1.1),
    "cvar_as_a_spectrum": jq.Spectral(lambda s: jnp.minimum(s / 0.305, 1)),
    "smooth_cvar_norm": jq.smooth(jq.CVaRNorm(0.37), 0.45),
}


@pytest.mark.parametrize("q", QUADRANGLES.values(), ids=QUADRANGLES)
def test_float32_agrees_with_float64(q):
    @jax.jit
    @jax.vmap
    def members(x):
        return q.statistic(x), q.risk(x), q.identifier(x)

    def largest(values):
        return abs(np.reshape(values, (len(SAMPLES), -1))).max(axis=1)

    single, x = members(SAMPLES), SAMPLES.astype(float)
    signs = np.random.default_rng(1).choice([-1, 1], x.shape)
    with jax.enable_x64(True):
        double, moved = jax.device_get([members(x), members(x * (1 + EPS * signs))])
    for found, exact, nearby in zip(single, double, moved, strict=True):
        rounding = largest(nearby - exact) + EPS * np.maximum(largest(exact), 1)
        assert (largest(np.asarray(found) - exact) <= 300 * rounding).all()


@pytest.mark.parametrize(
    ("losses", "location"),
    [
        ([0, 0, 1e8], 0.5),
        ([-0.25, 0.25, -1e30], -0.5),
        ([1000, 1000.5, 1001, 1000.5, -1e8], 1000.25),
        ([0.1, 0.1, 0.1, 1e8, -1e8], 0.1),
    ],
)
def test_hubers_location_beside_an_outlier(losses, location):
    found = jq.Huber(1).statistic(jnp.array(losses, np.float32))
    assert float(found) == approx(location, rel=1e-6, abs=2e-6)


def test_a_gain_that_the_risk_ignores_changes_nothing_in_float64_either():
    q = jq.Huber(1)
    near, far = np.r_[BULK, -10], np.r_[BULK, -1e200]
    assert q.statistic(far) == approx(q.statistic(near), rel=1e-12)
    assert q.risk(far) == approx(q.risk(near), rel=1e-12)


def test_the_statistic_has_its_gradient_beside_an_outlier():
    """Huber's location is moved alike by the outcomes within delta, and by no other."""
    q = jq.Huber(1)
    inside = abs(SAMPLES[0] - q.statistic(SAMPLES[0])) < 1
    gradient = jax.grad(q.statistic)(jnp.asarray(SAMPLES[0]))
    np.testing.assert_allclose(gradient, inside / inside.sum(), atol=1e-6)


def test_ties_between_opposite_outcomes_are_not_taken_for_a_kink():
    q = jq.from_error(lambda x, p: p @ x**2)
    gradient = jax.grad(q.statistic)(jnp.array([-0.9, 0.1, 0.1, 0.1, 1.1]))
    np.testing.assert_allclose(gradient, 0.2, rtol=1e-4)


def test_your_own_regret_ignores_a_large_gain():
    q = CASES["from_regret"].q
    exact = jq.LogExp(2).risk(SAMPLES[3].astype(float))
    assert float(q.risk(jnp.asarray(SAMPLES[3]))) == approx(exact, abs=1e-5)
