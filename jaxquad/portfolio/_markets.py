"""What a strategy can see and trade at each rebalancing of a walk-forward test."""

from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from jaxquad._core.panel import Panel
from jaxquad._core.types import Labels, SameKind

# While a strategy runs, the goals take an empty column for an asset outside the market.
in_walk_forward = ContextVar("in_walk_forward", default=False)


class Market(NamedTuple):
    date: str  # of the first return after the trades
    past: SameKind  # the window of returns, in which the hidden assets are empty
    is_halted: np.ndarray  # has no price now, but a return later
    has_ended: np.ndarray  # has no price now or later
    is_hidden: np.ndarray  # is one of those, or is newer than the window


def markets(panel: Panel, starts: np.ndarray, window: int) -> Iterator[Market]:
    """The market just before each of the rows `starts`."""
    is_present, count = ~np.isnan(panel.values), len(panel.values)
    firsts = np.where(is_present.any(axis=0), is_present.argmax(axis=0), count)
    lasts = np.where(firsts < count, count - 1 - is_present[::-1].argmax(axis=0), -1)
    # Neither a blank row, as pct_change() leaves first, nor a weekend shows what trades.
    is_open = is_present.any(axis=1)
    if panel.rows is not None:
        from jaxquad._core.dates.periods import on_weekends

        is_open &= ~on_weekends(panel.rows)
    for start in starts.tolist():
        rows = np.arange(start - window, start)
        first, last = (rows[is_open[rows]] if is_open[rows].any() else rows)[[0, -1]]
        is_shut = ~is_present[last]
        is_hidden = is_shut | (firsts > first)
        dates = None if panel.rows is None else panel.rows[start - window : start]
        past = labelled(
            np.where(is_hidden, np.nan, panel.values[rows]), dates, panel.columns
        )
        if dates is not None:
            past.attrs = panel.given.attrs  # They record the holidays and halts.
        yield Market(
            date=date_of(panel, start),
            past=past,
            is_halted=is_shut & (lasts > last),
            has_ended=is_shut & (lasts < last),
            is_hidden=is_hidden,
        )


def date_of(panel: Panel, row: int) -> str:
    from jaxquad._core.dates.periods import date_text

    return f"row {row}" if panel.rows is None else date_text(panel.rows[row])


def labelled(values: np.ndarray, rows: Labels, columns: Labels = None) -> SameKind:
    """A Series or a DataFrame, unless there are no labels."""
    if rows is None:
        return values
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, rows)
    return pd.DataFrame(values, rows, columns)
