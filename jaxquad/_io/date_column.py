"""The date of each row of a table."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxquad._core.dates import periods
from jaxquad._core.dates.spellings import (
    MONTH_NAME,
    Dates,
    DayOrMonthError,
    parse_dates,
)
from jaxquad._core.dates.zones import possible_days
from jaxquad._core.messages import option
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._io.cells import Cells

# The headings of what may follow a year, the cells that they hold, and how they are joined.
_PARTS = {
    "month": (r"months?|monat|mois|mes|mo|mm", rf"0?[1-9]|1[0-2]|{MONTH_NAME}", "-"),
    "day": (r"days?|tag|jour|dia|dd", r"[0-3]?\d", "-"),
    "quarter": (r"quarter|quartal|qtr|q", r"Q?[1-4]", "-Q"),
}


class DatedRows(NamedTuple):
    places: np.ndarray  # of each row among the dates
    dates: Dates  # sorted; the last comes twice if a later quote follows its row
    columns: list[int]
    ends_early: bool
    is_mid_period: bool  # whether a price on these dates is not that of a period's end


def row_dates(cells: Cells, dayfirst: bool | None) -> DatedRows:
    (column, positions), notes = _joined(cells), cells.notes
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    lines = cells.lines[first_rows]
    texts = [str(label).strip() for label in labels.tolist()]
    try:
        parsed = parse_dates(texts, dayfirst, notes, lambda at: f"line {lines[at]}")
    except DayOrMonthError as error:
        raise ValueError(
            f"{error}; pass "
            + option("dayfirst", True)
            + " or "
            + option("dayfirst", False)
        ) from None
    if isinstance(parsed, pd.PeriodIndex) and parsed.freqstr == "M" and len(parsed) > 3:
        parsed = parsed.to_timestamp()  # Quarters are often named by a month.
    if periods.is_in_doubt(parsed):
        warn(
            f"the stamp {texts[0]!r} is taken for its day in UTC, but may be the next "
            "midnight in another time zone; if it is, save the file in that zone",
            DataWarning,
        )
    settled = periods.at_own_frequency(parsed)
    dates = settled.unique().sort_values()
    if len(dates) > 1 and settled.is_monotonic_decreasing:
        notes.append("newest row first")
    places, ends_early = dates.get_indexer(settled), False
    if (
        isinstance(parsed, pd.DatetimeIndex)
        and len(stamps := parsed.unique().sort_values()) > 2
    ):
        # Downloads end with the latest quote, in a row of its own for the same period.
        is_latest = parsed == stamps[-1]
        if (
            isinstance(dates, pd.PeriodIndex)
            and len(dates) == len(stamps) - 1 > 2
            and len(set(parsed[places == len(dates) - 1])) == 2
        ):
            dates, places = dates[np.r_[: len(dates), -1]], places + is_latest
        elif isinstance(dates, pd.DatetimeIndex) and _ends_in_the_same_week(dates):
            dates = dates[np.r_[: len(dates) - 1, -2]]
        ends_early = _ends_early(stamps.tz_localize(None), dates)
    is_mid_period = isinstance(dates, pd.PeriodIndex) and _are_mid_month(parsed)
    is_split = len(positions) > 1
    name = "date" if is_split else cells.header.names[cells.date_column] or "date"
    return DatedRows(
        places[codes], dates.rename(name), positions, ends_early, is_mid_period
    )


def _joined(cells: Cells) -> tuple[pd.Series, list[int]]:
    """The column of dates, with the month and day if they have columns of their own."""
    dates, positions = cells.frame[cells.date_column], [cells.date_column]
    if not re.fullmatch(r"\d{4}", str(dates.iloc[0]).strip()):
        return dates, positions
    for part, (heading, form, mark) in _PARTS.items():
        if len(positions) != (2 if part == "day" else 1):
            continue
        for position, name in enumerate(cells.header.names[:12]):
            if not re.fullmatch(heading, name, re.I):
                continue
            texts = cells.frame[position].astype(str).str.strip()
            if texts.str.fullmatch(form, case=False).all():
                dates = dates.astype(str).str.strip() + mark + texts.str.lstrip("Qq")
                positions.append(position)
                break
    return dates, positions


def _ends_in_the_same_week(days: pd.DatetimeIndex) -> bool:
    steps = periods.steps_in_days(days)
    if len(steps) < 2 or np.mean(abs(steps[:-1] - 7) <= 1) < 0.6:
        return False
    weekday = days[-2].day_of_week % 6  # Sunday may start a week too.
    return weekday < 2 and steps[-1] < 7 - weekday


def _are_mid_month(stamps: Dates) -> bool:
    """Downloads name a whole month by its first day, but never by its first weekday."""
    if isinstance(stamps, pd.PeriodIndex):
        return False
    days = possible_days(stamps.sort_values())[0].day.to_numpy()[:-1]
    return bool(len(days) > 5 and np.median(days) < 24 and np.mean(days == 1) < 0.9)


def _ends_early(stamps: pd.DatetimeIndex, dates: Dates) -> bool:
    """Whether the last stamp is that of a close before the end of its period."""
    is_extra = dates[-1] == dates[-2]
    if isinstance(dates, pd.DatetimeIndex):
        return is_extra and stamps[-1].day_of_week < 4
    are_ends = is_extra or np.median(stamps.day) > 24
    return bool(are_ends and (dates[-1].end_time - stamps[-1]).days > 4)
