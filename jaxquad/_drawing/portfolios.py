"""Frontiers, positions and walk-forward tests."""

from collections import Counter
from collections.abc import Mapping
from typing import TypeVar

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxquad._drawing.common import axes, bars, legend_beside, text, x_axis
from jaxquad._optimize.status import Status
from jaxquad.portfolio import Portfolio, WalkForward

Result = TypeVar("Result", Portfolio, WalkForward)

_MOST_BARS, _BARS_FOR_EACH_SIDE = 30, 10
# The colours of "tab20", dark before light, less its greys, which stand for the rest.
_COLORS = [mpl.colormaps["tab20"](i) for i in (0, 2, 4, 6, 8, 10, 12, 16, 18, 1, 3, 5)]


def named(
    results: Result | Mapping[object, Result], kind: type[Result], source: str
) -> list[tuple[str, Result]]:
    """Each result with its label in the legend, which is empty for a lone one."""
    pairs = list(results.items()) if isinstance(results, Mapping) else [("", results)]
    if not pairs:
        raise ValueError(f"expected a result of {source}, but the mapping is empty")
    for _, result in pairs:
        if not isinstance(result, kind):
            raise ValueError(
                f"expected a result of {source}, or a mapping of them by name, "
                f"not {type(result).__name__}"
            )
    return [(text(name), result) for name, result in pairs]


def frontiers(ax: Axes | None, results: list[tuple[str, Portfolio]]) -> Axes:
    for _, result in results:
        if result.risk is None:
            raise ValueError(
                "a result of max_return has no risk to draw; use frontier or min_risk"
            )
        _require_one_axis(result)
    ax, drawn = axes(ax), []
    for name, result in results:
        risk, mean = np.ravel(result.risk), np.ravel(result.expected_return)
        style = "D" if risk.size == 1 else ".-" if _rises(mean) else "."
        drawn += ax.plot(risk, mean, style, label=name)
    measures = {result._measure for _, result in results}
    # What is left of different measures is "risk", "deviation" or both.
    kinds = " or ".join(sorted({measure.split()[0] for measure in measures}))
    mixed = f"{kinds}, each by its own measure"
    ax.set_xlabel(text(measures.pop()) if len(measures) == 1 else mixed)
    _title(ax, [], [result for _, result in results])
    ax.set_ylabel("expected return")
    _grid(ax)
    if any(name for name, _ in results):
        ax.legend(drawn, [name for name, _ in results], fontsize="small")
    return ax


def _rises(means: np.ndarray) -> bool:
    """A batch from vmap need not be in order, and a frontier may be a single point."""
    steps = np.diff(means[np.isfinite(means)])
    return bool(len(steps) and (steps > 0).all())


def _title(ax: Axes, lines: list[str], results: list[Portfolio]) -> None:
    """These lines, and a count of what is missing from the picture or may be wrong."""
    codes = np.concatenate([np.ravel(result.status) for result in results])
    counts = Counter(Status(code) for code in codes if code != Status.CONVERGED)
    if counts:
        causes = (f"{n:,} {status.name.lower()}" for status, n in counts.items())
        lines = [*lines, f"not converged: {', '.join(causes)} of {len(codes):,}"]
    if lines:
        ax.set_title("\n".join(lines), fontsize="medium")


def _require_one_axis(result: Portfolio) -> None:
    if np.ndim(result.status) > 1:
        raise ValueError(
            f"this result has batch axes of shape {np.shape(result.status)}; pick one "
            "member, as jax.tree.map(lambda a: a[0], result) does"
        )


def positions(ax: Axes | None, result: Portfolio | WalkForward) -> Axes:
    if not isinstance(result, Portfolio | WalkForward):
        raise ValueError(
            "expected the result of a goal or of walk_forward, "
            f"not {type(result).__name__}"
        )
    if isinstance(result, Portfolio):
        _require_one_axis(result)
    held = _labelled(result.positions)
    if held is not result.positions:
        held = held.rename("asset {}".format, axis=held.ndim - 1)  # type: ignore[call-overload]
    if held.isna().to_numpy().all():
        raise ValueError("the positions are all NaN; the result's status says why")
    if isinstance(result, WalkForward):
        ax = axes(ax)
        return _stepped(ax, _through_time(ax, result), pd.DataFrame(held))
    if isinstance(held, pd.Series):
        return _position_bars(ax, held, result)
    ax = axes(ax)
    _title(ax, [], [result])
    x = np.asarray(result.expected_return, float)
    # Between two points that are NaN, an area would have no width.
    if _rises(x) and np.isfinite(x).all():
        ax.set_xlabel("expected return")
        ax.locator_params(axis="x", nbins=6)
        return _stacked(ax, x, held)
    ax.set_xlabel("point")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlim(-0.5, len(held) - 0.5)
    return _stepped(ax, np.arange(len(held) + 1) - 0.5, held)


def _labelled(values: object) -> pd.Series | pd.DataFrame:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values
    array = np.asarray(values, float)
    return pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)


