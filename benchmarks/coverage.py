"""How often 95% intervals hold the true coefficients, by seeded simulation.

A case fits many simulated responses to one draw of two factors, and pools the
intercept and both slopes. Run it with `python -m benchmarks.coverage`.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

import jaxquad as jq

ROWS, DRAWS, TRUTH = 500, 64, np.array([0.5, 1.0, -0.5])
Sample = tuple[np.ndarray, np.ndarray, np.ndarray]  # factors, responses, coefficients


def fanning(alpha: float, count: int) -> Sample:
    """Student's t(5) noise whose scale grows with the first factor."""
    rng = np.random.default_rng(0)
    x = np.c_[rng.uniform(0, 2, ROWS), rng.standard_normal(ROWS)]
    design, spread = np.c_[np.ones(ROWS), x], np.array([1, 0.5, 0])
    noise = (design @ spread)[:, None] * rng.standard_t(5, (ROWS, count))
    y = (design @ TRUTH)[:, None] + noise
    return x, y, TRUTH + spread * stats.t.ppf(alpha, 5)


def normal(count: int, persistence: float = 0.0, overlap: int = 1) -> Sample:
    """Normal factors and noise: autoregressive, or sums over overlapping periods."""
    shocks = np.random.default_rng(1).standard_normal((ROWS + 100, count + 2))
    series = signal.lfilter(np.ones(overlap), [1, -persistence], shocks, axis=0)[100:]
    x, noise = series[:, :2], series[:, 2:]
    return x, (TRUTH[0] + x @ TRUTH[1:])[:, None] + noise, TRUTH


def dated(sample: Sample) -> Sample:
    months = pd.period_range("1980-01", periods=ROWS, freq="M")
    return pd.DataFrame(sample[0], months), pd.DataFrame(sample[1], months), sample[2]


def rare(count: int, rows: int) -> Sample:
    """The second factor is a dummy of so many rows."""
    x, y, _ = normal(count)
    dummy = np.arange(ROWS) < rows
    return np.c_[x[:, 0], dummy], y + TRUTH[2] * (dummy - x[:, 1])[:, None], TRUTH


def clustered(count: int, groups: np.ndarray) -> Sample:
    """Normal factors and noise, with half of their variance shared within a group."""
    rng = np.random.default_rng(2)
    shared = rng.standard_normal((groups.max() + 1, count + 2))[groups]
    series = shared + rng.standard_normal(shared.shape)
    x, noise = series[:, :2], series[:, 2:]
    return x, (TRUTH[0] + x @ TRUTH[1:])[:, None] + noise, TRUTH


def coverage(
    q: jq.Quadrangle,
    sample: Sample,
    method: str | None,
    intercept: str = "statistic",
    **request: Any,
) -> tuple[float, float]:
    """The coverage of the intervals that are given, and the share that are withheld."""
    x, y, truth = sample
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = jq.regress(q, x, y, intercept=intercept)
        result = fit.inference(method, draws=DRAWS, **request)
    lower, upper = map(np.asarray, result.conf_int())
    given = np.isfinite(lower)
    covered = np.sum((lower <= truth) & (truth <= upper))
    return covered / given.sum() if given.any() else np.nan, 1 - given.mean()


def cases() -> Iterator[tuple[str, tuple[float, float]]]:
    for alpha in (0.5, 0.9, 0.95, 0.98, 0.99, 0.998):
        q, sample = jq.Quantile(alpha), fanning(alpha, 512)
        for method in ("pairs", "nid", "ker"):
            yield f"Quantile({alpha}), {method}", coverage(q, sample, method)

    for label, sample in (
        ("independent", normal(512)),
        ("autocorrelation 0.3", normal(512, 0.3)),
        ("autocorrelation 0.7", normal(512, 0.7)),
        ("autocorrelation 0.9", normal(512, 0.9)),
        ("sums of 12 overlapping months", normal(512, overlap=12)),
    ):
        for q, method in (jq.Median(), None), (jq.Mean(), None), (jq.Median(), "pairs"):
            shares = coverage(q, dated(sample), method)
            yield f"{q}, {method or 'default'}, dated, {label}", shares
    yield (
        "Median(), pairs, a dummy of 6 rows",
        coverage(jq.Median(), rare(512, 6), "pairs"),
    )

    rows = np.arange(ROWS)
    for label, groups in (
        ("50 clusters", rows // 10),
        ("10 clusters", rows // 50),
        ("50 clusters, one with half of the rows", (rows // 5 - 50).clip(0)),
    ):
        q, sample = jq.Median(), clustered(512, groups)
        yield (
            f"Quantile(0.5), cluster, {label}",
            coverage(q, sample, "cluster", groups=groups),
        )
    sample = clustered(512, rows // 10)
    shares = coverage(
        jq.Expectile(0.9), sample, "cluster", "unbiased", groups=rows // 10
    )
    yield "Expectile(0.9), cluster, 50 clusters", shares

    for label, q, count in (
        ("Expectile(0.9)", jq.Expectile(0.9), 512),
        ("EVaR(0.5)", jq.EVaR(0.5), 512),
        ("EVaR(0.95)", jq.EVaR(0.95), 256),
        ("Range()", jq.Range(), 128),
    ):
        shares = coverage(q, normal(count), "pairs", intercept="unbiased")
        yield f"{label}, pairs", shares


def in_words(share: float, withheld: float) -> str:
    if withheld == 1:
        return "all withheld"
    return f"{share:.1%}" + (f", {withheld:.0%} withheld" if withheld >= 0.005 else "")


if __name__ == "__main__":
    for label, found in cases():
        print(f"{label:<65}{in_words(*found)}", flush=True)
