"""The pairs and the circular block bootstrap.

A draw is the fit itself with each row's weight multiplied by the times it was picked.
All draws therefore share one standardised design, and start from the fit.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxquad._core.ages import in_time_order
from jaxquad._core.arrays import on_host
from jaxquad._execute import executor
from jaxquad._execute.progress import progress_bar
from jaxquad._inference.constraints import withhold_constrained
from jaxquad._inference.findings import Findings, named_terms
from jaxquad._inference.influence import Basis, rows_of
from jaxquad._optimize.status import Status
from jaxquad._regression.design import Design
from jaxquad._regression.fitting import jobs
from jaxquad._regression.inputs import Data, rows_in_use
from jaxquad._regression.job import Regression
from jaxquad._regression.options import Estimates, Options, estimates
from jaxquad._regression.presolve import Chunk

_FITS_IN_A_BATCH = 2**18
# Beyond these shares of the draws, those that remain no longer stand for all.
_MOST_UNSOLVED, _MOST_WITHOUT_A_FACTOR, _MOST_LEFT_OUT = 0.05, 0.01, 0.5


class Scheme(NamedTuple):
    draws: int
    block_length: int | None  # None for the cube root of each response's rows
    seed: int

    def counts(self, draw: int, rows: int) -> np.ndarray:
        """How often a draw picks each row. It depends on no other draw or response."""
        length = self.block_length or max(round(rows ** (1 / 3)), 1)
        picks = np.random.default_rng([self.seed, draw]).integers(
            rows, size=-(-rows // length)
        )
        if length > 1:
            picks = (picks[:, None] + np.arange(length)).ravel()[:rows] % rows
        return np.bincount(picks, minlength=rows)


def bootstrap(
    data: Data, options: Options, fit: Estimates, scheme: Scheme, findings: Findings
) -> None:
    """Record the standard deviation of each coefficient over the draws."""
    in_use = 1.0 * (rows_in_use(data)[0] > 0)
    starts = np.concatenate([fit.intercept[..., None], fit.coef], axis=-1)
    rows, count = data.y.shape
    width = max(1, min(_FITS_IN_A_BATCH // scheme.draws, 2**22 // rows, count))

    fitted = np.isfinite(starts).all(axis=-1)
    short = fitted & (fit.n_obs < 2 * (scheme.block_length or 1))
    for level, response in np.argwhere(short):
        findings.withhold(level, response, "since the rows do not fill two blocks")
    wanted = fitted & ~short

    with on_host(), progress_bar(int(wanted.sum()) * scheme.draws) as tick:
        for level, job in enumerate(
            jobs(data, options, starts.dtype, rows, width * scheme.draws)
        ):
            design = job.design(data.x, in_use)
            responses = np.flatnonzero(wanted[level])
            for first in range(0, len(responses), width):
                group = responses[first : first + width]
                start = np.tile(starts[level, group], (scheme.draws, 1))
                progress, batch = (
                    job.start(start),
                    _batch(job, data, design, group, scheme),
                )
                executor.run(job, batch, progress, np.arange(len(start)), tick)
                every = estimates(progress, job.task, options.intercept, data)
                for i, response in enumerate(group):
                    draws = Estimates._make(
                        a if a is None else a[i :: len(group)] for a in every
                    )
                    terms = np.r_[
                        bool(options.intercept), ~fit.redundant[level, response]
                    ]
                    lost = _undetermined(draws, terms, data, response, scheme)
                    _record(draws, lost, data, findings, level, response)
                    is_given = np.isfinite(findings.bse[level, response]).any()
                    if is_given and options.region is not None:
                        slopes = np.vstack([fit.coef[level, response], draws.coef])
                        withhold_constrained(
                            job.task, slopes, data, findings, level, response
                        )


def _in_order(data: Data, used: np.ndarray) -> list[np.ndarray]:
    """The positions of each response's rows, oldest first."""
    order = np.arange(len(data.y)) if data.rows is None else in_time_order(data.rows)
    return [order[has[order]] for has in used]


def _batch(
    job: Regression, data: Data, design: Design, group: np.ndarray, scheme: Scheme
) -> executor.Batch[Chunk]:
    """Fits numbered by draw, then by response. A response resamples the rows it has."""
    y, used = data.responses_at(group, job.samples), data.used(group)
    weights = job.weights(np.where(used, data.weights_of(group), 0))
    own_rows = _in_order(data, used)

    def load(numbers: np.ndarray) -> Chunk:
        draws, responses = np.divmod(numbers, len(group))
        counts = functools.cache(scheme.counts)
        picked = np.zeros((len(numbers), job.rows))
        for row, draw, i in zip(picked, draws.tolist(), responses, strict=True):
            row[own_rows[i]] = counts(draw, len(own_rows[i]))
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
        places = (used.cumsum() - 1)[_in_order(data, used[None])[0]]
        for draw in np.flatnonzero(lost.any(axis=1)).tolist():
            lost[draw] |= basis.undetermined(places[scheme.counts(draw, len(p)) > 0])
    return lost


def _record(
    draws: Estimates,
    lost: np.ndarray,
    data: Data,
    findings: Findings,
    level: int,
    response: int,
) -> None:
    """One fit's standard errors, from the solved draws that determine its terms."""
    rare = lost.mean(axis=0) > _MOST_WITHOUT_A_FACTOR
    deficient = lost[:, ~rare].any(axis=1) | (draws.status == Status.TOO_FEW_ROWS)
    # Resampling moves the objective by one part in n; a far smaller gap is harmless.
    near = draws.gap * draws.n_obs <= 1e-4 * draws.objective
    unsolved = ~deficient & (draws.status != Status.CONVERGED) & ~near
    kept = ~deficient & ~unsolved
    if unsolved.mean() > _MOST_UNSOLVED:
        why = f"since over {_MOST_UNSOLVED:.0%} of the draws did not converge"
        return findings.withhold(level, response, why)
    if (~kept).mean() > _MOST_LEFT_OUT or kept.sum() < 2:
        why = "since most draws have too few distinct rows to fit every factor"
        return findings.withhold(level, response, why)

    values = np.c_[draws.intercept, draws.coef][kept]
    findings.bse[level, response] = values.std(axis=0, ddof=1)
    if rare.any():
        why = f"for {named_terms(rare, data)}, which too few rows determine"
        findings.withhold(level, response, why, rare)
    if deficient.any():
        findings.fault(response, "draws that could not fit every factor were left out")
    if unsolved.any():
        findings.fault(response, "a few draws did not converge and were left out")
