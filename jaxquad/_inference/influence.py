"""Which rows determine each coefficient, and how each row moves a fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxquad._quadrangles.combinators import symmetric_max
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates, Options

_BULK = 2 / 3


def rows_of(data: Data, response: int | np.integer) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a response uses, and their probabilities."""
    used = data.used(response)
    weights = data.weights_of(response)[used].astype(np.float64)
    weights /= weights.max(initial=0)
    return used, weights / weights.sum()


def effective_rows(data: Data, response: int | np.integer) -> float:
    """How many equal rows would tell as much as a response's weighted ones."""
    used, p = rows_of(data, response)
    return 1 / float(p @ p) if used.any() else 0.0


def scores(
    data: Data, options: Options, fit: Estimates
) -> Iterator[tuple[int, slice, np.ndarray]]:
    """For each level and block of responses, the weight times the identifier less 1."""
    x = np.where(np.isfinite(data.x), data.x, 0).astype(np.float64)
    for level, q in enumerate(options.quadrangles()):
        q = symmetric_max(q) if options.two_sided else q
        for block in data.blocks():
            lines = fit.coef[level, block] @ x.T + fit.intercept[level, block, None]
            used = data.used(block) & np.isfinite(lines)
            residual = np.where(used, data.sign * data.y.T[block] - lines, 0)
            weights = np.where(used, data.weights_of(block), 0).astype(np.float64)
            weights += ~used.any(axis=1, keepdims=True)
            weights /= weights.max(axis=1, keepdims=True)
            yield level, block, weights * (q.identifier(residual.T, weights.T).T - 1)


def carrying(variances: np.ndarray) -> np.ndarray:
    """How many entries carry each row's sum: m if m are equal and the rest are zero.

    It is the count of the largest that make up two thirds of the sum, over two thirds.
    A sum of zero or NaN gives NaN.
    """
    ordered = -np.sort(-variances, axis=-1)
    sums = ordered.cumsum(axis=-1)
    wanted = _BULK * sums[..., -1:] - (sums - ordered)
    count = (wanted / np.where(ordered > 0, ordered, np.inf)).clip(0, 1).sum(axis=-1)
    return np.where(sums[..., -1] > 0, count / _BULK, np.nan)


class Basis(NamedTuple):
    """Orthonormal columns that span a weighted design."""

    columns: np.ndarray  # (rows, rank)
    terms: np.ndarray  # (1 + k, rank): the coefficients that give each column

    @classmethod
    def of(cls, x: np.ndarray, p: np.ndarray, fitted: np.ndarray) -> "Basis":
        """`fitted` marks the terms in the fit, the intercept first."""
        x = x.astype(np.float64)
        centre = x[0] + p @ (x - x[0]) if fitted[0] else np.zeros(x.shape[1])
        design = np.sqrt(p)[:, None] * np.c_[np.ones(len(x)), x - centre] * fitted
        sizes = np.linalg.norm(design, axis=0)
        scales = 1 / np.where(sizes > 0, sizes, np.inf)
        u, values, vt = np.linalg.svd(design * scales, full_matrices=False)
        kept = values > 1e-10
        terms = scales[:, None] * vt[kept].T / values[kept]
        terms[0] -= centre @ terms[1:]
        return cls(u[:, kept], terms)

    def variances(self, p: np.ndarray) -> np.ndarray:
        """Each row's part in each least-squares coefficient's variance: (1 + k, rows)."""
        return (self.terms @ self.columns.T) ** 2 * p

    def undetermined(self, picked: np.ndarray) -> np.ndarray:
        """The terms that can move without changing the fit at the picked rows."""
        part = self.columns[picked]
        values, vectors = np.linalg.eigh(part.T @ part)
        moves = np.linalg.norm(self.terms @ vectors[:, values < 1e-12], axis=1)
        return moves > 1e-6 * np.linalg.norm(self.terms, axis=1)
