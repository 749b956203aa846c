"""The days on which a market is open, and the dates that a table lacks."""

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import frequency_name, steps_in_days
from jaxquad._core.dates.spellings import Dates
from jaxquad._core.gaps import is_live

# The key in `attrs` of returns made from prices: days without one, which a return spans.
HOLIDAYS = "holidays"
# A longer absence is taken for missing data.
LONGEST_CLOSURE_DAYS = 7
LONGEST_FESTIVAL_DAYS = 11  # such as the Chinese New Year
_FRIDAY, _SUNDAY = 4, 6


def weekends(frame: pd.DataFrame) -> np.ndarray:
    """Which cells of a daily table fall on their own column's weekend.

    That is a Saturday or Sunday on which it hardly ever has a value, or such a Friday
    if it trades on Sundays.
    """
    weekday = pd.DatetimeIndex(frame.index).day_of_week.to_numpy()
    present = ~np.isnan(frame.to_numpy())
    live = is_live(present)
    is_shut = np.zeros((7, frame.shape[1]), bool)
    for day in range(_FRIDAY, 7):
        rows = weekday == day
        is_shut[day] = 10 * present[rows].sum(axis=0) <= live[rows].sum(axis=0)
    is_shut[_FRIDAY] &= ~is_shut[_SUNDAY]
    return is_shut[weekday]


def open_weekdays(days: pd.DatetimeIndex) -> np.ndarray:
    """From Monday to Sunday, whether this calendar has that day as a rule."""
    counts = np.bincount(days.day_of_week, minlength=7)
    is_open = 10 * counts > counts.max()
    is_open[:_FRIDAY] = True
    is_open[_FRIDAY] |= not is_open[_SUNDAY]
    return is_open


def absent_days(days: pd.DatetimeIndex, steps: np.ndarray) -> pd.DatetimeIndex:
    """The working days that sorted `days` pass over, in the `steps` that are marked."""
    every = pd.date_range(days[0], days[-1], unit=days.unit)
    absent = every[open_weekdays(days)[every.day_of_week] & ~every.isin(days)]
    return absent[steps[days.searchsorted(absent) - 1]]


def open_span(periods: pd.PeriodIndex, weekdays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The first and last working day of each period. Only New Year is a holiday everywhere."""
    first, last = (
        t.to_numpy("datetime64[D]") for t in (periods.start_time, periods.end_time)
    )
    new_year = np.unique(np.r_[first, last].astype("datetime64[Y]")).astype(
        "datetime64[D]"
    )
    observed = np.r_[
        new_year, new_year[np.is_busday(new_year, "Sun")] + np.timedelta64(1, "D")
    ]
    days = np.busdaycalendar(weekdays, [] if weekdays.all() else observed)
    return tuple(
        np.busday_offset(day, 0, roll, busdaycal=days)  # type: ignore[call-overload]
        for day, roll in ((first, "forward"), (last, "backward"))
    )


def between(dates: Dates, first: pd.Timestamp, last: pd.Timestamp) -> np.ndarray:
    """Which periods have all their working days from `first` to `last`."""
    if isinstance(dates, pd.PeriodIndex):
        starts, ends = open_span(dates, np.arange(7) <= _FRIDAY)
    else:
        starts = ends = dates.tz_localize(None).to_numpy()
    return (starts >= first) & (ends <= last)


def with_gaps(dates: Dates, others: pd.Index | None = None) -> Dates:
    """Sorted periods from the first of `dates` to the last, with those that are absent.

    A day counts as absent if `others` has it, or if no holiday is as long as its gap.
    """
    first, last = dates.min(), dates.max()
    if isinstance(dates, pd.PeriodIndex):
        every = pd.period_range(first, last, name=dates.name)
        # Years may be named by their first quarters.
        places = every.get_indexer(dates if others is None else dates.append(others))
        return every[:: max(np.gcd.reduce(places[places >= 0]), 1)]
    if others is not None:
        dates = pd.DatetimeIndex(
            dates.append(others[(others > first) & (others < last)])
        )
    days = dates.sort_values()
    steps = steps_in_days(days)
    holes = steps > LONGEST_FESTIVAL_DAYS
    if holes.any() and np.median(steps) == 1 and frequency_name(days) == "daily":
        return pd.DatetimeIndex(days.union(absent_days(days, holes)))
    return days


def labels_for(wanted: Dates, periods: Dates, labels: pd.Index) -> pd.Index:
    """Labels for the `wanted` periods, in the manner in which `labels` names `periods`."""
    if not isinstance(labels, pd.DatetimeIndex) or "intraday" in frequency_name(
        periods
    ):
        return wanted.rename(labels.name)
    wall = labels.tz_localize(None)
    is_late = isinstance(periods, pd.PeriodIndex) and np.median(wall.day) > 24

    def anchors(dates: Dates) -> pd.DatetimeIndex:
        if isinstance(dates, pd.DatetimeIndex):
            return dates
        return dates.end_time.normalize() if is_late else dates.start_time

    offset = (wall - anchors(periods)).sort_values()[len(wall) // 2]
    made = (anchors(wanted) + offset).tz_localize(labels.tz, True, "shift_forward")
    places = periods.get_indexer(wanted)
    return labels[places].where(places >= 0, made.as_unit(labels.unit))
