"""Losses against their forecasts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxquad._core.frames import as_tables
from jaxquad._core.labels import listing
from jaxquad._core.panel import Panel
from jaxquad._core.types import Numbers
from jaxquad._desk.backtest import _matched
from jaxquad._drawing.common import text, x_axis


def of_one_asset(
    returns: Numbers, var: Numbers, es: "Numbers | None", asset: Hashable
) -> tuple[pd.DataFrame, str]:
    """Its loss and forecasts from the first VaR to the last, and any name that it has."""
    given = {"returns": returns, "var": var, "es": es}
    returns, var, es = as_tables(given, are_returns=True)
    history = Panel.in_time_order(returns)
    assets = history.assets.tolist()
    if asset not in assets and (asset is not None or len(assets) > 1):
        raise ValueError(f"asset must be one of {listing(assets)}, not {asset!r}")
    place = assets.index(asset) if asset in assets else 0
    columns = {"loss": -history.values, "VaR": _matched(var, history, "var")}
    columns |= {} if es is None else {"ES": _matched(es, history, "es")}
    table = pd.DataFrame({n: a[:, place] for n, a in columns.items()}, history.dates)
    known = np.flatnonzero(table["loss"].notna() & table["VaR"].notna())
    if not len(known):
        raise ValueError(
            "no date has both a return and a VaR; date each forecast like its return"
        )
    is_named = len(assets) > 1 or assets[0] not in (0, None)
    return table.iloc[known[0] : known[-1] + 1], text(assets[place]) * is_named


def exceedances(ax: Axes, table: pd.DataFrame, name: str) -> Axes:
    x, losses, var = x_axis(ax, table.index), table["loss"], table["VaR"]
    hits, count = losses - var > 1e-12 * abs(var), (losses + var).count()
    ax.vlines(x, 0, losses.to_numpy(), color="0.7", linewidth=0.7, label="loss")
    for column, color in zip(table.columns[1:], ("C0", "C1"), strict=False):
        line = table[column].to_numpy()
        ax.plot(x, line, color=color, linewidth=0.9, label=column)
    ax.plot(
        x[hits], losses[hits].to_numpy(), "o", color="C3", ms=3.5, label="exceedance"
    )
    ax.set_title(
        f"{name}{': ' * bool(name)}VaR exceeded on {hits.sum():,} of {count:,} dates "
        f"({hits.sum() / count:.1%})",
        fontsize="medium",
    )
    ax.set_ylabel("loss (gains are negative)")
    ax.legend(loc="lower left", ncols=4, fontsize="small")
    return ax
