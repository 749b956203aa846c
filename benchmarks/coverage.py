"""How often 95% intervals hold the true coefficients, by seeded simulation.

A case fits many simulated responses to one draw of two factors, and pools the
intercept and both slopes. Run it with `python -m benchmarks.coverage`.
"""

import warnings
from collections.abc import Iterator

import numpy as np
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


def normal(count: int, persistence: float = 0.0) -> Sample:
    """Factors and noise that are normal, and autoregressive with this coefficient."""
    shocks = np.random.default_rng(1).standard_normal((ROWS + 100, count + 2))
    series = signal.lfilter([1], [1, -persistence], shocks, axis=0)[100:]
    x, noise = series[:, :2], series[:, 2:]
    return x, (TRUTH[0] + x @ TRUTH[1:])[:, None] + noise, TRUTH


def coverage(q: jq.Quadrangle, sample: Sample, method: str, **options: str) -> float:
    """A missing interval counts as a miss."""
    x, y, truth = sample
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = jq.regress(q, x, y, **options).inference(method, draws=DRAWS)
    lower, upper = result.conf_int()
    return float(np.mean((lower <= truth) & (truth <= upper)))


def cases() -> Iterator[tuple[str, float]]:
    for alpha in (0.5, 0.9, 0.95, 0.99, 0.998):
        q, sample = jq.Quantile(alpha), fanning(alpha, 512)
        for method in ("pairs", "nid", "ker"):
            yield f"Quantile({alpha}), {method}", coverage(q, sample, method)

    for persistence, methods in ((0.3, ["block"]), (0.7, ["pairs", "block"])):
        sample = normal(512, persistence)
        for method in methods:
            label = f"Quantile(0.5), {method}, autocorrelation {persistence}"
            yield label, coverage(jq.Quantile(0.5), sample, method)

    for label, q, count in (
        ("Expectile(0.9)", jq.Expectile(0.9), 512),
        ("EVaR(0.5)", jq.EVaR(0.5), 512),
        ("EVaR(0.95)", jq.EVaR(0.95), 256),
        ("Range()", jq.Range(), 128),
    ):
        share = coverage(q, normal(count), "pairs", intercept="unbiased")
        yield f"{label}, pairs", share


def measure() -> list[tuple[str, float]]:
    """The label and the coverage of each case."""
    return list(cases())


if __name__ == "__main__":
    for label, share in cases():
        print(f"{label:<45}{share:.1%}", flush=True)
