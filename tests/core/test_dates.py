import datetime

import pandas as pd
import pytest

from jaxquad._core.dates import comparable

MONTHS = pd.period_range("2020-01", periods=6, freq="M")
DAYS = pd.bdate_range("2020-01-01", periods=130)
MONTH_SPELLINGS = [
    MONTHS,
    MONTHS.astype(str),
    MONTHS.to_timestamp(),
    pd.date_range("2020-01-01", periods=6, freq="ME"),
    pd.date_range("2020-01-01", periods=6, freq="BME"),
    pd.date_range("2020-01-01", periods=6, freq="ME").astype(str),
    pd.date_range("2020-01-01", periods=6, freq="MS", tz="Asia/Tokyo"),
    MONTHS.to_timestamp(how="end"),
]


@pytest.mark.parametrize("months", MONTH_SPELLINGS)
def test_months_match_however_they_are_dated(months):
    result = comparable({"returns": months[::-1], "factors": MONTHS[1:]})
    assert result["returns"].equals(MONTHS[::-1])
    assert result["factors"].equals(MONTHS[1:])


@pytest.mark.parametrize(
    "days",
    [
        DAYS.astype(str),
        DAYS.as_unit("s"),
        DAYS.to_period("D"),
        pd.Index(DAYS.date),
        DAYS.tz_localize("America/New_York"),
        DAYS.tz_localize("America/New_York").astype(str),
        DAYS + datetime.timedelta(hours=16),
    ],
)
def test_days_match_however_they_are_dated(days):
    result = comparable({"returns": days, "factors": DAYS[5:]})
    assert list(result["returns"].intersection(result["factors"])) == list(DAYS[5:])


def test_quarter_starts_match_quarter_ends():
    starts = pd.date_range("2020-01-01", periods=5, freq="QS")
    ends = pd.date_range("2020-01-01", periods=5, freq="QE")
    result = comparable({"returns": starts, "factors": ends})
    assert result["returns"].equals(pd.period_range("2020Q1", periods=5, freq="Q"))
    assert result["returns"].equals(result["factors"])


def test_one_month_end_takes_the_frequency_of_the_others():
    result = comparable({"returns": pd.to_datetime(["2020-02-29"]), "factors": MONTHS})
    assert result["returns"].equals(MONTHS[1:2])


def test_intraday_times_match_across_time_zones():
    times = pd.date_range("2020-01-02 09:00", periods=5, freq="h", tz="Europe/London")
    result = comparable({"a": times[1:], "b": times.tz_convert("Asia/Tokyo")})
    assert result["a"].equals(result["b"][1:])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pd.RangeIndex(4), pd.Index([2, 3, 9])),
        (pd.Index(["a", "b"]), pd.Index(["b", "c"])),
        (pd.Index(["2018-19", "2019-20"]), pd.Index(["2019-20"])),
        (MONTHS.astype(str), MONTHS.astype(str)),
        (MONTHS, pd.RangeIndex(6)),
    ],
)
def test_equal_indexes_and_other_labels_are_unchanged(first, second):
    result = comparable({"returns": first, "factors": second})
    assert result["returns"] is first
    assert result["factors"] is second


@pytest.mark.parametrize(
    ("returns", "factors", "message"),
    [
        (DAYS, MONTHS, "returns has daily dates but factors has monthly"),
        (DAYS, MONTHS.to_timestamp(), "returns has daily dates but factors has month"),
        (DAYS[::5], DAYS, "returns has weekly dates but factors has daily"),
        (DAYS, DAYS[[0, 1, 1]], "factors has the duplicate date 2020-01-02; drop"),
        (
            MONTHS[[0, 0]],
            MONTHS[[0, 0]],
            "returns has the duplicate date 2020-01; drop",
        ),
        (DAYS.insert(1, pd.NaT), DAYS, "returns has a row without a date"),
        (
            MONTH_SPELLINGS[3].insert(0, pd.Timestamp("2020-01-30")),
            MONTHS,
            "returns has the duplicate date 2020-01; drop",
        ),
    ],
)
def test_indexes_that_cannot_match_are_refused_by_name(returns, factors, message):
    with pytest.raises(ValueError, match=message):
        comparable({"returns": returns, "factors": factors})
