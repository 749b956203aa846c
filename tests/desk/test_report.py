"""A report's figures against plain NumPy, and its parts against their totals."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxquad as jq

RETURNS, FACTORS = (table[-800:] for table in jq.load_example())
POSITIONS = pd.Series({"Utils": 0.6, "BusEq": 0.7, "Durbl": -0.3, "Hlth": 0})
PROFIT = RETURNS[POSITIONS.index] @ POSITIONS
GROUPS = {
    "Utils": "defensive",
    "Hlth": "defensive",
    "BusEq": "cyclical",
    "NoDur": "other",
}


@pytest.fixture(scope="module")
def report():
    return jq.risk_report(RETURNS, POSITIONS, factors=FACTORS, groups=GROUPS)


def test_the_figures(report):
    worst = np.sort(-PROFIT)[::-1]
    assert report.risk["VaR"].tolist() == approx(worst[[40, 8]])
    assert report.risk["CVaR"].tolist() == approx([worst[:40].mean(), worst[:8].mean()])
    t = np.geomspace(0.005, 0.1, 4000)[:, None]
    evar = (t[:, 0] * np.log(np.exp(worst / t).mean(axis=1) / 0.05)).min()
    assert report.risk.loc[0.95, "EVaR"] == approx(evar, rel=1e-6)
    assert report.worst_days["loss"].to_dict() == approx(
        (-PROFIT).nlargest(10).to_dict()
    )
    assert report.exposures["position"].tolist() == approx([1.3, -0.3, 1, 1.6])
    loadings = np.linalg.lstsq(FACTORS.assign(one=1), PROFIT)[0][:4]
    assert report.factors["exposure"][:4].tolist() == approx(loadings)
    wealth = (1 + PROFIT).cumprod()
    fall = 1 - wealth / wealth.cummax().clip(lower=1)
    deepest = report.drawdowns.iloc[0]
    assert (deepest["depth"], deepest["trough"]) == (approx(fall.max()), fall.idxmax())
    assert not report.notes


def test_parts_add_up(report):
    totals = report.risk[["CVaR", "EVaR"]].T.to_numpy().ravel()
    for table in report.contributions, report.groups, report.factors:
        assert table.iloc[:, 1:].sum().tolist() == approx(totals)
    assert report.groups["position"].to_dict() == {
        "cyclical": 0.7,
        "(no group)": -0.3,
        "defensive": 0.6,
    }
    assert abs(report.factors.loc["intercept", "CVaR 95%"]) < 0.005


def test_marginal_risk_is_a_derivative_even_of_what_is_not_held(report):
    for asset in POSITIONS.index:
        up, down = (
            jq.EVaR(0.95).risk(-PROFIT - a * RETURNS[asset]) for a in (1e-6, -1e-6)
        )
        assert report.marginal.loc[asset, "EVaR 95%"] == approx(
            (up - down) / 2e-6, rel=1e-5
        )


def test_the_forecast_and_its_backtest_are_the_portfolios(report):
    forecast = jq.forecast_risk(PROFIT, alpha=0.99, window=400)
    assert report.forecast.loc[0.99, ["VaR", "ES"]].tolist() == approx(
        forecast.next().tolist()
    )
    assert report.backtest.loc[0.99, "exceedances"] == (forecast.var < -PROFIT).sum()


def test_amounts_are_not_rescaled(report):
    money = jq.risk_report(RETURNS[::-1], (2e6 * POSITIONS).to_frame(), factors=FACTORS)
    for name in "risk", "contributions", "factors":
        expected = 2e6 * report.tables()[name].to_numpy()
        assert money.tables()[name].to_numpy() == approx(expected, nan_ok=True)
    assert "sum to 2,000,000, not 1" in str(money)
    assert f"{2e6 * report.risk.loc[0.95, 'CVaR']:,.0f}" in str(money)
    assert money.drawdowns["depth"].max() == approx(2e6 * jq.drawdowns(PROFIT).max())


def test_a_late_listing_is_named_and_leaves_a_choice():
    late = RETURNS.assign(Durbl=RETURNS["Durbl"][300:], Hlth=np.nan)
    with pytest.warns(jq.DataWarning, match=r"300 of the 800 dates.*Durbl \(300\)"):
        warned = jq.risk_report(late, POSITIONS)
    dropped, filled = (
        jq.risk_report(late, POSITIONS, missing=a) for a in ("drop", "zero")
    )
    assert warned.risk.equals(dropped.risk)
    assert np.allclose(dropped.risk, jq.risk_report(RETURNS[300:], POSITIONS).risk)
    with pytest.warns(jq.DataWarning, match="in a row are 0 for Durbl"):
        assert np.allclose(filled.risk, jq.risk_report(late.fillna(0), POSITIONS).risk)
    assert all("Durbl" in each.notes[0] for each in (warned, dropped, filled))
    assert dropped.data.loc["Durbl", "missing"] == 300
    assert dropped.marginal.loc["Hlth"].isna().all()


def test_short_factors_leave_the_risk_whole(report):
    with pytest.warns(jq.DataWarning, match="factors lacks 300"):
        short = jq.risk_report(RETURNS, POSITIONS, factors=FACTORS[300:])
    assert short.factors["CVaR 95%"].sum() == approx(report.risk.loc[0.95, "CVaR"])
    tail = (-PROFIT).nlargest(40)
    earlier = tail[tail.index < PROFIT.index[300]].sum() / 40
    assert short.factors.loc["dates without factors", "CVaR 95%"] == approx(earlier)


def test_few_dates_and_bare_arrays():
    with pytest.warns(jq.DataWarning, match=r"too few for the level 0\.99"):
        short = jq.risk_report(
            RETURNS.to_numpy()[:60, :2], [0.5, 0.5], factors=FACTORS.to_numpy()[:60]
        )
    assert short.forecast.index.tolist() == [0.95] and "1 period" in str(short)
    with pytest.warns(jq.DataWarning, match="too few"):
        assert "Forecast" not in str(jq.risk_report([[0.01], [0.02]], [1]))


def test_it_prints_displays_and_pickles():
    names = {"Utils": "<b>"}
    report = jq.risk_report(
        RETURNS.rename(columns=names), {"<b>": 1}, groups={"<i>": ["<b>"]}
    )
    report = pickle.loads(pickle.dumps(report))
    assert "Forecast for 1 month after 2017-03" in str(report)
    page = report._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page and "<i>" not in page


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ({"Utlis": 1}, {}, "Utlis"),
        (pd.Series([0.5, 0.5], ["Utils", "Utils"]), {}, "duplicate labels: Utils"),
        ({"Utils": 0}, {}, "all 0"),
        (POSITIONS, {"levels": [0.05]}, "give 0.95"),
        (POSITIONS, {"groups": {"a": ["Utils"], "b": ["Utils"]}}, "Utils"),
        (POSITIONS, {"groups": {"XOM": "energy"}}, "XOM"),
        (POSITIONS, {"missing": "fill"}, "'drop', 'zero'"),
    ],
)
def test_refusals(positions, options, message):
    with pytest.raises(ValueError, match=message):
        jq.risk_report(RETURNS, positions, **options)


def test_the_page_stands_alone_and_keeps_names_as_text(tmp_path):
    names = {"Utils": "<b>&", "BusEq": "Škoda"}
    report = jq.risk_report(
        RETURNS.rename(columns=names),
        np.linspace(-0.01, 0.07, 30),
        factors=FACTORS.add_prefix("<b>"),
        groups={"<b>": ["<b>&"]},
    )
    report.to_html(tmp_path / "risk.html", title="<b>")
    page = (tmp_path / "risk.html").read_text("utf-8")
    assert "<b>" not in page and "&lt;b&gt;&amp;" in page and "Škoda" in page
    assert (
        "sum to 0.9, not 1" in page and f"{report.risk.loc[0.99, 'CVaR']:.2%}" in page
    )
    assert not re.search(r"<script|src=|https?:|url\(|\bnan\b", page)
    dots = re.search(r'class="over" d="([^"]*)"', page)[1].count("M")
    assert dots == report.backtest.loc[0.99, "exceedances"] > 0


def test_a_page_of_a_portfolio_that_never_lost():
    with pytest.warns(jq.DataWarning, match="not always positive"):
        page = jq.risk_report(np.full((300, 1), 1e-4), [1]).to_html()
    assert "-0.01%" in page and "drawdowns" not in page


def test_weekends_are_compounded_and_not_lost():
    days = pd.date_range("2020-01-10", periods=799)
    returns = RETURNS[["Utils", "BusEq"]][1:].set_axis(days) / 5
    returns.loc[returns.index.day_of_week >= 5, "Utils"] = np.nan
    none, some = (jq.risk_report(returns, {"Utils": 1, "BusEq": a}) for a in (0, 1e-10))
    assert none.marginal.to_numpy() == approx(some.marginal.to_numpy())
    assert none.notes == ()
    (note,) = some.notes
    assert "weekend returns of BusEq are compounded" in note


def test_a_stale_price_is_noted_once():
    returns = RETURNS[["Utils"]].set_axis(["total"], axis=1)
    returns.iloc[-30:] = 0
    with pytest.warns(jq.DataWarning, match="are 0 for total"):
        report = jq.risk_report(returns, [1])
    assert len(report.notes) == 1
    assert "(total)" in repr(report)
