"""The pairs, circular block and cluster bootstraps.

A draw is the fit itself with each row's weight multiplied by the times it was picked.
All draws therefore share one standardised design, and start from the fit. Every level
has the same resamples.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import on_host
from jaxquad._execute import executor
from jaxquad._execute.progress import progress_bar
from jaxquad._inference.constraints import withhold_constrained
from jaxquad._inference.findings import Findings, named_terms
from jaxquad._inference.influence import Basis, rows_of
from jaxquad._inference.wald import effects, equal_slopes
from jaxquad._optimize.status import Status
from jaxquad._regression.design import Design
from jaxquad._regression.fitting import jobs
from jaxquad._regression.inputs import Data, rows_in_use
from jaxquad._regression.job import Regression
from jaxquad._regression.options import Estimates, Options, estimates
from jaxquad._regression.presolve import Chunk

_FITS_IN_A_BATCH, _VALUES_IN_A_BATCH = 2**18, 2**24
_LEAST_DRAWS = 20  # with which a normal 95% interval covers 93.5%
# Blocks lose the dependence across their ends. In simulations, counting each as this
# much of a degree of freedom makes up for that.
_DF_OF_A_BLOCK = 0.65
# Beyond these shares of the draws, those that remain no longer stand for all.
_MOST_UNSOLVED, _MOST_WITHOUT_A_FACTOR, _MOST_LEFT_OUT = 0.05, 0.01, 0.5


class Scheme(NamedTuple):
    draws: int
    seed: int
    keys: np.ndarray  # each row's date or cluster, in the order that blocks follow
    lengths: np.ndarray  # of each response's blocks of dates

    def counts(self, draw: int, units: int, length: int) -> np.ndarray:
        """How often a draw picks each unit. It depends on no other draw or response."""
        picks = np.random.default_rng([self.seed, draw]).integers(
            units, size=-(-units // length)
        )
        if length > 1:
            picks = (picks[:, None] + np.arange(length)).ravel()[:units] % units
        return np.bincount(picks, minlength=units)

    def units(self, used: np.ndarray) -> list[np.ndarray]:
        """For each response, numbers from 0 for what it resamples, at the rows it uses."""
        return [np.unique(self.keys[has], return_inverse=True)[1] for has in used]


def unit_counts(data: Data, keys: np.ndarray) -> np.ndarray:
    """How many dates or clusters each response has."""
    return np.array(
        [
            np.count_nonzero(np.bincount(keys[used]))
            for block in data.blocks()
            for used in data.used(block)
        ]
    )


def bootstrap(
    data: Data, options: Options, fit: Estimates, scheme: Scheme, findings: Findings
) -> None:
    """Record the covariance of the coefficients over the draws."""
    in_use = 1.0 * (rows_in_use(data)[0] > 0)
    starts = np.concatenate([fit.intercept[..., None], fit.coef], axis=-1)
    rows, count = data.y.shape
    most = min(_FITS_IN_A_BATCH, _VALUES_IN_A_BATCH // starts[:, 0].size)
    width = max(1, min(most // scheme.draws, 2**22 // rows, count))
    wanted = _can_resample(data, fit, scheme, findings)
    responses = np.flatnonzero(wanted.any(axis=0))

    with on_host(), progress_bar(int(wanted.sum()) * scheme.draws) as tick:
        levels = [
            (job, job.design(data.x, in_use))
            for job in jobs(data, options, starts.dtype, rows, width * scheme.draws)
        ]
        for first in range(0, len(responses), width):
            block = responses[first : first + width]
            shape = len(levels), len(block), scheme.draws, starts.shape[-1]
            values = np.full(shape, np.nan)
            for level, (job, design) in enumerate(levels):
                places = np.flatnonzero(wanted[level, block])
                if not len(group := block[places]):
                    continue
                start = np.tile(starts[level, group], (scheme.draws, 1))
                progress = job.start(start)
                batch = _batch(job, data, design, group, scheme)
                executor.run(job, batch, progress, np.arange(len(start)), tick)
                every = estimates(progress, job.task, options.intercept, data)
                for i, response in enumerate(group):
                    draws = Estimates._make(
                        a if a is None else a[i :: len(group)] for a in every
                    )
                    at = level, response
                    terms = np.r_[bool(options.intercept), ~fit.redundant[at]]
                    lost = _undetermined(draws, terms, data, response, scheme)
                    values[level, places[i]] = _record(draws, lost, data, findings, *at)
                    if np.isfinite(findings.bse[at]).any() and options.region:
                        slopes = np.vstack([fit.coef[at], draws.coef])
                        withhold_constrained(job.task, slopes, data, findings, *at)
            if findings.draws is not None:
                findings.draws[:, block] = data.sign * values + 0
            for i, response in enumerate(block if findings.compares_slopes else ()):
                matrix = effects(data.x[data.used(response)])
                slopes = np.concatenate(values[:, i, :, 1:] @ matrix.T, axis=1)
                slopes = slopes[np.isfinite(slopes).all(axis=1)]
                if len(slopes) > 1:
                    own = fit.coef[:, response] @ matrix.T
                    findings.equal_slopes[response] = equal_slopes(
                        own, np.cov(slopes.T)
                    )


def _can_resample(
    data: Data, fit: Estimates, scheme: Scheme, findings: Findings
) -> np.ndarray:
    """Which fits exist, and have at least two blocks or clusters."""
    fitted = np.isfinite(fit.intercept) & np.isfinite(fit.coef).all(axis=-1)
    blocks = unit_counts(data, scheme.keys) / scheme.lengths
    for level, response in np.argwhere(fitted & (blocks < 2)):
        why = "since the rows do not fill two blocks or clusters"
        findings.withhold(level, response, why)
    # An estimate of a variance from few blocks, or from few draws, is itself uncertain.
    findings.widen(
        ...,
        np.where(scheme.lengths > 1, _DF_OF_A_BLOCK * (blocks - 1), np.inf)[:, None],
    )
    if scheme.draws < _LEAST_DRAWS:
        findings.widen(..., scheme.draws - 1)
        for response in np.flatnonzero(fitted.any(axis=0)).tolist():
            why = f"with under {_LEAST_DRAWS} draws the intervals are wide and rough"
            findings.fault(response, why)
    return fitted & (blocks >= 2)


def _batch(
    job: Regression, data: Data, design: Design, group: np.ndarray, scheme: Scheme
) -> executor.Batch[Chunk]:
    """Fits numbered by draw, then by response. A response resamples the rows it has."""
    y, used = data.responses_at(group, job.samples), data.used(group)
    weights = job.weights(np.where(used, data.weights_of(group), 0))
    own_rows, units = [np.flatnonzero(has) for has in used], scheme.units(used)
    sizes = [int(each.max()) + 1 for each in units]
    lengths = scheme.lengths[group].tolist()

    def load(numbers: np.ndarray) -> Chunk:
        draws, responses = np.divmod(numbers, len(group))
        counts = functools.cache(scheme.counts)
        picked = np.zeros((len(numbers), job.rows))
        for row, draw, i in zip(picked, draws.tolist(), responses, strict=True):
            row[own_rows[i]] = counts(draw, sizes[i], lengths[i])[units[i]]
        picked *= weights[responses]
        return Chunk(design, y[responses], picked)

    return executor.Batch(load, skips_first=True)


def _undetermined(
    draws: Estimates, terms: np.ndarray, data: Data, response: int, scheme: Scheme
) -> np.ndarray:
    """By draw, the terms of the fit that its rows leave open.

    The solver names one factor of a collinear set; all of the set are open.
    """
    lost = np.c_[np.zeros(scheme.draws, bool), draws.redundant] & terms
    if lost.any():
        used, p = rows_of(data, response)
        basis = Basis.of(data.x[used], p, terms)
        (units,) = scheme.units(used[None])
        for draw in np.flatnonzero(lost.any(axis=1)).tolist():
            picked = (
                scheme.counts(draw, units.max() + 1, scheme.lengths[response])[units]
                > 0
            )
            lost[draw] |= basis.undetermined(picked)
    return lost


def _record(
    draws: Estimates,
    lost: np.ndarray,
    data: Data,
    findings: Findings,
    level: int,
    response: int,
) -> np.ndarray | float:
    """One fit's covariance, from the solved draws that determine its terms.

    Returns the draws, with NaN for those left out.
    """
    rare = lost.mean(axis=0) > _MOST_WITHOUT_A_FACTOR
    deficient = lost[:, ~rare].any(axis=1) | (draws.status == Status.TOO_FEW_ROWS)
    # Resampling moves the objective by one part in n; a far smaller gap is harmless.
    near = draws.gap * draws.n_obs <= 1e-4 * draws.objective
    unsolved = ~deficient & (draws.status != Status.CONVERGED) & ~near
    kept = ~deficient & ~unsolved
    if unsolved.mean() > _MOST_UNSOLVED:
        why = f"since over {_MOST_UNSOLVED:.0%} of the draws did not converge"
        findings.withhold(level, response, why)
        return np.nan
    if (~kept).mean() > _MOST_LEFT_OUT or kept.sum() < 2:
        why = "since most draws have too few distinct rows to fit every factor"
        findings.withhold(level, response, why)
        return np.nan

    values = np.c_[draws.intercept, draws.coef]
    findings.record(level, response, np.atleast_2d(np.cov(values[kept].T)))
    if rare.any():
        why = f"for {named_terms(rare, data)}, which too few rows determine"
        findings.withhold(level, response, why, rare)
    if deficient.any():
        findings.fault(response, "draws that could not fit every factor were left out")
    if unsolved.any():
        findings.fault(response, "a few draws did not converge and were left out")
    return np.where(kept[:, None], values, np.nan)
