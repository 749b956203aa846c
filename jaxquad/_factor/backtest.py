"""How rolling fits did on the dates that they had not seen."""

from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.layout import product
from jaxquad._inference.exceedances import coverage_tests
from jaxquad._inference.sandwich import quantile_level
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Options
from jaxquad._report.regression import measured, minimised

if TYPE_CHECKING:
    import pandas as pd


def backtest(forecasts: np.ndarray, data: Data, options: Options) -> "pd.DataFrame":
    """`forecasts` has the axes (path, assets, the last rows of `data`)."""
    import pandas as pd

    later = slice(len(data.y) - forecasts.shape[-1], None)
    if not forecasts.shape[-1]:
        forecasts, later = np.full((*forecasts.shape[:2], 1), np.nan), slice(-1, None)
    tables = []
    for q, lines in zip(options.quadrangles(), forecasts, strict=True):
        level = quantile_level(q) if options.intercept == "statistic" else None
        nominal = np.nan if level is None else 1 - level
        for block in data.blocks():
            known = data.used(block)[:, later] & np.isfinite(lines[block])
            returns = np.where(known, data.y.T[block, later], 0)
            losses = np.where(known, lines[block], 0) - returns
            weights = np.where(known, data.weights_of(block)[..., later], 0)
            # A return that equals its forecast, as stale prices do, is no exceedance.
            rounding = 1e-9 * np.abs(returns).mean(axis=1, keepdims=True)
            total = np.where(known.any(axis=1), weights.sum(axis=1), np.nan)
            columns = coverage_tests(losses > rounding, known, nominal) | {
                "error": measured(minimised(q, options).error, losses, weights),
                "bias": np.sum(weights * losses, axis=1) / total,
            }
            tables.append(pd.DataFrame(columns))
    assets = pd.Index(data.response_names()).to_flat_index().rename("asset")
    index = product(options.path_labels(), assets) if options.is_path else assets
    return pd.concat(tables).set_axis(index)
