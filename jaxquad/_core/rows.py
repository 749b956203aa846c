"""The rows that two labelled tables share, and those that are lost on the way."""

from typing import TYPE_CHECKING, Any, NamedTuple

from jaxquad._core import arrays
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import aligned, require_unique, with_comparable_rows
from jaxquad._core.types import Labels, SameKind

if TYPE_CHECKING:
    import pandas as pd


class Unmatched(NamedTuple):
    """How many dates of the two tables are not among the rows of a fit."""

    only_in_y: int = 0
    only_in_x: int = 0
    within_y: int = 0  # of those only in x
    compounded: int = 0


class Rows(NamedTuple):
    """The rows of a fit."""

    labels: Labels = None  # as y had them
    periods: Labels = None  # if the labels had to be matched
    skipped: "pd.DataFrame | None" = None  # x, on the periods that only one table has
    unmatched: Unmatched = Unmatched()
    is_reordered: bool = False  # whether x had them in another order


def on_common_rows(
    x: SameKind,
    y: SameKind,
    weights: SameKind,
    names: tuple[str, str],
    are_returns: bool,
) -> tuple[SameKind, SameKind, SameKind, Rows]:
    """Keep the rows that x and y share, under the labels and in the order of y."""
    x_name, y_name = names
    given = {y_name: y, x_name: x, "weights": weights}
    given = dict(zip(given, as_tables(given, are_returns=are_returns), strict=True))
    labels: Any = next((v.index for v in given.values() if arrays.is_labelled(v)), None)
    y, x, weights = with_comparable_rows(given).values()
    keys = next((v.index for v in (y, x) if arrays.is_labelled(v)), None)
    if not (arrays.is_labelled(x) and arrays.is_labelled(y)):
        return x, y, aligned(weights, keys, "weights"), Rows(labels)

    closed = y.index[:0]
    if are_returns:
        from jaxquad._core.dates import returns

        returns.warn_of_a_shift(x, y, given[x_name].index, labels)
        x, y, closed = returns.paired(x, y)
    if x.index.equals(y.index) and closed.empty:
        is_matched = y.index.dtype != labels.dtype or not y.index.equals(labels)
        rows = Rows(labels, y.index if is_matched else None)
        return x, y, aligned(weights, keys, "weights"), rows

    require_unique(y.index, y_name)
    require_unique(x.index, x_name)
    own = y.index
    if are_returns:
        # A return that may span an absent day counts as absent itself.
        own = own[~returns.after_absent_days(y.index, x.index, closed)]
        x = x[~returns.after_absent_days(x.index, y.index, closed)]
    shared = y.index.isin(x.index) & y.index.isin(own) & ~y.index.isin(closed)
    if not shared.any():
        raise ValueError(
            f"{y_name} and {x_name} have no common dates or row labels: {y_name} has "
            f"{_span(y.index)} and {x_name} has {_span(x.index)}"
        )
    if weights is not None and not arrays.is_labelled(weights):
        # Unlabelled weights follow the rows of y as it was given.
        weights = arrays.as_array(weights, "weights")
        if weights.shape[:1] != shared.shape:
            raise ValueError(
                f"weights has shape {weights.shape}, but {y_name} has {len(y)} rows"
            )
        weights = weights[shared]
    keys = y.index[shared]
    only_in_y = y.index[~y.index.isin(x.index) & ~y.index.isin(closed)]
    only_in_x = x.index[~x.index.isin(own) & ~x.index.isin(closed)]
    within = 0
    if hasattr(keys, "day_of_week"):
        within = int(((only_in_x > keys.min()) & (only_in_x < keys.max())).sum())
    unmatched = Unmatched(len(only_in_y), len(only_in_x), within, len(closed))
    skipped = x.reindex(only_in_x.append(only_in_y))
    is_reordered = not x.index[x.index.isin(keys)].equals(keys)
    rows = Rows(labels[shared], keys, skipped, unmatched, is_reordered)
    y = y if shared.all() else y[shared]
    return aligned(x, keys, x_name), y, aligned(weights, keys, "weights"), rows


def _span(index: "pd.Index") -> str:
    return f"{index[0]} to {index[-1]}" if len(index) else "no rows"
