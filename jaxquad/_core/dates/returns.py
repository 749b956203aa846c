"""Frames of returns as users index them, made to span the same days."""

import calendar

import numpy as np
import pandas as pd

from jaxquad._core.arrays import as_numbers
from jaxquad._core.dates import spans
from jaxquad._core.dates.periods import daily_dates
from jaxquad._core.dates.zones import weekdays
from jaxquad._core.types import SameKind
from jaxquad._core.warnings import DataWarning, warn


def paired(factors: SameKind, returns: SameKind) -> tuple[SameKind, SameKind, pd.Index]:
    """Both with their rows, and the labels of those that were compounded into later ones."""
    unchanged = factors, returns, returns.index[:0]
    rows = returns.index
    is_on_weekdays = isinstance(rows, pd.DatetimeIndex) and rows.day_of_week.max() < 5
    if is_on_weekdays and rows.equals(factors.index):
        return unchanged  # The usual case, at a fraction of the cost.
    given, tables = {"factors": factors, "returns": returns}, {}
    for name, table in given.items():
        if (days := daily_dates(table.index)) is None:
            return unchanged
        tables[name] = (table.to_frame() if table.ndim == 1 else table).set_axis(days)
    if not spans.may_differ(tables):
        return unchanged
    _warn_of_other_weeks(*(pd.DatetimeIndex(table.index) for table in tables.values()))
    numeric = {name: _as_floats(table, name) for name, table in tables.items()}
    compounded, closed = spans.over_same_spans(numeric, apart="returns")
    x, y = (compounded[name].set_axis(table.index) for name, table in given.items())
    first, second = (given[n].index[tables[n].index.isin(closed)] for n in given)
    return x, y, first.append(second).unique()


def after_absent_days(own: pd.Index, other: pd.Index, closed: pd.Index) -> np.ndarray:
    """Which of a daily table's returns follow a day that only the other table has.

    If it was made from prices, such a return spans that day too, and nothing shows it.
    """
    days, theirs = daily_dates(own), daily_dates(other)
    if days is None or theirs is None:
        return np.zeros(len(own), bool)
    absent = theirs[~theirs.isin(days) & ~other.isin(closed) & (theirs > days.min())]
    counted = days[~own.isin(closed)].sort_values()
    following = counted.searchsorted(absent)
    return days.isin(counted[following[following < len(counted)]])


def held_together(returns: pd.DataFrame, held: np.ndarray) -> pd.DataFrame:
    """With the `held` assets' returns over the same spans, and NaN when any is closed."""
    days = daily_dates(returns.index)
    if days is None or (days.day_of_week < 5).all() or not held.any():
        return returns
    returns = _as_floats(returns, "returns").copy()
    own = returns.iloc[:, held].set_axis(days)
    compounded, closed = spans.over_same_spans({"held": own})
    returns.iloc[:, held] = np.where(
        days.isin(closed)[:, None], np.nan, compounded["held"]
    )
    return returns


def _as_floats(table: pd.DataFrame, name: str) -> pd.DataFrame:
    result = pd.DataFrame(as_numbers(table, name), table.index, table.columns)
    result.attrs = table.attrs
    return result


def _warn_of_other_weeks(factors: pd.DatetimeIndex, returns: pd.DatetimeIndex) -> None:
    """Five-day weeks that differ are more often a time zone's doing than two markets'."""
    own, other = weekdays(returns), weekdays(factors)
    if len(own) == len(other) == 5 and own != other:
        a, b = (calendar.day_name[min(each)] for each in (own - other, other - own))
        warn(
            f"returns has {a}s where factors has {b}s; if a time zone has moved the "
            "dates of either, they are paired a day apart",
            DataWarning,
        )


def warn_of_a_shift(
    x: pd.DataFrame, y: pd.DataFrame, x_labels: pd.Index, y_labels: pd.Index
) -> None:
    """A Monday or a first of the month may start a period or end it; returns show which."""
    if not isinstance(y.index, pd.PeriodIndex) or x.index.dtype != y.index.dtype:
        return
    if x_labels.dtype == y_labels.dtype and x_labels.isin(y_labels).any():
        return
    x, y = (
        pd.DataFrame(t).iloc[:, :32].apply(pd.to_numeric, errors="coerce")
        for t in (x, y)
    )
    market = y.astype(float).mean(axis=1)

    def strength(lag: int) -> float:
        table = x.astype(float).set_axis(x.index + lag).reindex(market.index)
        both = pd.concat([market, table], axis=1, ignore_index=True)
        return float(both.corr(min_periods=24).iloc[0, 1:].abs().max())

    best = np.fmax(strength(-1), strength(1))
    if best > max(0.6, 2 * strength(0)):
        warn(
            f"returns follow the factors of the period before or after (correlation "
            f"{best:.2f}) more closely than their own; unless that lag is meant, date both "
            "tables by the last day of each period",
            DataWarning,
        )
