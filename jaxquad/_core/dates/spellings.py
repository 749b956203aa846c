"""The ways in which files and indexes spell dates, and which of them are ambiguous."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Dates: TypeAlias = pd.DatetimeIndex | pd.PeriodIndex

_GERMAN = {"mrz": "mar", "mai": "may", "okt": "oct", "dez": "dec"}
MONTH_NAME = (
    r"(?:jan|feb|mar|mrz|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez)[a-z]{0,6}\.?"
)
_YEAR, _ANY_YEAR = r"(?:1[6-9]|2[0-2])\d\d", r"(?:\d{4}|\d\d)"
_MONTH, _DAY = r"(?:0[1-9]|1[0-2])", r"\d\d?(?:st|nd|rd|th|\.)?"
_TIME = (
    r"[T ] ?\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
    r"(?: ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?"
)
_EITHER_WAY = "%m %d %Y"
# A pattern, the format of its numbers and names, and the period that it stands for.
_SPELLINGS = (
    (rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?(?:{_TIME})?", "%Y %m %d", "D"),
    (rf"{_YEAR}(?:[-/:]|-?M)\d\d?|{_YEAR}\.{_MONTH}", "%Y %m", "M"),
    (rf"{_YEAR}{_MONTH}[0-3]\d(?:{_TIME})?", "%Y%m%d", "D"),
    (rf"{_YEAR}{_MONTH}", "%Y%m", "M"),
    (rf"\d\d?[-/.]\d\d?[-/.]{_ANY_YEAR}(?:{_TIME})?", _EITHER_WAY, "D"),
    (rf"\d\d?[-/]{_YEAR}|{_MONTH}\.{_YEAR}", "%m %Y", "M"),
    (rf"{_DAY}[-/ ]?{MONTH_NAME}[-/ ]?{_ANY_YEAR}(?:{_TIME})?", "%d %b %Y", "D"),
    (rf"{MONTH_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}(?:{_TIME})?", "%b %d %Y", "D"),
    (rf"{MONTH_NAME}[-/ ]?{_ANY_YEAR}", "%b %Y", "M"),
    (rf"{_YEAR}[-/ ]{MONTH_NAME}[-/ ]\d\d?", "%Y %b %d", "D"),
    (rf"{_YEAR}[-/ ]{MONTH_NAME}", "%Y %b", "M"),
    (rf"{_YEAR}[- ]?Q[1-4]", "%Y %m", "Q"),
    (rf"Q[1-4][-/ ]?{_YEAR}", "%m %Y", "Q"),
    (_YEAR, "%Y", "Y"),
    (r"[1-6]\d{4}(?:\.0+)?", "", "serial"),
    # Seconds from 1979 to 2033, or thousandths of them and so on.
    (r"(?:[3-9]|1\d)\d{8}(?:\d{3}){0,3}(?:\.0+)?", "", "epoch"),
)
_SPELLING = re.compile("|".join(f"({each[0]})" for each in _SPELLINGS), re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d)?")
_WORD = re.compile(rf"\d+|{MONTH_NAME}")
_CLOCK = re.compile(rf"(?<=\d){_TIME}$", re.IGNORECASE)

DATE_PATTERN = f"(?i:{'|'.join(each[0] for each in _SPELLINGS)})"
DATE = re.compile(DATE_PATTERN)
DATE_HEADING = re.compile(
    r"(?:.*[ _]|<)?(?:dates?|datum|fecha|data|day|week|month|monat|quarter|year|jahr"
    r"|period|time|datetime|timestamp|unix|epoch|caldt|dt|yyyymm(?:dd)?)(?: ?\(.*\)|>)?",
    re.IGNORECASE,
)


class DayOrMonthError(ValueError):
    """No label shows whether the day or the month comes first."""


class NotADateError(ValueError):
    """A label only resembles a date."""


def parse_dates(
    labels: Sequence[str],
    dayfirst: bool | None = None,
    notes: list[str] | None = None,
    place: Callable[[int], str] = "row {}".format,
) -> Dates:
    """Parse distinct labels, in the order in which they were written."""
    notes = [] if notes is None else notes
    if all(map(_ISO.fullmatch, labels)):
        iso = pd.to_datetime(list(labels), format="ISO8601", errors="coerce")
        if not iso.hasnans:
            _refuse_half_swapped(iso, labels, place, least=20)
            return iso.as_unit("us")

    matches = [_SPELLING.fullmatch(label) for label in labels]
    numbers = np.array([m.lastindex - 1 if m and m.lastindex else -1 for m in matches])
    _, formats, units = np.array([*_SPELLINGS, ("", "", "")])[numbers].T
    if (units == "").any():
        at = int(np.argmax(units == ""))
        raise NotADateError(f"{place(at)}: {labels[at]!r} is not a date")
    if (units != units[0]).any():
        at = int(np.argmax(units != units[0]))
        raise NotADateError(
            f"{place(at)}: the date {labels[at]!r} is not of the same kind as "
            f"{labels[0]!r} on {place(0)}"
        )
    if units[0] in ("serial", "epoch"):
        return _counted(labels, units[0], notes)

    words = np.array([_words(label) for label in labels])
    either_way = formats == _EITHER_WAY
    if either_way.any():
        unclear = np.array(labels)[either_way].tolist()
        if dayfirst is None:
            dayfirst = _day_comes_first(unclear, words[either_way])
        notes.append("day first" if dayfirst else "month first")
        formats = np.where(either_way & dayfirst, "%d %m %Y", formats)
    days = _days(words, formats, labels[0], notes)
    if days.hasnans:
        at = int(np.argmax(days.isna()))
        order = f" with dayfirst={dayfirst}" if either_way[at] else ""
        raise NotADateError(f"{place(at)}: {labels[at]!r} is not a date{order}")
    if units[0] == "Q":  # The number of the quarter was read as a month.
        return days.to_period("Y").asfreq("Q", "S") + (days.month.to_numpy() - 1)
    if units[0] != "D":
        return days.to_period(str(units[0]))
    _refuse_half_swapped(days, labels, place, least=3 if either_way.any() else 20)
    return _with_times(days, labels, place)


def _words(label: str) -> str:
    words = _WORD.findall(_CLOCK.sub("", label).lower())
    return " ".join(w if w.isdigit() else _GERMAN.get(w[:3], w[:3]) for w in words)


def _days(
    words: np.ndarray, formats: np.ndarray, example: str, notes: list[str]
) -> pd.DatetimeIndex:
    full, short = (np.full(len(words), "NaT", "datetime64[us]") for _ in range(2))
    for form in map(str, np.unique(formats)):
        for days, year in (full, "%Y"), (short, "%y"):
            rest = (formats == form) & np.isnat(full)
            pattern = form.replace("%Y", year)
            days[rest] = pd.to_datetime(words[rest], format=pattern, errors="coerce")
    if np.isnat(short).all():
        return pd.DatetimeIndex(full)
    recent = pd.DatetimeIndex(short)
    is_past = recent.year <= pd.Timestamp.now().year
    past = recent.where(is_past, recent - pd.DateOffset(years=100))
    dates = pd.DatetimeIndex(np.where(np.isnat(full), past, full))
    if _turns(dates.dropna()):
        raise ValueError(
            f"dates such as {example!r} have two-digit years and are not in "
            "order, so the century is unknown; write years with four digits"
        )
    notes.append("two-digit years within the last 100")
    return dates


def _counted(labels: Sequence[str], unit: str, notes: list[str]) -> pd.DatetimeIndex:
    digits = [label.partition(".")[0] for label in labels]
    if unit == "serial":
        notes.append("dates as spreadsheet serial numbers")
        dates = pd.to_datetime(np.array(digits, int), unit="D", origin="1899-12-30")
    else:
        notes.append("dates as Unix times")
        nanoseconds = [
            int(count) * 1000 ** ((20 - len(count)) // 3) for count in digits
        ]
        dates = pd.to_datetime(nanoseconds, unit="ns", utc=True)
    return dates.as_unit("us")


def _with_times(
    days: pd.DatetimeIndex, labels: Sequence[str], place: Callable[[int], str]
) -> pd.DatetimeIndex:
    found = (_CLOCK.search(label) for label in labels)
    codes, texts = pd.factorize(np.array([f[0][1:] if f else "00:00" for f in found]))
    stamps = (f"1970-01-01 {text.upper()}" for text in texts)
    clocks: list[Any] = [pd.to_datetime(stamp, errors="coerce") for stamp in stamps]
    if (invalid := pd.isna(clocks)[codes]).any():
        at = int(np.argmax(invalid))
        raise NotADateError(f"{place(at)}: {labels[at]!r} is not a date")
    times = pd.DatetimeIndex([clock.tz_localize(None) for clock in clocks])
    wall = (days + (times - pd.Timestamp(0))[codes]).as_unit("us")
    zones = {clock.tz for clock in clocks}
    if len(zones) == 1 or None in zones:
        return wall.tz_localize(zones.pop() if len(zones) == 1 else None)
    # Offsets that follow daylight saving time name no zone. Days need none.
    utc = wall - pd.to_timedelta([clock.utcoffset() for clock in clocks])[codes]
    is_daily = days.is_unique and not utc.is_normalized
    return wall if is_daily else utc.tz_localize("UTC")


def _day_comes_first(labels: list[str], words: np.ndarray) -> bool:
    left, right = np.array([each.split()[:2] for each in words.tolist()], int).T
    if (left > 12).any() and (right > 12).any():
        raise ValueError(
            f"the date {labels[np.argmax(left > 12)]!r} has the day first but "
            f"{labels[np.argmax(right > 12)]!r} has the month first"
        )
    if (left != right).any() and max(left.max(), right.max()) <= 12:
        raise DayOrMonthError(
            f"the date {labels[np.argmax(left != right)]!r} can be read day first or "
            "month first"
        )
    return bool((left > 12).any())


def _turns(dates: pd.DatetimeIndex) -> int:
    """How many steps go against the direction of the rest."""
    steps = np.diff(dates.to_numpy().view(np.int64))
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def _refuse_half_swapped(
    dates: pd.DatetimeIndex,
    labels: Sequence[str],
    place: Callable[[int], str],
    least: int,
) -> None:
    """A spreadsheet of another country swaps day and month wherever it can."""
    turns, can_swap = _turns(dates), dates.day <= 12
    if not turns or can_swap.all() or len(dates) < least:
        return
    other = pd.to_datetime(
        dates.strftime("%Y %d %m"), format="%Y %m %d", errors="coerce"
    )
    swapped = dates.normalize().where(~can_swap, other)
    if 5 * _turns(swapped) < turns:
        at = int(np.argmax(swapped != dates.normalize()))
        raise ValueError(
            f"{place(at)}: the dates are out of order unless day and month are swapped "
            f"in some, such as {labels[at]!r}, as a spreadsheet does to those of "
            "another country; export them again, written as 2021-01-31"
        )
