"""The returns that span a halt in trading, and so cover more than their own period.

Such a return is a real gain or loss, but no fit may pair it with one period of another
table. A frame of returns that was made from prices records them in its `attrs`.
"""

import json
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxquad._core.arrays import as_numbers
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
    dates = table.index.astype(str)
    for place, name in enumerate(map(str, table.columns)):
        if name in by_asset:
            found[:, place] = dates.isin(by_asset[name])
    ends_halt = dates.isin({date for each in by_asset.values() for date in each})
    found[1:] |= ends_halt[1:, None] & table.isna().to_numpy()[:-1]
    return found


def left_out(table: SameKind, name: str) -> SameKind:
    """A frame or a Series with NaN for each return that spans a halt."""
    if HALTS not in table.attrs:
        return table
    frame = table.to_frame() if table.ndim == 1 else table
    frame.attrs = table.attrs
    values = np.where(spanning(frame), np.nan, as_numbers(frame, name))
    result = pd.DataFrame(values, frame.index, frame.columns, copy=False)
    result.attrs = table.attrs
    return result.iloc[:, 0].rename(table.name) if table.ndim == 1 else result


def _of(table: pd.DataFrame) -> dict[str, list[str]]:
    return json.loads(table.attrs.get(HALTS, "{}"))