def _position_bars(ax: Axes | None, positions: pd.Series, result: Portfolio) -> Axes:
    held = positions[positions != 0]
    # Shorts are often capped below the longs, and would then all be left out.
    places = abs(held).groupby(held.to_numpy() > 0).rank("first", ascending=False)
    claims = abs(held).mask(places <= _BARS_FOR_EACH_SIDE, np.inf)
    is_shown = claims.rank(method="first", ascending=False) <= _MOST_BARS
    shown, rest = held[is_shown].sort_values(ascending=False), held[~is_shown]
    ax = bars(ax, list(map(text, shown.index)), shown.tolist(), ("C0", "C3"))
    ax.set_xlabel("position")
    lines = [f"{len(held):,} of {len(positions):,} assets held"]
    # As bars, the sums of hundreds of small positions would dwarf the largest ones.
    sides = {"long": rest[rest > 0], "short": rest[rest < 0]}
    if len(rest):
        sums = (f"{len(a):,} {n} ({a.sum():.3g})" for n, a in sides.items() if len(a))
        lines.append("not shown: " + ", ".join(sums))
    _title(ax, lines, [result])
    return ax


def _through_time(ax: Axes, test: WalkForward) -> np.ndarray:
    """The rebalancings on the x axis, and then the end of the last holding period."""
    if not isinstance(test.returns, pd.Series):
        ax.set_xlabel("rebalancing")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return np.arange(len(test.positions) + 1)
    dates = test.returns.index.to_flat_index()
    x = x_axis(ax, dates)
    starts = x[dates.isin(test.positions.index.to_flat_index())]
    return np.append(starts, x[-1] + (x[-1] - x[-2] if len(x) > 1 else 1))


def _stepped(ax: Axes, edges: np.ndarray, held: pd.DataFrame) -> Axes:
    """Each row is drawn flat from its edge to the next."""
    rows = np.repeat(np.arange(len(held)), 2)
    return _stacked(ax, np.repeat(edges, 2)[1:-1], held.iloc[rows])


def _stacked(ax: Axes, x: np.ndarray, held: pd.DataFrame) -> Axes:
    """Long positions stack up from zero and short ones down, so that none cancel."""
    values = held.to_numpy()
    sizes = np.nansum(abs(values), axis=0)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    shown, rest = order[: len(_COLORS)], order[len(_COLORS) :]
    layers = [
        (text(held.columns[i]), color, values[:, [i]])
        for i, color in zip(shown, _COLORS, strict=False)
    ]
    if len(rest):
        name = f"{len(rest):,} others" if len(rest) > 1 else text(held.columns[rest[0]])
        layers.append((name, (0.8, 0.8, 0.8, 1.0), values[:, rest]))

    drawn, edges = [], np.zeros((2, len(x)))
    for name, color, columns in layers:
        for edge, side in zip(edges, (np.minimum, np.maximum), strict=True):
            part = side(columns, 0).sum(axis=1)
            area = ax.fill_between(x, edge, edge + part, color=color, linewidth=0)
            edge += part
        area.set_label(name)
        drawn.append(area)
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.margins(x=0)
    ax.set_ylabel("position")
    if drawn:
        legend_beside(ax, drawn[::-1])
    return ax


def walk_forwards(ax: Axes | None, tests: list[tuple[str, WalkForward]]) -> Axes:
    wealths = [_labelled(test.wealth()) for _, test in tests]
    labels = [wealth.index.to_flat_index() for wealth in wealths]
    if len({index.inferred_type for index in labels}) > 1:
        raise ValueError(
            "the tests' rows are labelled in different ways, so they share no axis; "
            "run them on returns with the same kind of index"
        )
    ax = axes(ax, (7.2, 4.8))
    below = _split(ax)
    # Names have no order of their own, so the longest test gives it.
    longest, *others = sorted(labels, key=len, reverse=True)
    dates = longest.append(others).unique()
    x, drawn = x_axis(below, dates), []
    for (name, _), wealth, own in zip(tests, wealths, labels, strict=True):
        values, at = wealth.to_numpy(), x[dates.get_indexer(own)]
        # The first peak is the wealth of 1 before the first return.
        peaks = np.maximum(np.fmax.accumulate(values), 1)
        drawn += ax.plot(at, values, label=name, linewidth=1.2)
        below.plot(at, values / peaks - 1, color=drawn[-1].get_color(), linewidth=0.8)
    ax.set(yscale="log", ylabel="wealth")
    _plain_log_ticks(ax)
    below.set(ylabel="drawdown", ylim=(None, 0))
    below.yaxis.set_major_formatter(lambda value, _: f"{100 * value + 0:.3g}%")
    _grid(ax)
    _grid(below)
    if any(name for name, _ in tests):
        ax.legend(drawn, [name for name, _ in tests], fontsize="small")
    return ax


def _split(ax: Axes) -> Axes:
    """New axes in the lowest third of the place of `ax`, which keeps the rest."""
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.35 * height, width, 0.65 * height))
        below = ax.figure.add_axes((left, bottom, width, 0.3 * height), sharex=ax)
    else:
        grid = place.subgridspec(2, 1, height_ratios=(2, 1))
        ax.set_subplotspec(grid[0])
        below = ax.figure.add_subplot(grid[1], sharex=ax)
    ax.tick_params(labelbottom=False)
    return below


def _plain_log_ticks(ax: Axes) -> None:
    low, high = ax.get_ylim()
    # Within a decade, round multiples of powers of ten are too few.
    if high < 10 * low:
        ax.yaxis.set_major_locator(ticker.AutoLocator())
    elif high < 1000 * low:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def _grid(ax: Axes) -> None:
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
