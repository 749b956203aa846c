"""Factor models: signs, alignment, guarantees and attribution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxquad as jq
from benchmarks import conic

RETURNS, FACTORS = jq.load_example()
RETURNS, FACTORS = RETURNS.iloc[-150:, :8], FACTORS.iloc[-150:]
Q = jq.Quantile(0.95)
RNG = np.random.default_rng(0)
LONG = pd.DataFrame(RNG.dirichlet(np.full(8, 0.3), 2000), columns=RETURNS.columns)
LONG_SHORT = LONG - LONG.to_numpy()[::-1]


@functools.cache
def model(q=Q, **options):
    return jq.fit_factor_model(q, RETURNS, FACTORS, **options)


def test_the_model_is_each_assets_low_return_line():
    _, slopes = conic.regress(Q, FACTORS.to_numpy(), -RETURNS["Utils"].to_numpy())
    np.testing.assert_allclose(model().loadings.loc["Utils"], -slopes, atol=1e-5)
    margin = RETURNS - model().predict(FACTORS)
    below, on_or_below = (margin < -1e-12).mean(), (margin < 1e-12).mean()
    assert (below <= 0.05).all()
    assert (on_or_below >= 0.05).all()
    summary = model().summary()
    np.testing.assert_allclose(summary.table["below"], below)
    assert "95% quantile" in str(summary)


def test_frames_align_on_dates_however_they_are_written():
    factors = jq.load_example()[1].to_timestamp(how="end")[::-1]
    fitted = jq.fit_factor_model(
        Q, RETURNS.set_axis(RETURNS.index.astype(str)), factors
    )
    np.testing.assert_allclose(fitted.loadings, model().loadings)


def test_a_factor_named_rf_draws_a_warning():
    with pytest.warns(UserWarning, match="RF.*risk-free"):
        jq.fit_factor_model(Q, RETURNS, FACTORS.rename(columns={"Mom": "RF"}))


def test_rearranged_return_lines_fall_with_the_level():
    levels = [jq.Quantile(a) for a in (0.9, 0.5, 0.95)]
    lines = jq.fit_factor_model(levels, RETURNS, FACTORS).predict(
        5 * FACTORS, rearrange=True
    )
    assert (lines[0.95] <= lines[0.9]).all(axis=None)
    assert (lines[0.9] <= lines[0.5]).all(axis=None)


@pytest.mark.parametrize("q", [Q, jq.EVaR(0.8)], ids=repr)
@pytest.mark.parametrize(
    ("options", "portfolios"),
    [
        ({}, LONG),
        ({"intercept": "risk_acceptable"}, LONG),
        ({"two_sided": True}, LONG_SHORT),
    ],
    ids=["statistic", "risk_acceptable", "two_sided"],
)
def test_bounds_hold_on_thousands_of_portfolios(q, options, portfolios):
    fitted = model(q, **options)
    table = fitted.bounds(portfolios)
    for name, member in (("risk", q.risk), ("deviation", q.deviation)):
        true = member(-RETURNS @ portfolios.T)
        np.testing.assert_allclose(table[f"true_{name}"], true, atol=1e-12)
        modelled = member(-fitted.predict(FACTORS) @ portfolios.T)
        np.testing.assert_allclose(table[f"model_{name}"], modelled, atol=1e-12)
        assert (table[f"{name}_lower"] <= true + 1e-12).all()
        assert (table[f"{name}_upper"] >= true - 1e-12).all()
    slack = table["deviation_upper"] - table["model_deviation"]
    np.testing.assert_allclose(slack, portfolios.abs() @ fitted.objective, rtol=1e-9)
    if "intercept" in options:
        np.testing.assert_allclose(table["risk_upper"], table["model_risk"], atol=1e-12)


def test_safe_portfolios_meet_every_true_limit():
    pairs = [(Q, 0.145), (jq.EVaR(0.8), 0.13)]
    safe = jq.SafeLimits(pairs, RETURNS, FACTORS).check(LONG)["safe"]
    assert 0.02 < safe.mean() < 0.98
    for q, limit in pairs:
        assert (q.risk(-RETURNS @ LONG.T)[safe] <= limit).all()


def test_bounds_refuse_where_the_theorem_does_not_apply():
    ragged = RETURNS.copy()
    ragged.iloc[:20, 0], ragged.iloc[2:, 1] = np.nan, np.nan
    with pytest.warns(UserWarning, match="too few rows.*Durbl"):
        gappy = jq.fit_factor_model(Q, ragged, FACTORS)
    assert gappy.bounds({"NoDur": 1})["true_risk"] == pytest.approx(
        Q.risk(-ragged["NoDur"])
    )
    for refused, reason in [
        (
            lambda: gappy.bounds({"NoDur": 0.5, "Utils": 0.5}),
            "different dates.*NoDur, Utils",
        ),
        (lambda: gappy.bounds({"Durbl": 1}), "could not be fitted: Durbl"),
        (lambda: model().bounds({"Utils": -1}), "short in Utils"),
        (lambda: model().bounds({"Gold": 1}), "unknown assets: Gold"),
        (
            lambda: model().bounds({"Utils": np.nan}),
            "missing or infinite weight for Utils",
        ),
        (lambda: model().bounds([1, 2]), "each of the 8 assets"),
        (lambda: model(jq.Expectile(0.9)).bounds(LONG), "homogeneous"),
        (lambda: jq.SafeLimits([(jq.Huber(1), 0.1)], RETURNS, FACTORS), "homogeneous"),
        (lambda: model(two_sided=True, intercept="risk_acceptable"), "unbiased"),
        (lambda: model(two_sided=True, intercept=None), "unbiased"),
        (lambda: jq.worst_case(jq.Mean(), RETURNS, LONG.iloc[0]), "monotone"),
        (lambda: jax.tree.map(lambda a: a, model()).bounds(LONG), "data of the fit"),
    ]:
        with pytest.raises(ValueError, match=reason):
            refused()


@pytest.mark.parametrize("q", [Q, jq.EVaR(0.8), jq.EVaR(0.999)], ids=repr)
def test_contributions_are_marginal_and_sum_to_the_total(q):
    portfolio = LONG_SHORT.iloc[0][::-1]
    losses = -RETURNS @ portfolio
    for of, member in (("risk", q.risk), ("deviation", q.deviation)):
        parts = jq.contributions(q, RETURNS, portfolio, of=of)
        assert parts.sum() == pytest.approx(member(losses))
        nudge = -1e-6 * portfolio["Utils"] * RETURNS["Utils"]
        marginal = (member(losses + nudge) - member(losses - nudge)) / 2e-6
        assert parts["Utils"] == pytest.approx(marginal, abs=1e-8)
    probabilities = jq.worst_case(q, RETURNS, portfolio)
    assert probabilities.index.equals(RETURNS.index)
    assert (probabilities.sum(), probabilities @ losses) == pytest.approx(
        (1, q.risk(losses))
    )


def test_the_split_by_source():
    portfolio = LONG.iloc[0]
    parts = model().contributions(portfolio)
    probabilities = jq.worst_case(Q, RETURNS, portfolio)
    assert parts.sum() == pytest.approx(Q.risk(-RETURNS @ portfolio))
    left = RETURNS.mean() - model().loadings @ FACTORS.mean()
    assert parts["intercept"] == pytest.approx(-left @ portfolio)
    exposure = model().loadings["HML"] @ portfolio
    assert parts["HML"] == pytest.approx(-exposure * (probabilities @ FACTORS["HML"]))


def test_contributions_in_jax_skip_incomplete_dates():
    returns = RETURNS.to_numpy(copy=True)
    returns[3, 0] = np.nan
    portfolio = np.full(8, 1 / 8)
    parts = jax.jit(lambda w: jq.contributions(Q, returns, w))(jnp.asarray(portfolio))
    expected = jq.contributions(Q, np.delete(returns, 3, axis=0), portfolio)
    np.testing.assert_allclose(parts, expected, rtol=1e-4)


def test_labelled_weights_of_unnamed_assets_are_column_numbers():
    returns = RETURNS.to_numpy()
    parts = jq.contributions(Q, returns, {1: 0.9, 0: 0.1})
    np.testing.assert_allclose(
        parts, jq.contributions(Q, returns, [0.1, 0.9, *[0] * 6])
    )
