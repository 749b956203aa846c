"""Pictures of fits, risks and portfolios. Each draws on `ax` or new axes, and returns them."""

import contextlib
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        "plots need matplotlib: pip install 'jaxquad[plot]'", name="matplotlib"
    ) from error

from jaxquad._core.arrays import as_array
from jaxquad._core.atomic import replacing
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import aligned
from jaxquad._core.types import Numbers
from jaxquad._drawing import coefficients as drawing
from jaxquad._drawing import forecasts, portfolios
from jaxquad._drawing.coefficients import Choice, Cube
from jaxquad._drawing.common import axes, bars, text, x_axis
from jaxquad._factor.model import FactorModel
from jaxquad._factor.rolling import RollingFactorModel
from jaxquad._inference.inference import Inference
from jaxquad._quadrangles.base import Quadrangle, require_quadrangle
from jaxquad._regression.result import Fit
from jaxquad.portfolio import Portfolio, WalkForward

__all__ = [
    "backtest",
    "coefficients",
    "contributions",
    "distribution",
    "frontier",
    "loadings",
    "positions",
    "rolling",
    "walk_forward",
    "worst_case",
]

_MOST_BARS = 30
_MOST_PANELS = 12


def coefficients(
    model: Fit | FactorModel,
    *,
    factor: Choice = None,
    asset: Choice = None,
    inference: Inference | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Coefficients against the level, or the penalty, of a fit of a list.

    Args:
        factor: a label, `"intercept"`, or a list of them. The default is all factors.
        asset: a response's label, or a list. The default is all. Beyond ten lines, each
            factor is shown by its median and its middle 80% across the assets.
        inference: from `model.inference()`, for bands of confidence 1 - `alpha`.

    Example:
        >>> levels = [jq.Quantile(alpha) for alpha in (0.5, 0.75, 0.9, 0.95)]
        >>> model = jq.fit_factor_model(levels, *jq.load_example())
        >>> jq.plot.coefficients(model, asset="Utils").get_xlabel()
        'alpha'
    """
    cube = Cube.of(model, inference, alpha)
    if not model._layout.is_path:
        raise ValueError(
            "coefficients needs a fit of a list of quadrangles or penalties; "
            "for a single one, use plot.loadings"
        )
    return drawing.lines(axes(ax), cube.select(factor, asset), marker=".")


def loadings(
    model: Fit | FactorModel,
    *,
    level: Hashable = None,
    inference: Inference | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of the loadings, assets by factors; grey where there was no fit.

    Up to 40 assets and 12 factors, each cell shows its number. With an `inference`, a
    star marks those whose interval of confidence 1 - `alpha` excludes zero. `level`
    picks one entry from a fit of a list.

    Example:
        >>> model = jq.fit_factor_model(jq.Quantile(0.95), *jq.load_example())
        >>> jq.plot.loadings(model).figure.savefig("loadings.png")
    """
    cube = Cube.of(model, inference, alpha).at(level).select(None, None)
    return drawing.heat_map(axes(ax, drawing.heat_map_size(cube)), cube)


def rolling(
    model: RollingFactorModel,
    *,
    factor: Choice = None,
    asset: Choice = None,
    level: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Loadings against the last date of their window.

    `factor` and `asset` are those of `coefficients`, and `level` that of `loadings`.

    Example:
        >>> model = jq.fit_rolling(jq.Median(), *jq.load_example(), window=120, step=60)
        >>> jq.plot.rolling(model, asset="Utils").get_xlabel()
        'date'
    """
    cube = Cube.of_rolling(model, level).select(factor, asset)
    return drawing.lines(axes(ax), cube, "." if len(cube.along) < 30 else "")


def distribution(
    q: Quadrangle,
    losses: Numbers,
    weights: "Numbers | None" = None,
    *,
    bins: int | Sequence[float] | str = 50,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of losses, with their mean, statistic and risk marked.

    Example:
        >>> ax = jq.plot.distribution(jq.Quantile(0.5), [0, 1, 2, 5])
        >>> [label.get_text() for label in ax.get_legend().get_texts()]
        ['mean: 2', 'statistic: 1', 'risk: 3.5']
    """
    losses, weights = as_tables({"losses": losses, "weights": weights})
    if np.ndim(losses) != 1:
        raise ValueError(f"losses must be one sample, not of shape {np.shape(losses)}")
    if isinstance(losses, pd.Series):
        weights = aligned(weights, losses.index, "weights")
    risk = float(require_quadrangle(q).risk(losses, weights))
    if np.isnan(risk):
        raise ValueError("the risk is NaN: remove the missing or infinite losses")
    statistic = float(q.statistic(losses, weights))
    x = np.asarray(as_array(losses, "losses"), float)
    p = np.ones(len(x)) if weights is None else np.array(as_array(weights, "weights"))
    kept = ~np.isnan(x) & (p > 0)
    x, p = x[kept], p[kept] / p[kept].sum()

    ax = axes(ax)
    ax.hist(x, bins, weights=p, color="0.78")
    marks = ("mean", p @ x, ":"), ("statistic", statistic, "--"), ("risk", risk, "-")
    for (name, value, style), color in zip(marks, ("0.2", "C0", "C3"), strict=True):
        ax.axvline(value, color=color, linestyle=style, label=f"{name}: {value:.4g}")
    ax.set(xlabel="loss", ylabel="probability", title=text(q))
    ax.legend(loc="upper left")
    return ax


def worst_case(probabilities: Numbers, *, ax: Axes | None = None) -> Axes:
    """The probabilities from `jaxquad.worst_case`, date by date.

    Example:
        >>> returns, _ = jq.load_example()
        >>> worst = jq.worst_case(jq.EVaR(0.95), returns, {"Utils": 1.0})
        >>> jq.plot.worst_case(worst).get_ylabel()
        'worst-case probability'
    """
    series, ax = _series(probabilities, "worst_case"), axes(ax)
    dates = x_axis(ax, series.index)
    ax.vlines(dates, 0, series.to_numpy(), color="C3", linewidth=1)
    ax.set(ylabel="worst-case probability", ylim=(0, None))
    return ax


def contributions(parts: Numbers, *, ax: Axes | None = None) -> Axes:
    """Bars of the parts from `jaxquad.contributions` or `FactorModel.contributions`.

    Parts of zero are left out. Beyond 30 bars, the smallest are summed into one.

    Example:
        >>> returns, _ = jq.load_example()
        >>> portfolio = {"Utils": 0.6, "Money": 0.4}
        >>> parts = jq.contributions(jq.EVaR(0.95), returns, portfolio)
        >>> jq.plot.contributions(parts).get_xlabel()
        'contribution to risk'
    """
    series = _series(parts, "contributions")
    shown = series[series != 0].sort_values(ascending=False, key=abs)
    names, values = list(map(text, shown.index)), shown.tolist()
    if len(shown) > _MOST_BARS:
        kept = _MOST_BARS - 1
        names[kept:] = [f"{len(shown) - kept:,} others"]
        values[kept:] = [sum(values[kept:])]
    ax = bars(ax, names, values, ("C3", "C0"))
    ax.set_xlabel(f"contribution to {text(series.name or 'risk')}")
    ax.set_title(f"sum: {series.sum():.4g}")
    return ax


def frontier(
    results: Portfolio | Mapping[Any, Portfolio], *, ax: Axes | None = None
) -> Axes:
    """Expected return against risk, for a frontier or a mapping of several by name.

    A single portfolio is drawn as a point. A point that is NaN leaves a gap, and the
    title counts those that did not converge.

    Example:
        >>> returns = jq.load_example()[0][["Utils", "BusEq", "Hlth"]]
        >>> curve = jq.portfolio.frontier(jq.Quantile(0.95), returns, points=5)
        >>> jq.plot.frontier(curve).get_xlabel()
        'risk of Quantile(alpha=0.95)'
    """
    named = portfolios.named(results, Portfolio, "portfolio.frontier")
    return portfolios.frontiers(ax, named)


def positions(result: Portfolio | WalkForward, *, ax: Axes | None = None) -> Axes:
    """Bars for one portfolio; stacked areas along a frontier or a walk-forward test.

    Short positions stack below zero. At most 30 positions get a bar, among them the 10
    largest on each side, and the 12 largest on average get an area. The others are
    summed, long and short apart.

    Example:
        >>> best = jq.portfolio.min_risk(jq.Quantile(0.95), jq.load_example()[0])
        >>> jq.plot.positions(best).get_title()
        '6 of 30 assets held'
    """
    return portfolios.positions(ax, result)


def walk_forward(
    tests: WalkForward | Mapping[Any, WalkForward], *, ax: Axes | None = None
) -> Axes:
    """Wealth on a log scale, for a walk-forward test or a mapping of several by name.

    The drawdown goes on new axes, which take the lowest third of the place of `ax` and
    come last in `ax.figure.axes`.

    Example:
        >>> returns, _ = jq.load_example()
        >>> test = jq.portfolio.walk_forward(lambda *_: 1 / 30, returns, window=1, step=12)
        >>> ax = jq.plot.walk_forward({"equal weights": test})
        >>> [each.get_ylabel() for each in ax.figure.axes]
        ['wealth', 'drawdown']
    """
    named = portfolios.named(tests, WalkForward, "portfolio.walk_forward")
    return portfolios.walk_forwards(ax, named)


def backtest(
    returns: Numbers,
    var: Numbers,
    es: "Numbers | None" = None,
    *,
    asset: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """One asset's losses and their forecasts, with the exceedances of VaR marked.

    The first three arguments are those of `jaxquad.backtest`. `asset` is a label, or
    a position if there are none; it is needed if there are several.

    Example:
        >>> returns = jq.load_example()[0]
        >>> forecast = jq.forecast_risk(returns, alpha=0.95, window=240, step=12)
        >>> jq.plot.backtest(returns, forecast.var, forecast.es, asset="Utils").get_title()
        'Utils: VaR exceeded on 29 of 579 dates (5.0%)'
    """
    table, name = forecasts.of_one_asset(returns, var, es, asset)
    return forecasts.exceedances(axes(ax, (8.0, 4.0)), table, name)


def _series(values: Numbers, source: str) -> pd.Series:
    if np.ndim(values) != 1:
        raise ValueError(
            f"expected the result of jaxquad.{source}(...), not {type(values).__name__}"
        )
    series = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
    series = series.astype(float)
    if not np.isfinite(series).all():
        raise ValueError(f"the result of {source} has missing or infinite values")
    return series


def _format_of(path: str | os.PathLike[str]) -> str:
    """The kind of picture that a file's name asks for."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "webp", "eps"):
        raise ValueError(
            f"a plot's name must end in .png, .pdf, .svg, .jpg, .webp or .eps: {path}"
        )
    return kind


@contextlib.contextmanager
def _saved(path: str | os.PathLike[str]) -> Iterator[Figure]:
    """A figure that is then written, without pyplot and so without a display."""
    kind, figure = _format_of(path), Figure(layout="constrained")
    yield figure
    with replacing(path) as stream:
        figure.savefig(stream, format=kind, dpi=150)


def _write_backtests(
    returns: pd.DataFrame,
    var: pd.DataFrame,
    es: pd.DataFrame | None,
    path: str,
    title: str,
) -> None:
    """A panel for each of the first assets."""
    shown = returns.columns[:_MOST_PANELS]
    columns = 1 + (len(shown) > 3)
    rows = -(-len(shown) // columns)
    if len(shown) < returns.shape[1]:
        title += f"; the first {len(shown)} of {returns.shape[1]:,} assets"
    with _saved(path) as figure:
        figure.set_size_inches(2 + 6 * columns, 1 + 2.6 * rows)
        figure.suptitle(title)
        for number, asset in enumerate(shown, 1):
            ax = figure.add_subplot(rows, columns, number)
            backtest(returns, var, es, asset=asset, ax=ax)


def _write(
    model: FactorModel | RollingFactorModel,
    path: str | os.PathLike[str],
    inference: Inference | None = None,
) -> None:
    """Save the picture that suits `model`."""
    with _saved(path) as figure:
        if isinstance(model, RollingFactorModel):
            levels = Cube.levels_of(model)
            _panels(figure, [Cube.of_rolling(model, level) for level in levels], "")
        elif model._layout.is_path:
            _panels(figure, [Cube.of(model, inference, 0.05)], ".")
        else:
            cube = Cube.of(model, inference, 0.05).select(None, None)
            figure.set_size_inches(drawing.heat_map_size(cube))
            drawing.heat_map(figure.subplots(), cube)


def _panels(figure: Figure, cubes: list[Cube], marker: str) -> None:
    panels = [cube.select([name], None) for cube in cubes for name in cube.slopes]
    if len(panels) > _MOST_PANELS:
        figure.suptitle(f"the first {_MOST_PANELS} of {len(panels):,} panels")
    panels = panels[:_MOST_PANELS]
    columns = 1 + (len(panels) > 1) + (len(panels) > 4)
    rows = -(-len(panels) // columns)
    figure.set_size_inches(1 + 4.5 * columns, 0.5 + 3.2 * rows)
    for number, panel in enumerate(panels, 1):
        ax = figure.add_subplot(rows, columns, number)
        drawing.lines(ax, panel, marker if len(panel.along) > 1 else ".", number == 1)
