"""A risk report's tables with their words and formats, for a terminal, a notebook or a page."""

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import date_text
from jaxquad._core.summary import Summary
from jaxquad._desk.backtest import summary_of


def named(measure: str, alpha: float) -> str:
    return f"{measure} {100 * alpha:g}%".lstrip()


def of(
    tables: dict[str, pd.DataFrame],
    facts: dict[str, str],
    notes: tuple[str, ...],
    in_amounts: bool,
    compounds: bool,
) -> dict[str, Summary]:
    """By the name of the table. Those that are absent or empty are left out."""
    gross = tables["exposures"]["position"]["gross"]
    unit = "{:.2%}" if not in_amounts else "{:,.0f}" if gross >= 1e5 else "{:,.2f}"
    share = "in the unit of the positions" if in_amounts else "as shares of wealth"
    horizon, last = facts["Horizon"], date_text(tables["history"].index[-1])
    words = {
        "risk": (
            "Risk on past returns",
            *notes,
            f"Losses over {horizon} are positive, {share}, with today's positions held throughout.",
            "VaR: the loss that was exceeded on the worst dates, 5% of them at a level of 95%.",
            "CVaR, or expected shortfall (ES): the mean loss on those. EVaR: a bound "
            "on both that heeds the very worst.",
        ),
        "forecast": (
            f"Forecast for {horizon} after {last}",
            "By filtered historical simulation: a window of past losses, rescaled to "
            "the present volatility.",
        ),
        "backtest": (),
        "contributions": (
            "Contributions by asset",
            "Each column of risk sums to the portfolio's. A negative part is a hedge.",
        ),
        "groups": ("Contributions by group",),
        "factors": (
            "Contributions by factor",
            "exposure: the portfolio's least-squares loading. The intercept is the "
            "mean loss that the factors leave.",
        ),
        "marginal": (
            "Marginal risk",
            "The risk that one more unit of a position adds, as a share of that unit.",
        ),
        "exposures": ("Exposures",),
        "worst_days": ("Largest losses",),
        "drawdowns": (
            "Deepest drawdowns",
            "depth: the fall from the last peak, "
            + ("as a share of it." if compounds else "with the losses summed."),
        ),
        "data": ("Data",),
    }
    order = (
        tables["contributions"]
        .iloc[:, 1]
        .abs()
        .sort_values(ascending=False, kind="stable")
        .index
    )
    found = {}
    for name, text in words.items():
        if name not in tables or tables[name].empty:
            continue
        table = _readable(tables[name], order, name)
        if name == "backtest":
            found[name] = summary_of(table, "Backtest of the past forecasts", {})
            continue
        formats = dict.fromkeys(table, "{:.2%}" if name == "marginal" else unit)
        formats |= {} if in_amounts else {"exposure": "{:.3f}"}
        found[name] = Summary(
            text[0], facts if name == "risk" else {}, table, formats, text[1:], ""
        )
    return found


def _readable(table: pd.DataFrame, order: pd.Index, name: str) -> pd.DataFrame:
    """The assets that matter come first, parts have their total, and dates are text."""
    if name in ("contributions", "marginal"):
        table = table.loc[order]
    if name == "data":
        table = table.sort_values("missing", ascending=False, kind="stable")
    if name in ("contributions", "groups", "factors"):
        total = table.sum().where(table.columns != "exposure", np.nan)
        label = "(total)" if "total" in list(table.index) else "total"
        last = total.to_frame(label).T.rename_axis(table.index.names)
        table = pd.concat([table, last])
    if table.index.name in ("level", "date"):
        text = date_text if table.index.name == "date" else lambda a: named("", a)
        table = table.rename(index=text)
    dated = table.columns.intersection(
        ["began", "trough", "recovered", "first", "last"]
    )
    return table.assign(
        **{n: ["" if pd.isna(a) else date_text(a) for a in table[n]] for n in dated}
    )
