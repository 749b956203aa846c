"""Three assets over eight dates, for which the answers are known in closed form."""

import numpy as np
import pandas as pd

import jaxquad as jq

CVAR = jq.Quantile(0.75)
FRAME = (
    pd.DataFrame(
        {
            "A": [4, -6, 2, 3, -1, 5, -3, 4],
            "B": [-2, 3, 1, -4, 5, -1, 2, 0],
            "C": [1, 0, -1, 1, 0, 2, -2, 1],
        },
        pd.period_range("2020-01", periods=8, freq="M"),
    )
    / 100
)
RETURNS = FRAME.to_numpy()


def market(rows=120, assets=5, seed=0):
    """Heavy-tailed returns with one factor, positive means and no ties."""
    rng = np.random.default_rng(seed)
    returns = rng.standard_t(4, (rows, 1)) * rng.uniform(0.2, 1, assets)
    returns += rng.standard_t(4, (rows, assets))
    return (returns - returns.mean(axis=0) + rng.uniform(0.05, 0.3, assets)) / 100
