"""Factor models on rolling and expanding windows."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._core.checks import whole_number
from jaxquad._core.constraints import Bounds
from jaxquad._core.frames import as_tables
from jaxquad._core.gaps import is_live
from jaxquad._core.labels import listing
from jaxquad._core.layout import Layout, product
from jaxquad._core.messages import option
from jaxquad._core.panel import Panel
from jaxquad._core.types import Numbers, SameKind
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._factor.backtest import backtest
from jaxquad._factor.fit import gather_returns, intercept_mode
from jaxquad._optimize.status import Status
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._regression.inputs import Data
from jaxquad._regression.limits import LinearConstraints
from jaxquad._regression.options import Estimates, Options, Strength
from jaxquad._regression.result import Result
from jaxquad._regression.rolling import sliding, windows
from jaxquad._regression.trouble import report_trouble

if TYPE_CHECKING:
    import pandas as pd

_CONDITIONAL = (
    "Conditional on each date's own factors, so no forecast: that needs lag=1."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RollingFactorModel(Result):
    """What `fit_rolling` returns: the attributes of a `FactorModel`, for each window.

    All are pandas objects, indexed by any level, then the window's last date, then the
    asset. An array's dates are its row numbers.

    Example:
        >>> returns, factors = jq.load_example()
        >>> rolling = jq.fit_rolling(jq.Median(), returns, factors, window=120, step=60)
        >>> isinstance(rolling, jq.RollingFactorModel), rolling.loadings.index.names
        (True, FrozenList(['date', 'asset']))
    """

    _names: ClassVar = "loadings", "intercepts"

    loadings: "pd.DataFrame"
    intercepts: "pd.Series"
    _ends: np.ndarray
    lag: int = 0
    _next: np.ndarray | None = None  # with a lag, the factors of the next period

    def forecast(self) -> "pd.DataFrame":
        """Each date's line from the latest model that ends before it, as dates by assets.

        With a `lag` the model ends at least so many rows before. Without one a date takes
        its own factors, so the line is conditional on them, and could not have been known
        the day before.
        """
        data, options = self._fitted_to()
        path = options.path_labels() if options.is_path else None
        layout = dataclasses.replace(self._layout, is_path=options.is_path, path=path)
        dates = data.row_labels()[self._starts()[0] :]
        return self._labelled(layout.by_row(self._forecasts(), dates))

    def next(self) -> "pd.Series":
        """The line of returns for the period after the last, by any level and asset."""
        if self._next is None:
            raise ValueError(
                "this model explains each return by the factors of the same date, and the "
                "next are not known; fit with lag=1, or use forecast_risk"
            )
        if np.isnan(self._next).any():
            raise ValueError(
                "factors has no values for the last date of returns, so there is no next "
                "line; fill them in, or end the returns earlier"
            )
        latest = (
            np.searchsorted(self._starts(), len(self._fitted_to()[0].y), "right") - 1
        )
        if latest < 0:
            raise ValueError(
                f"no window ends {self.lag} rows before the next period; give a shorter one"
            )
        lines = self.intercepts + self.loadings @ self._next
        count = len(self._layout.responses)  # type: ignore[arg-type]
        places = np.arange(len(lines)).reshape(-1, len(self._ends), count)
        return lines.iloc[places[:, latest].ravel()].droplevel("date").rename("line")

    def backtest(self) -> "pd.DataFrame":
        """How the returns compare with `forecast`: a DataFrame by any level and asset.

        - `n_obs`, `exceedances`, `rate`: the dates with a return and a forecast, and
          the number and share on which the return fell below the forecast.
        - `nominal`: the rate that a quantile fit with its own intercept aims at. For
          other fits it is NaN, and so are the three p-values.
        - `kupiec_p`, `independence_p`, `christoffersen_p`: tests that the rate is the
          nominal one, that an exceedance says nothing of the next date, and of both.
        - `error`: the quadrangle's error of the residual losses, out of sample.
        - `bias`: the mean of the forecast less the return.
        """
        return self._labelled(backtest(self._forecasts(), *self._fitted_to()))

    def _labelled(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        from jaxquad._core.captioned import captioned

        return frame if self.lag else captioned(frame, _CONDITIONAL)

    def _starts(self) -> np.ndarray:
        """The first row of each window's line, which must be known `lag` rows before."""
        return self._ends + max(self.lag, 1)

    def _forecasts(self) -> np.ndarray:
        """Of shape (path, assets, the rows after the first window)."""
        data, fitted = self._fitted_to()[0], self._coefficients()
        fitted = fitted.reshape(-1, len(self._ends), *fitted.shape[1:])
        design = np.c_[np.ones(len(data.x)), data.x]
        periods = np.split(design, self._starts())[1:]
        return np.concatenate(
            [fitted[:, i] @ x.T for i, x in enumerate(periods)], axis=-1
        )


