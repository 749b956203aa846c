"""Portfolio weights, matched to assets."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquad._core import arrays
from jaxquad._core.frames import as_table
from jaxquad._core.labels import listing, require_unique
from jaxquad._core.types import Either, Labels, Portfolio, SameKind


class Portfolios(NamedTuple):
    positions: Float[Either, "portfolios assets"]
    labels: Labels
    is_single: bool


def match(portfolio: Portfolio, assets: Labels, count: int) -> Portfolios:
    """One portfolio or a row for each. Assets that a labelled one omits are not held."""
    labels, given, portfolio = None, portfolio, as_table(portfolio, "portfolio")
    if arrays.is_foreign(given):
        portfolio = _named_by_its_text(portfolio)
    if isinstance(portfolio, Mapping) or arrays.is_labelled(portfolio):
        portfolio = matched = _by_asset(portfolio, assets, count)
        labels = matched.index if matched.ndim == 2 else None
    positions = arrays.as_array(portfolio, "portfolio")
    if positions.ndim not in (1, 2) or positions.shape[-1] != count:
        raise ValueError(
            f"portfolio needs a weight for each of the {count} assets, or a row of them "
            f"for each portfolio; it has shape {positions.shape}"
        )
    rows = positions.reshape(-1, count)
    if isinstance(rows, np.ndarray):
        bad = ~np.isfinite(rows).all(axis=0)
        if bad.any():
            raise ValueError(
                f"portfolio has a missing or infinite weight for {named(bad, assets)}"
            )
        rows = rows.astype(np.float64)
    return Portfolios(rows, labels, positions.ndim == 1)


def _named_by_its_text(table: SameKind) -> SameKind:
    """Without an index, names are a column beside the weights, or there are none."""
    if table.ndim == 1:
        return table.to_numpy()
    names = [label for label, dtype in table.dtypes.items() if dtype.kind == "O"]
    if len(names) == 1:
        table = table.set_index(names[0])
        return table.iloc[:, 0] if table.shape[1] == 1 else table
    return table


def _by_asset(portfolio: SameKind, assets: Labels, count: int) -> SameKind:
    """Assets without names are known by their column numbers."""
    import pandas as pd

    portfolio = pd.Series(portfolio) if isinstance(portfolio, Mapping) else portfolio
    assets = pd.RangeIndex(count) if assets is None else assets
    require_unique(assets, "the header of returns")
    require_unique(portfolio.axes[-1], "portfolio")
    unknown = portfolio.axes[-1].difference(assets, sort=False)
    if len(unknown):
        raise ValueError(f"portfolio holds unknown assets: {listing(unknown)}")
    return portfolio.reindex(assets, axis=portfolio.ndim - 1, fill_value=0.0)


def match_one(
    portfolio: Portfolio, assets: Labels, count: int
) -> Float[Either, " assets"]:
    positions, _, is_single = match(portfolio, assets, count)
    if not is_single:
        raise ValueError("portfolio must be one vector of weights, not a table of them")
    return positions[0]


def named(chosen: np.ndarray | np.bool_, assets: Labels) -> str:
    numbers = np.flatnonzero(chosen)
    return listing(
        (f"asset {i}" for i in numbers) if assets is None else assets[numbers]
    )
