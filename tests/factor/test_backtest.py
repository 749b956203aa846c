"""Backtests against SciPy's likelihood-ratio tests and forecasts counted by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxquad as jq
from jaxquad._cli import main
from jaxquad._inference.exceedances import coverage_tests

RETURNS, FACTORS = jq.load_example()
RETURNS, FACTORS = RETURNS.iloc[:, :2].copy(), FACTORS[["MktRF"]]
RETURNS.iloc[:300, 1] = RETURNS.iloc[700:705, 1] = np.nan
Q = jq.Quantile(0.9)
pytestmark = pytest.mark.filterwarnings("ignore:too few rows leave windows of Durbl")


def rolled(q=Q, returns=RETURNS, **options):
    return jq.fit_rolling(q, returns, FACTORS, window=120, step=60, **options)


def likelihood_ratios(hits, nominal):
    """G-tests of the counts, and of the table of transitions; NaN marks a gap."""
    counts = hits.value_counts().sort_index()
    expected = counts.sum() * np.array([1 - nominal, nominal])
    transitions = pd.crosstab(hits.shift(), hits)
    return (
        stats.power_divergence(counts, expected, lambda_=0),
        stats.chi2_contingency(transitions, correction=False, lambda_=0),
    )


def test_every_column_follows_from_the_forecasts():
    rolling = rolled([Q, jq.Quantile(0.75)])
    table, forecasts = rolling.backtest(), rolling.forecast()
    assert table.index.names == ["alpha", "asset"] and len(table) == 4
    for (alpha, asset), row in table.iterrows():
        losses = forecasts[alpha, asset] - RETURNS[asset].loc[forecasts.index]
        hits = (losses > 0).astype(float).where(losses.notna())
        rate, order = likelihood_ratios(hits, 1 - alpha)
        expected = {
            "n_obs": hits.count(),
            "exceedances": hits.sum(),
            "rate": hits.mean(),
            "nominal": 1 - alpha,
            "kupiec_p": rate.pvalue,
            "independence_p": order.pvalue,
            "christoffersen_p": stats.chi2.sf(rate.statistic + order.statistic, 2),
            "error": np.maximum(losses * alpha / (1 - alpha), -losses).mean(),
            "bias": losses.mean(),
        }
        assert row.to_dict() == pytest.approx(expected)


def test_no_exceedances_only_exceedances_and_no_dates():
    hits = np.array([[False] * 50, [True] * 50, [True] * 50])
    known = np.array([[True] * 50, [True] * 50, [False] * 50])
    tests = coverage_tests(hits, known, 0.05)
    ratios = [-100 * np.log(0.95), -100 * np.log(0.05), np.nan]
    np.testing.assert_allclose(tests["kupiec_p"], stats.chi2.sf(ratios, 1))
    np.testing.assert_allclose(tests["independence_p"], [1, 1, np.nan])
    np.testing.assert_allclose(tests["rate"], [0, 1, np.nan])


def test_other_intercepts_have_no_nominal_rate():
    table = rolled(intercept="unbiased").backtest()
    assert table.filter(regex="nominal|_p$").isna().all(axis=None)
    assert table["rate"].between(0.4, 0.6).all()


def test_a_return_on_its_line_is_no_exceedance():
    exact = (0.001 + 1.1 * FACTORS["MktRF"]).to_frame("a").assign(b=0.0)
    assert (rolled(returns=exact).backtest()["exceedances"] == 0).all()


def test_a_window_with_no_later_dates():
    rolling = jq.fit_rolling(Q, RETURNS.iloc[-120:, :1], FACTORS, window=120)
    row = rolling.backtest().iloc[0]
    assert row["n_obs"] == 0 and row[["rate", "kupiec_p", "error"]].isna().all()


def test_the_command_line_reports_it(capsys):
    words = "--example --columns NoDur,Durbl --factors MktRF --window 120 --step 60"
    assert main(["fit", *words.split(), "--quadrangle", "quantile:0.9"]) == 0
    row = rolled().backtest().loc["NoDur"]
    (line,) = (s for s in capsys.readouterr().out.splitlines() if s.startswith("NoDur"))
    expected = "{rate:.1%} {kupiec_p:.3f} {christoffersen_p:.3f}".format(**row)
    assert line.split()[3:6] == expected.split()
