"""The command line on files with different calendars, frequencies and units."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxquad import _cli
from tests.core.panels import pair, price_path
from tests.datasets import restricted

DAYS = pd.bdate_range("2019-01-01", "2021-12-31", name="date")
MONTHS = pd.period_range("2019-01", "2021-12", freq="M", name="date")


@pytest.fixture
def fit(tmp_path, monkeypatch, capsys):
    """Save the tables under their keywords, and give the results or the error."""
    monkeypatch.chdir(tmp_path)

    def fit(line, **tables):
        for name, table in tables.items():
            table.to_csv(name)
        status = _cli.main(["fit", "--quadrangle=mean", "--out=o.csv", *line.split()])
        fit.said = capsys.readouterr().err
        return fit.said if status else pd.read_csv("o.csv", index_col="asset")

    return fit


def test_one_price_path_on_two_calendars(fit):
    prices = price_path(pd.date_range(DAYS[0], periods=200))
    weekdays = prices[prices.index.day_of_week < 5].drop(DAYS[[20, 77]])
    tables = {"a": prices.rename("A"), "f": weekdays.rename("F")}
    assert fit("a f --prices", **tables).loc["A", "F"] == pytest.approx(1)
    assert fit("f a --prices").loc["F", "A"] == pytest.approx(1)
    for dates in "--frequency monthly", "--from 2019-02-04 --to 2019-02-08":
        assert fit(f"a f --prices {dates}").loc["A", "F"] == pytest.approx(1)


def test_a_rate_beside_prices_is_no_price(fit):
    prices = price_path(DAYS)
    rate = pd.Series(2 + np.sin(np.arange(len(DAYS)) / 9), DAYS)
    interest = rate / 100 * np.where(DAYS.day_of_week, 1, 3) / 365
    asset = (1 + (prices.pct_change() + interest).fillna(0)).cumprod() * 50
    tables = {"a": asset.rename("A"), "f": pd.DataFrame({"F": prices, "DTB3": rate})}
    assert "pass --yearly-rate" in fit("a f --prices --risk-free DTB3", **tables)
    result = fit("a f --prices --risk-free DTB3 --yearly-rate")
    np.testing.assert_allclose(result[["F", "objective"]], [[1, 0]], atol=1e-9)


def test_the_advice_on_frequencies_works(fit):
    prices = price_path(DAYS)
    monthly = prices.resample("ME").last().pct_change()[1:].rename("F")
    message = fit("a f --prices", a=prices.rename("A"), f=monthly)
    result = fit("a f --prices " + re.search(r"(--frequency \w+)", message)[1])
    assert result.loc["A", ["F", "n_obs"]].tolist() == pytest.approx([1, 35])


@pytest.mark.parametrize(
    ("index", "dates", "count"),
    [
        (MONTHS, "--from 2020", 24),
        (MONTHS, "--from 2020-01-02 --to 2020-10-30", 10),
        (MONTHS, "--from 2020-01-15 --to 2020-10-15", 8),
        (DAYS, "--from 2020-02 --to 2020-02", 20),
        (DAYS, "--to 2019-01-15", 11),
    ],
)
def test_from_and_to(fit, index, dates, count):
    returns, factors = pair(index)
    assert fit(f"a f {dates}", a=returns, f=factors)["n_obs"].item() == count
    assert "no whole period" in fit("a f --from 2030")
    assert "write --to as" in fit("a f --to 01/02/2020")


def test_several_files_of_each_kind(fit):
    returns, factors = pair(DAYS)
    other = price_path(DAYS, 5)
    both = (returns["A"] - 0.5 * other.pct_change()).rename("B")
    tables = {"a": returns, "b": both, "f": factors, "g": other.rename("Close")}
    result = fit("a b --factor-file f --factor-file g", **tables)
    np.testing.assert_allclose(result[["F", "g"]], [[1.5, 0], [1.5, -0.5]], atol=1e-8)
    assert list(fit("a b f").index) == ["A", "B"]


@pytest.mark.parametrize("rate_dates", [MONTHS.start_time, DAYS])
@pytest.mark.parametrize("index", [MONTHS, DAYS])
def test_a_yearly_rate_as_the_risk_free_rate(fit, index, rate_dates):
    returns, factors = pair(index)
    years = (
        1 / 12 if index is MONTHS else np.where(DAYS.day_of_week, 1, 3)[:, None] / 365
    )
    bill = pd.Series(4.8, rate_dates.rename("DATE"), name="TB3MS")
    tables = {"a": returns + 0.048 * years, "f": factors, "bill": bill}
    assert "--yearly-rate" in fit("a f --risk-free bill", **tables)
    results = [fit("a f --risk-free bill --yearly-rate")]
    results += [fit("a g --risk-free TB3MS --yearly-rate", g=factors.assign(TB3MS=4.8))]
    for result in results:
        np.testing.assert_allclose(
            result[["intercept", "F", "objective"]], [[0, 1.5, 0]], atol=1e-9
        )


def test_a_rate_for_each_period_in_a_file_of_its_own(fit):
    returns, factors = pair(MONTHS)
    rate = pd.Series(0.004, MONTHS, name="RF")
    tables = {
        "a": returns + 0.004,
        "f": factors,
        "decimal": rate,
        "percent": 100 * rate,
    }
    assert "with a percent sign" in fit("a f --risk-free percent", **tables)
    for result in (
        fit("a f --risk-free decimal"),
        fit("a f --risk-free percent", percent=(100 * rate).astype(str) + "%"),
    ):
        np.testing.assert_allclose(result[["intercept", "F"]], [[0, 1.5]], atol=1e-9)


def test_advice_on_one_file_does_not_spoil_the_other(fit):
    returns, factors = pair(DAYS)
    assert "pass --factor-percent;" in fit("a f", a=returns, f=100 * factors)
    assert fit("a f --factor-percent").loc["A", "F"] == pytest.approx(1.5)
    assert "pass --percent;" in fit("a f", a=100 * returns, f=factors)
    assert "--no-factor-percent if" in fit("a f --percent")
    assert fit("a f --percent --no-factor-percent").loc["A", "F"] == pytest.approx(1.5)
    flags = "--basis-points --no-factor-percent"
    assert fit(f"b f {flags}", b=1e4 * returns).loc["A", "F"] == pytest.approx(1.5)
    assert fit("a f --percent", f=100 * factors).loc["A", "F"] == pytest.approx(1.5)


def test_daily_prices_on_the_french_factors_as_downloaded(fit):
    stocks = restricted("sp500_20_stocks_prices_daily.csv")
    french = restricted("as-downloaded/F-F_Research_Data_5_Factors_2x3.CSV")
    options = f"{french} --prices --frequency monthly --risk-free RF"
    result = fit(f"{stocks} {options}")
    assert "daily rows compounded to monthly" in fit.said
    assert "percent (French library) divided by 100" in fit.said

    prices = pd.read_csv(stocks, index_col=0, parse_dates=True)
    y = prices.resample("ME").last().pct_change()["1990-02":"2020-06"].to_numpy()
    x = (
        pd.read_csv(french, skiprows=3, nrows=684, index_col=0).loc[199002:].to_numpy()
        / 100
    )
    expected = np.linalg.lstsq(np.c_[np.ones(len(x)), x[:, :5]], y - x[:, 5:])[0].T
    np.testing.assert_allclose(result.iloc[:, :6], expected, atol=1e-6)

    downloads = {}
    for ticker, close in prices.items():
        fields = {
            "Close": close,
            "High": 1.01 * close,
            "Low": 0.99 * close,
            "Open": close,
        }
        table = pd.concat({ticker: pd.DataFrame(fields | {"Volume": 1000})}, axis=1)
        downloads[ticker] = table.swaplevel(axis=1).rename_axis(
            columns=["Price", "Ticker"]
        )
    pd.testing.assert_frame_equal(
        fit(f"{' '.join(downloads)} {options}", **downloads), result
    )
