"""Seeded fits of awkward data: do they converge, soon, and to what their gaps promise?

A batch that fails prints itself. Give that `Batch(...)` to `check` to run it again, or
call its `data()` to get the arrays.
"""

import argparse
import functools
import math
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxquad as jq
from benchmarks import batches, peers
from benchmarks.batches import Batch
from benchmarks.harness import HEADER, campaign_line, interleaved, once

FITS, LEAST_CONVERGED, MOST_SLOWDOWN = 100_000, 0.9999, 20
TOLERANCE = {"float64": 1e-8, "float32": 1e-4}  # the defaults of `regress`
SAMPLE = 2  # responses of each batch that the outside solver is given


class Outcome(NamedTuple):
    """Each failure maps the columns of `y` that have it to a description."""

    batch: Batch
    unconverged: dict[int, str]
    wrong: dict[int, str]
    understated: dict[int, str]
    compared: int = 0  # fits to which the outside solver has an answer
    matched: int = 0  # those where its answer is good enough to expose a wrong one
    slowdown: float = 0.0

    def failures(self):
        found = []
        for name in ("unconverged", "wrong", "understated"):
            if columns := getattr(self, name):
                first, why = next(iter(columns.items()))
                found.append(f"{len(columns)} {name} (column {first}: {why})")
        if self.slowdown > MOST_SLOWDOWN:
            found.append(f"{self.slowdown:.0f} times as slow as a clean batch")
        return found


@functools.cache
def _jitted(family):
    q = batches.FAMILIES[family]
    return jax.jit(lambda x, y, weights: jq.regress(q, x, y, weights=weights))


def _fit(batch, x, y, weights):
    if not batch.jit:
        return jq.regress(batch.q, x, y, weights=weights, dtype=batch.precision)
    # Weights of one spare a second program.
    arrays = x, y, np.ones(len(x)) if weights is None else weights
    with jax.enable_x64(batch.precision == "float64"):
        arrays = [jax.numpy.asarray(a, batch.precision) for a in arrays]
        return jax.device_get(_jitted(batch.family)(*arrays))


@functools.cache
def _clean_seconds(clean):
    return interleaved(functools.partial(_fit, clean, *clean.data()), repeats=3)[0]


def _slowdown(batch, data):
    """Of a batch that has run once. A second timing rules out a passing disturbance."""
    clean = _clean_seconds(batch._replace(kind="clean", seed=0))
    ratio = once(_fit, batch, *data)[0] / clean
    if ratio > MOST_SLOWDOWN / 2:
        ratio = min(ratio, once(_fit, batch, *data)[0] / clean)
    return ratio


def _judged(batch, data, fit, sample):
    from benchmarks import referee

    x, y, weights = data
    unconverged = {
        column: f"{jq.Status(fit.status[column]).name}, gap {fit.gap[column]:.1e} "
        f"of {fit.objective[column]:.1e}"
        for column in np.flatnonzero(~fit.converged).tolist()
    }
    wrong, understated, compared, matched = {}, {}, 0, 0
    for column, slopes in enumerate(np.asarray(fit.coef, float)):
        if not np.isfinite(slopes).all():
            if fit.converged[column]:
                wrong[column] = f"slopes {slopes}"
            continue
        if column >= sample:
            continue
        comparison = referee.compare(batch.q, x, y[:, column], weights, slopes)
        if comparison is None:
            continue
        (objective, excess, rounding), gap = comparison, float(fit.gap[column])
        allowed = TOLERANCE[batch.precision] * objective + rounding[batch.precision]
        compared, matched = compared + 1, matched + (excess >= -allowed)
        found = f"excess {excess:.1e} of {objective:.1e}"
        if fit.converged[column] and not excess <= allowed:
            wrong[column] = f"{found}, allowed {allowed:.1e}"
        if excess > gap + rounding["float64"]:
            understated[column] = f"{found}, gap {gap:.1e}"
    return Outcome(batch, unconverged, wrong, understated, compared, matched)


def check(batch, sample=SAMPLE, timed=True):
    """Fit a batch, and have its first `sample` responses solved again."""
    data = batch.data()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            fit = _fit(batch, *data)
        except Exception as error:  # One batch must not end the campaign.
            return Outcome(batch, dict.fromkeys(range(batch.fits), repr(error)), {}, {})
        outcome = _judged(batch, data, fit, sample)
        return outcome._replace(slowdown=_slowdown(batch, data)) if timed else outcome


def totals(outcomes):
    """For each target: its name, what was found, the target, if it is met, and a note."""
    fits = sum(o.batch.fits for o in outcomes)
    unconverged, wrong, understated = (
        sum(len(getattr(o, name)) for o in outcomes)
        for name in ("unconverged", "wrong", "understated")
    )
    share, slowest = 1 - unconverged / fits, max(outcomes, key=lambda o: o.slowdown)
    sample = (
        f"of {sum(o.compared for o in outcomes):,} solved again; cvxpy was as accurate "
        f"on {sum(o.matched for o in outcomes):,}"
    )
    yield (
        "converged",
        f"{math.floor(share * 1e5) / 1e5:.3%}",
        f"{LEAST_CONVERGED:.2%}",
        share >= LEAST_CONVERGED,
        f"all but {unconverged:,} of {fits:,} fits",
    )
    yield "converged and wrong", wrong, 0, not wrong, sample
    yield "gaps that understate", understated, 0, not understated, sample
    yield (
        "slowest batch over a clean one",
        f"{slowest.slowdown:.1f}",
        MOST_SLOWDOWN,
        slowest.slowdown <= MOST_SLOWDOWN,
        slowest.batch,
    )


def campaign():
    peers.require("cvxpy")
    for total in totals([check(batch) for batch in batches.plan(FITS)]):
        yield campaign_line(*total)


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.campaign", description=__doc__
    )
    add, traits = parser.add_argument, ", ".join(batches.TRAITS)
    add("--fits", type=int, default=FITS)
    add("--family", nargs="+", choices=batches.FAMILIES, default=batches.FAMILIES)
    add(
        "--kind",
        nargs="+",
        default=batches.KINDS,
        help=f"clean, mixed, or any of {traits}, alone or joined by +",
    )
    add("--sample", type=int, default=SAMPLE, help="fits of a batch to solve again")
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.fits < 1:
        parser.error("--fits must be 1 or more")
    for kind in set(options.kind) - set(batches.KINDS):
        if not set(kind.split("+")) <= set(batches.TRAITS):
            parser.error(f"unknown kind {kind}; the traits are {traits}")

    outcomes = []
    plan = batches.plan(options.fits, options.family, options.kind, seed=options.seed)
    for batch in plan:
        outcomes.append(check(batch, options.sample))
        if failures := outcomes[-1].failures():
            print(f"{batch}: {'; '.join(failures)}", flush=True)
    results = list(totals(outcomes))
    print("", HEADER, *(campaign_line(*total) for total in results), sep="\n")
    return 0 if all(met for *_, met, _ in results) else 1


if __name__ == "__main__":
    sys.exit(main())
