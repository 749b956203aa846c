"""Regression problems. They come in few shapes, since each shape is compiled."""

import numpy as np
import pytest

import jaxquad as jq
from tests.datasets import LINE_X, LINE_Y, REFERENCE

X = np.array(REFERENCE["regression"]["F"])
Y = np.array(REFERENCE["regression"]["data"]["skewed"]["y"])
WEIGHTS = np.array(REFERENCE["regression"]["data"]["weighted"]["p"], float)

CORE = [jq.Mean(), jq.Median(), jq.Quantile(0.9), jq.EVaR(0.9)]
BUILT_IN = [
    *CORE,
    jq.Range(),
    jq.MixedQuantile([0.1, 0.95], [0.6, 0.4]),
    jq.AsymmetricLp(3, 0.5, 1),
    jq.AsymmetricLp(3, 0.5, 1.5),
    jq.AsymmetricLp(3, 0.5, np.inf),
    jq.KL(0.5),
    jq.TotalVariation(0.4),
    jq.ChiSquare(1),
    jq.Hellinger(0.1),
    jq.Burg(0.1),
    jq.CressieRead(-1, 0.3),
    jq.Expectile(0.9),
    jq.LogExp(2),
    jq.Huber(0.5),
    jq.Superquantile(0.87),
    jq.BiasedMean(0.4),
    jq.CVaRNorm(0.75),
    jq.CoherentExpectile(0.85),
]


def each(quadrangles):
    return pytest.mark.parametrize("q", quadrangles, ids=repr)


def line(q, x=LINE_X, y=LINE_Y, **options):
    """The intercept and slope of a fit to the nine points."""
    fit = jq.regress(q, x, y, **options)
    assert fit.converged
    return fit.intercept, fit.coef[0]


def hard_responses(x, seed=0):
    """Eight kinds of trouble, as columns."""
    rng, n = np.random.default_rng(seed), len(x)
    signal = x @ rng.normal(size=x.shape[1])
    late = signal + rng.standard_t(3, n)
    late[: n - 12] = np.nan
    columns = [
        signal + rng.standard_cauchy(n),
        np.round(signal + rng.normal(size=n)),
        (signal + rng.normal(size=n)) * (rng.random(n) > 0.7),
        rng.integers(0, 2, n),
        signal + 3,
        np.full(n, 2.5),
        late,
        signal + rng.exponential(size=n) * (1 + x[:, 0] ** 2),
    ]
    return np.stack(columns, axis=1)
