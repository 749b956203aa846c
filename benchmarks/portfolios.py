"""Portfolios of least risk at level 0.95, long only, beside skfolio and HiGHS."""

import sys
from functools import partial

import numpy as np

import jaxquad as jq
from benchmarks import panel, peers, portfolio_peers, processes
from benchmarks.harness import Row, interleaved, once
from jaxquad import portfolio

LEVEL = 0.95
CVAR, EVAR = jq.Quantile(LEVEL), jq.EVaR(LEVEL)

_NEW_PROCESS = """
import json, sys, time, numpy as np, jaxquad as jq
from jaxquad import portfolio
def peak():  # getrusage would report the parent's peak
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
def least(returns):
    began = time.perf_counter()
    assert portfolio.min_risk(jq.Quantile(0.95), returns).converged
    return time.perf_counter() - began
first = least(np.load(sys.argv[1]))
runtime = peak()
least(np.load(sys.argv[2]))
print(json.dumps([first, peak() - runtime]))
"""


def _returns(days, assets):
    return panel.standard(assets, days, factors=6)[1]


def _agreement(q, returns, best, positions, cap=np.inf):
    """Check that ours is proven and no worse, once the peer's is made exactly feasible."""
    if not best.converged:
        raise AssertionError(f"{q}: {jq.Status(best.status).name}")
    positions = np.maximum(positions, 0) / np.maximum(positions, 0).sum()
    ours, theirs = (
        q.risk(-returns @ w) for w in (np.asarray(best.positions), positions)
    )
    if theirs < ours * (1 - 1e-10) or positions.max() > cap + 1e-7:
        raise AssertionError(f"{q}: the peer has {theirs}, and jaxquad {ours}")
    return f"peer within {max(theirs / ours - 1, 1e-15):.0e}"


def least_risk():
    returns = _returns(2520, 500)
    for q, name, target in (CVAR, "CVaR", 200), (EVAR, "EVaR", 100):
        portfolio_peers.skfolio(returns[:100, :5], name.upper(), LEVEL)  # its imports
        theirs, positions = once(portfolio_peers.skfolio, returns, name.upper(), LEVEL)
        solve = partial(portfolio.min_risk, q, returns)
        (ours,), note = interleaved(solve), _agreement(q, returns, solve(), positions)
        yield Row(f"Least {name}, 2,520 x 500", "skfolio", ours, theirs, target, note)


def least_cvar():
    for days, assets, cap, target in (
        (2520, 500, None, 2),
        (2520, 500, 0.01, 1),
        (100_000, 50, None, 3),
        (2520, 5000, None, None),
    ):
        returns = _returns(days, assets)
        solve = partial(portfolio.min_risk, CVAR, returns, bounds=(0, cap))
        # The peer gets the best of several first guesses at the tail.
        starts = [
            partial(portfolio_peers.highs, returns, LEVEL, cap, a) for a in (1.2, 2, 3)
        ]
        peer = min(starts, key=lambda work: once(work)[0])
        times = interleaved(solve, peer, repeats=7 if target else 3)
        note = _agreement(CVAR, returns, solve(), peer(), cap or np.inf)
        job = f"Least CVaR, {days:,} x {assets:,}" + (
            f", capped at {cap:.0%}" if cap else ""
        )
        yield Row(job, "HiGHS, adding scenarios", *times, target, note)


def portfolio_process():
    """The first call of a process, and the memory of a wide problem after it."""
    if sys.platform != "linux":
        raise peers.Missing("run it on Linux")
    usual, wide = _returns(2520, 500), _returns(2520, 5000)
    with processes.workspace() as space:
        paths = space.folder / "usual.npy", space.folder / "wide.npy"
        for path, returns in zip(paths, (usual, wide), strict=True):
            np.save(path, returns)
        run = partial(space.run, processes.Program(_NEW_PROCESS), *paths)
        run()  # for the bytecode
        first, used = run()[1]
    (theirs,) = interleaved(partial(portfolio_peers.highs, usual, LEVEL))
    job = "Least CVaR, 2,520 x 500, the first call with an empty cache"
    yield Row(job, "HiGHS, adding scenarios", first, theirs)
    job = "Peak memory, 2,520 x 5,000, input included"
    yield Row(job, "the input", used, wide.nbytes / 2**20, unit="MiB")


def frontier():
    returns = _returns(2520, 100) + np.linspace(0, 0.001, 100)
    trace = partial(portfolio.frontier, CVAR, returns, points=20)
    theirs, positions = once(portfolio_peers.skfolio, returns, "CVAR", LEVEL, 20)
    (ours,) = interleaved(trace, repeats=3)
    assert trace().converged.all()
    # The two space their points differently, so compare at the peer's expected returns.
    for w in np.maximum(positions, 0):
        floor = portfolio.MinReturn(returns.mean(axis=0) @ w / w.sum())
        _agreement(
            CVAR, returns, portfolio.min_risk(CVAR, returns, constraints=[floor]), w
        )
    yield Row("A CVaR frontier of 20 points, 2,520 x 100", "skfolio", ours, theirs)


def walk_forward():
    returns, window, step = panel.stocks(), 756, 21
    if returns is None:
        raise peers.Missing("set JAXQUAD_DATA to the folder of the stocks' prices")
    results = []

    def strategy(past, held):
        results.append((past.to_numpy(), portfolio.min_risk(CVAR, past)))
        return results[-1][1]

    walk = partial(portfolio.walk_forward, strategy, returns, window=window, step=step)
    ours, test = once(walk)
    theirs, positions = once(portfolio_peers.skfolio_walk, returns, LEVEL, window, step)
    for result, w in zip(results, positions, strict=True):
        _agreement(CVAR, *result, w)
    job = f"{len(test.positions)} monthly rebalancings of 20 stocks, on {window} days each"
    yield Row(job, "skfolio", ours, theirs)
