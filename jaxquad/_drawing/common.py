"""What the plots share: axes, labels and legends."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes


def text(label: object) -> str:
    """A label that matplotlib prints as it is, whatever dollar signs it has."""
    words = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    words = words if len(words) <= 70 else words[:67] + "..."
    return words.replace("$", r"\$") if mpl.rcParams["text.parse_math"] else words


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def x_axis(ax: Axes, labels: pd.Index) -> np.ndarray:
    """Set up the x axis for these numbers, dates or names, and place them on it."""
    ax.set_xlabel("" if labels.name is None else text(labels.name))
    if labels.dtype.kind in "iuf":
        return labels.to_numpy(float)
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.inferred_type in ("datetime64", "datetime", "date"):
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return pd.DatetimeIndex(labels).tz_localize(None).to_numpy()
    ticks, names = some_names(labels, 12)
    ax.set_xticks(ticks, names, rotation=30, ha="right")
    return np.arange(len(labels))


def some_names(labels: pd.Index, most: int) -> tuple[np.ndarray, list[str]]:
    ticks = np.arange(0, len(labels), -(-len(labels) // most))
    return ticks, [text(label) for label in labels[ticks]]


def legend_beside(ax: Axes, drawn: Sequence[Artist]) -> None:
    # Beside the axes it hides no line, but only a layout engine makes room there.
    has_room = ax.figure.figure.get_layout_engine() is not None
    place: dict[str, Any] = (
        {"loc": "upper left", "bbox_to_anchor": (1, 1)} if has_room else {}
    )
    names = [str(artist.get_label()) for artist in drawn]
    ax.legend(drawn, names, fontsize="small", **place)


def bars(
    ax: Axes | None, names: list[str], values: list[float], colors: tuple[str, str]
) -> Axes:
    """Bars from the top down; `colors` are for the values above and below 0."""
    ax = axes(ax, (6.4, 1.6 + 0.22 * len(names)))
    rows = -np.arange(len(names))
    ax.barh(rows, values, color=[colors[value < 0] for value in values])
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.set_yticks(rows, names, fontsize="small")
    return ax
