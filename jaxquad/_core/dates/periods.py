"""The periods for which an index stands, and a form in which indexes can be matched."""

import calendar
import re
from collections.abc import Mapping
from itertools import pairwise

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


def comparable(indexes: Mapping[str, pd.Index]) -> dict[str, pd.Index]:
    """Each index, in its own order, so that equal periods compare equal.

    Indexes that are equal already, or are not dates, come back unchanged. Repeated
    or missing dates, and periods that cannot agree, raise ValueError.
    """
    dated = _dated(indexes)
    originals = [indexes[name] for name in dated]
    if all(a.dtype == b.dtype and a.equals(b) for a, b in pairwise(originals)):
        return dict(indexes)

    stamps = {n: d for n, d in dated.items() if isinstance(d, pd.DatetimeIndex)}
    stamps = zones.in_one_zone(stamps)
    settled = {n: at_own_frequency(d) for n, d in (dated | stamps).items()}
    periods = [dates for dates in settled.values() if isinstance(dates, pd.PeriodIndex)]
    for name, dates in settled.items():
        # One date shows no frequency: it takes that of the others.
        if not (periods and isinstance(dates, pd.DatetimeIndex) and len(dates) < 2):
            continue
        if (dates.is_month_start | dates.is_month_end).all():
            settled[name] = dates.to_period(periods[0].freqstr)
    frequency = _common_frequency(settled)
    if frequency.startswith("intraday"):
        return {**indexes, **zones.as_instants(stamps)}
    _refuse_doubtful_days(stamps, dated)
    if frequency == "daily":
        settled |= zones.on_like_weekdays(stamps, {n: settled[n] for n in stamps})
    if frequency == "weekly":
        _require_same_weeks(settled, dated)
        settled = {name: in_weeks(dates) for name, dates in settled.items()}
    for name, dates in settled.items():
        _require_distinct(name, dates)
    return {**indexes, **settled}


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
    return _last_days(dates).to_period("W-SUN")


def date_text(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


def _last_days(dates: Dates) -> pd.DatetimeIndex:
    return dates.end_time.normalize() if isinstance(dates, pd.PeriodIndex) else dates


def _dated(indexes: Mapping[str, pd.Index]) -> dict[str, Dates]:
    """The indexes that are to be matched as dates, not as they are written."""
    kinds = {index.inferred_type for index in indexes.values()}
    is_spelled = kinds in ({"string"}, {"integer"})
    first, *others = indexes.values()
    if kinds == {"integer"} and all(map(first.equals, others)):
        return {}  # Years may label the rows of a panel, many times each.
    try:
        # Beside labels of another type, integers can only be meant as dates.
        named = {
            n: i if is_spelled else i.set_names(["date"] * i.nlevels)
            for n, i in indexes.items()
        }
        found = {name: as_dates(name, index) for name, index in named.items()}
    except (DayOrMonthError, NotADateError):
        if is_spelled:
            return {}  # The same text is the same row, whatever it means.
        raise
    dated = {name: dates for name, dates in found.items() if dates is not None}
    if is_spelled and len(dated) < len(found):
        return {}
    for name, dates in dated.items():
        _require_distinct(name, dates)
    return dated


def _common_frequency(settled: Mapping[str, Dates]) -> str:
    names = {name: frequency_name(dates) for name, dates in settled.items()}
    (first, expected), *others = names.items()
    for name, frequency in others:
        pair = {frequency, expected}
        if len(pair) == 1 or (
            "intraday" in pair and all(each.startswith("intraday") for each in pair)
        ):
            continue
        coarsest = [each for each in FREQUENCIES if each in pair][-1:]
        remedy = "get both at one frequency"
        if coarsest and (coarsest == ["weekly"] or "weekly" not in pair):
            remedy = (
                "compound the returns to one frequency first, as read_returns does "
                f"with frequency={coarsest[0]!r} (--frequency {coarsest[0]})"
            )
        raise ValueError(
            f"{first} has {expected} dates but {name} has {frequency} dates; {remedy}"
        )
    return expected


def _refuse_doubtful_days(
    stamps: Mapping[str, pd.DatetimeIndex], dated: Mapping[str, Dates]
) -> None:
    """Unless all are stamped at the same instants, and so share the error."""
    for name, own in stamps.items():
        alike = [s for s in stamps.values() if s.tz == own.tz and s.isin(own).any()]
        if len(alike) < len(dated) and is_in_doubt(own):
            raise ValueError(
                f"{name} is stamped {own[0]}, which may be a close on that day or the "
                f"next midnight in another time zone; {zones.remedy(own)}"
            )


def _require_same_weeks(
    settled: Mapping[str, Dates], given: Mapping[str, Dates]
) -> None:
    """A week from Wednesday to Wednesday is not one from Friday to Friday."""
    days, ends = {}, {}
    for name, dates in settled.items():
        day = days[name] = int(np.bincount(_last_days(dates).day_of_week).argmax())
        is_end = isinstance(dates, pd.PeriodIndex)
        # Downloads date a week by its Monday, and some by the Sunday before it.
        is_usual = (day == 0 and not is_end) or day == 5
        is_usual |= day == 6 and (is_end or given[name].freqstr == "W-SUN")
        ends[name] = 4 if is_usual else day
    (first, end), *others = ends.items()
    for name, other in others:
        if other != end and not days[first] == days[name] != 0:
            a, b = (
                ("ending " if isinstance(settled[each], pd.PeriodIndex) else "dated ")
                + calendar.day_name[days[each]]
                for each in (first, name)
            )
            raise ValueError(
                f"{first} has weeks {a} but {name} has weeks {b}, which "
                "need not span the same days; if they do, date both by the same day, "
                "and if not, get daily data for both"
            )


def _require_distinct(name: str, dates: pd.Index) -> None:
    if dates.hasnans:
        raise ValueError(f"{name} has a row without a date")
    if dates.has_duplicates:
        repeated = date_text(dates[dates.duplicated()][0])
        raise ValueError(f"{name} has the duplicate date {repeated}")
