"""Returns in time order, and the way back to the kind of table that came in."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.ages import in_time_order
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import place, require_unique
from jaxquad._core.rows import column_labels
from jaxquad._core.types import Numbers, SameKind

if TYPE_CHECKING:
    import pandas as pd


class History(NamedTuple):
    """An array's dates and assets are its row and column numbers."""

    values: np.ndarray  # (dates, assets), oldest first
    dates: "pd.Index"
    assets: "pd.Index"
    given: SameKind
    order: np.ndarray  # of the given rows

    @property
    def is_labelled(self) -> bool:
        return arrays.is_labelled(self.given)

    def like(self, values: np.ndarray) -> SameKind:
        """`values` with the shape, the order and any labels of the given table."""
        values = values[np.argsort(self.order)].reshape(np.shape(self.given))
        if not self.is_labelled:
            return values
        import pandas as pd

        if values.ndim == 1:
            return pd.Series(values, self.given.index, name=self.given.name)
        return pd.DataFrame(values, *self.given.axes)


def history_of(returns: Numbers, name: str = "returns") -> History:
    import pandas as pd

    if arrays.is_traced(returns):
        raise ValueError(f"{name} is traced; make this call outside jit, vmap and grad")
    (table,) = as_tables({name: returns}, are_returns=True)
    values = arrays.as_numbers(table, name).astype(np.float64, copy=False)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            f"{name} needs a row for each date, and one or more columns; it has shape "
            f"{values.shape}"
        )
    given = table if arrays.is_labelled(table) else values
    values = values.reshape(len(values), -1)
    dates: SameKind = pd.RangeIndex(len(values))
    assets: SameKind = pd.RangeIndex(values.shape[1])
    order = np.arange(len(values))
    if arrays.is_labelled(table):
        require_unique(table.index, f"the index of {name}")
        order = in_time_order(table.index)
        dates, assets = table.index[order], column_labels(table, name)
        values = values[order]
    if np.isinf(values).any():
        where = place(np.isinf(values), (dates, assets))
        raise ValueError(f"{name} has an infinite value at {where}")
    return History(values, dates, assets, given, order)


def by_position(other: History, returns: History, name: str) -> "pd.DataFrame":
    """Another table on the dates of the returns, when either has no dates of its own."""
    import pandas as pd

    if len(other.values) != len(returns.values):
        raise ValueError(
            f"{name} has {len(other.values):,} rows and returns {len(returns.values):,}; "
            "give both their dates, or the same rows"
        )
    if not returns.is_labelled and (np.diff(other.order) < 0).any():
        raise ValueError(
            f"{name} is not oldest first, as returns without dates are taken to be; give "
            "both their dates, or sort both"
        )
    values = other.values[np.argsort(other.order)][returns.order]
    return pd.DataFrame(values, returns.dates, other.assets)


def on_weekends(dates: "pd.Index") -> np.ndarray:
    from jaxquad._core.dates.periods import daily_dates

    days = daily_dates(dates)
    return np.zeros(len(dates), bool) if days is None else days.day_of_week >= 5


def horizon_of(dates: "pd.Index") -> str:
    """The period of one row, as in "1 day"."""
    from jaxquad._core.dates.periods import distinct_periods, frequency_name

    periods = distinct_periods(dates)
    name = "" if periods is None or len(periods) < 4 else frequency_name(periods)
    return f"1 {_PERIODS.get(name.partition(' ')[0], 'period')}"


_PERIODS = {
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "quarterly": "quarter",
    "annual": "year",
}


def confidence_level(value: SameKind, name: str) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise ValueError(f"{name} must be one number, such as 0.99, not {value!r}")
    if not 0.5 <= value < 1:
        meant = (
            1 - value if 0 < value < 0.5 else value / 100 if 50 <= value < 100 else 0.99
        )
        raise ValueError(
            f"{name} is a confidence level from 0.5 to below 1, not {value:g}; for the "
            f"worst {100 * (1 - meant):g}% of losses give {meant:g}"
        )
    return float(value)
