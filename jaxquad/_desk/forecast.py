"""Forecasts of VaR and ES, each from earlier rows only."""

import dataclasses

import numpy as np
import pandas as pd

from jaxquad._core.checks import confidence_level, whole_number
from jaxquad._core.dates.periods import date_text, horizon_of
from jaxquad._core.frames import as_tables
from jaxquad._core.labels import listing
from jaxquad._core.lags import HOLIDAY, known_before
from jaxquad._core.messages import option
from jaxquad._core.panel import Panel
from jaxquad._core.summary import Summary
from jaxquad._core.types import Numbers, SameKind
from jaxquad._core.units import warn_of_splits
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._desk import filtered

# So many returns of 0 in a row take the volatility down to a third.
_STALE = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RiskForecast:
    """What `forecast_risk` returns. Losses are positive, and for one row's period.

    Attributes:
        var: for each date, the loss that is exceeded with probability 1 - `alpha`.
        es: the mean loss if it is exceeded. Both are shaped like the returns.
        alpha: the confidence level.

    Example:
        >>> forecast = jq.forecast_risk(jq.load_example()[0], window=240)
        >>> isinstance(forecast, jq.RiskForecast), forecast.var.shape, forecast.next().shape
        (True, (819, 30), (30, 2))
    """

    var: SameKind
    es: SameKind
    alpha: float
    _next: pd.DataFrame
    _stopped: tuple[str, ...]
    _facts: dict[str, str]

    def next(self) -> pd.DataFrame | pd.Series:
        """The columns `"var"` and `"es"` for the period after the last row, by asset.

        For a single series of returns it is a Series.
        """
        if self._stopped:
            warn(
                "the next forecast rests on old returns, since those of "
                f"{listing(self._stopped)}; drop what is no longer traded",
                DataWarning,
            )
        return self._next.iloc[0].copy() if self.var.ndim == 1 else self._next.copy()

    def summary(self) -> Summary:
        """The next period's forecasts, and how they were made."""
        table = self._next.set_axis(["VaR", "ES"], axis=1)
        notes = ["Losses are positive, as shares of the amount held."]
        notes += [f"The returns of {listing(self._stopped)}."] * bool(self._stopped)
        formats = dict.fromkeys(table, "{:.2%}")
        return Summary("Forecast of VaR and ES", self._facts, table, formats, (*notes,))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def forecast_risk(
    returns: Numbers,
    predictors: "Numbers | None" = None,
    *,
    alpha: float = 0.99,
    window: int = 500,
    step: int = 20,
    min_obs: int | None = None,
) -> RiskForecast:
    """Each asset's VaR and ES for each date from earlier rows only, and for the next.

    Without predictors it is filtered historical simulation, and the volatility is updated
    at every row. With them, VaR is a quantile regression on the predictors of the row
    before, and ES a regression of the losses beyond it. ES is above VaR.

    Args:
        returns: a column for each asset, or one series.
        predictors: dated when they become known; do not shift them. All assets share
            them. Daily ones are carried over a gap of up to five days.
        alpha: the confidence level: 0.99 is the worst 1%.
        window: the rows in a fit. The first forecast is for the row after so many.
        step: the rows between fits.
        min_obs: the returns that an asset needs for a fit; by default half the window.

    Example:
        >>> returns = jq.load_example()[0]["Utils"]
        >>> forecast = jq.forecast_risk(returns, alpha=0.95, window=240)
        >>> print(forecast.var.count(), forecast.next().round(3).to_dict())
        579 {'var': 0.062, 'es': 0.075}
    """
    given = {"returns": returns, "predictors": predictors}
    returns, predictors = as_tables(given, are_returns=True)
    history, alpha = Panel.in_time_order(returns), confidence_level(alpha, "alpha")
    history.warn_of_units()
    warn_of_doubtful_prices(history)
    return forecast_of(history, predictors, alpha, window, step, min_obs)


