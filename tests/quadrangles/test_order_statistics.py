"""Equally likely outcomes on the host are sorted by NumPy. That must change no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxquad as jq

FAMILIES = [
    jq.Quantile(0.95),
    jq.Quantile(0.1),
    jq.Median(),
    jq.Superquantile(0.8),
    jq.MixedQuantile([0.3, 0.9], [2, 1]),
    jq.Spectral(jnp.sqrt),
]


def by_definition(x, alpha):
    """The CVaR as the least, over the outcomes c, of c + E(x - c)+ / (1 - alpha)."""
    return min(c + np.maximum(x - c, 0).mean() / (1 - alpha) for c in x)


@pytest.mark.parametrize("count", [1, 2, 7, 20, 100, 333])
@pytest.mark.parametrize("alpha", [1e-9, 0.05, 0.5, 0.7, 0.95, 0.999])
def test_cvar_and_var_meet_their_definitions(count, alpha):
    x = np.random.default_rng(count).standard_t(3, count).round(1)
    q, expected = jq.Quantile(alpha), by_definition(x, alpha)
    assert q.risk(x) == pytest.approx(expected, abs=1e-12)
    assert q.deviation(x) == pytest.approx(expected - x.mean(), abs=1e-12)
    assert q.statistic(x) == np.sort(x)[int(np.ceil(alpha * count - 1e-10)) - 1]


@pytest.mark.parametrize("q", FAMILIES, ids=str)
def test_a_ragged_table_has_the_values_that_equal_weights_give(q):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_t(3, (60, 8)).round(1))
    table = table.mask(np.arange(60)[:, None] < [0, 0, 5, 5, 20, 58, 59, 0])
    for member in q.risk, q.deviation, q.statistic:
        expected = member(table, np.ones(60))
        pd.testing.assert_series_equal(member(table), expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("axis", [0, 1, -1, None])
def test_blocks_threads_and_axes(axis):
    x = np.random.default_rng(1).normal(size=(100, 60, 100))
    given, ordered = x.copy(), np.moveaxis(np.sort(x, axis), axis or 0, 0)
    expected = ordered[-len(ordered) // 20 :].mean(0)
    np.testing.assert_allclose(jq.Quantile(0.95).risk(x, axis=axis), expected, 1e-12)
    np.testing.assert_array_equal(x, given)


def test_nothing_is_compiled_and_a_jax_array_keeps_its_kind(compilations):
    x = np.arange(4321, dtype=np.float32)
    on_device = jax.device_put(x)
    jq.Median().risk(jax.device_put(x[:2]))  # This asks JAX whether it is tracing.
    before = len(compilations)
    found = jq.Quantile(0.9).risk(on_device)
    assert len(compilations) == before
    assert isinstance(found, jax.Array) and found.dtype == np.float32
    assert found == np.float32(by_definition(x.astype(float), 0.9))


def test_outcomes_outside_the_tail_are_still_checked():
    q, x = jq.Quantile(0.9), np.arange(100.0)
    assert np.isnan(q.risk(np.r_[np.nan, x]))
    with pytest.raises(ValueError, match="infinite"):
        q.risk(np.r_[-np.inf, x])
    assert np.isnan(q.risk(jnp.asarray(np.r_[-np.inf, x])))


def test_a_range_that_overflows():
    x = np.array([-1.5e308, -1.5e308, 1.5e308, 1.5e308])
    assert jq.Quantile(0.25).risk(x) == pytest.approx(0.5e308)
