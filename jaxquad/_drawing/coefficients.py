"""A model's coefficients as a labelled cube, drawn as lines or as a heat map."""

import dataclasses
from collections.abc import Hashable
from typing import Any, TypeAlias

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxquad._core.labels import listing
from jaxquad._drawing.common import legend_beside, some_names, text, x_axis
from jaxquad._factor.model import FactorModel
from jaxquad._factor.rolling import RollingFactorModel
from jaxquad._inference.inference import Inference
from jaxquad._regression.result import Fit, Result

# One label, or several.
Choice: TypeAlias = Hashable | list | pd.Index | np.ndarray

_MOST_LINES = 10
_MOST_NAMES = 60
_MOST_NUMBERED_COLUMNS = 12


@dataclasses.dataclass(frozen=True)
class Cube:
    """Coefficients of shape (along, assets, terms); `intervals` stacks two such."""

    values: np.ndarray
    along: pd.Index
    assets: pd.Index
    terms: pd.Index
    intervals: np.ndarray | None = None
    confidence: str = ""
    title: str = ""

    @classmethod
    def of(cls, model: Result, inference: Inference | None, alpha: float) -> "Cube":
        if not isinstance(model, Fit | FactorModel):
            raise ValueError(
                "expected the result of regress or fit_factor_model, "
                f"not {type(model).__name__}"
            )
        cube = cls._bare(model)
        if model._source is not None:
            options = model._source[1]
            if options.is_path:
                cube = dataclasses.replace(cube, along=options.path_labels())
            else:
                cube = dataclasses.replace(cube, title=repr(options.q))
        if inference is None:
            return cube
        params = np.asarray(inference.params).ravel()
        if params.size != cube.values.size or not np.allclose(
            params, cube.values.ravel(), 1e-6, 0, equal_nan=True
        ):
            raise ValueError("inference must be the result of this model's inference()")
        ends = [
            np.reshape(np.asarray(end), cube.values.shape)
            for end in inference.conf_int(alpha)
        ]
        return dataclasses.replace(
            cube, intervals=np.stack(ends), confidence=f"{100 * (1 - alpha):g}%"
        )

    @classmethod
    def of_rolling(cls, model: Result, level: Hashable) -> "Cube":
        if not isinstance(model, RollingFactorModel):
            raise ValueError(
                f"expected the result of fit_rolling, not {type(model).__name__}"
            )
        cube, (data, options) = cls._bare(model), model._fitted_to()
        levels = options.path_labels() if options.is_path else pd.RangeIndex(1)
        entry = _entry(levels, level)
        return dataclasses.replace(
            cube,
            values=np.split(cube.values, len(levels))[entry],
            along=data.row_labels()[model._ends].to_flat_index().rename("date"),
            title=_caption(levels, entry) if options.is_path else repr(options.q),
        )

    @staticmethod
    def levels_of(model: RollingFactorModel) -> list[Hashable]:
        options = model._fitted_to()[1]
        return list(options.path_labels().unique()) if options.is_path else [None]

    @classmethod
    def _bare(cls, model: Result) -> "Cube":
        values, layout = np.asarray(model._coefficients(), float), model._layout
        entries, count, size = values.shape
        factors = range(size - 1) if layout.factors is None else layout.factors
        assets = range(count) if layout.responses is None else layout.responses
        return cls(
            values,
            pd.RangeIndex(entries, name="entry")
            if layout.path is None
            else layout.path,
            pd.Index(list(assets), tupleize_cols=False),
            pd.Index(["intercept", *factors], tupleize_cols=False),
        )

    @property
    def slopes(self) -> list[Hashable]:
        """The factors, or the intercept if there are none."""
        return list(self.terms[1:]) or list(self.terms)

    def at(self, level: Hashable) -> "Cube":
        entry = _entry(self.along, level)
        title = self.title or (
            _caption(self.along, entry) if len(self.along) > 1 else ""
        )
        return dataclasses.replace(self._take("along", [entry]), title=title)

    def select(self, factor: Choice, asset: Choice) -> "Cube":
        terms = _find(self.terms, self.slopes if factor is None else factor, "factor")
        cube = self._take("terms", terms)
        if asset is None:
            return cube
        return cube._take("assets", _find(self.assets, asset, "asset"))

    def _take(self, name: str, where: list[int]) -> "Cube":
        axis = ("along", "assets", "terms").index(name) - 3
        ends = None if self.intervals is None else self.intervals.take(where, axis)
        return dataclasses.replace(
            self,
            values=self.values.take(where, axis),
            intervals=ends,
            **{name: getattr(self, name)[where]},
        )


def _find(labels: pd.Index, wanted: Choice, name: str) -> list[int]:
    wanted = (
        list(wanted) if isinstance(wanted, list | pd.Index | np.ndarray) else [wanted]
    )
    # The last wins, so a factor that is called "intercept" is still found.
    known = {label: position for position, label in enumerate(labels)}
    unknown = [label for label in wanted if label not in known]
    if unknown or not wanted:
        raise ValueError(
            f"{name} must be among {listing(labels)}, not {listing(unknown) or '[]'}"
        )
    return [known[label] for label in wanted]


