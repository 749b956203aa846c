"""polars, pyarrow and long frames give what wide pandas frames give."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxquad as jq
from tests.core.panels import DAYS, fitted, pair

Q = jq.Quantile(0.9)
RETURNS, FACTORS = (table.rename_axis("date") for table in pair(noise=0.003))
RETURNS["B"] = RETURNS["A"].iloc[::-1].to_numpy()
RETURNS.iloc[3, 1] = np.nan
FACTORS["G"] = np.roll(FACTORS["F"], 7)
KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "pyarrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "pandas": lambda frame: frame,
}
DATES = {
    "stamps": lambda days: days,
    "days": lambda days: days.date,
    "zoned": lambda days: days.tz_localize("Europe/Berlin"),
    "text": lambda days: days.strftime("%Y-%m-%d"),
    "integers": lambda days: days.strftime("%Y%m%d").astype(int),
}


@pytest.fixture(params=KINDS.values(), ids=KINDS)
def convert(request):
    return lambda frame: request.param(frame.reset_index())


@pytest.fixture(scope="module")
def model():
    return jq.fit_factor_model(Q, RETURNS, FACTORS)


@pytest.mark.parametrize("spell", DATES.values(), ids=DATES)
def test_a_column_of_dates_aligns_the_rows(convert, spell, model):
    factors = FACTORS.set_axis(pd.Index(spell(DAYS), name="date"))[::-1]
    other = jq.fit_factor_model(Q, convert(RETURNS), convert(factors))
    assert_frame_equal(other.loadings, model.loadings, check_column_type=False)
    assert other.n_obs.tolist() == [60, 59]


def test_names_are_matched(convert, model):
    predicted = model.predict(convert(FACTORS[["G", "F"]]))
    np.testing.assert_array_equal(predicted, model.predict(FACTORS))
    assert list(predicted.index) == list(DAYS)
    assert_series_equal(Q.risk(convert(RETURNS)), Q.risk(RETURNS))
    held = {"B": 0.3, "A": 0.7}
    expected = jq.contributions(Q, RETURNS, held, missing="drop")
    for portfolio in (
        held,
        pl.DataFrame({"asset": list(held), "weight": list(held.values())}),
    ):
        parts = jq.contributions(Q, convert(RETURNS), portfolio, missing="drop")
        assert_series_equal(parts, expected)


def test_frames_without_dates_go_by_position():
    table = pl.from_pandas(pd.concat(pair(), axis=1).reset_index(names="date"))
    assert fitted(table["A"], table.select("date", "F")) == (1.5, 60)
    assert fitted(table.select("A"), table.select("F")) == (1.5, 60)
    with pytest.raises(ValueError, match="59 rows and no dates"):
        fitted(table.select("A"), table.select("F")[1:])
    assert jq.Quantile(0.5).risk(pl.Series([0, 1, None, 2, 5])) == 3.5
    assert jq.Quantile(0.5).risk(pa.chunked_array([[0, 1, None], [2, 5]])) == 3.5


def test_long_frames(convert, model):
    long = RETURNS.melt(ignore_index=False, var_name="ticker").dropna()
    indexed = long.set_index("ticker", append=True)["value"]
    codes = long.assign(ticker=long["ticker"].map({"A": 10001, "B": 10002}))
    for returns in (
        convert(long),
        convert(codes),
        indexed,
        indexed.swaplevel().to_frame(),
    ):
        other = jq.fit_factor_model(Q, returns, FACTORS)
        np.testing.assert_array_equal(other.loadings, model.loadings)
    with pytest.raises(ValueError, match="select three"):
        fitted(convert(long.assign(size=1.0)), FACTORS)
    with pytest.raises(ValueError, match="duplicate date 2024-05-06 for A"):
        fitted(convert(pd.concat([long, long[:1]])), FACTORS)


def test_long_values_and_dated_weights_in_other_calls(convert, model):
    weights = pd.Series(np.linspace(1, 3, 60), RETURNS.index, name="w")
    expected = jq.regress(Q, FACTORS, RETURNS, weights=weights).coef
    found = jq.regress(Q, FACTORS, RETURNS.stack(), weights=convert(weights[::-1])).coef
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(
        model.predict(FACTORS.stack()), model.predict(FACTORS)
    )


def test_an_estimator_refuses_a_column_of_dates(convert):
    with pytest.raises(ValueError, match="'date' of X holds dates"):
        jq.sklearn.QuadrangleRegressor().fit(convert(FACTORS), RETURNS["A"])


def test_a_pooled_panel_stays_one_regression():
    index = pd.MultiIndex.from_product([DAYS, ["A", "B"]])
    assert fitted(*pair(index)) == (1.5, 120)


@pytest.mark.parametrize(("name", "first"), [("year", 1990), ("time", 1_700_000_000)])
def test_a_count_of_time_stays_a_regressor(name, first):
    x = pd.DataFrame({name: first + np.arange(30)})
    fit = jq.regress(jq.Mean(), x, 2.0 * np.arange(30) + np.cos(np.arange(30)) / 1e6)
    assert fit.coef[name] == pytest.approx(2)


def test_categories_fitted_as_numbers_are_refused():
    x = pd.DataFrame({"size": pd.Categorical([10, 20, 45] * 5)})
    y = np.tile([1.0, 7, 2], 5)
    with pytest.raises(
        ValueError, match=r"categorical column size.*formula.*get_dummies"
    ):
        jq.regress(jq.Median(), x, y)
    fit = jq.regress(jq.Median(), pd.get_dummies(x, drop_first=True), y)
    np.testing.assert_allclose(fit.coef, [6, 1])


@pytest.mark.parametrize(
    ("spoil", "message", "mend"),
    [
        (lambda r: 100 * r, "percent.*divide by 100$", lambda t: t / 100),
        (lambda r: 1e4 * r, "basis points.*divide by 10,000", lambda t: t / 1e4),
        (
            lambda r: 50 * (1 + r).cumprod(),
            "prices.*pct_change",
            lambda t: t.pct_change(),
        ),
    ],
)
@pytest.mark.parametrize("name", ["returns", "factors"])
def test_units_are_a_warning_with_a_remedy(convert, name, spoil, message, mend):
    tables = {
        k: t.rename_axis("date")
        for k, t in zip(("returns", "factors"), pair(), strict=True)
    }
    spoilt = spoil(tables[name])
    with pytest.warns(jq.DataWarning, match=f"of {name} looks like {message}"):
        fitted(**tables | {name: convert(spoilt)})
    assert fitted(**tables | {name: mend(spoilt)})[0] == 1.5


def test_a_dummy_has_no_units():
    returns, factors = pair()
    assert fitted(returns, factors.assign(monday=DAYS.day_of_week == 0)) == (1.5, 60)
