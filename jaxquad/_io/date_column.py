"""The date of each row of a table."""

import re

import numpy as np
import pandas as pd

from jaxquad._core.dates import periods
from jaxquad._core.dates.spellings import (
    MONTH_NAME,
    Dates,
    DayOrMonthError,
    parse_dates,
)
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._io.layout import Table

# The headings of what may follow a year, the cells that they hold, and how they are joined.
_PARTS = {
    "month": (r"months?|monat|mois|mes|mo|mm", rf"0?[1-9]|1[0-2]|{MONTH_NAME}", "-"),
    "day": (r"days?|tag|jour|dia|dd", r"[0-3]?\d", "-"),
    "quarter": (r"quarter|quartal|qtr|q", r"Q?[1-4]", "-Q"),
}


def row_dates(
    table: Table, cells: pd.DataFrame, dayfirst: bool | None, notes: list[str]
) -> tuple[np.ndarray, Dates, list[int]]:
    """Each row's place among the sorted distinct dates, those dates, and their columns."""
    column, positions = _joined(table, cells)
    codes, labels = pd.factorize(column)
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    lines = table.line_numbers()[first_rows]
    texts = [str(label).strip() for label in labels.tolist()]
    try:
        parsed = parse_dates(texts, dayfirst, notes, lambda at: f"line {lines[at]}")
    except DayOrMonthError as error:
        raise ValueError(
            f"{error}; pass dayfirst=True (--dayfirst) or dayfirst=False (--no-dayfirst)"
        ) from None
    if isinstance(parsed, pd.PeriodIndex) and parsed.freqstr == "M" and len(parsed) > 3:
        parsed = parsed.to_timestamp()  # Quarters are often named by a month.
    if periods.is_in_doubt(parsed):
        warn(
            f"the stamp {texts[0]!r} is taken for its day in UTC, but may be the next "
            "midnight in another time zone; if it is, save the file in that zone",
            DataWarning,
        )
    settled = _in_last_week(periods.at_own_frequency(parsed))
    dates = settled.unique().sort_values()
    is_split = len(positions) > 1
    dates.name = "date" if is_split else table.header.names[table.date_column] or "date"
    if len(dates) > 1 and settled.is_monotonic_decreasing:
        notes.append("newest row first")
    return dates.get_indexer(settled)[codes], dates, positions


def _joined(table: Table, cells: pd.DataFrame) -> tuple[pd.Series, list[int]]:
    """The column of dates, with the month and day if they have columns of their own."""
    dates, positions = cells[table.date_column], [table.date_column]
    if not re.fullmatch(r"\d{4}", str(dates.iloc[0]).strip()):
        return dates, positions
    for part, (heading, form, mark) in _PARTS.items():
        if len(positions) != (2 if part == "day" else 1):
            continue
        for position, name in enumerate(table.header.names[:12]):
            texts = cells[position].astype(str).str.strip()
            if (
                re.fullmatch(heading, name, re.I)
                and texts.str.fullmatch(form, case=False).all()
            ):
                dates = dates.astype(str).str.strip() + mark + texts.str.lstrip("Qq")
                positions.append(position)
                break
    return dates, positions


def _in_last_week(dates: Dates) -> Dates:
    """Weekly downloads end with the latest day, which belongs to the week before it."""
    if isinstance(dates, pd.PeriodIndex) or len(dates) < 3:
        return dates
    days = dates.unique().sort_values()
    steps = periods.steps_in_days(days)
    is_weekly = len(steps) > 1 and np.mean(abs(steps[:-1] - 7) <= 1) >= 0.6
    if (
        is_weekly
        and steps[-1] < 7 - days[-2].day_of_week % 6
        and days[-2].day_of_week in (0, 1, 6)
    ):
        return dates.where(dates != days[-1], days[-2])
    return dates
