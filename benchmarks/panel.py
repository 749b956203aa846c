"""The data of the benchmarks."""

import os
import warnings
from pathlib import Path

import numpy as np

SEED = 0  # `python -m benchmarks --seed` sets it.


def standard(assets=1000, days=2520, factors=5, seed=0):
    """Decimal returns: correlated t(5) factors, and heteroscedastic t(4) noise."""
    rng = np.random.default_rng(SEED + seed)
    mixing = np.linalg.cholesky(0.3 + 0.7 * np.eye(factors)).T
    x = 0.01 * np.sqrt(3 / 5) * rng.standard_t(5, (days, factors)) @ mixing
    loadings = rng.normal(0.5, 0.5, (factors, assets))
    volatility, storm = rng.uniform(0.01, 0.03, assets), 0.6 + 50 * np.abs(x[:, :1])
    y = np.empty((days, assets))
    for start in range(0, assets, 500):  # in blocks, so that memory peaks at the panel
        block = slice(start, start + 500)
        noise = rng.standard_t(4, y[:, block].shape) / np.sqrt(2)
        y[:, block] = x @ loadings[:, block] + storm * volatility[block] * noise
    return x, y


def ragged():
    """The standard panel with 30% of assets listed late, and a half-life of two years."""
    x, y = standard()
    rng = np.random.default_rng(1)
    for asset in rng.choice(y.shape[1], y.shape[1] * 3 // 10, replace=False):
        y[: rng.integers(1, len(y) - 252), asset] = np.nan
    return x, y, 0.5 ** (np.arange(len(y))[::-1] / 504)


def real():
    """Daily losses of 20 large US stocks and five factor funds, or None if absent."""
    x, y = _from_prices("factor_etfs"), stocks()
    if x is None or y is None:
        return None
    return x.to_numpy(), -y.loc[x.index].to_numpy()


def stocks():
    """The daily returns of those stocks from 1990, or None if absent."""
    return _from_prices("sp500_20_stocks")


def ftse():
    """Daily returns of 12 UK stocks, with real gaps, and of three averages; or None."""
    return _read("ftse_returns_daily.csv", prices=False)


def _from_prices(name):
    returns = _read(f"{name}_prices_daily.csv", prices=True)
    return None if returns is None else returns.dropna()


def _read(name, prices):
    import jaxquad as jq

    default = Path(__file__).parents[2] / "shared/data"
    path = Path(os.environ.get("JAXQUAD_DATA", default)) / name
    if not path.exists():
        return None
    # The prices hold one unadjusted split, which the peers are given too.
    with warnings.catch_warnings(action="ignore", category=jq.DataWarning):
        return jq.read_returns(path, prices=prices, quiet=True)
