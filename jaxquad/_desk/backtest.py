"""Tests of anyone's forecasts of VaR and ES against the returns that came."""

from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.checks import confidence_level
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import listing, require_unique, with_comparable_rows
from jaxquad._core.messages import option
from jaxquad._core.panel import Panel
from jaxquad._core.summary import Summary
from jaxquad._core.types import Numbers, SameKind
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._inference.exceedances import coverage_tests

if TYPE_CHECKING:
    import pandas as pd

_NOTES = {
    "kupiec_p": "Small p-values reject: kupiec_p the rate of exceedances, independence_p "
    "that they do not cluster, christoffersen_p both.",
    "zone": "zone: Basel's, by the number of exceedances on all these dates.",
    "pinball": "pinball: a score of VaR; lower is better.",
    "z2": "fz0: a score of VaR and ES together; lower is better. z2 is 0 for a right ES and "
    "negative for one that is too low; z2_p tests that.",
}
_FORMATS = {"expected": "{:.1f}", "rate": "{:.2%}", "z2": "{:.2f}"}


def backtest(
    returns: Numbers, var: Numbers, es: "Numbers | None" = None, *, alpha: float
) -> "pd.DataFrame":
    """How forecasts compare with the returns of the same dates: a row for each asset.

    The columns are:

    - `n_obs`: the dates with a return and a VaR. `exceedances`, `expected`, `rate`: those
      on which the loss was above VaR.
    - `kupiec_p`, `independence_p`, `christoffersen_p`: tests that the rate is 1 - `alpha`,
      that an exceedance says nothing of the next date, and of both.
    - `zone`: Basel's green, yellow or red, for this number of dates.
    - `pinball`: the mean pinball loss of VaR. Lower is better.
    - With `es`, `fz0`: Fissler and Ziegel's joint score, in the form of Patton, Ziegel
      and Chen. Lower is better.
    - `z2`, `z2_p`: Acerbi and Szekely's Z2, which is negative if ES is too low, and its
      one-sided p-value.

    Args:
        returns: a column for each asset, or one series. Profits in money will do.
        var, es: losses, so usually positive, in the units of `returns`. Each is dated by
            the return that it forecasts, or is a constant for all or for each asset.
        alpha: their confidence level, such as 0.99.

    Example:
        >>> returns = [-0.03] * 5 + [0.001] * 245
        >>> jq.backtest(returns, 0.02, alpha=0.99)[["exceedances", "expected", "zone"]]
               exceedances  expected    zone
        asset
        0                5       2.5  yellow
    """
    import pandas as pd

    alpha, given = (
        confidence_level(alpha, "alpha"),
        {"returns": returns, "var": var, "es": es},
    )
    returns, var, es = as_tables(given, are_returns=True)
    history = Panel.in_time_order(returns)
    losses, line = -history.values, _matched(var, history, "var")
    known = ~np.isnan(losses + line)
    # A loss that equals its forecast, as with stale prices, is no exceedance.
    hits = losses - line > 1e-12 * abs(line)
    _check(history, line, known, hits, alpha)

    tests = coverage_tests(hits.T, known.T, 1 - alpha)
    count, exceedances = tests.pop("n_obs"), tests.pop("exceedances")
    columns = {"n_obs": count, "exceedances": exceedances}
    columns |= {"expected": count * tests.pop("nominal")} | tests
    columns["zone"] = _zones(exceedances, count, 1 - alpha)
    columns["pinball"] = _mean((alpha - (losses < line)) * (losses - line))
    if es is not None:
        shortfall = _checked_es(
            _matched(es, history, "es"), line, known, history.assets
        )
        columns |= _shortfall_tests(losses, line, shortfall, hits, 1 - alpha)
    return pd.DataFrame(columns, history.assets.to_flat_index().rename("asset"))


def summary_of(table: "pd.DataFrame", title: str, facts: dict[str, str]) -> Summary:
    formats = {name: "{:.3f}" for name in table if str(name).endswith(("_p", "fz0"))}
    formats["pinball"] = "{:,.0f}" if table["pinball"].max() > 1000 else "{:.4g}"
    notes = tuple(note for name, note in _NOTES.items() if name in table)
    return Summary(title, facts, table, formats | _FORMATS, notes)


