"""Wald tests of linear restrictions, with a covariance that may be singular."""

from typing import NamedTuple

import numpy as np

from jaxquad._core.types import SameKind


class WaldTest(NamedTuple):
    """A test for each fit; each attribute is shaped and labelled like `n_obs`.

    Attributes:
        statistic: the chi-square. R's `anova` prints it over `df`, as an F.
        df: the number of independent restrictions that the data can test.
        pvalue: from the chi-square distribution, or from Hotelling's if the intervals are
            Student's.
    """

    statistic: SameKind
    df: SameKind
    pvalue: SameKind


def chi_square(
    params: np.ndarray, cov: np.ndarray, matrix: np.ndarray, values: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic and degrees of freedom of `matrix @ params = values`, for each fit.

    A combination without variance is left out if it holds, and gives NaN if not. So does
    a restricted term whose variance is NaN.
    """
    named = matrix.any(axis=0)
    params, cov = params[..., named], cov[..., named, :][..., named]
    matrix = matrix[:, named]
    # In units of the terms' errors, a variance that cancels is small.
    units = np.sqrt(cov.diagonal(0, -2, -1)) @ abs(matrix).T
    units = np.where(units > 0, units, 1)
    misses = (params @ matrix.T - values) / units
    cov = matrix @ cov @ matrix.T / units[..., None] / units[..., None, :]
    is_known = np.isfinite(cov).all(axis=(-2, -1))
    variances, vectors = np.linalg.eigh(np.where(is_known[..., None, None], cov, 0))
    misses = (misses[..., None] * vectors).sum(axis=-2)
    varies = variances > 1e-12
    statistic = (misses**2 / np.where(varies, variances, np.inf)).sum(axis=-1)
    is_tested = varies.any(axis=-1) & (varies | (abs(misses) < 0.01)).all(axis=-1)
    return np.where(is_tested, statistic, np.nan), varies.sum(axis=-1)


def effects(x: np.ndarray) -> np.ndarray:
    """The matrix that turns slopes into their effects on the line, less its mean.

    Equal effects are equal slopes, however nearly collinear the factors. Columns that add
    up to a constant are an intercept, which has no effect here and may differ.
    """
    x = x.astype(np.float64) - x[:1]
    x -= x.sum(axis=0) / max(len(x), 1)
    sizes = np.linalg.norm(x, axis=0)
    _, values, vt = np.linalg.svd(
        x / np.where(sizes > 0, sizes, 1), full_matrices=False
    )
    return (vt.T * values * (values > 1e-10)) @ vt * sizes * (sizes > 0)[:, None]


def equal_slopes(slopes: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one response: `slopes` has a row for each level, and `cov` is of them all."""
    levels, factors = slopes.shape
    differences = np.kron(np.diff(np.eye(levels), axis=0), np.eye(factors))
    return chi_square(slopes.ravel(), np.atleast_2d(cov), differences, 0.0)