def fit_rolling(
    q: Quadrangle | Sequence[Quadrangle],
    returns: Numbers,
    factors: Numbers,
    *,
    window: int | None,
    step: int = 1,
    lag: int = 0,
    min_obs: int | None = None,
    weights: "Numbers | None" = None,
    half_life: float | None = None,
    intercept: str | None = "statistic",
    two_sided: bool = False,
    tol: float | None = None,
    max_steps: int | None = None,
    l1: Strength = 0.0,
    l2: Strength = 0.0,
    bounds: Bounds = None,
    constraints: LinearConstraints = (),
    warm_start: bool = True,
    dtype: DTypeLike | None = None,
) -> RollingFactorModel:
    """Fit a factor model at every `step`-th date, to the rows up to and including it.

    The options not described here are those of `fit_factor_model`. This runs outside
    JAX's transformations.

    Args:
        window: the number of dates in a fit, or `None` for all so far. A date that
            only one table has, or that both lack in a long gap, counts as missing.
        lag: with 1, each return is explained by the factors of the row before. The line
            is then a true forecast, and the result has `next`. With more, each line
            uses only the returns and factors that were known so many rows before.
        min_obs: the returns that an asset needs in a window; with fewer it gets NaN and
            `Status.TOO_FEW_ROWS`. The first fit is at this row. The default is the
            window less either table's holidays, or ten for each coefficient if the window expands.
        half_life: in rows, going back from the end of each window.
        warm_start: whether fits start from those of the window before.

    Example:
        >>> returns, factors = jq.load_example()
        >>> rolling = jq.fit_rolling(jq.Median(), returns, factors, window=120, step=60)
        >>> rolling.loadings["MktRF"].unstack().shape, rolling.forecast().shape
        ((12, 30), (699, 30))
    """
    import pandas as pd

    _refuse_tracers(q, returns, factors, weights, half_life, l1, l2)
    mode = intercept_mode(intercept, two_sided)
    options = Options(q, mode, None, tol, max_steps, l1, l2, False, dtype, two_sided)
    lag, following = whole_number(lag, "lag", 0), None
    if lag:
        returns, factors, weights, following = _lagged(returns, factors, weights, lag)
    data, rows = gather_returns(returns, factors, weights, None, lag > 0)
    options = options.within(bounds, constraints, data)
    _refuse_tracers(options.region)
    data, responses = data.as_numpy(), pd.Index(data.response_names())
    data = dataclasses.replace(data, rows=data.row_labels(), responses=responses)
    data, absent = windows.on_timeline(data, rows)
    if lag:
        data, absent = windows.from_first_factors(data, absent)
    plan = windows.plan(data, window, step, min_obs, half_life, absent)
    result = sliding.fit_windows(data, options, plan, warm_start)
    result = jax.tree.map(
        lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), result
    )

    _report_trouble(result, data, plan)

    dates = data.row_labels()[plan.ends].to_flat_index().rename("date")
    path = product(options.path_labels(), dates) if options.is_path else dates
    assets = responses.to_flat_index().rename("asset")
    layout = Layout(True, False, None, True, path, assets, data.factors)
    return RollingFactorModel._of(
        result,
        layout,
        data.sealed(),
        options,
        _ends=plan.ends,
        lag=lag,
        _next=following,
    )


def _lagged(
    returns: SameKind, factors: SameKind, weights: SameKind, lag: int
) -> tuple[SameKind, SameKind, SameKind, np.ndarray]:
    """The same arguments with the factors moved to later dates, and the next period's."""
    import pandas as pd

    from jaxquad._core.dates.periods import on_weekends
    from jaxquad._core.lags import known_before

    given = {"returns": returns, "factors": factors, "weights": weights}
    returns, factors, weights = as_tables(given, are_returns=True)
    history = Panel.in_time_order(returns)
    if lag >= len(history.values):
        raise ValueError(
            option("lag")
            + f" is {lag:,}; the limit is the {len(history.values):,} rows"
        )
    x, names = known_before(history, factors, "factors", lag)
    # On a blank weekend they would be compounded into Monday's, as returns are.
    x[:-1][on_weekends(history.dates) & np.isnan(history.values).all(axis=1)] = np.nan
    moved: SameKind = history.in_given_order(x[:-1])
    dated = returns if history.is_labelled else factors
    if arrays.is_labelled(factors):
        moved = pd.DataFrame(moved, dated.index, names)
    return returns, moved, weights, x[-1]


def _refuse_tracers(*given: object) -> None:
    if arrays.is_traced(given):
        raise ValueError(
            "fit_rolling cannot be traced; inside JAX, vmap regress over weights"
        )


def _report_trouble(result: Estimates, data: Data, plan: windows.Windows) -> None:
    short = result.status == Status.TOO_FEW_ROWS
    advice = (
        "a window needs "
        + option("min_obs", plan.min_obs)
        + " rows, and more than there are factors"
    )
    if short.all():
        raise ValueError("no asset has enough rows in any window: " + advice)
    # Before its listing and after it, an asset has too few rows as a matter of course.
    fitted, is_listed = ~short[: len(plan.ends)], is_live(~np.isnan(data.y))
    firsts = plan.ends + 1 - plan.length
    is_due = (firsts >= 0)[:, None] & is_listed[firsts.clip(0)] & is_listed[plan.ends]
    missed = (is_live(fitted) | is_due | ~fitted.any(axis=0)) & ~fitted
    if missed.any():
        names, dates = data.response_names(), np.diff(plan.ends, append=len(data.y) - 1)
        losses, total = dates @ missed, dates.sum()
        worst = [i for i in np.argsort(-losses).tolist() if missed[:, i].any()]
        fewer = min(result.n_obs[: len(missed)][missed].min(), plan.min_obs // 2)
        remedy = "; " + option("min_obs", int(fewer)) + " would keep them"
        warn(
            f"too few rows leave windows of {listing(names[i] for i in worst)} as NaN: "
            + advice
            + f". Of the {total:,} later dates, these have no line: "
            + listing(f"{losses[i]:,} of {names[i]}" for i in worst)
            + (remedy if fewer > 5 * data.x.shape[1] else ""),
            DataWarning,
        )
    report_trouble(result._replace(status=np.where(short, 0, result.status)), data)
