"""Returns over whole weeks, months, quarters or years."""

import numpy as np
import pandas as pd

from jaxquad._core.dates import calendars, spans
from jaxquad._core.dates.calendars import LONGEST_CLOSURE_DAYS
from jaxquad._core.dates.periods import (
    FREQUENCIES,
    PER_YEAR,
    dates_of,
    frequency_name,
    in_weeks,
    steps_in_days,
)
from jaxquad._core.dates.spellings import Dates
from jaxquad._core.messages import option

# So many rows of a holiday may pass with the price before them.
_STALE_ROWS = 3
_EASTER_DAYS = 5


def from_prices(
    prices: pd.DataFrame, frequency: str | None, notes: list[str]
) -> pd.DataFrame:
    """The returns between sorted prices, or between the last ones of whole periods."""
    prices = spans.on_one_calendar(prices, notes)
    if frequency is None or frequency == frequency_name(dates_of(prices)):
        return spans.returns_from_prices(prices, notes)
    if isinstance(prices.index, pd.DatetimeIndex):
        prices = prices.dropna(how="all")
        resumes = prices.bfill(limit=_STALE_ROWS).notna()
        prices = prices.ffill(limit=_STALE_ROWS).where(resumes)
    periods, _, ends_well = _periods(dates_of(prices), frequency)
    is_last = np.r_[periods[1:] != periods[:-1], True]
    last = prices[is_last & ends_well].set_axis(periods[is_last & ends_well])
    _require_some(len(last) - 1, frequency)
    returns = spans.returns_from_prices(last, notes)
    notes.append(
        _note(prices, frequency, periods[~periods.isin(returns.index)].unique())
    )
    return returns


def from_returns(
    returns: pd.DataFrame, frequency: str | None, notes: list[str]
) -> pd.DataFrame:
    """Sorted returns, compounded. One that is missing makes its period's missing."""
    own = frequency_name(dates_of(returns))
    if frequency in (None, own):
        return returns
    if own == "daily":
        tables, closed = spans.over_same_spans({"": returns})
        returns = tables[""].drop(closed)
    periods, starts_well, ends_well = _periods(dates_of(returns), str(frequency))
    starts = np.flatnonzero(np.r_[True, periods[1:] != periods[:-1]])
    is_whole = np.logical_and.reduceat(starts_well & ends_well, starts)
    _require_some(int(is_whole.sum()), str(frequency))
    growth = np.multiply.reduceat(1 + returns.to_numpy(), starts)
    notes.append(_note(returns, str(frequency), periods[starts][~is_whole]))
    return pd.DataFrame(growth - 1, periods[starts], returns.columns)[is_whole]


def accrued(rates: pd.Series, dates: Dates) -> np.ndarray:
    """The interest in each of the sorted `dates`, at its mean yearly rate, uncompounded."""
    name = frequency_name(dates).split()[0]
    own = frequency_name(dates_of(rates)).split()[0]
    if name not in PER_YEAR:
        raise ValueError(f"a yearly rate cannot be shared out over {name} returns")
    if name == "weekly" and isinstance(dates, pd.DatetimeIndex):
        dates = in_weeks(dates)
    known = rates.dropna()
    if known.empty:
        return np.full(len(dates), np.nan)
    if own == "weekly" and isinstance(known.index, pd.DatetimeIndex):
        known = known.set_axis(in_weeks(known.index))
    if isinstance(known.index, pd.PeriodIndex):
        days = pd.period_range(known.index[0].start_time, known.index[-1].end_time)
        daily = known.reindex(days.asfreq(known.index.freqstr)).set_axis(
            days.start_time
        )
    else:
        daily = (
            known.groupby(pd.Grouper(freq="D")).last().ffill(limit=LONGEST_CLOSURE_DAYS)
        )
    if isinstance(dates, pd.PeriodIndex):
        means = daily.groupby(daily.index.to_period(dates.freqstr)).mean()  # type: ignore[attr-defined]
        return means.reindex(dates).to_numpy() / PER_YEAR[name]
    steps = np.r_[3 if dates[0].day_of_week == 0 else 1, steps_in_days(dates)]
    steps = np.where(steps > LONGEST_CLOSURE_DAYS, 1, steps)
    return daily.reindex(dates).to_numpy() * steps / 365


def _periods(
    dates: Dates, frequency: str
) -> tuple[pd.PeriodIndex, np.ndarray, np.ndarray]:
    """Each row's period, and whether none of it is absent just before and after the row."""
    code, own = FREQUENCIES[frequency], frequency_name(dates)
    if isinstance(dates, pd.PeriodIndex):
        periods = dates.asfreq(code, "E")
        is_nested = own != "weekly" and periods.equals(dates.asfreq(code, "S"))
        follows = np.diff(dates.astype("int64").to_numpy()) == 1
        at_start = dates.start_time == periods.start_time
        at_end = dates.end_time == periods.end_time
    else:
        days = dates.tz_localize(None).normalize()
        periods, is_nested = days.to_period(code), own == "daily" or "intraday" in own
        # Across the turn of a period, a longer gap than Easter would move days into the next.
        most = np.where(periods[1:] == periods[:-1], LONGEST_CLOSURE_DAYS, _EASTER_DAYS)
        follows = steps_in_days(days) <= most
        first, last = calendars.open_span(periods, calendars.open_weekdays(days))
        at_start, at_end = days <= first, days >= last
    if not is_nested:
        raise ValueError(
            f"its {own} rows do not add up to {frequency} periods; use daily data, or "
            "leave out " + option("frequency")
        )
    return periods, at_start | np.r_[False, follows], at_end | np.r_[follows, False]


def _require_some(count: int, frequency: str) -> None:
    if count < 1:
        raise ValueError(
            f"it covers no whole {frequency} period; leave out " + option("frequency")
        )


def _note(source: pd.DataFrame, frequency: str, partial: pd.Index) -> str:
    names = ", ".join(map(str, partial[:4])) + ", ..." * (len(partial) > 4)
    own = frequency_name(dates_of(source))
    return f"{len(source):,} {own} rows compounded to {frequency}" + (
        f", without the partial {names}" if names else ""
    )
