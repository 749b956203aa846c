"""How far the dependence between dated rows reaches, judged from a fit's scores.

Source: Andrews (1991), "Heteroskedasticity and autocorrelation consistent covariance
matrix estimation", for the length that suits a given autocorrelation.
"""

import numpy as np

from jaxquad._core.ages import in_time_order
from jaxquad._inference.findings import Findings
from jaxquad._inference.influence import Basis, rows_of, scores
from jaxquad._regression.inputs import Data
from jaxquad._regression.options import Estimates, Options

# An autocorrelation of fewer standard errors than this is taken for chance.
_SIGNIFICANT = 2.5
# Andrews's constant is 1.15, and gives the best estimate of the variance. Intervals cover
# better with longer blocks, since Student's t allows for their noise but not for a bias.
_LENGTH = 2.8
_FEWEST_BLOCKS = 8
# An autocorrelation r multiplies a mean's standard error by about 1 + r. Beyond the first
# of these, 95% intervals that ignore it cover under 90%, and beyond the second about 80%.
_NOTABLE, _STRONG = 0.17, 0.38


def dates_and_entities(data: Data) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Each row's rank among the dates and, in a panel, the number of its entity."""
    import pandas as pd

    from jaxquad._core.dates.periods import is_dated

    rows = data.rows if data.dates is None else data.dates
    if rows is None:
        return None, None
    levels = [rows.get_level_values(i) for i in range(rows.nlevels)]
    dated = [i for i, level in enumerate(levels) if is_dated(level.unique())]
    if len(dated) != 1:
        return None, None
    codes, dates = pd.factorize(levels[dated[0]])
    ranks = np.argsort(in_time_order(dates.rename(levels[dated[0]].name)))[codes]
    others = [level for i, level in enumerate(levels) if i not in dated]
    if not others:
        return ranks, None
    return ranks, pd.MultiIndex.from_arrays(others).factorize()[0]


def autocorrelations(
    data: Data, options: Options, fit: Estimates, dates: np.ndarray
) -> np.ndarray:
    """For each response, the largest that any level's and coefficient's score has.

    It is from each date to the next, and 0 where it may be chance.
    """
    found, known = np.zeros(data.y.shape[1]), None
    for level, block, own in scores(data, options, fit):
        for response, score in enumerate(own, block.start):
            used, p = rows_of(data, response)
            if not np.isfinite(fit.intercept[level, response]):
                continue
            fitted = np.r_[bool(options.intercept), ~fit.redundant[level, response]]
            if (key := (p.tobytes(), used.tobytes(), fitted.tobytes())) != known:
                basis = Basis.of(data.x[used], p, fitted)
                known, influence = key, basis.terms @ basis.columns.T / np.sqrt(p)
                places = np.unique(dates[used], return_inverse=True)[1]
            series = np.array([np.bincount(places, a * score[used]) for a in influence])
            series -= series.mean(axis=1, keepdims=True)
            lagged, total = (series[:, 1:] * series[:, :-1]).sum(1), (series**2).sum(1)
            most = np.max(lagged / np.where(total > 0, total, np.inf))
            if most > _SIGNIFICANT / np.sqrt(series.shape[1]):
                found[response] = max(found[response], most)
    return found


def block_lengths(autocorrelations: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For responses with so many dates. Few lengths occur, so responses share their draws."""
    ratio = 2 * autocorrelations / (1 - autocorrelations**2)
    lengths = np.maximum(_LENGTH * np.cbrt(ratio**2 * counts), 1)
    lengths = 2 ** (np.round(2 * np.log2(lengths)) / 2)
    return np.minimum(lengths.round(), np.maximum(counts // _FEWEST_BLOCKS, 1)).astype(
        int
    )


def allow_for_ignored(found: np.ndarray, method: str, findings: Findings) -> None:
    """Widen or withhold the intervals of a method that takes dates for independent."""
    why = f"each date depends on the last, which {method!r} ignores"
    for response in np.flatnonzero(found > _NOTABLE).tolist():
        if found[response] > _STRONG:
            findings.widen(np.s_[:, response], np.nan)
            findings.fault(response, f"{why}, so there are no intervals; use 'block'")
        elif method == "pairs":
            # Student's 95% interval is about 1 + 1.2 / df times as wide as the normal one.
            findings.widen(np.s_[:, response], 1.2 / found[response])
            findings.caution(response, f"{why}, so the intervals are widened")
        else:
            findings.caution(response, f"{why}, so the intervals are a little narrow")
