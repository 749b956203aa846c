"""Known values and derivatives, precision, compilation and export."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxquad as jq
from jaxquad._numerics.selection import (
    select_by_bisection,
    select_by_radix,
    select_by_sorting,
)
from tests.families import FAMILIES, SMOOTHED

TEN = np.arange(1.0, 11)


def test_fractional_and_empty_tails():
    risks = [jq.Quantile(alpha).risk(TEN) for alpha in (0.75, 0.9, 0.99)]
    assert_allclose(risks, [9.2, 10, 10], 1e-15)
    gradient = jax.grad(jq.Quantile(0.75).risk)(jnp.asarray(TEN))
    assert_allclose(gradient, [0] * 7 + [0.2, 0.4, 0.4], 1e-6)


def test_ties_share_the_gradient_in_any_order():
    for shift in range(4):
        x = jnp.roll(jnp.array([5.0, 2, 2, 2]), shift)
        gradient = jax.grad(jq.Median().risk)(x)
        assert_allclose(gradient, np.roll([1 / 2, 1 / 6, 1 / 6, 1 / 6], shift), 1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.int32])
def test_narrow_types_are_computed_in_float32(dtype):
    risk = jq.Median().risk(jnp.array([5, 2, 2, 2], dtype))
    assert (risk, risk.dtype) == (3.5, jnp.float32)


def test_far_tails_and_overflow():
    assert_allclose(jq.EVaR(0.5).risk([0, 1, 2, 3, 10]), 7.8957642936412, 1e-13)
    assert jq.EVaR(0.99).risk([0, 1, 2, 3, 10]) == 10
    assert_allclose(jq.LogExp(1).risk([0, 1000]), 999.306852819, 1e-12)


def test_the_rounding_of_a_level_does_not_move_evar_off_its_boundary():
    assert jq.EVaR(0.95).statistic(np.arange(1.0, 21)) == 20


def test_evar_of_a_normal_distribution():
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    for alpha in 0.1, 0.5, 0.9, 0.99:
        q, beta = jq.EVaR(alpha), -np.log1p(-alpha)
        assert_allclose(q.risk(nodes, weights), np.sqrt(2 * beta), 1e-11)
        assert_allclose(
            q.statistic(nodes, weights), (beta - 1) / np.sqrt(2 * beta), 1e-10
        )


def test_the_hessian_of_evar_has_its_closed_form(x64):
    from scipy import optimize, special

    x, beta = np.array([0.0, 1, 1, 2, 5]), np.log(2)

    def overspend(t):
        tilted = special.softmax(x / t)
        return special.xlogy(tilted, len(x) * tilted).sum() - beta

    t = optimize.brentq(overspend, 0.1, 100, xtol=1e-14)
    tilted = special.softmax(x / t)
    covariance = np.diag(tilted) - np.outer(tilted, tilted)
    lean = covariance @ x
    expected = (covariance - np.outer(lean, lean) / (x @ lean)) / t
    hessian = jax.jit(jax.hessian(jq.EVaR(0.5).risk))(jnp.asarray(x))
    assert_allclose(hessian, expected, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["mean", "lp", "burg", "expectile", "log_exp", "smooth_superquantile"]
)
def test_second_derivatives_match_finite_differences(name, x64):
    q = (FAMILIES | SMOOTHED)[name].q
    random = np.random.default_rng(0)
    point, direction = random.uniform(0.5, 2, (2, 8)), random.normal(size=(2, 8))
    gradient = jax.grad(lambda point: q.risk(*point))
    along = jax.jit(lambda point: jax.jvp(gradient, (point,), (direction,)))
    ahead, behind = (along(point + step * direction)[0] for step in (1e-6, -1e-6))
    assert_allclose(along(point)[1], (ahead - behind) / 2e-6, atol=1e-7)


def test_many_ties_in_float32():
    x = jnp.arange(300_000) % 3
    expected = jq.Superquantile(0.5).risk([0, 1, 2])
    assert_allclose(jq.Superquantile(0.5).risk(x), expected, 2e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_selection_finds_the_same_outcome(dtype, x64):
    random = np.random.default_rng(0)
    x = random.standard_cauchy((300, 20)) * 10.0 ** random.integers(-20, 20, (300, 1))
    x[:100] = random.integers(-2, 3, (100, 20)) * random.choice([-1.0, 1], (100, 20))
    weights = random.integers(1, 4, x.shape)
    limits = random.integers(0, 2 * weights.sum(axis=1)) / 2
    x, weights, limits = (a.astype(dtype) for a in (x, weights, limits))
    above = np.sum(weights[:, None, :] * (x[:, None, :] > x[:, :, None]), axis=2)
    expected = np.where(above <= limits[:, None], x, np.inf).min(axis=1)
    for select in select_by_sorting, select_by_bisection, select_by_radix:
        found = jax.jit(jax.vmap(select))(x, weights, limits)
        np.testing.assert_array_equal(found, expected)


def test_a_long_sample_is_selected_exactly_where_float32_cannot_tell(x64):
    random, count = np.random.default_rng(0), 40_000
    noise = random.normal(size=(3, count))
    x = np.r_[noise, 1 + 1e-11 * noise, noise.round(), 1e300 * noise, 1e-300 * noise]
    weights = random.integers(1, 4, x.shape).astype(float)
    limits = np.tile([0, 2000.5, 70_000], 5)
    expected = jax.jit(jax.vmap(select_by_sorting))(x, weights, limits)
    found = jax.jit(jax.vmap(select_by_bisection))(x, weights, limits)
    np.testing.assert_array_equal(found, expected)


def test_a_level_can_be_mapped_over_and_a_bad_one_gives_nan():
    risks = jax.vmap(lambda alpha: jq.Quantile(alpha).risk(TEN))(jnp.array([0.75, 95]))
    assert_allclose(risks, [9.2, np.nan], 1e-6)


def test_numpy_input_stays_exact_under_a_callers_jit():
    seen = []
    jax.jit(lambda: seen.append(jq.Quantile(0.75).risk(TEN + 1e-9)))()
    assert isinstance(seen[0], np.float64)
    assert_allclose(seen[0], 9.2 + 1e-9, 1e-15)


@pytest.mark.parametrize("name", [*FAMILIES, "smooth_superquantile"])
def test_members_and_gradients_export_for_cuda(name):
    def total(q, x):
        return q.risk(x) + q.error(x) + q.statistic(x)

    program = jax.jit(jax.value_and_grad(total, (0, 1)))
    q = (FAMILIES | SMOOTHED)[name].q
    leaves, layout = jax.tree.flatten(q)
    flat = jax.jit(lambda *a: jax.tree.leaves(program(layout.unflatten(a[1:]), a[0])))
    text = jax.export.export(flat, platforms=["cuda"])(
        jnp.ones(8), *leaves
    ).mlir_module()
    assert "callback" not in text
    assert "f64" not in text


def cressie_read_risk(x, p, k, beta):
    """By its dual in one variable, whose minimum may sit at a kink."""

    def bound(cut):
        norm = (p @ np.maximum(x - cut, 0) ** (k / (k - 1))) ** (1 - 1 / k)
        return cut + (1 + k * (k - 1) * beta) ** (1 / k) * norm

    options = {"xatol": 1e-12}
    smooth = optimize.minimize_scalar(bound, bounds=(-50, x.max()), options=options)
    return min(smooth.fun, *map(bound, x))


@pytest.mark.parametrize("k", [2, 5, 15, 70])
def test_steep_powers_and_minute_probabilities(k):
    x = np.random.default_rng(0).normal(size=(9, 40))
    x[0], p = 6, np.r_[1e-28, np.full(8, 1 / 8)]
    expected = [cressie_read_risk(column, p, k, 0.3) for column in x.T]
    q = jq.CressieRead(k, 0.3)
    for sample, tolerance in ((x, 1e-8), (jnp.asarray(x, jnp.float32), 1e-4)):
        np.testing.assert_allclose(q.risk(sample, p), expected, atol=tolerance)
        np.testing.assert_allclose(
            p @ (q.identifier(sample, p) * x), expected, atol=tolerance
        )


@pytest.mark.parametrize("k", [3, 30])
def test_steep_powers_when_the_large_losses_have_decayed_away(k):
    rng, p = np.random.default_rng(0), 0.5 ** (np.arange(250) / 2)
    x = rng.normal(size=(250, 20)) * np.geomspace(1e-12, 1e-6, 20)
    x[150::10], p = rng.normal(size=(10, 20)), p / p.sum()
    expected = [cressie_read_risk(column, p, k, 0.3) for column in x.T]
    np.testing.assert_allclose(jq.CressieRead(k, 0.3).risk(x, p), expected, atol=1e-8)


def test_squares_may_overflow_where_the_answer_does_not():
    x = 1e30 * jnp.array([0.0, 1, 2, 5])
    assert jq.Expectile(0.9).statistic(x) == pytest.approx(4e30, rel=1e-5)
    assert jq.smooth(jq.Range(), 0.1).risk(x) == pytest.approx(4.5e30, rel=1e-5)


def test_a_light_outlier_leaves_a_small_entropic_deviation_its_digits():
    expected = 1e-12 * (np.expm1(3) - 3)
    deviation = jq.LogExp(1).deviation([0, 3], [1, 1e-12])
    assert deviation == pytest.approx(expected, rel=1e-9, abs=0)
