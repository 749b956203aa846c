"""Returns over the same spans: from prices, and from tables on different calendars."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxquad._core.dates import calendars, halts
from jaxquad._core.dates.calendars import HOLIDAYS, LONGEST_FESTIVAL_DAYS
from jaxquad._core.dates.periods import frequency_name, steps_in_days
from jaxquad._core.gaps import in_short_runs, is_live


def on_one_calendar(
    prices: pd.DataFrame, notes: list[str], *, has_several_markets: bool = False
) -> pd.DataFrame:
    """Daily prices without the days on which some of the markets are closed."""
    days = prices.index
    if not isinstance(days, pd.DatetimeIndex) or frequency_name(days) != "daily":
        return prices
    is_weekend = days.day_of_week >= 5
    if not (has_several_markets or is_weekend.any()):
        return prices
    present = ~np.isnan(prices.to_numpy())
    live, is_empty = is_live(present), ~present.any(axis=1)
    weekends = calendars.weekends(prices)
    closed = (weekends & live).any(axis=1) | (weekends.all(axis=1) & is_empty)
    if has_several_markets or present[closed].any():
        # An empty cell is then more often a holiday than a lost price.
        lacking = (2 * present.sum(axis=1) <= live.sum(axis=1)) & ~closed
        closed |= in_short_runs(lacking, ~(lacking | closed), most=3)
    if closed.any():
        notes.append(
            f"{closed.sum():,} days left out on which a market was closed, so that all "
            "returns span the same days"
            if present[closed].any()
            else f"{closed.sum():,} empty weekend rows left out"
        )
    return prices[~closed]


def returns_from_prices(prices: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Simple returns from sorted prices, each from the last price before it."""
    dates, values = prices.index, prices.to_numpy()
    if len(dates) < 2:
        raise ValueError("returns need prices on at least two dates")
    is_empty = np.isnan(values[:-1])
    before = prices.ffill().to_numpy() if is_empty.any() else values
    returns = values[1:] / before[:-1] - 1
    frame = pd.DataFrame(returns, dates[1:], prices.columns, copy=False)
    if isinstance(dates, pd.DatetimeIndex):
        steps, is_daily = steps_in_days(dates), frequency_name(dates) == "daily"
        usual = np.quantile(steps, 0.5, method="lower")
        gaps = steps > max(LONGEST_FESTIVAL_DAYS, 1.5 * usual)
        if is_daily and len(holidays := calendars.absent_days(dates, ~gaps)):
            frame.attrs[HOLIDAYS] = tuple(holidays.strftime("%Y-%m-%d"))
    else:
        gaps = np.diff(dates.astype("int64").to_numpy()) > 1
    spans_halt = (is_empty | gaps[:, None]) & ~np.isnan(returns)
    if spans_halt.any():
        frame.attrs.update(halts.recorded(frame, spans_halt))
        notes.append(
            f"{spans_halt.sum():,} of the returns across a gap in the prices, which count "
            "as risk but are left out of fits"
        )
    return frame


def may_differ(tables: Mapping[str, pd.DataFrame]) -> bool:
    """Whether any table of daily returns has a row on a weekend or on another's holiday."""
    days = _days(tables)
    has_weekends = (days.day_of_week >= 5).any()
    return bool(
        has_weekends or any(days.isin(_holidays(t)).any() for t in tables.values())
    )


def over_same_spans(
    tables: Mapping[str, pd.DataFrame], apart: str | None = None
) -> tuple[dict[str, pd.DataFrame], pd.DatetimeIndex]:
    """Daily returns, compounded across the days on which any market is closed.

    The tables keep their rows. The closed days, which no longer count, come second.
    The columns of the table `apart` do not affect each other: where only some are
    closed, those lose the return that spans the closure.
    """
    days = _days(tables)
    if not may_differ(tables):
        return dict(tables), days[:0]

    # With every day of a market that never closes, so that an absent return is missed.
    every = pd.date_range(days.min() - pd.Timedelta(days=4), days.max(), unit=days.unit)
    is_kept = every.isin(days) | (every.day_of_week >= 5)
    if (days.day_of_week >= 5).any():
        is_kept |= every.isin([day for t in tables.values() for day in _holidays(t)])
    # The first return spans only the closed days that lead straight up to it.
    is_kept[:4] = np.logical_and.accumulate(is_kept[3::-1])[::-1]
    grid, values, idle = every[is_kept], {}, {}
    closed = np.zeros(len(grid), bool)
    for name, table in tables.items():
        full = table.reindex(grid).astype(float)
        shut = calendars.weekends(full) | grid.isin(_holidays(table))[:, None]
        present = full.notna().to_numpy()
        # A first return spans the closed days before it.
        live = is_live(present | (shut & _precedes(present, shut)))
        closed |= (shut & live).any(axis=1) & ~(
            (live & ~shut).any(axis=1) & (name == apart)
        )
        values[name], idle[name] = full.to_numpy(), shut & live & ~present

    ends = np.flatnonzero(~closed)
    result = {}
    for name, table in tables.items():
        returns = _compounded(
            np.where(idle[name] & closed[:, None], 0, values[name]), ends
        )
        returns[ends[1:]] = np.where(idle[name][ends[:-1]], np.nan, returns[ends[1:]])
        rows = grid.get_indexer(table.index)
        result[name] = pd.DataFrame(returns[rows], table.index, table.columns)
    return result, days[days.isin(grid[closed])]


def _compounded(returns: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """In place, each of the rows `ends` with those since the one before it."""
    starts, used = np.r_[0, ends[:-1] + 1], returns[: ends[-1] + 1]
    spanned = np.multiply.reduceat(1 + used, starts) - 1
    # One day's return keeps its every digit, and a dummy is no return.
    moves = np.add.reduceat(used != 0, starts, dtype=int)
    is_dummy = (np.isin(used, (0, 1)) | np.isnan(used)).all(axis=0) & (used == 1).any(
        axis=0
    )
    is_changed = (moves > (returns[ends] != 0)) & ~is_dummy
    returns[ends] = np.where(is_changed, spanned, returns[ends])
    return returns


def without_weekends(table: pd.DataFrame, has_prices: bool) -> pd.DataFrame:
    """Daily prices or returns, as a market that is open on weekdays would have them."""
    is_open = pd.DatetimeIndex(table.index).day_of_week < 5
    if has_prices or is_open.all():
        return table[is_open]
    weekdays = pd.DataFrame(0.0, table.index[is_open], [0])
    return over_same_spans({"own": table, "weekdays": weekdays})[0]["own"][is_open]


def _days(tables: Mapping[str, pd.DataFrame]) -> pd.DatetimeIndex:
    first, *others = (table.index for table in tables.values())
    return pd.DatetimeIndex(first.append(others).unique())


def _holidays(table: pd.DataFrame) -> pd.Index:
    holidays = pd.DatetimeIndex(table.attrs.get(HOLIDAYS, ()))
    return holidays[~holidays.isin(table.index)]


def _precedes(present: np.ndarray, shut: np.ndarray) -> np.ndarray:
    """Whether the next day that is not `shut` has a value."""
    known = pd.DataFrame(np.where(shut & ~present, np.nan, present))
    return known.bfill().to_numpy() == 1
