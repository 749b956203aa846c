"""The in-sample record of the assets that some portfolios hold."""

from typing import NamedTuple

import numpy as np

from jaxquad._factor.portfolios import named
from jaxquad._regression.inputs import Data


class Holdings(NamedTuple):
    """Only held assets have columns. Rows that an asset did not use are zero."""

    positions: np.ndarray
    factors: np.ndarray
    intercepts: np.ndarray
    loadings: np.ndarray
    returns: np.ndarray
    residuals: np.ndarray
    asset_weights: np.ndarray  # (rows, assets)
    portfolio_weights: np.ndarray  # (rows, portfolios)


def holdings(data: Data, coefficients: np.ndarray, positions: np.ndarray) -> Holdings:
    """Refuses a portfolio whose assets were not fitted to one distribution."""
    is_held = (positions != 0).any(axis=0)
    unfitted = ~np.isfinite(coefficients).all(axis=1)
    if (is_held & unfitted).any():
        names = named(is_held & unfitted, data.responses)
        raise ValueError(
            f"the portfolio holds assets that could not be fitted: {names}"
        )
    # An empty portfolio still needs rows to be measured on.
    held = np.flatnonzero(is_held) if is_held.any() else np.flatnonzero(~unfitted)[:1]
    positions, coefficients = positions[:, held], coefficients[held]

    used = data.used(held)
    weights = np.where(used, data.weights_of(held), 0).astype(np.float64)
    weights /= weights.sum(axis=1, keepdims=True)
    patterns: dict[bytes, int] = {}
    # Single precision forgives the rounding of weights that differ only by a factor.
    keys = (
        row.astype(np.float32).tobytes() + mask.tobytes()
        for row, mask in zip(weights, used, strict=True)
    )
    pattern = np.array([patterns.setdefault(key, len(patterns)) for key in keys])
    first = np.argmax(positions != 0, axis=1)
    clashes = np.argwhere((positions != 0) & (pattern != pattern[first, None]))
    if len(clashes):
        pair = [first[clashes[0, 0]], clashes[0, 1]]
        names = named(np.isin(np.arange(len(is_held)), held[pair]), data.responses)
        raise ValueError(
            f"held assets were fitted on different dates or weights ({names}), so they "
            "share no distribution; fit them on their common rows, as returns.dropna() gives"
        )

    factors = np.where(np.isfinite(data.x), data.x, 0)
    returns = np.where(used.T, data.y[:, held], 0).astype(np.float64)
    intercepts, loadings = coefficients[:, 0], coefficients[:, 1:]
    residuals = np.where(used.T, returns - intercepts - factors @ loadings.T, 0)
    return Holdings(
        positions,
        factors,
        intercepts,
        loadings,
        returns,
        residuals,
        weights.T,
        weights[first].T,
    )
