"""Intervals that rest on too few rows for the normal approximation.

A bootstrap's are widened to Student's t, with the rows that count as degrees of freedom.
That does not repair a sandwich, whose intervals are withheld. The limits are about where
simulated 95% intervals would otherwise cover 90%.
"""

import numpy as np

from jaxquad._inference.findings import Findings, named_terms
from jaxquad._inference.influence import (
    Basis,
    carrying,
    effective_rows,
    rows_of,
    scores,
)
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates, Options

# For each term, the rows that must decide a fit for a normal interval, and for any at all.
_DECIDING, _FEWEST_DECIDING = 3, 0.7
# The fewest rows behind one coefficient, and the fewest of those that decide the fit.
_LEAST, _LEAST_IN_TAIL = 8, 2


def flag_unreliable(
    data: Data,
    options: Options,
    fit: Estimates,
    method: str,
    clusters: np.ndarray | None,
    findings: Findings,
) -> None:
    """Widen or withhold the intervals of the fits and coefficients that a few rows decide."""
    # That is about the rows in a quantile's tail, and the extremes for a minimax fit.
    deciding = np.empty(fit.intercept.shape)
    for level, block, score in scores(data, options, fit):
        deciding[level, block] = carrying(score**2)
    is_sandwich = method in ("nid", "ker")
    noun = "rows" if clusters is None else "clusters or rows"
    effect = "withheld; use a bootstrap" if is_sandwich else "wide and rough"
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
        thin = given & (count < _DECIDING * fitted.sum())
        hopeless = given & (count < _FEWEST_DECIDING * fitted.sum())
        in_tail = behind * count / effective_rows(data, response)
        few = given & ((units < _LEAST) | ((in_tail < _LEAST_IN_TAIL) & ~thin))
        df = np.where(few, np.maximum(np.minimum(units - 1, 2 * in_tail), 1), np.inf)
        df = np.where(thin, np.minimum(df, count), df)
        is_withheld = (thin | few) if is_sandwich else hopeless
        findings.widen(np.s_[:, response], np.where(is_withheld, np.nan, df))
        if hopeless.any():
            why = "fewer rows than coefficients decide the fit"
            findings.fault(
                response,
                f"{why}, so it has no intervals; use a lower level or more rows",
            )
        if (thin & ~hopeless).any():
            why = f"under {_DECIDING} rows for each coefficient decide the fit"
            findings.fault(response, f"{why}, so the intervals are {effect}")
        if few.any():
            findings.fault(
                response,
                f"few {noun} determine {named_terms(few.any(axis=0), data)} (a rare "
                f"category or outlying values), so those intervals are {effect}",
            )
