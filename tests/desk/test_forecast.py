"""Forecasts use only the past, lose few dates, and are as good as the usual method."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import optimize, stats

import jaxquad as jq
from benchmarks.desk import compared
from tests.datasets import restricted

RNG, DATES = np.random.default_rng(0), pd.bdate_range("2015-01-01", periods=400)
SIGNAL = pd.DataFrame({"storm": RNG.uniform(1, 3, 400)}, DATES)
NOISE = RNG.standard_t(4, (400, 3)) / 100
RETURNS = pd.DataFrame(
    NOISE * SIGNAL.shift(fill_value=2).to_numpy(), DATES, list("ABC")
)
OPTIONS = {"alpha": 0.9, "window": 100, "step": 30}
both = pytest.mark.parametrize(
    "predictors", [None, SIGNAL], ids=["filtered", "two_step"]
)


@both
@pytest.mark.parametrize("row", [100, 159, 160, 161])
def test_the_future_does_not_change_the_past(predictors, row):
    returns, later = RETURNS.copy(), np.arange(400)[:, None] >= row
    returns.iloc[row:] *= [-2, 1.5, np.nan]
    changed = predictors if predictors is None else predictors * np.where(later, 1.2, 1)
    first = jq.forecast_risk(RETURNS, predictors, **OPTIONS)
    second = jq.forecast_risk(returns, changed, **OPTIONS)
    following = jq.forecast_risk(RETURNS[:row], predictors, **OPTIONS).next()
    for name in "var", "es":
        a, b = getattr(first, name).to_numpy(), getattr(second, name).to_numpy()
        assert a[: row + 1] == approx(b[: row + 1], rel=1e-9, nan_ok=True)
        assert following[name].to_numpy() == approx(a[row], rel=1e-9)
        assert a[row + 1, 0] != b[row + 1, 0]


@both
def test_gaps_and_late_listings_cost_only_what_they_must(predictors):
    ragged = RETURNS.assign(B=RETURNS["B"][130:], C=RETURNS["C"].drop(DATES[150:300]))
    ragged.iloc[[5, 120], 0] = np.nan
    forecast = jq.forecast_risk(ragged, predictors, **OPTIONS)
    assert forecast.var.count().tolist() == [300, 210, 300]
    assert (forecast.es.fillna(0) >= forecast.var.fillna(0)).all(axis=None)


@both
def test_the_order_and_the_kind_of_table_do_not_matter(predictors):
    whole = jq.forecast_risk(RETURNS, predictors, **OPTIONS)
    backwards = jq.forecast_risk(RETURNS[::-1], predictors, **OPTIONS)
    pd.testing.assert_frame_equal(backwards.var, whole.var[::-1])
    one = jq.forecast_risk(RETURNS["B"].to_numpy(), predictors, **OPTIONS)
    assert one.es == approx(whole.es["B"].to_numpy(), nan_ok=True)
    assert one.next().to_dict() == approx(whole.next().loc["B"].to_dict())


def test_the_two_steps_are_a_linear_programme_and_least_squares():
    forecast = jq.forecast_risk(RETURNS, SIGNAL, **OPTIONS)
    x, y = sm.add_constant(SIGNAL.to_numpy()[29:130]), -RETURNS["A"].to_numpy()[30:130]
    dual = optimize.linprog(-y, A_eq=x[:-1].T, b_eq=[0, 0], bounds=(-0.1, 0.9))
    line = x @ -dual.eqlin.marginals
    shortfall = sm.OLS(line[:-1] + np.maximum(y - line[:-1], 0) / 0.1, x[:-1]).fit()
    assert forecast.var["A"].iloc[130] == approx(line[-1])
    assert forecast.es["A"].iloc[130] == approx(shortfall.predict(x)[-1])


def test_the_shortfall_line_has_its_population_slope():
    rng = np.random.default_rng(1)
    scale = np.r_[rng.uniform(1, 3, 199_999), 2]
    losses = np.roll(scale, 1) * rng.standard_t(4, len(scale)) / 100
    found = jq.forecast_risk(-losses, scale, alpha=0.975, window=len(scale)).next()
    assert found.tolist() == approx(
        [0.02 * stats.t(4).ppf(0.975), 0.02 * 3.9936], rel=0.02
    )


@pytest.mark.parametrize("alpha", [0.9, 0.99])
def test_independent_losses_exceed_at_the_nominal_rate(alpha):
    returns = np.random.default_rng(2).standard_t(5, (1500, 200)) / 100
    forecast = jq.forecast_risk(returns, alpha=alpha)
    table = jq.backtest(returns, forecast.var, forecast.es, alpha=alpha)
    assert table["rate"].mean() == approx(1 - alpha, rel=0.05)
    assert abs(table["z2"].mean()) < 0.07


@pytest.mark.filterwarnings("ignore:.*split of the shares. RRC on 1990")
@pytest.mark.parametrize("alpha", [0.95, 0.975, 0.99])
@pytest.mark.parametrize(
    "name", ["sp500_20_stocks_prices_daily.csv", "ftse_returns_daily.csv"]
)
def test_real_returns_against_the_usual_method(name, alpha):
    returns = jq.read_returns(restricted(name), prices="prices" in name, quiet=True)[
        "2014":
    ]
    ours, theirs = compared(returns, alpha)
    assert abs(ours["rate"] - (1 - alpha)) <= abs(theirs["rate"] - (1 - alpha))
    assert ours["pinball"] <= theirs["pinball"]


def test_prices_that_never_move():
    stale = RETURNS.assign(A=0.0, B=RETURNS["B"].where(DATES[40] < DATES, 0), C=1e-4)
    with pytest.warns(jq.DataWarning, match="in a row are 0 for B"):
        following = jq.forecast_risk(stale, **OPTIONS).next()
    assert following.loc[["A", "C"]].to_numpy().ravel() == approx([0, 0, -1e-4, -1e-4])
    assert 0.01 < following.loc["B", "var"] < 0.1


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((RETURNS.assign(A=RETURNS["A"][:300]),), {}, "A ended on 2016-02-24"),
        ((RETURNS.assign(A=RETURNS["A"][380:]),), {}, "no forecast for A"),
        ((RETURNS, SIGNAL[:300]), {}, "forecasts are missing after 2016-03-03"),
        ((RETURNS,), {"alpha": 0.999}, "999 rows or more"),
        ((100 * RETURNS,), {}, "percent"),
    ],
)
def test_warnings(arguments, options, message):
    with pytest.warns(jq.DataWarning, match=message):
        jq.forecast_risk(*arguments, **OPTIONS | options).next()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((RETURNS,), {"alpha": 0.01}, "give 0.99"),
        ((RETURNS,), {"alpha": 95}, "give 0.95"),
        ((RETURNS,), {"window": 500}, "only 400"),
        ((RETURNS,), {"step": 0.5}, "step"),
        ((pd.concat([RETURNS, RETURNS[:1]]),), {}, "duplicate"),
        ((RETURNS, np.ones(5)), {}, "same rows"),
        ((RETURNS * np.nan,), {}, "no asset has enough"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jq.forecast_risk(*arguments, **OPTIONS | options)


def test_a_stale_price_is_named_and_cash_is_not():
    returns = RETURNS.assign(C=0.0)
    returns.iloc[-30:, 0] = 0
    with pytest.warns(jq.DataWarning, match=r"0 for A \(30 up to 2016-07-13\), which"):
        jq.forecast_risk(returns, **OPTIONS)


def test_an_array_beside_predictors_that_are_newest_first_is_refused():
    with pytest.raises(ValueError, match="predictors is not oldest first"):
        jq.forecast_risk(RETURNS[::-1].to_numpy(), SIGNAL[::-1], **OPTIONS)


@pytest.mark.filterwarnings("ignore:.*are gains")
def test_a_line_leaves_es_above_var():
    rng = np.random.default_rng(3)
    returns, noise = rng.standard_t(3, 800) / 100, rng.normal(size=(800, 2))
    forecast = jq.forecast_risk(returns, noise, alpha=0.975, window=200)
    assert np.nanmin(forecast.es - forecast.var) > 1e-4
