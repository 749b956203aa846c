"""Timing, agreement and the rows of the report."""

import statistics
import time
import traceback
from typing import NamedTuple

import numpy as np

import jaxquad as jq


class Row(NamedTuple):
    """`ours` and `theirs` are in `unit`; the target is a least value of theirs / ours."""

    job: str
    peer: str
    ours: float
    theirs: float
    target: float | None = None
    note: str = ""
    unit: str = "s"

    def margin(self):
        """Under 1, the row misses its target, or else the aim of twice a peer's speed."""
        return self.theirs / self.ours / (self.target or 2)

    def markdown(self):
        ratio = self.theirs / self.ours
        verdict = ""
        if self.target is not None:
            verdict = f"{self.target:.3g}" + ("" if ratio >= self.target else " MISSED")
        amounts = [_amount(value, self.unit) for value in (self.ours, self.theirs)]
        cells = self.job, self.peer, *amounts, _rounded(ratio), verdict, self.note
        return "| " + " | ".join(cells) + " |"


HEADER = (
    "| Job | Against | jaxquad | Peer | Ratio | Target | Note |\n" + "|---" * 7 + "|"
)


class Missing(Exception):
    """A peer or a data set is not there; the message says how to get it."""


class Failure(str):
    """The line of a job that raised an error."""


def despite_failure(name, job, *arguments, **options):
    """The rows of a job, and a line in place of any error, so that later jobs still run."""
    try:
        yield from job(*arguments, **options)
    except Missing as missing:
        yield f"| {name} | skipped | | | | | {missing} |"
    except Exception as error:
        traceback.print_exc()
        yield Failure(f"| {name} | FAILED | | | | | {type(error).__name__} |")


def campaign_line(name, found, target, met, note):
    verdict = f"{target}" + ("" if met else " MISSED")
    return f"| Campaign: {name} | | {found} | | | {verdict} | {note} |"


def _rounded(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _amount(value, unit):
    if unit == "s" and value < 1:
        value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "µs")
    return f"{_rounded(value)} {unit}"


def once(work, *arguments, **options):
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - began, result


def interleaved(*works, repeats=7):
    """The median seconds of each, warm, taking turns so that noise falls on all alike."""
    for work in works:
        work()
    times = [[once(work)[0] for work in works] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def timed_fit(q, x, y, repeats=7, **options):
    """The median seconds of the warm public call, and the fit, all of it converged."""
    fit = jq.regress(q, x, y, **options)
    if not np.all(fit.converged):
        raise AssertionError(f"{q}: {np.sum(~fit.converged)} fits did not converge")
    times = [once(lambda: jq.regress(q, x, y, **options))[0] for _ in range(repeats)]
    return statistics.median(times), fit


def agreement(q, x, y, fit, slopes, weights=None, within=1e-6, at=...):
    """Check that a peer's slopes reach our objective, `at` one level or window."""
    count = len(slopes)
    residual = y[:, :count] - x @ slopes.T
    theirs = q.deviation(residual, weights, where=~np.isnan(residual))
    objective, gap = (np.atleast_1d(a)[at][:count] for a in (fit.objective, fit.gap))
    excess = theirs / objective - 1
    if (excess < -gap / objective - 1e-12).any():
        raise AssertionError(f"{q}: a peer beat the certificate by {-excess.min():.1e}")
    if excess.max() > within:
        raise AssertionError(f"{q}: the peer stopped {excess.max():.1e} short")
    return f"peer within {max(excess.max(), 1e-15):.0e}"
