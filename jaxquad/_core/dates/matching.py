"""Indexes in a form in which equal periods compare equal, or the reason why none can."""

import calendar
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxquad._core.dates import zones
from jaxquad._core.dates.periods import (
    FREQUENCIES,
    as_dates,
    at_own_frequency,
    date_text,
    frequency_name,
    in_weeks,
    is_in_doubt,
    last_days,
)
from jaxquad._core.dates.spellings import (
    Dates,
    DayOrMonthError,
    NotADateError,
)
from jaxquad._core.messages import option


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
                "compound the returns to one frequency, by reading both with "
                + option("frequency", coarsest[0])
            )
        raise ValueError(
            f"{first} has {expected} dates but {name} has {frequency} dates; " + remedy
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
        day = days[name] = int(np.bincount(last_days(dates).day_of_week).argmax())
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
        raise ValueError(
            f"{name} has the duplicate date {repeated}; drop the repeated rows, or for a "
            "panel index the rows by date and entity"
        )
