"""Tables of quotes give the returns of one closing price for each asset."""

import numpy as np
import pandas as pd
import pytest

from jaxquad._io import read_returns
from tests.core.panels import DAYS, price_path


def quotes(seed=0):
    """With a split of two for one, which only the adjusted price undoes."""
    rng, adjusted = np.random.default_rng(seed), price_path(DAYS, seed)
    split = np.where(np.arange(60) < 30, 2, 1)
    close = adjusted * split
    opening = adjusted.shift().fillna(100) * rng.normal(1, 0.002, 60) * split
    high = np.maximum(opening, close) * rng.uniform(1, 1.004, 60)
    low = np.minimum(opening, close) * rng.uniform(0.996, 1, 60)
    volume = rng.integers(10**5, 10**6, 60)
    columns = opening, high, low, close, volume, adjusted
    names = "Open", "High", "Low", "Close", "Volume", "Adjusted"
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def returns(*seeds):
    return np.column_stack([price_path(DAYS, seed).pct_change()[1:] for seed in seeds])


@pytest.mark.parametrize("prices", [None, True])
@pytest.mark.parametrize(
    "names",
    [
        "Open,High,Low,Close,Volume,Adjusted",
        "XYZ.Open,XYZ.High,XYZ.Low,XYZ.Close,XYZ.Volume,XYZ.Adjusted",
        "1. open,2. high,3. low,4. close,6. volume,5. adjusted close",
        "PX_OPEN,PX_HIGH,PX_LOW,PX_LAST,PX_VOLUME,PX_ADJ_CLOSE",
    ],
)
def test_the_adjusted_close_under_usual_headings(tmp_path, names, prices):
    table = quotes().set_axis(names.split(","), axis=1)
    table.iloc[::-1, [4, 3, 0, 5, 2, 1]].to_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(
        read_returns(tmp_path / "a.csv", prices=prices), returns(0)
    )


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        (4, [0, 1, 2, 5, 4], "volume|open, high"),
        (60, [0, 1, 2, 3, 4, 5], "open, high"),
        (60, [0, 1, 2, 5], "open, high"),
        (60, [5, 4], "'e' looks like a volume"),
    ],
)
def test_unclear_quotes_are_refused_until_the_close_is_named(
    tmp_path, rows, columns, message
):
    table = quotes().set_axis(list("abcdef"), axis=1)
    table.iloc[-rows:, columns].to_csv(tmp_path / "a.csv")
    with pytest.raises(ValueError, match=f"({message}).*with columns"):
        read_returns(tmp_path / "a.csv", prices=True)
    frame = read_returns(tmp_path / "a.csv", prices=True, columns=["f"])
    np.testing.assert_allclose(frame, returns(0)[1 - rows :])


@pytest.mark.parametrize("seed", range(20))
def test_assets_of_similar_price_are_not_quotes(tmp_path, seed):
    seeds = range(6 * seed, 6 * seed + 6)
    table = pd.DataFrame({f"S{s}": price_path(DAYS, s) for s in seeds})
    table[: 60 if seed % 2 else 8].to_csv(tmp_path / "a.csv")
    assert read_returns(tmp_path / "a.csv", prices=True).shape[1] == 6


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("levels", [[None, None], ["Price", "Ticker"]])
@pytest.mark.parametrize("by_ticker", [False, True])
@pytest.mark.parametrize("fields", [["Adj Close"], ["Adj Close", "Open", "Volume"]])
def test_two_rows_of_headings(tmp_path, suffix, levels, by_ticker, fields):
    tables = {
        n: quotes(s).rename(columns={"Adjusted": "Adj Close"})[fields]
        for s, n in enumerate("AB")
    }
    table = pd.concat(tables, axis=1).swaplevel(axis=1).sort_index(axis=1)
    table = table.rename_axis(columns=levels)
    table = table.swaplevel(axis=1).sort_index(axis=1) if by_ticker else table
    path = tmp_path / f"a.{suffix}"
    getattr(table, f"to_{suffix}".replace("xlsx", "excel"))(path)
    frame = read_returns(path)
    assert list(frame) == ["A", "B"]
    np.testing.assert_allclose(frame, returns(0, 1))


def test_several_tickers_in_one_row_of_headings(tmp_path):
    table = quotes(0).add_prefix("A.").join(quotes(1).add_prefix("BRK.B."))
    table.to_csv(tmp_path / "a.csv")
    frame = read_returns(tmp_path / "a.csv", columns=["BRK.B", "A"])
    np.testing.assert_allclose(frame, returns(1, 0))


def test_a_download_for_each_ticker(tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in ("KO", "AAPL", "XOM")]
    for seed, path in enumerate(paths):
        quotes(seed)[20 * (seed == 2) :].to_csv(path)
    frame, expected = read_returns(paths), returns(0, 1, 2)
    expected[:20, 2] = np.nan
    assert list(frame) == ["KO", "AAPL", "XOM"]
    np.testing.assert_allclose(frame, expected)
    assert all(str(path) in frame.attrs["summary"] for path in paths)
    np.testing.assert_allclose(
        read_returns(paths, columns=["AAPL", "Adjusted"]), returns(1)
    )
    with pytest.raises(ValueError, match="both have 'KO'"):
        read_returns([paths[0], paths[0]])


@pytest.mark.parametrize("together", [True, False])
def test_a_coin_beside_a_stock(tmp_path, together):
    coin = price_path(pd.date_range(DAYS[0], DAYS[-1]))
    days = DAYS.delete(15)  # a holiday
    table = pd.DataFrame({"coin": coin, "stock": coin[days]}).rename_axis("date")
    table.to_csv(tmp_path / "both")
    for name in table:
        table[name].dropna().to_csv(tmp_path / name)
    path = tmp_path / "both" if together else [tmp_path / name for name in table]
    expected = coin[days].pct_change()[1:]
    np.testing.assert_allclose(
        read_returns(path, prices=True), np.c_[expected, expected]
    )
