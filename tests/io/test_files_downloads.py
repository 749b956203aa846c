"""Real files, which are not distributed with the package."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxquad._io import read_returns

DATA = Path(os.environ.get("JAXQUAD_DATA", Path(__file__).parents[3] / "shared/data"))
DOWNLOADS = DATA / "as-downloaded"
pytestmark = [
    pytest.mark.skipif(not DATA.is_dir(), reason="set JAXQUAD_DATA"),
    pytest.mark.filterwarnings(
        r"ignore:.*split of the shares. RRC on 1990-04-10 \S+ If"
    ),
]


def clean(name):
    return pd.read_csv(DATA / f"{name}.csv", index_col=0, dtype=object).astype(float)


@pytest.mark.parametrize(
    "name",
    [
        "french_factors_monthly",
        "french_portfolios_monthly",
        "french_49_industries_monthly",
        "ftse_returns_daily",
    ],
)
def test_clean_returns_read_exactly(name):
    frame, expected = read_returns(DATA / f"{name}.csv"), clean(name)
    np.testing.assert_array_equal(frame, expected)
    assert list(frame.index.astype(str)) == list(expected.index)


@pytest.mark.parametrize("stem", ["sp500_20_stocks", "factor_etfs", "sp500_index"])
def test_clean_prices_need_the_option(stem):
    path = DATA / f"{stem}_prices_daily.csv"
    for percent in (None, False, True):
        with pytest.raises(ValueError, match=r"prices=True"):
            read_returns(path, percent=percent)
    expected = clean(path.stem).pct_change().iloc[1:]
    np.testing.assert_array_equal(read_returns(path, prices=True), expected)


def test_french_industries_equal_the_clean_file():
    path = DOWNLOADS / "49_Industry_Portfolios.CSV"
    expected = clean("french_49_industries_monthly").loc["1962-01":"1971-12"]
    frame = read_returns(path)
    np.testing.assert_array_equal(frame, expected)
    assert list(frame.columns) == list(expected.columns)
    annual = read_returns(path, table="value weighted returns -- annual")
    np.testing.assert_allclose(
        annual["Food"].iloc[0], (1 + frame["Food"].iloc[:12]).prod() - 1, atol=5e-4
    )
    for table in (5, 6, 7, 8):
        with pytest.raises(ValueError, match="does not hold returns"):
            read_returns(path, table=table)


def test_french_factors_stop_before_the_annual_table():
    frame = read_returns(DOWNLOADS / "F-F_Research_Data_5_Factors_2x3.CSV")
    assert frame.index.equals(pd.period_range("1963-07", "2020-06", freq="M"))
    assert frame.loc["1963-07", "Mkt-RF"] == -0.0039


def test_quotes_give_the_returns_of_the_close():
    nasdaq = read_returns(DOWNLOADS / "nasdaq_com_AAPL.csv")
    assert nasdaq.loc["2026-03-11"].tolist() == [260.81 / 260.83 - 1]
    yahoo = read_returns(DOWNLOADS / "yfinance_AAPL.csv", prices=True)
    stock = read_returns(DATA / "sp500_20_stocks_prices_daily.csv", prices=True)
    np.testing.assert_allclose(yahoo["AAPL"], stock["AAPL"][yahoo.index], atol=1e-4)


def test_exchange_rates_span_weekends_and_empty_weekdays():
    rate = read_returns(DOWNLOADS / "bundesbank_EUR_USD.csv", prices=True).squeeze()
    assert rate["2020-01-06"] == 1.1194 / 1.1147 - 1
    assert np.isnan(rate["2020-04-13"]) and rate["2020-04-14"] == 1.0963 / 1.0867 - 1
