"""Returns are paired only when their periods agree, and time runs by the dates."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxquad as jq
from tests.core.panels import DAYS, fitted, pair, price_path

ZONES = [
    "Europe/Berlin",
    "Europe/London",
    "Asia/Tokyo",
    "Asia/Kolkata",
    "America/New_York",
]
FRIDAYS = pd.date_range("2023-01-06", periods=60, freq="W-FRI")
MONTHS = pd.period_range("2000-01", periods=240, freq="M")
DAY = pd.Timedelta(days=1)


def rolled(returns, factors, **options):
    return jq.fit_rolling(jq.Mean(), returns, factors, **options)


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("shown_in", ["UTC", "America/Los_Angeles", "Australia/Sydney"])
def test_midnights_converted_to_another_zone_keep_their_day(zone, shown_in):
    days = pd.bdate_range("2024-02-19", periods=60)  # The clocks change.
    returns, factors = pair(days.tz_localize(zone))
    assert fitted(returns.tz_convert(shown_in), factors[1:]) == (1.5, 59)
    assert fitted(returns.tz_convert("UTC"), factors.tz_localize(None)) == (1.5, 60)
    as_text = returns.tz_convert("UTC").rename(index=str)
    assert fitted(as_text, factors) == (1.5, 60)


@pytest.mark.parametrize("shown_in", ["UTC", "Asia/Tokyo", "Europe/Berlin"])
def test_a_close_keeps_its_day(shown_in):
    returns, factors = pair()
    closes = (DAYS + pd.Timedelta(hours=16)).tz_localize("America/New_York")
    assert fitted(returns.set_axis(closes.tz_convert(shown_in)), factors) == (1.5, 60)


@pytest.mark.parametrize("frequency", ["D", "MS"])
def test_stamps_that_may_be_either_are_refused_until_converted(frequency):
    index = pd.date_range("2020-01-01", periods=60, freq=frequency, tz="Europe/Berlin")
    returns, factors = pair(index)
    returns, factors = returns.tz_convert("UTC"), factors.tz_localize(None)
    with pytest.raises(
        ValueError, match=r"next midnight.*tz_convert\('Europe/Berlin'\)"
    ):
        fitted(returns, factors)
    assert fitted(returns.tz_convert("Europe/Berlin"), factors) == (1.5, 60)


@pytest.mark.parametrize(
    "weeks",
    [
        FRIDAYS - 4 * DAY,
        FRIDAYS + DAY,
        pd.date_range("2023-01-08", periods=60, freq="W"),
        FRIDAYS.where(np.arange(60) % 29 != 7, FRIDAYS - DAY),
        FRIDAYS.to_period("W-FRI"),
        FRIDAYS.to_period("W"),
        FRIDAYS.strftime("%Y%m%d").astype(int),
    ],
)
def test_weeks_match_however_they_are_dated(weeks):
    returns, factors = pair(FRIDAYS)
    assert fitted(returns.set_axis(weeks), factors) == (1.5, 60)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (FRIDAYS - 2 * DAY, "dated Wednesday but factors has weeks dated Friday"),
        (pd.DatetimeIndex(list(FRIDAYS - 5 * DAY)), "dated Sunday"),
        (FRIDAYS.to_period("W-MON"), "ending Monday"),
        (pd.date_range(FRIDAYS[0], periods=60, freq="14D"), "14-day dates"),
    ],
)
def test_weeks_that_need_not_agree_are_refused(other, message):
    returns, factors = pair(FRIDAYS)
    with pytest.raises(ValueError, match=message):
        fitted(returns.set_axis(other), factors)


def test_stamps_a_day_off_the_other_week_are_refused_until_converted():
    returns, factors = pair()
    for zone, shown_in in ("Pacific/Auckland", "UTC"), ("Asia/Tokyo", "Europe/Berlin"):
        moved = returns.tz_localize(zone).tz_convert(shown_in)
        with pytest.raises(ValueError, match="a day off that of factors"):
            fitted(moved, factors)
        assert fitted(moved.tz_convert(zone), factors) == (1.5, 60)
    with pytest.warns(jq.DataWarning, match="Sundays where factors has Fridays"):
        fitted(returns.set_axis(DAYS - DAY), factors)


def test_evening_closes_stay_on_their_day():
    returns, factors = pair(DAYS - DAY)  # Sunday to Thursday
    assert fitted(returns.shift(freq="19h"), factors) == (1.5, 60)
    returns, factors = pair()
    assert fitted(
        returns.shift(freq="20h").tz_localize("America/New_York"), factors
    ) == (1.5, 60)


def test_weeks_that_end_on_monday_are_a_warning():
    prices = price_path(pd.bdate_range("2020-01-01", periods=500))
    weekly = (prices.resample(rule).last().pct_change() for rule in ("W-MON", "W-FRI"))
    with pytest.warns(jq.DataWarning, match="the period before or after"):
        fitted(*weekly)


def test_one_asset_on_weekdays_changes_no_other():
    prices = price_path(pd.date_range("2024-05-03", periods=85))
    coin, stock = (
        p.pct_change()[1:] for p in (prices, prices[prices.index.day_of_week < 5])
    )
    returns = pd.DataFrame({"coin": coin, "stock": stock})
    model = jq.fit_factor_model(jq.Mean(), returns, coin)
    np.testing.assert_allclose(model.loadings, [[1], [1]])
    assert model.n_obs.tolist() == [84, 48]
    hedged = jq.contributions(jq.Range(), returns, {"coin": 1, "stock": -0.5})
    assert hedged["coin"] == pytest.approx(-2 * hedged["stock"])


def test_bars_of_different_lengths_are_refused():
    returns, factors = pair(pd.date_range("2024-05-06 09:00", periods=60, freq="5min"))
    with pytest.raises(ValueError, match=r"\(15-minute\) dates.*\(5-minute\)"):
        fitted(returns[::3], factors)


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%b %Y", "%m/%d/%Y", "%d.%m.%Y"])
def test_dates_as_text_or_integers_match_periods(form):
    returns, factors = pair(MONTHS[:60])
    labels = MONTHS[:60].end_time.strftime(form)
    labels = labels.astype(int) if labels[0].isdigit() else labels
    assert fitted(returns.set_axis(labels)[::-1], factors) == (1.5, 60)


def test_row_numbers_are_not_dates():
    returns, factors = pair(pd.RangeIndex(2100))
    assert fitted(returns[1900:2050], factors[1800:]) == (1.5, 150)
    assert fitted(returns[1900:2050], factors) == (1.5, 150)
    rolling = rolled(
        returns[1900:2050].drop(2040), factors[1900:2050].drop(2040), window=50
    )
    assert (len(rolling.loadings), rolling.loadings.index[-1]) == (100, (2049, "A"))


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d %b %Y", "%Y%m%d"])
def test_windows_and_half_lives_follow_dates_in_any_order(form):
    returns, factors = pair(noise=0.01)
    order = np.random.default_rng(1).permutation(60)
    mixed = [
        table.set_axis(DAYS.strftime(form)).iloc[order] for table in (returns, factors)
    ]
    loadings = rolled(*mixed, window=20).loadings["F"]
    assert loadings.index[0] == (DAYS[19].strftime(form), "A")
    slopes = returns["A"].rolling(20).cov(factors["F"]) / factors["F"].rolling(20).var()
    np.testing.assert_allclose(loadings, slopes[19:], rtol=1e-6)
    weights = 0.5 ** (np.arange(60)[::-1] / 10)
    slope = np.polyfit(factors["F"], returns["A"], 1, w=np.sqrt(weights))[0]
    assert fitted(*mixed, half_life=10)[0] == pytest.approx(slope, abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
def test_text_that_can_be_ordered_two_ways_is_refused():
    labels = [
        f"{day:02}/{month:02}/2024" for month in range(1, 7) for day in range(1, 11)
    ]
    returns, factors = pair(pd.Index(labels))
    assert fitted(returns, factors[::-1]) == (1.5, 60)
    with pytest.raises(ValueError, match=r"day first or month first.*to_datetime"):
        rolled(returns, factors, window=20)
    days = pd.to_datetime(labels, dayfirst=True)
    rolling = rolled(
        returns.set_axis(days), factors.set_axis(days), window=10, min_obs=9
    )
    assert rolling.loadings.index[0][0] == pd.Timestamp("2024-01-09")


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
@pytest.mark.parametrize("lacking", ["returns", "factors", "both"])
@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        MONTHS.end_time.normalize(),
        pd.date_range("2001-01-05", periods=240, freq="W-FRI"),
        pd.bdate_range("2001-01-02", periods=240, tz="Asia/Tokyo"),
    ],
)
def test_an_absent_row_is_an_empty_one(index, lacking):
    tables = dict(zip(("returns", "factors"), pair(index, noise=0.01), strict=True))
    kept = (np.arange(240) < 50) | (np.arange(240) >= 230)
    absent, empty = dict(tables), dict(tables)
    for name in tables if lacking == "both" else [lacking]:
        absent[name], empty[name] = (
            tables[name][kept],
            tables[name][kept].reindex(index),
        )
    if index.freqstr == "B" and lacking != "both":  # The next return may span the gap.
        empty[lacking].iloc[230] = np.nan
    one, other = (rolled(**t, window=36, min_obs=24, step=2) for t in (absent, empty))
    assert one.loadings["F"].iloc[:10].notna().all()
    assert one.loadings["F"].iloc[-50:].isna().all()
    assert_frame_equal(one.loadings, other.loadings, check_index_type=False)
    assert_frame_equal(one.forecast(), other.forecast(), check_freq=False)
    assert fitted(**absent, half_life=60) == fitted(**empty, half_life=60)


def test_holidays_of_one_table_void_no_window():
    returns, factors = pair()
    rolling = rolled(returns.drop(DAYS[[10, 35]]), factors.drop(DAYS[22]), window=20)
    np.testing.assert_allclose(rolling.loadings["F"], np.full(41, 1.5))


def test_returns_of_every_day_meet_those_of_weekdays():
    prices = price_path(pd.date_range("2024-05-03", periods=85))
    daily, weekdays = (
        p.pct_change()[1:] for p in (prices, prices[prices.index.day_of_week < 5])
    )
    assert fitted(daily, weekdays) == fitted(weekdays, daily) == (1, 60)
    assert fitted(daily, weekdays.reindex(daily.index)) == (1, 60)
    # Without one of its Saturdays, or the first, a Monday spans less.
    assert fitted(daily.drop(daily.index[[0, 7]]), weekdays) == (1, 58)
    model = jq.fit_factor_model(jq.Mean(), daily, weekdays)
    assert model.dates()[["used", "lost", "compounded"]].iloc[0].tolist() == [60, 0, 24]


def test_prices_on_two_calendars_give_returns_over_the_same_spans(tmp_path):
    prices = price_path(DAYS)
    for name, holidays in (("A", [5, 30, 31]), ("F", [12, 30])):
        prices.drop(DAYS[holidays]).rename(name).to_csv(tmp_path / name)
    returns, factors = (jq.read_returns(tmp_path / n, prices=True) for n in "AF")
    assert fitted(returns, factors) == (1, 55)
    np.testing.assert_allclose(
        rolled(returns, factors, window=20).loadings["F"], np.ones(36)
    )


def test_a_fit_says_which_dates_it_lost(tmp_path):
    returns, factors = pair()
    returns = returns.assign(B=returns["A"].mask(np.arange(60) < 10))[:-4]
    factors.iloc[20] = np.nan
    weights = 1.0 * (np.arange(56) != 30)
    model = jq.fit_factor_model(jq.Mean(), returns, factors[2:], weights=weights)
    assert model.dates().loc["B"].to_dict() == {
        "used": 44,
        "lost": 16,
        "no row in factors": 2,
        "no row in returns": 4,
        "missing in factors": 1,
        "missing in returns": 8,
        "zero weight": 1,
        "compounded": 0,
    }
    assert model.dates()["used"].tolist() == model.n_obs.tolist()
    assert "2 with no row in factors" in model.summary().text()
    jq.save_model(model, tmp_path / "model")
    assert_frame_equal(jq.load_model(tmp_path / "model").dates(), model.dates())


def test_losing_many_dates_is_a_warning():
    returns, factors = pair()
    fitted(returns[40:], factors)
    with pytest.warns(jq.DataWarning, match="only 20 of 60.*40 with no row in factors"):
        fitted(returns, factors[40:])
    with pytest.warns(jq.DataWarning, match="30 with F missing in X"):
        jq.regress(jq.Mean(), factors[30:].reindex(DAYS), returns)
