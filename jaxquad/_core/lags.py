"""The predictors that were known before each return."""

import numpy as np
import pandas as pd

from jaxquad._core.ages import in_time_order
from jaxquad._core.dates.periods import horizon_of
from jaxquad._core.labels import with_comparable_rows
from jaxquad._core.panel import Panel
from jaxquad._core.types import SameKind

HOLIDAY = 5  # days


def known_before(
    returns: Panel, predictors: SameKind, name: str, lag: int = 1, fills: bool = False
) -> tuple[np.ndarray, pd.Index]:
    """For each date and the one after the last, the `lag`-th row before; and the columns.

    Daily predictors may be a holiday older than that. With `fills`, so may each value.
    """
    own, dates = Panel.in_time_order(predictors, name), returns.dates
    if returns.is_labelled and own.is_labelled:
        tables = {
            "returns": pd.Series(0, dates),
            name: pd.DataFrame(own.values, own.dates),
        }
        marks, known = with_comparable_rows(tables).values()
        dates = marks.index
        if not dates.isin(known.index).any():
            raise ValueError(f"returns and {name} have no common dates or row labels")
    else:
        known = own.by_position(returns)
    spare = HOLIDAY * (horizon_of(returns.dates) == "1 day")
    is_open = known.index.isin(dates[~np.isnan(returns.values).all(axis=1)])
    if spare and known.notna().any(axis=None):
        # A row that is blank in both tables is a weekend or a holiday.
        known = known[is_open | known.notna().any(axis=1)]
    every = dates if known.index.equals(dates) else dates.union(known.index)
    every = every[in_time_order(every)]

    places, theirs = every.get_indexer(dates), np.sort(every.get_indexer(known.index))
    places = np.r_[places, places[-1] + 1]
    known = known.reindex(every[theirs])
    values = (known.ffill(limit=spare) if fills and spare else known).to_numpy()
    count = np.searchsorted(theirs, places)
    is_known = (count >= lag) & (places - theirs[count - 1] <= 1 + spare)
    return np.where(
        is_known[:, None], values[np.maximum(count - lag, 0)], np.nan
    ), own.assets
