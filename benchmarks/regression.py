"""Quantile and EVaR regression against the fastest peers, and the usual ones."""

import functools
import warnings

import numpy as np

import jaxquad as jq
from benchmarks import panel, peers
from benchmarks.harness import Row, agreement, interleaved, once, timed_fit

standard = functools.cache(panel.standard)


def _against_r(job, target, alpha, x, y, weights=None, all_cores=False, repeats=3):
    q = jq.Quantile(alpha)
    # Before and after, so that a drift in the machine's speed falls on both alike.
    before, _ = timed_fit(q, x, y, 3 * repeats, weights=weights)
    mode = "cores" if all_cores else "loop"
    loop = peers.quantreg(x, y, alpha, weights, mode=mode, repeats=repeats)
    after, fit = timed_fit(q, x, y, 3 * repeats, weights=weights)
    ours = (before + after) / 2
    note = agreement(q, x, y, fit, loop.fits[:, 1:], weights)
    yield Row(
        job, f"R quantreg {loop.method}, one core", ours, loop.seconds, target, note
    )
    if all_cores:
        yield Row(
            job, f"R quantreg {loop.method}, all cores", ours, loop.seconds_on_all_cores
        )


def quantile():
    yield from _against_r("Quantile 0.95", 35, 0.95, *standard(), all_cores=True)
    yield from _against_r("Quantile 0.99", 15, 0.99, *standard())
    yield from _against_r("Quantile 0.5", 12, 0.5, *standard(), repeats=1)
    yield from _against_r(
        "Quantile 0.95, late listings and weights", 10, 0.95, *panel.ragged()
    )
    yield from _against_r("Quantile 0.95, 252 days", 12, 0.95, *standard(days=252))
    yield from _against_r(
        "Quantile 0.95, 30 factors", 5, 0.95, *standard(factors=30), repeats=1
    )
    tall = panel.standard(1, 10**6, 10)
    yield from _against_r(
        "Quantile 0.95, one response of 1,000,000 rows, 10 factors", 1, 0.95, *tall
    )


def levels():
    (x, y), alphas = standard(), np.arange(1, 20) / 20
    qs = [jq.Quantile(alpha) for alpha in alphas]
    loop = peers.quantreg(x, y[:, :100], alphas, repeats=3)
    ours, fit = timed_fit(qs, x, y, 5)
    for i, q in enumerate(qs):
        agreement(q, x, y, fit, loop.fits[i, :, 1:], within=1e-3, at=i)
    peer = f"R quantreg {loop.method}, one core"
    yield Row("19 levels", peer, ours, 10 * loop.seconds, 35, "timed on 100 assets")


def inexact():
    """Quicker methods, for other answers."""
    q, (x, y) = jq.Quantile(0.95), standard()

    def least_squares():
        design = np.c_[np.ones(len(x)), x]
        return y - design @ (np.linalg.pinv(design) @ y)

    times = interleaved(lambda: jq.regress(q, x, y), least_squares)
    yield Row("Quantile 0.95", "NumPy's least squares with its residuals", *times)
    loop, (ours, fit) = peers.quantreg(x, y, 0.95, mode="conquer"), timed_fit(q, x, y)
    errors = np.abs(loop.fits[:, 1:] - fit.coef)
    note = agreement(q, x, y, fit, loop.fits[:, 1:], within=1)
    note += f"; slopes off by {np.median(errors):.3f}, and at most {errors.max():.2f}"
    yield Row("Quantile 0.95", "R conquer, one core", ours, loop.seconds, None, note)


def _against_bfgs(job, target, x, y):
    q = jq.EVaR(0.95)
    fit, fits = timed_fit(q, x, y, 1)[1], peers.evar_by_bfgs(x, y, 0.95)
    times = interleaved(
        lambda: jq.regress(q, x, y), lambda: peers.evar_by_bfgs(x, y, 0.95), repeats=3
    )
    return Row(job, "SciPy BFGS", *times, target, agreement(q, x, y, fit, fits[:, 1:]))


def evar():
    yield _against_bfgs("EVaR 0.95", 40, *standard())


def real_stocks():
    data = panel.real()
    if data is None:
        raise peers.Missing("set JAXQUAD_DATA to a folder with skfolio's daily prices")
    job = f"{data[1].shape[1]} real stocks, {len(data[1]):,} days"
    yield _against_bfgs(f"EVaR 0.95, {job}", None, *data)
    yield from _against_r(f"Quantile 0.95, {job}", 12, 0.95, *data, repeats=7)
    one = data[0], data[1][:, :1]
    yield from _against_r("Quantile 0.95, one of them", 2, 0.95, *one, repeats=21)


def _against_a_loop(name, loop, count):
    q, (x, y) = jq.Quantile(0.95), standard()
    ours, fit = timed_fit(q, x, y)
    with warnings.catch_warnings(action="ignore"):
        loop(x, y[:, :1], 0.95)
        seconds, fits = once(lambda: loop(x, y[:, :count], 0.95))
    note = (
        agreement(q, x, y, fit, fits[:, 1:], within=1e-3) + f"; timed on {count} assets"
    )
    yield Row("Quantile 0.95", name, ours, seconds * y.shape[1] / count, None, note)


def statsmodels():
    return _against_a_loop("statsmodels QuantReg", peers.statsmodels_loop, 50)


def sklearn():
    return _against_a_loop("scikit-learn QuantileRegressor", peers.sklearn_loop, 10)


def first_order():
    def loop(x, y, alpha):
        fit = jq.regress(jq.Quantile(alpha), x, y, solver=jq.FirstOrder())
        return fit._coefficients()[0]

    x, y = standard()
    loop(x, y[:, :32], 0.95)
    return _against_a_loop("jaxquad FirstOrder", loop, 32)
