"""The periods for which an index stands."""

import re

import numpy as np
import pandas as pd

from jaxquad._core.dates import zones
from jaxquad._core.dates.spellings import (
    DATE,
    DATE_HEADING,
    Dates,
    DayOrMonthError,
    NotADateError,
    parse_dates,
)

# From the finest, with pandas' names.
FREQUENCIES = {
    "weekly": "W-FRI",
    "monthly": "M",
    "quarterly": "Q-DEC",
    "annual": "Y-DEC",
}
PER_YEAR = {"daily": 252, "weekly": 52, "monthly": 12, "quarterly": 4, "annual": 1}
_NOUNS = dict(zip(PER_YEAR, ("day", "week", "month", "quarter", "year"), strict=True))
_NAMES = {code[0]: name for name, code in FREQUENCIES.items()}
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_ROW_NUMBER = re.compile(r"\d{5}")


def as_dates(name: str, index: pd.Index, dayfirst: bool | None = None) -> Dates | None:
    """The dates in an index of any type, or None if its labels are something else."""
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.to_list())
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index if index.freqstr[0] in _NAMES else index.to_timestamp()
    if index.inferred_type == "period":
        return as_dates(name, pd.PeriodIndex(index))
    if index.inferred_type in ("date", "datetime", "datetime64"):
        return pd.DatetimeIndex([pd.Timestamp(x).tz_localize(None) for x in index])
    if index.inferred_type not in ("string", "integer") or index.dropna().empty:
        return None
    first = str(index.dropna()[0]).strip()
    if not DATE.fullmatch(first) or _ROW_NUMBER.fullmatch(first):
        return None
    # Row numbers and codes may also resemble years, or counts of seconds.
    is_bare = index.inferred_type == "integer" and len(first) not in (6, 8)
    if is_bare and not DATE_HEADING.fullmatch(str(index.name)):
        return None
    codes, distinct = pd.factorize(index)
    labels = [str(label).strip() for label in distinct.tolist()]
    try:
        dates = parse_dates(labels, dayfirst)
    except NotADateError as error:
        # Row numbers, and labels such as the season "2019-20", only resemble dates.
        if not re.search(r"\D\w+\D", first):
            return None
        raise NotADateError(f"{name}, {error}") from None
    except DayOrMonthError as error:
        raise DayOrMonthError(
            f"in {name}, {error}; convert the dates with pandas.to_datetime(..., "
            "dayfirst=True) or dayfirst=False"
        ) from None
    except ValueError as error:
        raise ValueError(f"{name}, {error}") from None
    return type(dates)(dates[codes].where(codes >= 0))


def is_dated(index: pd.Index) -> bool:
    try:
        return as_dates("the index", index) is not None
    except DayOrMonthError:
        return True


def periods_of(dates: Dates) -> Dates:
    """The periods of one index by itself, as `comparable` would name them."""
    settled = at_own_frequency(dates)
    return in_weeks(settled) if frequency_name(settled) == "weekly" else settled


def distinct_periods(index: pd.Index) -> Dates | None:
    """The periods of an index, if it is plain that each row has one of its own."""
    try:
        dates = as_dates("the index", index)
    except ValueError:
        return None
    if dates is None or dates.hasnans or dates.has_duplicates:
        return None
    periods = periods_of(dates)
    return periods if periods.is_unique else None


def daily_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    periods = distinct_periods(index)
    if isinstance(periods, pd.DatetimeIndex) and frequency_name(periods) == "daily":
        return periods
    return None


def on_weekends(index: pd.Index) -> np.ndarray:
    days = daily_dates(index)
    return np.zeros(len(index), bool) if days is None else days.day_of_week >= 5


def horizon_of(index: pd.Index) -> str:
    """The period of one row, as in "1 day"."""
    periods = distinct_periods(index)
    name = "" if periods is None or len(periods) < 4 else frequency_name(periods)
    return f"1 {_NOUNS.get(name.partition(' ')[0], 'period')}"


def dates_of(table: pd.DataFrame | pd.Series) -> Dates:
    """The index of a table that was read from a file."""
    assert isinstance(table.index, Dates)
    return table.index


def at_own_frequency(dates: Dates) -> Dates:
    """Dates a month or more apart as periods, and daily or weekly ones as midnights."""
    if isinstance(dates, pd.PeriodIndex):
        return dates
    return _of_days(zones.possible_days(dates)[0], dates)


def is_in_doubt(dates: Dates) -> bool:
    """Whether other periods follow if the stamps are midnights of a zone east of UTC."""
    if isinstance(dates, pd.PeriodIndex):
        return False
    readings = [
        periods_of(_of_days(days, dates)) for days in zones.possible_days(dates)
    ]
    return not readings[0].equals(readings[-1])


def _of_days(days: pd.DatetimeIndex, stamps: pd.DatetimeIndex) -> Dates:
    if days.nunique() < stamps.nunique():
        return stamps
    distinct = days.unique().sort_values()
    if len(distinct) < 2 or np.median(steps_in_days(distinct)) < 26:
        return days
    day = distinct.day.to_numpy()
    at_end = distinct.days_in_month.to_numpy() - day < 7
    # A first or last row is often for part of a month.
    regular = max(at_end.sum(), (day <= 7).sum(), np.bincount(day).max())
    if regular < 0.75 * len(distinct):
        return days
    return days.to_period(_period_frequency(distinct, bool(at_end[-1])))


def _period_frequency(dates: pd.DatetimeIndex, at_end: bool) -> str:
    steps = np.diff(dates.year.to_numpy() * 12 + dates.month.to_numpy())
    month = int(dates[0].month)
    if month % 3 == 1 and not at_end:
        month = (month - 2) % 12 + 1  # 1 January starts a year that ends in December.
    if (steps % 12 == 0).all():
        return f"Y-{_MONTHS[month - 1]}"
    if len(steps) >= 2 and (steps % 3 == 0).all():
        return ("Q-DEC", "Q-OCT", "Q-NOV")[month % 3]
    return "M"


def frequency_name(dates: Dates) -> str:
    """Name the frequency of an index that `at_own_frequency` returned."""
    if isinstance(dates, pd.PeriodIndex):
        unit, _, anchor = dates.freqstr.partition("-")
        name = _NAMES.get(unit, unit)
        return name if anchor in ("", "DEC") or unit == "W" else f"{name} (to {anchor})"
    steps = steps_in_days(dates.sort_values())
    usual = np.quantile(steps, 0.5, method="lower") if len(steps) >= 3 else np.nan
    if not dates.is_normalized:
        is_regular = len(steps) >= 3 and np.mean(steps == usual) >= 0.6
        return f"intraday ({1440 * usual:g}-minute)" if is_regular else "intraday"
    # A holiday moves a date by a day.
    if len(steps) >= 3 and np.mean(abs(steps - 7) <= 1) >= 0.6:
        return "weekly"
    if usual > 8 and np.mean(abs(steps - usual) <= 1) >= 0.6:
        return f"{usual:g}-day"
    return "daily"


def steps_in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """The time from each date to the next."""
    return np.diff(dates.tz_localize(None).to_numpy()) / np.timedelta64(1, "D")


def in_weeks(dates: Dates) -> pd.PeriodIndex:
    return last_days(dates).to_period("W-SUN")


def date_text(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


def last_days(dates: Dates) -> pd.DatetimeIndex:
    return dates.end_time.normalize() if isinstance(dates, pd.PeriodIndex) else dates
