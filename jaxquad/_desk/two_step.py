"""VaR by quantile regression, and ES by least squares on the losses beyond that line.

Source: Barendse (2020), "Efficiently weighted estimation of tail and interquantile
expectations".
"""

import dataclasses

import numpy as np

from jaxquad._optimize.status import Status
from jaxquad._quadrangles.quantile import Quantile
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Options
from jaxquad._regression.rolling import sliding
from jaxquad._regression.rolling.windows import Windows
from jaxquad._regression.trouble import report_trouble

# A line through a few exceedances can fall to zero, but their mean excess cannot. So ES
# exceeds VaR by at least this share of the window's mean excess.
_LEAST_EXCESS = 0.5


def forecasts(
    data: Data, alpha: float, starts: np.ndarray, window: int, min_obs: int
) -> tuple[np.ndarray, np.ndarray]:
    """`data.y` are losses, and `data.x` what was known before each, and before the next."""
    x, data = data.x, dataclasses.replace(data, x=data.x[:-1])
    step = int(starts[1] - starts[0]) if len(starts) > 1 else window
    plan = Windows(starts - 1, window, step, min_obs, np.ones(window))
    fits = sliding.fit_windows(data, Options(Quantile(alpha)), plan, warm=True)
    status = np.where(fits.status == Status.TOO_FEW_ROWS, 0, fits.status)
    report_trouble(fits._replace(status=status), data)
    quantiles = np.concatenate([fits.intercept[0, ..., None], fits.coef[0]], axis=-1)

    design, lines = (
        np.c_[np.ones(len(x)), x],
        np.full((3, len(x), data.y.shape[1]), np.nan),
    )
    latest = np.full((3, *quantiles.shape[1:]), np.nan)
    for start, quantile in zip(starts, quantiles, strict=True):
        rows = slice(start - window, start)
        excess = np.maximum(data.y[rows] - design[rows] @ quantile.T, 0) / (1 - alpha)
        least = np.zeros_like(quantile)
        least[:, 0] = _LEAST_EXCESS * _least_squares(x[rows, :0], excess)[:, 0]
        found = quantile + np.stack([0 * least, _least_squares(x[rows], excess), least])
        # A window with too few returns leaves the earlier lines in force.
        latest = np.where(np.isnan(found), latest, found)
        ahead = slice(start, start + step if start < starts[-1] else None)
        lines[:, ahead] = design[ahead] @ latest.mT
    return lines[0], lines[1:].max(axis=0)


def _least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The intercept and slopes of each column of y, on its own rows."""
    is_complete = ~np.isnan(x).any(axis=1)
    if not is_complete.any():
        return np.full((y.shape[1], 1 + x.shape[1]), np.nan)
    x, y = x[is_complete], y[is_complete]
    centre, spread = (
        x.mean(axis=0),
        np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf),
    )
    z = np.c_[np.ones(len(x)), (x - centre) / spread]
    grams = np.tensordot(~np.isnan(y).T, z[:, :, None] * z[:, None, :], 1)
    moments = np.nan_to_num(y).T @ z
    found = (np.linalg.pinv(grams, 1e-12, hermitian=True) @ moments[..., None])[..., 0]
    slopes = found[:, 1:] / spread
    return np.c_[found[:, 0] - slopes @ centre, slopes]
