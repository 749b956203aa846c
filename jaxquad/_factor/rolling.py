"""Factor models on rolling and expanding windows."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._core.gaps import is_live
from jaxquad._core.labels import listing
from jaxquad._core.layout import Layout, product
from jaxquad._core.types import Numbers
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._factor.backtest import backtest
from jaxquad._factor.fit import gather_returns, intercept_mode
from jaxquad._optimize.status import Status
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._regression.inputs import Data
from jaxquad._regression.limits import Bounds, Constraints
from jaxquad._regression.options import Estimates, Options, Strength
from jaxquad._regression.result import Result
from jaxquad._regression.rolling import sliding, windows
from jaxquad._regression.trouble import report_trouble

if TYPE_CHECKING:
    import pandas as pd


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

    def forecast(self) -> "pd.DataFrame":
        """Each date's fitted returns out of sample, as a DataFrame of dates by assets.

        A date takes its own factors, and the latest model that ends before it.
        """
        data, options = self._fitted_to()
        path = options.path_labels() if options.is_path else None
        layout = dataclasses.replace(self._layout, is_path=options.is_path, path=path)
        return layout.by_row(self._forecasts(), data.row_labels()[self._ends[0] + 1 :])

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
        return backtest(self._forecasts(), *self._fitted_to())

    def _forecasts(self) -> np.ndarray:
        """Of shape (path, assets, the rows after the first window)."""
        data, fitted = self._fitted_to()[0], self._coefficients()
        fitted = fitted.reshape(-1, len(self._ends), *fitted.shape[1:])
        design = np.c_[np.ones(len(data.x)), data.x]
        periods = np.split(design, self._ends + 1)[1:]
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
    constraints: Constraints = (),
    warm_start: bool = True,
    dtype: DTypeLike | None = None,
) -> RollingFactorModel:
    """Fit a factor model at every `step`-th date, to the rows up to and including it.

    The options not described here are those of `fit_factor_model`. This runs outside
    JAX's transformations.

    Args:
        window: the number of dates in a fit, or `None` for all so far. A date that
            only one table has, or that both lack in a long gap, counts as missing.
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
    data, rows = gather_returns(returns, factors, weights, None)
    options = options.within(bounds, constraints, data)
    _refuse_tracers(options.region)
    data, responses = data.as_numpy(), pd.Index(data.response_names())
    data = dataclasses.replace(data, rows=data.row_labels(), responses=responses)
    data, absent = windows.on_timeline(data, rows)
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
        result, layout, data.sealed(), options, _ends=plan.ends
    )


def _refuse_tracers(*given: object) -> None:
    if arrays.is_traced(given):
        raise ValueError(
            "fit_rolling cannot be traced; inside JAX, vmap regress over weights"
        )


def _report_trouble(result: Estimates, data: Data, plan: windows.Windows) -> None:
    short = result.status == Status.TOO_FEW_ROWS
    advice = (
        f"a window needs min_obs={plan.min_obs} rows, and more than there are factors"
    )
    if short.all():
        raise ValueError(f"no asset has enough rows in any window: {advice}")
    # Before its listing and after it, an asset has too few rows as a matter of course.
    fitted = ~short[: len(plan.ends)]
    missed = (is_live(fitted) & ~fitted).any(axis=0) | ~fitted.any(axis=0)
    if missed.any():
        names = listing(
            data.response_names()[i] for i in np.flatnonzero(missed).tolist()
        )
        warn(f"too few rows leave windows of {names} as NaN: {advice}", DataWarning)
    report_trouble(result._replace(status=np.where(short, 0, result.status)), data)
