"""Falls from the running peak."""

from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.labels import place
from jaxquad._core.panel import Panel
from jaxquad._core.types import Numbers, SameKind

if TYPE_CHECKING:
    import pandas as pd


def drawdowns(returns: Numbers, *, compounded: bool = False) -> SameKind:
    """Each date's fall from the running peak, as a loss, shaped like `returns`.

    Any `q.risk` applies to them: under `Quantile` it is the conditional drawdown at risk.
    The start counts as a peak. A date without a return gets NaN, and changes nothing
    for the later ones. On JAX arrays this can be jitted and differentiated.

    Args:
        compounded: whether the fall is a share of the peak's wealth. By default returns
            are summed, as for a fixed amount invested, and a fall can exceed 1.

    Example:
        >>> print(jq.drawdowns([0.1, -0.5, 0.2]), jq.drawdowns([0.1, -0.5, 0.2], compounded=True))
        [0.  0.5 0.3] [0.  0.5 0.4]
    """
    if arrays.stays_in_jax(None, returns):
        return falls(arrays.as_array(returns, "returns"), compounded)
    history = Panel.in_time_order(returns)
    if compounded and (is_ruin := history.values < -1).any():
        where = place(is_ruin, (history.rows, history.columns))
        raise ValueError(
            f"returns is below -1 at {where}, so it cannot be "
            "compounded; divide percent by 100, or sum amounts with compounded=False"
        )
    history.warn_of_units()
    return history.like(falls(history.values, compounded))


def falls(returns: SameKind, compounded: bool) -> SameKind:
    xp = arrays.namespace(returns)
    known = xp.where(xp.isnan(returns), 0, returns)
    path = xp.cumprod(1 + known, axis=0) if compounded else xp.cumsum(known, axis=0)
    peak = xp.maximum(xp.maximum.accumulate(path, axis=0), int(compounded))
    fall = (peak - path) / (peak if compounded else 1)
    return xp.where(xp.isnan(returns), np.nan, fall)


def deepest(series: "pd.Series", count: int = 5) -> "pd.DataFrame":
    """The deepest spells below a peak, from drawdowns in time order without gaps."""
    import pandas as pd

    values, dates = series.to_numpy(), series.index
    edges = np.flatnonzero(np.diff(np.r_[0, values > 1e-12 * values.max(), 0]))
    spells = sorted(edges.reshape(-1, 2), key=lambda a: -values[a[0] : a[1]].max())
    rows = [
        (
            values[start:stop].max(),
            dates[start],
            dates[start + values[start:stop].argmax()],
            dates[stop] if stop < len(dates) else None,
            stop - start,
        )
        for start, stop in spells[:count]
    ]
    columns = ["depth", "began", "trough", "recovered", "periods"]
    ranks = pd.RangeIndex(1, len(rows) + 1, name="rank")
    table = pd.DataFrame(rows, ranks, columns, dtype=object)
    return table.astype({"depth": float, "periods": int})
