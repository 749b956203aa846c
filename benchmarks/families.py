"""Every family against cvxpy."""

import warnings

import numpy as np

import jaxquad as jq
from benchmarks import panel, peers
from benchmarks.harness import Row, agreement, once, timed_fit

# Returns are in percent here, which suits the conic solvers' absolute tolerances.
QUADRANGLES = [
    jq.Mean(),
    jq.Range(),
    jq.Median(),
    jq.Quantile(0.95),
    jq.MixedQuantile([0.9, 0.95, 0.99], [1, 1, 1]),
    jq.AsymmetricLp(3, 1, 1.5),
    jq.KL(0.5),
    jq.TotalVariation(0.2),
    jq.ChiSquare(1),
    jq.Hellinger(0.1),
    jq.Burg(0.1),
    jq.CressieRead(3, 0.3),
    jq.Expectile(0.9),
    jq.LogExp(5),
    jq.Huber(1),
    jq.Superquantile(0.95),
    jq.BiasedMean(1),
    jq.CVaRNorm(0.5),
    jq.CoherentExpectile(0.9),
]
_SECONDS_FOR_THE_PEER = 1.5


def _best_solver(q, x, y):
    """The free solver that reaches the optimum first; the slow ones are cut short."""
    import cvxpy

    from benchmarks import conic

    fastest, (value, _) = once(conic.regress, q, x, y)
    best, limit = "CLARABEL", fastest
    others = {
        "HIGHS": {"time_limit": limit},
        "OSQP": {"time_limit": limit, "eps_abs": 1e-7, "eps_rel": 1e-7},
        "SCS": {"time_limit_secs": limit, "eps_abs": 1e-7, "eps_rel": 1e-7},
    }
    if fastest < 1:
        fastest = once(conic.regress, q, x, y)[0]
    for solver, settings in others.items():
        try:
            seconds, (other, _) = once(
                conic.regress, q, x, y, solver=solver, **settings
            )
        except cvxpy.SolverError:
            continue
        if other is not None and abs(other / value - 1) < 1e-6 and seconds < fastest:
            best, fastest = solver, seconds
    settings = {k: v for k, v in others.get(best, {}).items() if "time" not in k}
    return best, settings


def _against_cvxpy(q, assets, target):
    import cvxpy

    from benchmarks import conic

    x, y = (100 * array for array in panel.standard(assets))
    ours, fit = timed_fit(q, x, y, repeats=1 if isinstance(q, jq.Superquantile) else 3)
    times, slopes, failed = [], [], 0
    with warnings.catch_warnings(action="ignore"):
        solver, settings = _best_solver(q, x, y[:, 0])
        while sum(times) < _SECONDS_FOR_THE_PEER and len(times) < assets:
            response = y[:, len(slopes)]
            try:
                seconds, (_, coef) = once(
                    conic.regress, q, x, response, solver=solver, **settings
                )
                times.append(seconds)
            except cvxpy.SolverError:
                failed, coef = failed + 1, fit.coef[len(slopes)]
            slopes.append(coef)
    note = agreement(q, x, y, fit, np.array(slopes), within=1e-4)
    note += f"; timed on {len(times)}" + (f", failed on {failed}" if failed else "")
    job = f"{q}, {assets:,} assets"
    return Row(job, f"cvxpy {solver}", ours, np.mean(times) * assets, target, note)


def families():
    peers.require("cvxpy")
    yield _against_cvxpy(jq.EVaR(0.95), 1000, 500)
    for q in QUADRANGLES:
        is_stricter = isinstance(q, jq.Range | jq.TotalVariation | jq.MixedQuantile)
        yield _against_cvxpy(q, 200, 100 if is_stricter else 20)
