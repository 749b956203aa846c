"""A factor and an asset whose right beta is known."""

import numpy as np
import pandas as pd

import jaxquad as jq

DAYS = pd.bdate_range("2024-05-06", periods=60)


def pair(index=DAYS, beta=1.5, noise=0.0):
    rng = np.random.default_rng(0)
    factor = rng.normal(0, 0.01, len(index))
    asset = beta * factor + rng.normal(0, noise, len(index))
    return pd.DataFrame({"A": asset}, index), pd.DataFrame({"F": factor}, index)


def fitted(returns, factors, **options):
    """The beta and the number of rows. Least squares feels every misaligned row."""
    model = jq.fit_factor_model(jq.Mean(), returns, factors, **options)
    return round(float(model.loadings.iloc[0, 0]), 6), int(model.n_obs.iloc[0])


def price_path(index, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.01, len(index))
    return pd.Series(100 * np.cumprod(1 + steps), index.rename("date"))
