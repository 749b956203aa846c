"""Kupiec's and Christoffersen's tests of a line's exceedances."""

import numpy as np


def coverage_tests(
    hits: np.ndarray, known: np.ndarray, nominal: float
) -> dict[str, np.ndarray]:
    """Likelihood-ratio tests of each row of `hits`, on the dates that are `known`."""
    from scipy.special import chdtrc, xlogy  # type: ignore[import-untyped]

    def likelihood(
        events: np.ndarray, trials: np.ndarray, rate: float | np.ndarray | None = None
    ) -> np.ndarray:
        """The log-likelihood of each row's events, by default at its own rate."""
        k, n = np.sum(events & trials, axis=1), np.sum(trials, axis=1)
        rate = k / np.maximum(n, 1) if rate is None else rate
        return xlogy(k, rate) + xlogy(n - k, 1 - rate)

    count, exceedances = known.sum(axis=1), np.sum(hits & known, axis=1)
    trials = np.where(count > 0, count, np.nan)
    coverage = 2 * (likelihood(hits, known) - likelihood(hits, known, nominal))
    coverage = np.where(count > 0, np.maximum(coverage, 0), np.nan)

    # Dates on either side of a gap are not neighbours.
    pairs, before, after = known[:, :-1] & known[:, 1:], hits[:, :-1], hits[:, 1:]
    markov = likelihood(after, pairs & before) + likelihood(after, pairs & ~before)
    clustering = np.maximum(2 * (markov - likelihood(after, pairs)), 0)
    clustering = np.where(pairs.any(axis=1) & ~np.isnan(coverage), clustering, np.nan)
    return {
        "n_obs": count,
        "exceedances": exceedances,
        "rate": exceedances / trials,
        "nominal": np.full(len(hits), nominal),
        "kupiec_p": chdtrc(1, coverage),
        "independence_p": chdtrc(1, clustering),
        "christoffersen_p": chdtrc(2, coverage + clustering),
    }