def _entry(levels: pd.Index, level: Hashable) -> int:
    if level is None and len(levels) == 1:
        return 0
    if level is None:
        raise ValueError(
            f"this is a fit of a list: set level to one of {listing(levels)}"
        )
    if isinstance(level, float) and levels.dtype.kind == "f":
        # A level from linspace need not be the float that one types.
        nearest = min(levels, key=lambda other: abs(other - level))
        level = nearest if np.isclose(nearest, level, 1e-12, 0) else level
    return _find(levels, [level], "level")[0]


def _caption(levels: pd.Index, entry: int) -> str:
    level = levels[entry]
    return f"{levels.name} = {level:.10g}" if isinstance(level, float) else str(level)


def lines(ax: Axes, cube: Cube, marker: str, legend: bool = True) -> Axes:
    x = x_axis(ax, cube.along)
    cube, x = cube._take("along", list(np.argsort(x))), np.sort(x)
    assets, terms, values, bands = cube.assets, cube.terms, cube.values, cube.intervals
    notes = [cube.title, text(assets[0]) if len(assets) == 1 and assets[0] != 0 else ""]
    if len(assets) > 1 and len(assets) * len(terms) > _MOST_LINES:
        # A date on which no asset was fitted leaves a gap.
        is_gap = np.isnan(values).all(axis=1, keepdims=True)
        spread = np.nanquantile(
            np.where(is_gap, 0, values), [0.5, 0.1, 0.9], axis=1, keepdims=True
        )
        spread = np.where(is_gap, np.nan, spread)
        notes.append(f"median and middle 80% of {len(assets):,} assets")
        assets, values, bands = assets[:1], spread[0], spread[1:]
    elif bands is not None:
        notes.append(f"{cube.confidence} confidence bands")

    drawn = []
    for i, j in np.ndindex(values.shape[1:]):
        names = [assets[i]] * (len(assets) > 1) + [terms[j]] * (len(terms) > 1)
        (line,) = ax.plot(x, values[:, i, j], marker=marker, label=text(tuple(names)))
        if bands is not None:
            color = line.get_color()
            ax.fill_between(x, *bands[:, :, i, j], color=color, alpha=0.2, linewidth=0)
        drawn.append(line)
    if legend and len(drawn) > 1:
        legend_beside(ax, drawn)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    ax.set_ylabel(text(terms[0]) if len(terms) == 1 else "coefficient")
    ax.set_title(_title(notes), fontsize="medium")
    return ax


def _title(notes: list[str]) -> str:
    notes = [note for note in notes if note]
    return (", " if sum(map(len, notes)) < 50 else "\n").join(notes)


def heat_map_size(cube: Cube) -> tuple[float, float]:
    width = 3.2 + 0.6 * min(len(cube.terms), _MOST_NUMBERED_COLUMNS)
    return width, 1.6 + 0.21 * min(len(cube.assets), _MOST_NAMES)


def heat_map(ax: Axes, cube: Cube) -> Axes:
    values = cube.values[0]
    sizes = np.abs(values[np.isfinite(values)])
    is_small = len(values) <= _MOST_NAMES and values.shape[1] <= _MOST_NUMBERED_COLUMNS
    # Among thousands of assets a few wild fits would wash out all the rest.
    limit = np.quantile(sizes, 1 if is_small else 0.99) if sizes.any() else 1.0
    limit = limit or sizes.max()
    image = ax.imshow(
        values,
        mpl.colormaps["RdBu_r"].with_extremes(bad="0.6"),
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="nearest",
    )
    ax.figure.colorbar(
        image,
        ax=ax,
        label="loading",
        extend="both" if (sizes > limit).any() else "neither",
        ticks=ticker.MaxNLocator(6, symmetric=True),
    )
    ticks, names = some_names(cube.terms, _MOST_NAMES)
    is_crowded = len(names) > _MOST_NUMBERED_COLUMNS or max(map(len, names)) > 7
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if is_crowded else {}
    ax.set_xticks(ticks, names, **slant)
    ax.set_yticks(*some_names(cube.assets, _MOST_NAMES), fontsize="small")
    notes = [cube.title]
    if len(values) > _MOST_NAMES:
        notes.append(f"{len(values):,} assets")
    if is_small:
        _number_cells(ax, cube, limit)
        if cube.intervals is not None:
            notes.append(f"* {cube.confidence} interval excludes 0")
    ax.set_title(_title(notes), fontsize="medium")
    return ax


def _number_cells(ax: Axes, cube: Cube, limit: float) -> None:
    values = cube.values[0]
    starred = np.zeros(values.shape, bool)
    if cube.intervals is not None:
        lower, upper = cube.intervals[:, 0]
        starred = (lower > 0) | (upper < 0)
    style = "z.2f" if 0.1 <= limit < 100 else ".2g"
    for i, j in np.argwhere(np.isfinite(values)):
        ax.text(
            j,
            i,
            format(values[i, j], style) + "*" * int(starred[i, j]),
            ha="center",
            va="center",
            fontsize="small",
            color="white" if abs(values[i, j]) > 0.6 * limit else "black",
        )
