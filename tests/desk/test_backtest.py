"""Each test of a forecast against a published value or another library, and its size."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from sklearn.metrics import mean_pinball_loss

import jaxquad as jq

RNG, DATES = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=500)
RETURNS = pd.DataFrame(RNG.standard_t(4, (500, 2)) / 100, DATES, ["A", "B"])
VAR = pd.DataFrame(RNG.uniform(0.015, 0.025, (500, 2)), DATES, ["A", "B"])


def with_exceedances(days, counts):
    return np.where(np.arange(days)[:, None] < np.array(counts)[None], -2.0, 0.5)


def tail(law, alpha):
    var = law.ppf(alpha)
    return var, law.expect(lb=var, conditional=True)


def test_basels_zones():
    """Basel Committee (1996), table 2: 250 days at 99%."""
    zones = jq.backtest(with_exceedances(250, [0, 4, 5, 9, 10]), 1, alpha=0.99)["zone"]
    assert zones.tolist() == ["green", "green", "yellow", "yellow", "red"]


@pytest.mark.parametrize(
    ("days", "alpha", "least", "most"), [(510, 0.99, 2, 10), (1000, 0.95, 38, 64)]
)
def test_kupiecs_regions(days, alpha, least, most):
    """Kupiec (1995), as tabulated in Jorion's "Value at Risk"."""
    p = jq.backtest(with_exceedances(days, range(100)), 1, alpha=alpha)["kupiec_p"]
    assert np.flatnonzero(p > 0.05).tolist() == list(range(least, most + 1))


def test_coverage_and_pinball_against_scipy_and_scikit_learn():
    row = jq.backtest(RETURNS, VAR, alpha=0.95).loc["A"]
    hits = (-RETURNS > VAR)["A"].to_numpy()
    rate = stats.power_divergence([hits.sum(), (~hits).sum()], [25, 475], lambda_=0)
    pairs = pd.crosstab(hits[:-1], hits[1:])
    order = stats.chi2_contingency(pairs, correction=False, lambda_=0)
    both = stats.chi2(2).sf(rate.statistic + order.statistic)
    found = row[["kupiec_p", "independence_p", "christoffersen_p"]].tolist()
    assert found == approx([rate.pvalue, order.pvalue, both])
    assert row["pinball"] == approx(
        mean_pinball_loss(-RETURNS["A"], VAR["A"], alpha=0.95)
    )


@pytest.mark.parametrize("law", [stats.norm(), stats.t(10), stats.t(3)])
def test_z2_has_its_published_threshold_and_its_size(law):
    """Acerbi and Szekely (2014): -0.7 at 5% for 250 days at 97.5%, unless tails are very fat."""
    returns = law.rvs((250, 20_000), random_state=1)
    table = jq.backtest(returns, *tail(law, 0.975), alpha=0.975)
    assert table["z2"].mean() == approx(0, abs=0.015)
    if law.var() < 2:
        assert table["z2"].quantile(0.05) == approx(-0.7, abs=0.025)
    assert (table["z2_p"] < 0.05).mean() == approx(0.05, abs=0.01)


def test_the_joint_score_is_least_at_the_truth_and_is_the_log_of_es_there():
    law = stats.t(5, scale=0.01)
    (var, es), returns = tail(law, 0.95), law.ppf((np.arange(40_000) + 0.5) / 40_000)
    factors = np.array([[1, 1], [0.9, 1], [1.1, 1], [1, 0.9], [1, 1.1]]).T
    columns = np.tile(returns[:, None], 5)
    scores = jq.backtest(columns, var * factors[0], es * factors[1], alpha=0.95)["fz0"]
    assert scores.idxmin() == 0 and scores[0] == approx(np.log(es), abs=1e-3)


def test_sizes_and_power():
    law = stats.t(5)
    returns, (var, es) = law.rvs((2000, 2000), random_state=2), tail(law, 0.95)
    right = jq.backtest(returns, var, es, alpha=0.95)
    assert (right.filter(like="_p") < 0.05).mean().tolist() == approx(
        [0.05] * 4, abs=0.02
    )
    assert (right["zone"] != "green").mean() == approx(0.05, abs=0.02)
    low = jq.backtest(returns, 0.8 * var, 0.8 * es, alpha=0.95)
    assert (low[["kupiec_p", "z2_p"]] < 0.05).mean().min() > 0.95


def test_labels_are_matched():
    table = jq.backtest(RETURNS[100:], VAR[100:], 2 * VAR[100:], alpha=0.95)
    shuffled = VAR[100:].iloc[::-1, ::-1].to_period("D")
    found = jq.backtest(
        RETURNS.sample(frac=1, random_state=0), shuffled, 2 * VAR, alpha=0.95
    )
    pd.testing.assert_frame_equal(found, table)
    one = jq.backtest(RETURNS["B"], VAR["B"][100:].rename("VaR"), alpha=0.95)
    assert one.loc["B", "pinball"] == approx(table.loc["B", "pinball"])
    by_asset = jq.backtest(RETURNS, {"B": 0.03, "A": 0.02}, alpha=0.95)["exceedances"]
    assert by_asset.tolist() == (RETURNS < [-0.02, -0.03]).sum().tolist()


@pytest.mark.parametrize(
    ("forecasts", "message"),
    [
        ((100 * VAR,), "same units"),
        ((VAR / 100,), "same units"),
        ((VAR, VAR / 2), "swapped"),
        ((VAR, -VAR), "not always positive"),
        ((VAR[["A"]],), "VaR for B"),
        ((VAR.drop(DATES[5:8]),), "6 returns of A, B are left out"),
    ],
)
def test_warnings(forecasts, message):
    with pytest.warns(jq.DataWarning, match=message):
        jq.backtest(RETURNS, *forecasts, alpha=0.95)


@pytest.mark.parametrize(
    ("var", "alpha", "message"),
    [
        (-VAR, 0.95, "give -var"),
        (VAR, 0.05, "give 0.95"),
        (VAR.to_numpy()[1:], 0.95, "shape"),
        (VAR.add_prefix("var_"), 0.95, "name each forecast"),
        (VAR.shift(600, "B"), 0.95, "no date has both"),
    ],
)
def test_refusals(var, alpha, message):
    with pytest.raises(ValueError, match=message):
        jq.backtest(RETURNS, var, alpha=alpha)


def test_long_forecasts():
    found = jq.backtest(RETURNS.stack(), VAR.stack(), alpha=0.9)
    pd.testing.assert_frame_equal(found, jq.backtest(RETURNS, VAR, alpha=0.9))


@pytest.mark.parametrize("df", [3, 30])
def test_z2_has_its_stated_size_in_any_tail(df):
    losses, law = np.random.default_rng(0).standard_t(df, (250, 10_000)), stats.t(df)
    var = law.ppf(0.975)
    es = law.pdf(var) * (df + var**2) / (df - 1) / 0.025
    p = jq.backtest(-losses, var, es, alpha=0.975)["z2_p"]
    assert 0.04 < (p < 0.05).mean() < 0.06 and 0.005 < (p < 0.01).mean() < 0.014
    assert (p < 1e-4).mean() <= 4e-4


def test_a_forecast_that_has_seen_its_return_draws_a_warning():
    returns = pd.Series(np.random.default_rng(0).normal(0, 0.01, 500))
    var = 2.33 * (returns**2).ewm(alpha=0.06, min_periods=20).mean() ** 0.5
    with pytest.warns(jq.DataWarning, match="move each forecast"):
        jq.backtest(returns, var, alpha=0.99)
    assert jq.backtest(returns, var.shift(), alpha=0.99)["n_obs"].item() == 480
