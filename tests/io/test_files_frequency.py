"""Compounding to whole periods, and yearly rates."""

import numpy as np
import pandas as pd
import pytest

from jaxquad._io import read_returns
from tests.core.panels import price_path

# From a Wednesday to a Wednesday, in the middle of every kind of period.
PRICES = price_path(pd.bdate_range("2018-11-14", "2022-02-16")).rename("A")
RULES = {"weekly": "W-FRI", "monthly": "ME", "quarterly": "QE", "annual": "YE"}


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        table.to_csv(tmp_path / "a.csv")
        return read_returns(tmp_path / "a.csv", **options).iloc[:, 0]

    return read


@pytest.mark.parametrize("frequency", RULES)
@pytest.mark.parametrize("prices", [True, False])
def test_whole_periods_only(read, frequency, prices):
    expected = PRICES.resample(RULES[frequency]).last().pct_change()[1:-1]
    table = PRICES if prices else PRICES.pct_change()[1:]
    found = read(table[::-1], prices=prices, frequency=frequency)
    np.testing.assert_allclose(found, expected, atol=1e-13)
    assert list(found.index.end_time.normalize()) == list(expected.index)


@pytest.mark.parametrize(
    ("first", "last", "months"),
    [
        ("2019-01-02", "2019-03-29", "2019-01 2019-02 2019-03"),
        ("2019-01-03", "2019-03-28", "2019-02"),
        ("2019-06-03", "2019-08-01", "2019-06 2019-07"),
    ],
)
def test_a_period_is_whole_with_all_its_working_days(read, first, last, months):
    found = read(PRICES.pct_change()[first:last], frequency="monthly")
    assert list(found.index.astype(str)) == months.split()


def test_gaps(read):
    exact = PRICES.resample("ME").last().pct_change()[1:-1].to_period("M")
    gapped = PRICES.mask(PRICES.index == "2019-05-15")
    np.testing.assert_allclose(read(gapped, prices=True, frequency="monthly"), exact)
    found = read(gapped.pct_change(fill_method=None), frequency="monthly")
    assert list(found.index[found.isna()].astype(str)) == ["2019-05"]
    hole = PRICES.drop(PRICES["2019-05-10":"2019-06-10"].index)
    found = read(PRICES.pct_change()[hole.index], frequency="monthly")
    np.testing.assert_allclose(found.dropna(), exact.drop(["2019-05", "2019-06"]))
    found = read(hole, prices=True, frequency="monthly")
    assert found["2019-06"] == pytest.approx(
        (1 + exact["2019-05":"2019-06"]).prod() - 1
    )
    delisted = pd.DataFrame({"A": PRICES[:"2019-05-29"], "B": PRICES})
    found = read(delisted, prices=True, frequency="monthly")
    assert str(found.last_valid_index()) == "2019-04"


def test_months_add_up_to_years_but_weeks_not_to_months(read):
    months = PRICES.resample("ME").last()
    expected = PRICES.resample("YE").last().pct_change()[1:-1]
    np.testing.assert_allclose(read(months, prices=True, frequency="annual"), expected)
    np.testing.assert_allclose(read(months.pct_change(), frequency="annual"), expected)
    for table, frequency in (
        (months, "weekly"),
        (PRICES.resample("W").last(), "monthly"),
    ):
        with pytest.raises(ValueError, match="do not add up"):
            read(table, prices=True, frequency=frequency)


@pytest.mark.parametrize(
    ("rule", "last"), [("W-MON", "2022-02-18"), ("MS", "2022-02-16")]
)
def test_the_latest_quote_makes_no_extra_period(read, rule, last):
    prices = PRICES.resample(rule, label="left", closed="left").last()
    extended = pd.concat([prices, prices[-1:].set_axis(pd.to_datetime([last]))])
    for table in extended, extended[::-1]:
        np.testing.assert_allclose(read(table, prices=True), prices.pct_change()[1:])


def test_monthly_closes_that_span_no_calendar_month(read):
    closes = PRICES.groupby(PRICES.index.to_period("M"))
    found = read(closes.tail(1), prices=True, frequency="monthly")
    assert str(found.index[-1]) == "2022-01"
    with pytest.warns(UserWarning, match="not dated at the ends of months"):
        read(closes.head(1), prices=True)


def test_a_daily_rate_accrues_by_the_day(read):
    rate = pd.Series(3.65, PRICES.index, name="DTB3").mask(PRICES.index == "2019-05-15")
    found = read(rate, yearly_rate=True)
    np.testing.assert_allclose(found["2019-05-13":"2019-05-15"], [3e-4, 1e-4, 1e-4])
    assert found["2019"].sum() == pytest.approx(0.0365)
