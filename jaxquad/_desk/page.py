"""A risk report as one HTML page that needs nothing else. The template escapes all text."""

from importlib import resources
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import date_text
from jaxquad._core.summary import Summary

_MOST_ROWS, _MOST_BARS = 25, 15


class _Chart(NamedTuple):
    """Positions are in percent of the width and the height, so that it fits any screen."""

    caption: str
    paths: dict[str, str]  # by CSS class
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


def page(
    title: str,
    sections: dict[str, Summary],
    history: pd.DataFrame,
    cautions: tuple[str, ...],
) -> str:
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    ).from_string(source)
    tables = {name: each._shown() for name, each in sections.items()}
    charts = {}
    if "backtest" in sections:
        tables["backtest"] = tables["backtest"].T.rename_axis("test")
        charts["backtest"] = _exceedances(history, sections["risk"].formats["VaR"])
    if "drawdowns" in sections:
        charts["drawdowns"] = _drawdowns(
            history, sections["drawdowns"].formats["depth"]
        )
    split = [
        name for name in ("contributions", "groups", "factors") if name in sections
    ]
    bars = {name: _bars(sections[name]) for name in split}
    return template.render(
        title=title,
        sections=sections,
        tables=tables,
        charts=charts,
        bars=bars,
        cautions=cautions,
        most=_MOST_ROWS,
    )


def _exceedances(history: pd.DataFrame, pattern: str) -> _Chart:
    name = history.columns[-2]  # the VaR of the highest level
    history = history[history[name].notna()]
    losses, var = -history["return"].to_numpy(), history[name].to_numpy()
    x, (y, line, zero), y_ticks = _scaled(pattern, losses, var, 0 * var)
    is_over = losses - var > 1e-12 * abs(var)
    paths = {
        "losses": "".join(
            f"M{a:.2f} {zero[0]:.1f}V{b:.1f}" for a, b in zip(x, y, strict=True)
        ),
        "var": _line(x, line),
        "over": "".join(
            f"M{a:.2f} {b:.1f}h0" for a, b in zip(x[is_over], y[is_over], strict=True)
        ),
    }
    caption = (
        f"Losses (grey; gains point down), the forecast {name} (blue), and its "
        f"{is_over.sum():,} exceedances (red dots)."
    )
    return _Chart(caption, paths, _dates(x, history.index), y_ticks)


def _drawdowns(history: pd.DataFrame, pattern: str) -> _Chart:
    x, (y,), y_ticks = _scaled(pattern, -history["drawdown"].to_numpy())
    paths = {"fall": f"{_line(x, y)}V0H{x[0]:.2f}Z"}
    return _Chart(
        "The fall from the last peak.", paths, _dates(x, history.index), y_ticks
    )


def _scaled(
    pattern: str, *series: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], list[tuple[float, str]]]:
    """The x of each row, the y of each series from the top, and round ticks that span them."""
    low, high = min(np.min(series), 0), max(np.max(series), 0)
    rough = (high - low) / 5 or 1
    steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    step = steps[steps >= rough][0]
    ticks = step * np.arange(
        np.floor(low / step), max(np.ceil(high / step), low == high) + 1
    )
    *ys, places = (100 * (ticks[-1] - a) / np.ptp(ticks) for a in (*series, ticks))
    labels = [pattern.format(tick + 0).replace(".00", "") for tick in ticks]
    x = 100 * (np.arange(len(series[0])) + 0.5) / len(series[0])
    return x, ys, list(zip(places.round(1), labels, strict=True))


def _line(x: np.ndarray, y: np.ndarray) -> str:
    return "M" + " ".join(f"{a:.2f} {b:.1f}" for a, b in zip(x, y, strict=True))


def _dates(x: np.ndarray, dates: pd.Index) -> list[tuple[float, str]]:
    rows = np.unique(np.linspace(0, len(x) - 1, 5).round().astype(int)).tolist()
    return [(round(x[i], 2), date_text(dates[i])) for i in rows]


def _bars(section: Summary) -> tuple[str, list[tuple[str, float, float, str, bool]]]:
    """The first risk's name, and each large part's label, start, width, text and sign."""
    name = section.table.columns[1]
    parts = section.table[name][:-1]
    if len(parts) > _MOST_BARS + 1:
        parts = parts.sort_values(key=abs, ascending=False)
        rest = {f"{len(parts) - _MOST_BARS:,} others": parts[_MOST_BARS:].sum()}
        parts = pd.concat([parts[:_MOST_BARS], pd.Series(rest)])
    low = min(parts.min(), 0)
    span, text = (max(parts.max(), 0) - low) / 100 or 1, section.formats[name].format
    return name, [
        (str(label), (min(a, 0) - low) / span, abs(a) / span, text(a), a < 0)
        for label, a in parts.items()
    ]
