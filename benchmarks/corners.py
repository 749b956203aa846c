"""Calls off the most tuned path, beside NumPy, HiGHS or our own plain call.

Each target is the most that our time may be over the other's.
"""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxquad as jq
from benchmarks import panel, portfolio_peers
from benchmarks.harness import Row, interleaved, once, timed_fit
from jaxquad import portfolio

LEVEL = 0.95
CVAR = jq.Quantile(LEVEL)


def _row(job, peer, ours, theirs, most=None, repeats=21):
    times = interleaved(ours, theirs, repeats=repeats)
    return Row(job, peer, *times, most and 1 / most)


def _by_partition(x):
    """The CVaR, if the tail is a whole number of rows."""
    edge = round(LEVEL * len(x))
    return np.partition(x, edge, axis=0)[edge:].mean(axis=0)


def _through_each_interface(job, ours, x, peer, theirs, most, repeats=21):
    np.testing.assert_allclose(ours(x), theirs(x), rtol=1e-10)
    labelled = pd.DataFrame(x) if x.ndim == 2 else pd.Series(x)
    yield _row(job, peer, partial(ours, x), partial(theirs, x), most, repeats)
    with jax.enable_x64(True):
        placed = jax.device_put(x)
        rows = [
            _row(f"{job}, {name}", peer, work, partial(theirs, x), None, repeats)
            for name, work in (
                ("pandas", partial(ours, labelled)),
                ("a JAX array", lambda: ours(placed).block_until_ready()),
                ("under jit", _finished(jax.jit(ours), placed)),
            )
        ]
    yield from rows


def _finished(function, x):
    return lambda: function(x).block_until_ready()


def risks():
    y = panel.standard()[1]
    long, short = y.ravel()[: 10**6], y[:, 0].copy()
    for name, x, most in ("the panel", y, 1), ("one million losses", long, 3):
        yield from _through_each_interface(
            f"CVaR of {name}", CVAR.risk, x, "np.partition", _by_partition, most
        )
    quantile = partial(np.quantile, q=LEVEL, axis=0, method="inverted_cdf")
    job, peer = "CVaR of 2,520 losses", "np.quantile"
    yield _row(
        job, peer, partial(CVAR.risk, short), partial(np.quantile, short, LEVEL), 3, 501
    )
    yield from _through_each_interface(
        "VaR of the panel", CVAR.statistic, y, peer, quantile, 1
    )
    spectrum = np.diff(np.sqrt(np.arange(len(y) + 1) / len(y)))[::-1].copy()
    yield from _through_each_interface(
        "A spectral risk of the panel",
        jq.Spectral(jnp.sqrt).risk,
        y,
        "np.sort",
        lambda x: spectrum @ np.sort(x, axis=0),
        2,
        repeats=5,
    )


def options():
    x, y = panel.standard()
    levels = [jq.Quantile(level) for level in np.arange(1, 20) / 20]
    for job, most, q, assets, given in (
        ("Bounds that do not bind", 1.5, CVAR, 1000, {"bounds": (-50, 50)}),
        ("Bounds that bind", 4, CVAR, 1000, {"bounds": (0, None)}),
        ("A lasso penalty", 3, CVAR, 1000, {"l1": 1e-3}),
        ("A ridge penalty", 4, CVAR, 1000, {"l2": 1e-3}),
        ("19 levels", 10, levels, 1000, {}),
        ("Superquantile", 20, jq.Superquantile(LEVEL), 16, {}),
        ("Spectral", 100, jq.Spectral(jnp.sqrt), 16, {}),
    ):
        ours = timed_fit(q, x, y[:, :assets], 3, **given)[0] * y.shape[1] / assets
        plain = timed_fit(CVAR, x, y)[0]
        note = f"scaled from {assets} assets" if assets < y.shape[1] else ""
        yield Row(job, "the plain quantile fit", ours, plain, 1 / most, note)


def _least_risk(q, returns, **given):
    if not portfolio.min_risk(q, returns, **given).converged:
        raise AssertionError(f"{q}: the portfolio did not converge")


def _refused(returns, **given):
    with contextlib.suppress(jq.Infeasible):
        portfolio.min_risk(CVAR, returns, **given)
        raise AssertionError("an infeasible portfolio was solved")


def small_portfolios():
    for job, most, q, shape, repeats in (
        ("Least CVaR, 756 x 20", 3, CVAR, (20, 756), 21),
        (
            "Least Superquantile risk, 2,520 x 100",
            15,
            jq.Superquantile(LEVEL),
            (100, 2520),
            1,
        ),
    ):
        returns = panel.standard(*shape, factors=6)[1]
        starts = [
            partial(portfolio_peers.highs, returns, LEVEL, None, a) for a in (1.2, 2, 3)
        ]
        peer = min(starts, key=lambda work: min(once(work)[0] for _ in range(3)))
        ours = partial(_least_risk, q, returns)
        yield _row(job, "HiGHS's least CVaR", ours, peer, most, repeats)

    least = portfolio.min_risk(jq.Quantile(0.99), returns).risk
    too_low, enough = (
        [portfolio.RiskLimit(jq.Quantile(0.99), share * least)] for share in (0.9, 1.05)
    )
    yield _row(
        "Explaining an infeasible portfolio, 2,520 x 100",
        "a feasible one like it",
        partial(_refused, returns, constraints=too_low),
        partial(_least_risk, CVAR, returns, constraints=enough),
        3,
        repeats=5,
    )