def forecast_of(
    history: Panel,
    predictors: "Numbers | None",
    alpha: float,
    window: int,
    step: int = 20,
    min_obs: int | None = None,
) -> RiskForecast:
    losses, dates, assets = -history.values, history.dates, history.assets
    min_obs = _checked(len(losses), alpha, window, step, min_obs)
    plan = alpha, np.arange(window, len(losses) + 1, step), window, min_obs
    if predictors is None:
        method, (var, es) = (
            "filtered historical simulation",
            filtered.forecasts(losses, *plan),
        )
    else:
        from jaxquad._desk import two_step
        from jaxquad._regression.inputs import Data

        x, names = known_before(history, predictors, "predictors", fills=True)
        labels, ones = (dates, names, assets), np.ones(len(losses))
        data = Data(x, losses, ones, False, *labels, names=("predictors", "returns"))
        var, es = two_step.forecasts(data, *plan)
        method = f"regression on the lagged {listing(names)}"
    _report_trouble(var, history, min_obs, predictors is not None)

    lasts = len(losses) - 1 - np.isnan(losses[::-1]).argmin(axis=0)
    is_old = (lasts < len(losses) - 1 - HOLIDAY) & ~np.isnan(var[-1])
    stopped = (
        f"{assets[i]} ended on {date_text(dates[lasts[i]])}"
        for i in np.flatnonzero(is_old).tolist()
    )
    facts = {
        "Level": f"{100 * alpha:g}%",
        "Horizon": f"{horizon_of(dates)}, after {date_text(dates[-1])}",
        "Method": f"{method}, on {window:,} rows, fitted every {step:,}",
    }
    following = pd.DataFrame(
        {"var": var[-1], "es": es[-1]}, assets.to_flat_index().rename("asset")
    )
    past = history.like(var[:-1]), history.like(es[:-1])
    return RiskForecast(*past, alpha, following, tuple(stopped), facts)


def _checked(
    rows: int, alpha: float, window: int, step: int, min_obs: int | None
) -> int:
    """`min_obs`. By default it is also enough for one loss to lie in the tail."""
    for name, value in ("window", window), ("step", step), ("min_obs", min_obs):
        whole_number(1 if value is None and name == "min_obs" else value, name)
    if window > rows:
        raise ValueError(
            f"the window has {window:,} rows, but returns has only {rows:,}, which is the "
            "limit; give a shorter one"
        )
    needed = least_rows(alpha)
    min_obs = min_obs or min(max(window // 2, needed), window)
    if min_obs > window:
        raise ValueError(
            option("min_obs") + f" is {min_obs:,}, but the window has {window:,} rows"
        )
    if min_obs < needed:
        warn(
            f"{min_obs:,} returns say little of the worst {100 * (1 - alpha):g}%, so "
            "VaR and ES will "
            "be too low; lower "
            + option("alpha")
            + f", or fit on {needed:,} rows or more",
            DataWarning,
        )
    return min_obs


def least_rows(alpha: float) -> int:
    """With fewer, even the worst loss is exceeded too often."""
    return int(np.ceil(alpha / (1 - alpha) - 1e-9))


def warn_of_doubtful_prices(history: Panel) -> None:
    """Of splits, and of stale prices. A column that never moves is cash."""
    returns, dates, assets = history.values, history.dates, history.assets
    warn_of_splits(returns, dates, assets)
    is_zero, runs = returns == 0, []
    may_be = (is_zero.sum(axis=0) >= _STALE) & (abs(returns) > 0).any(axis=0)
    for i in np.flatnonzero(may_be).tolist():
        rows = np.flatnonzero(~np.isnan(returns[:, i]))
        edges = np.flatnonzero(np.diff(np.r_[0, is_zero[rows, i], 0])).reshape(-1, 2)
        start, stop = edges[np.diff(edges).argmax()]
        if stop - start >= _STALE:
            end = date_text(dates[rows[stop - 1]])
            runs.append(f"{assets[i]} ({stop - start:,} up to {end})")
    if runs:
        warn(
            f"many returns in a row are 0 for {listing(runs)}, which makes the risk look "
            "small; if the "
            "price was stale or suspended, make those returns missing",
            DataWarning,
        )


def _report_trouble(
    var: np.ndarray, history: Panel, min_obs: int, has_lines: bool
) -> None:
    has_forecast, assets = ~np.isnan(var), history.assets
    remedy = (
        "a fit needs "
        + option("min_obs", min_obs)
        + (" returns with predictors" if has_lines else " returns")
    )
    if not has_forecast.any():
        raise ValueError("no asset has enough rows for a forecast: " + remedy)
    if (is_short := ~has_forecast.any(axis=0)).any():
        warn(
            f"there is no forecast for {listing(assets[is_short])}: " + remedy,
            DataWarning,
        )
    lost = (np.logical_or.accumulate(has_forecast) & ~has_forecast).any(axis=1)
    if lost.any():
        warn(
            f"{lost.sum():,} forecasts are missing after "
            f"{date_text(history.dates[lost.argmax() - 1])}, "
            "since the predictors have a gap or have ended; fill them in",
            DataWarning,
        )
    is_gain = (var < 0) & (np.nanmin(history.values, axis=0, initial=0) < 0)
    if has_lines and is_gain.any():
        warn(
            f"{is_gain.sum():,} forecasts of VaR are gains, for "
            f"{listing(assets[is_gain.any(axis=0)])}: "
            "a line can do that far from the usual predictors. Compare it with the forecast "
            "without predictors in a backtest",
            DataWarning,
        )
