"""Intervals that rest on too few rows to cover as they should, whatever the method.

The limits are about where simulated 95% intervals cover 90% or less.
"""

import numpy as np

from jaxquad._inference.findings import Findings, named_terms
from jaxquad._inference.influence import Basis, carrying, effective_rows, rows_of
from jaxquad._quadrangles.combinators import symmetric_max
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates, Options

_DECIDING_FOR_EACH_TERM = 3
# The fewest rows behind one coefficient, and the fewest of those that decide the fit.
# "nid" needs more, since it must also find a difference between two fits.
_LEAST, _LEAST_FOR_NID = (8, 2), (16, 5)


def flag_unreliable(
    data: Data,
    options: Options,
    fit: Estimates,
    method: str,
    clusters: np.ndarray | None,
    findings: Findings,
) -> None:
    """Flag the fits and the coefficients that a few rows decide."""
    deciding = _deciding_rows(data, options, fit)
    least, least_in_tail = _LEAST_FOR_NID if method == "nid" else _LEAST
    noun = "rows" if clusters is None else "clusters or rows"
    is_given, known = findings.bse > 0, None
    for response in np.flatnonzero(is_given.any(axis=(0, 2))).tolist():
        used, p = rows_of(data, response)
        fitted = np.r_[bool(options.intercept), ~fit.redundant[:, response].all(axis=0)]
        key = used.tobytes(), p.tobytes(), fitted.tobytes()
        if key != known:  # Responses mostly share their rows.
            variances = Basis.of(data.x[used], p, fitted).variances(p)
            known, behind = key, carrying(variances)
            units = behind
            if clusters is not None:
                sums = [np.bincount(clusters[used], each) for each in variances]
                units = carrying(np.array(sums))

        given, count = is_given[:, response], deciding[:, response, None]
        thin = count < _DECIDING_FOR_EACH_TERM * fitted.sum()
        if (thin & given).any():
            findings.fault(
                response,
                f"under {_DECIDING_FOR_EACH_TERM} rows for each coefficient decide the "
                "fit, so the intervals are unreliable",
            )
        in_tail = behind * count / effective_rows(data, response)
        few = (units < least) | ((in_tail < least_in_tail) & ~thin)
        if (few := (few & given).any(axis=0)).any():
            findings.fault(
                response,
                f"few {noun} determine {named_terms(few, data)} (a rare category or "
                "outlying values), so those intervals are unreliable",
            )


def _deciding_rows(data: Data, options: Options, fit: Estimates) -> np.ndarray:
    """How many rows carry the variance of each fit's score, the identifier less 1.

    That is about the rows in a quantile's tail, and the extremes for a minimax fit.
    """
    counts = np.empty(fit.intercept.shape)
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
            score = weights * (q.identifier(residual.T, weights.T).T - 1)
            counts[level, block] = carrying(score**2)
    return counts