def _mean(values: np.ndarray) -> np.ndarray:
    count = np.sum(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def _zones(exceedances: np.ndarray, count: np.ndarray, rate: float) -> np.ndarray:
    from scipy.special import bdtr  # type: ignore[import-untyped]

    at_most = bdtr(exceedances, count, rate) * (exceedances > 0)
    zones = np.array(["green", "yellow", "red", None])
    return zones[np.where(count > 0, np.digitize(at_most, [0.95, 0.9999]), 3)]


def _shortfall_tests(
    losses: np.ndarray, var: np.ndarray, es: np.ndarray, hits: np.ndarray, rate: float
) -> dict[str, np.ndarray]:
    score = (hits * (losses - var) / rate + var) / es + np.log(es) - 1
    count, z2 = np.sum(~np.isnan(score), axis=0), 1 - _mean(hits * losses / es) / rate
    shares = _mean(np.where(np.isnan(score), np.nan, var / es))
    totals = (1 - z2) * count * rate
    p = [
        _chance_of_more(*each, rate) for each in zip(totals, count, shares, strict=True)
    ]
    return {"fz0": _mean(score), "z2": z2, "z2_p": np.array(p)}


def _chance_of_more(total: float, count: int, share: float, rate: float) -> float:
    """That right forecasts' exceedances, each over its ES, sum to at least `total`.

    Their number is binomial. Each is taken to be Pareto, from VaR's `share` of ES and with
    the mean 1, as in any fat tail. The sum's distribution is found on a grid by Fourier's
    transform (Embrechts and Frei, 2009, "Panjer recursion versus FFT for compound
    distributions").
    """
    if not total > 0:
        return 1.0 if total <= 0 else np.nan
    # Up to a half, the share sets the index of the tail. Below, the tail starts earlier.
    index = 1 / (1 - np.clip(share, 0.5, 1 - 1e-9))
    start, scale = min(share, 1 - 1e-9), (1 - min(share, 1 - 1e-9)) * (index - 1)
    points = int(2 ** np.ceil(np.log2(np.clip(16 * total, 128, 2**18))))
    step = total / (points - 0.5)
    # Second differences of the mean excess give masses on the grid that keep the mean.
    beyond = np.arange(-1, points + 1) * step - start
    excess = (1 - start) * (1 + np.maximum(beyond, 0) / scale) ** (1 - index)
    excess -= np.minimum(beyond, 0)
    excess[0] = 1 + step
    masses = np.diff(excess, 2) / step
    # The tilt keeps larger sums from wrapping round into the grid.
    tilt = np.exp(-5 * np.arange(points) / points)
    spectrum = (1 - rate + rate * np.fft.rfft(masses * tilt, 4 * points)) ** count
    return float(np.clip(1 - np.sum(np.fft.irfft(spectrum)[:points] / tilt), 0, 1))


def _matched(forecast: SameKind, history: Panel, name: str) -> np.ndarray:
    """On the dates and assets of the returns, with NaN where it has none."""
    import pandas as pd

    shape, assets = history.values.shape, history.assets
    forecast = pd.Series(forecast) if isinstance(forecast, dict) else forecast
    if arrays.is_labelled(forecast) and history.is_labelled:
        is_by_asset = (
            forecast.ndim == 1
            and forecast.index.to_flat_index().astype(object).isin(assets).all()
        )
        if not is_by_asset:
            return _by_label(Panel.in_time_order(forecast, name), history, name)
        forecast = forecast.reindex(assets)
    values = arrays.as_numbers(forecast, name)
    if values.shape in (np.shape(history.given), shape):
        return Panel.in_time_order(values, name).values[history.order]
    if values.shape in ((), shape[1:]):
        return Panel.in_time_order(np.broadcast_to(values, shape), name).values
    raise ValueError(
        f"{name} has shape {values.shape}, but returns {np.shape(history.given)}; give both "
        "their dates, or put NaN where there is no forecast"
    )


def _by_label(own: Panel, history: Panel, name: str) -> np.ndarray:
    import pandas as pd

    assets, table = history.assets, pd.DataFrame(own.values, own.dates, own.assets)
    if len(assets) == len(own.assets) == 1 and 1 in (
        own.given.ndim,
        history.given.ndim,
    ):
        table = table.set_axis(assets, axis=1)
    if not table.columns.isin(assets).any():
        raise ValueError(
            f"{name} has the columns {listing(own.assets)}, and returns {listing(assets)}; "
            "name each forecast after its asset"
        )
    marks, table = with_comparable_rows(
        {"returns": pd.Series(0, history.dates), name: table}
    ).values()
    require_unique(table.index, f"the index of {name}")
    return table.reindex(index=marks.index, columns=assets).to_numpy()


def _check(
    history: Panel, var: np.ndarray, known: np.ndarray, hits: np.ndarray, alpha: float
) -> None:
    assets, sizes = history.assets.to_numpy(), np.where(known, abs(history.values), 0)
    if not known.any():
        raise ValueError(
            "no date has both a return and a VaR; date each forecast like its return"
        )
    is_negated = 2 * np.sum(hits & (var < 0), axis=0) > known.sum(axis=0)
    if is_negated.any():
        raise ValueError(
            f"var is negative, and mostly exceeded, for {listing(assets[is_negated])}. It must "
            "be a loss: if it is a quantile of returns, give " + option("-var and -es")
        )
    lost = np.logical_or.accumulate(known) & ~known & ~np.isnan(history.values)
    for is_so, message in (
        (~known.any(axis=0), "no date has both a return and a VaR for {}"),
        (
            lost.any(axis=0),
            f"{lost.sum():,} returns of {{}} are left out, since var has a gap there",
        ),
        (
            (_mean(var) > 10 * sizes.max(axis=0)) & sizes.any(axis=0),
            "var is over ten times the largest return of {}; give both in the same units",
        ),
        (
            _has_seen_its_return(history.values, var),
            "var rises with the size of the same date's return for {}, as if it were dated by "
            "the last return that it had seen, which flatters it. If so, move each forecast "
            "to the next date",
        ),
        (
            _mean(abs(var))
            < sizes.sum(axis=0) / (known.sum(axis=0) + 1) / 10 * (alpha >= 0.9),
            "var is under a tenth of a typical return of {}; give both in the same units",
        ),
    ):
        if is_so.any():
            warn(message.format(listing(assets[is_so])), DataWarning)


def _has_seen_its_return(returns: np.ndarray, var: np.ndarray) -> np.ndarray:
    """A true forecast's change says little of the size of its return, relative to it."""
    with np.errstate(all="ignore"):
        change, size = var[1:] / var[:-1] - 1, abs(returns[1:] / var[1:])
        both = np.where(np.isfinite(change + size), [change, size], np.nan)
        change, size = (a - _mean(a) for a in both)
        correlation = _mean(change * size) / np.sqrt(_mean(change**2) * _mean(size**2))
        return correlation > np.maximum(
            0.2, 5 / np.sqrt(np.sum(~np.isnan(size), axis=0))
        )


def _checked_es(
    es: np.ndarray, var: np.ndarray, known: np.ndarray, assets: "pd.Index"
) -> np.ndarray:
    """NaN for the assets whose scores do not exist."""
    is_unusable = (known & (es <= 0)).any(axis=0)
    for is_so, message in (
        (is_unusable, "es is not always positive for {}, so fz0 and z2 do not exist"),
        (
            (known & (es < var - 1e-9 * abs(var))).any(axis=0) & ~is_unusable,
            "es is below var for {}, which no distribution allows; are the two swapped?",
        ),
        (
            (known & np.isnan(es)).any(axis=0),
            "fz0 and z2 leave out dates that es lacks, for {}",
        ),
    ):
        if is_so.any():
            warn(message.format(listing(assets[is_so])), DataWarning)
    return np.where(known & ~is_unusable, es, np.nan)
