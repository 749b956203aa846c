"""Where the rows of a table lie in time, whatever their order and whichever are absent."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxquad._core import arrays
from jaxquad._core.messages import option
from jaxquad._core.rows import Rows
from jaxquad._core.types import Either, Scalars

if TYPE_CHECKING:
    import pandas as pd

    from jaxquad._core.dates.spellings import Dates


class Timeline(NamedTuple):
    places: np.ndarray  # of each row, from 0; an absent date takes a place too
    periods: "Dates | None" = None  # at each place, if some are absent


def decaying(ages: np.ndarray, half_life: Scalars) -> Float[Either, " rows"]:
    if arrays.is_traced(half_life):
        return jnp.where(half_life > 0, 0.5 ** (ages / half_life), jnp.nan)
    if np.ndim(half_life) or not arrays.as_numbers(half_life, "half_life") > 0:
        raise ValueError(
            option("half_life") + f" must be a positive number of rows, not {half_life}"
        )
    return 0.5 ** (ages / float(half_life))


def ages_of(rows: Rows, count: int) -> np.ndarray:
    places = timeline(rows, count).places
    return float(places.max()) - places


def timeline(rows: Rows, count: int) -> Timeline:
    if rows.labels is None:
        return Timeline(np.arange(count))
    from jaxquad._core.dates import calendars, periods

    in_order = Timeline(np.argsort(in_time_order(rows.labels)))
    own = rows.periods
    if not hasattr(own, "day_of_week"):
        own = periods.distinct_periods(rows.labels)
    if own is None:
        return in_order
    others = None if rows.skipped is None else rows.skipped.index
    if not hasattr(others, "day_of_week"):
        others = None
    every = calendars.with_gaps(own, others)  # type: ignore[arg-type]
    return in_order if len(every) == count else Timeline(every.get_indexer(own), every)


def in_time_order(rows: "pd.Index") -> np.ndarray:
    """Positions from the oldest row to the newest; undated rows keep their order."""
    from jaxquad._core.dates.periods import as_dates
    from jaxquad._core.dates.spellings import DayOrMonthError

    try:
        dates = as_dates("the index", rows)
    except DayOrMonthError:
        dates, other = (as_dates("the index", rows, way) for way in (True, False))
        if (dates.argsort() != other.argsort()).any():  # type: ignore[union-attr]
            raise
    if dates is not None:
        if dates.hasnans:
            raise ValueError("the index has a row without a date")
        return dates.argsort(kind="stable")
    # Labels such as 2019-20 that count down are seasons, newest first.
    kind = rows.inferred_type
    counts = kind == "integer" or (kind == "string" and rows.str.match(r"\d{4}").all())
    backwards = counts and rows.is_monotonic_decreasing and rows.is_unique
    return np.arange(len(rows))[:: -1 if backwards else 1]
