"""The returns that span a halt in trading, and so cover more than their own period.

Such a return is a real gain or loss, and the asset earns nothing until then. But no fit
may pair it with one period of another table. A frame of returns that was made from
prices records them in its `attrs`.
"""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxquad._core.arrays import as_numbers, is_labelled
from jaxquad._core.gaps import is_live
from jaxquad._core.types import SameKind

# The value is the JSON text of each asset's dates, which pandas copies at no cost.
HALTS = "halts"


def recorded(returns: pd.DataFrame, spans_halt: np.ndarray) -> dict[str, str]:
    """The `attrs` for these cells of a frame."""
    if not spans_halt.any():
        return {}
    dates = returns.index.astype(str)
    by_asset = {
        str(returns.columns[i]): dates[spans_halt[:, i]].tolist()
        for i in np.flatnonzero(spans_halt.any(axis=0)).tolist()
    }
    return {HALTS: json.dumps(by_asset)}


def merged(tables: Iterable[pd.DataFrame]) -> dict[str, str]:
    """The `attrs` for these tables side by side."""
    by_asset = {a: dates for table in tables for a, dates in _of(table).items()}
    return {HALTS: json.dumps(by_asset)} if by_asset else {}


def spanning(table: pd.DataFrame) -> np.ndarray:
    """Which cells are recorded. A column that has been renamed is known by its gaps."""
    found, by_asset = np.zeros(table.shape, bool), _of(table)
    if not by_asset:
        return found
    if table.index.nlevels > 1:
        # The rows of a pooled table are labelled by date and asset, in either order.
        cells = [(date, asset) for asset, dates in by_asset.items() for date in dates]
        levels = (table.index.get_level_values(i).astype(str) for i in (0, 1))
        rows = pd.MultiIndex.from_arrays(list(levels))
        return found | (rows.isin(cells) | rows.swaplevel().isin(cells))[:, None]
    dates = table.index.astype(str)
    for place, name in enumerate(map(str, table.columns)):
        if name in by_asset:
            found[:, place] = dates.isin(by_asset[name])
    ends_halt = dates.isin({date for each in by_asset.values() for date in each})
    order = _oldest_first(table)
    found[order][1:] |= ends_halt[order][1:, None] & table.isna().to_numpy()[order][:-1]
    return found


def during(table: pd.DataFrame) -> np.ndarray:
    """The empty cells that lead up to a recorded one, on dates when others traded."""
    if HALTS not in table.attrs:
        return np.zeros(table.shape, bool)
    order = _oldest_first(table)
    present = table.notna().to_numpy()[order]
    marks = pd.DataFrame(np.where(present, spanning(table)[order], np.nan))
    is_halted = (marks.bfill() == 1).to_numpy() & ~present & is_live(present)
    return (is_halted & present.any(axis=1, keepdims=True))[order]


def at_last_price(table: SameKind) -> SameKind:
    """With a return of 0 during each halt, so that the other assets keep those dates."""
    if not (is_labelled(table) and table.ndim == 2 and HALTS in table.attrs):
        return table
    values = np.where(during(table), 0, as_numbers(table, "returns"))
    result = pd.DataFrame(values, table.index, table.columns, copy=False)
    result.attrs = table.attrs
    return result


def left_out(table: SameKind) -> SameKind:
    """A frame or a Series with NaN for each return that spans a halt."""
    if not (is_labelled(table) and HALTS in table.attrs):
        return table
    frame = table.to_frame() if table.ndim == 1 else table
    frame.attrs = table.attrs
    is_float = np.array([dtype.kind == "f" for dtype in frame.dtypes])
    return table.mask((spanning(frame) & is_float).reshape(table.shape))


def _oldest_first(table: pd.DataFrame) -> slice:
    return slice(None, None, -1 if table.index.is_monotonic_decreasing else 1)


def _of(table: pd.DataFrame) -> dict[str, list[str]]:
    return json.loads(table.attrs.get(HALTS, "{}"))
