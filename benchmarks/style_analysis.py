"""Quantile regressions whose slopes are not negative and sum to one, against quantreg."""

import numpy as np

import jaxquad as jq
from benchmarks import panel, peers
from benchmarks.harness import Row, agreement, timed_fit

STYLE = {"bounds": (0, None), "constraints": [jq.Linear(1, lower=1, upper=1)]}


def _feasible(slopes):
    """fnc meets the limits only roughly, and may gain a little by that."""
    slopes = slopes.clip(0)
    return slopes / slopes.sum(axis=1, keepdims=True)


def _against_fnc(alpha, funds, days):
    q, (x, y) = jq.Quantile(alpha), panel.standard(funds, days)
    # In percent, which suits fnc's absolute tolerance.
    x, y = 100 * x, 100 * y
    # Before and after, so that a drift in the machine's speed falls on both alike.
    before, _ = timed_fit(q, x, y, 3, **STYLE)
    loop = peers.quantreg(x, y, alpha, mode="style")
    after, fit = timed_fit(q, x, y, 3, **STYLE)
    np.testing.assert_allclose(fit.coef, _feasible(fit.coef), atol=1e-12)
    note = agreement(q, x, y, fit, _feasible(loop.fits[:, 1:]))
    job = f"{funds:,} style analyses, Quantile {alpha}, {days:,} days"
    peer = f"R quantreg {loop.method}, one core"
    return Row(job, peer, (before + after) / 2, loop.seconds, note=note)


def style_analysis(funds=1000):
    for alpha, days in (0.95, 2520), (0.5, 2520), (0.95, 252):
        yield _against_fnc(alpha, funds, days)
