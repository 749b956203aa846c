"""Fitting a factor model: a regression of losses, reported in returns."""

import dataclasses
from collections.abc import Sequence

from jax.typing import DTypeLike

from jaxquad._core.constraints import Bounds
from jaxquad._core.messages import option
from jaxquad._core.rows import Rows
from jaxquad._core.types import Numbers
from jaxquad._core.units import warn_of_units
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._factor.model import FactorModel
from jaxquad._optimize.first_order import FirstOrder
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._regression.inputs import Data, gather
from jaxquad._regression.limits import LinearConstraints
from jaxquad._regression.options import Options, Strength
from jaxquad._regression.regress import fit_data
from jaxquad._regression.sample import warn_of_losses


def fit_factor_model(
    q: Quadrangle | Sequence[Quadrangle],
    returns: Numbers,
    factors: Numbers,
    *,
    weights: "Numbers | None" = None,
    intercept: str | None = "statistic",
    two_sided: bool = False,
    solver: FirstOrder | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    l1: Strength = 0.0,
    l2: Strength = 0.0,
    bounds: Bounds = None,
    constraints: LinearConstraints = (),
    half_life: float | None = None,
    warm_start: FactorModel | None = None,
    identifier: bool = False,
    dtype: DTypeLike | None = None,
) -> FactorModel:
    """Regress each asset's loss on the factors, and report in terms of returns.

    `Quantile(0.95)` thus gives each asset's 5% return line. Frames align on their
    dates, and a missing return drops that date for that asset alone. The options not
    described here are those of `regress`.

    Args:
        returns: a column for each asset.
        factors: a column for each factor.
        intercept: with `"risk_acceptable"` the model never understates the risk of a
            long-only portfolio.
        two_sided: fit `symmetric_max(q)` with the unbiased intercept, so that the
            model's `bounds` on risk hold with short positions too.
        bounds, constraints: on each asset's loadings, in terms of returns.

    Example:
        >>> model = jq.fit_factor_model(jq.Quantile(0.95), *jq.load_example())
        >>> print(model.loadings.loc["Utils", "MktRF"].round(2), model.converged.all())
        0.65 True
    """
    if not isinstance(warm_start, FactorModel | None):
        raise ValueError(f"warm_start must be an earlier model, not {warm_start!r}")
    options = Options(
        q,
        intercept_mode(intercept, two_sided),
        solver,
        tol,
        max_steps,
        l1,
        l2,
        identifier,
        dtype,
        two_sided,
    )
    data, _ = gather_returns(returns, factors, weights, half_life)
    options = options.within(bounds, constraints, data)
    return fit_data(FactorModel, data, options, warm_start)


def intercept_mode(intercept: str | None, two_sided: bool) -> str | None:
    if two_sided and intercept in ("risk_acceptable", None):
        raise ValueError(
            f"two_sided=True needs the unbiased intercept, not intercept={intercept!r}"
        )
    return "unbiased" if two_sided and intercept == "statistic" else intercept


def gather_returns(
    returns: Numbers,
    factors: Numbers,
    weights: "Numbers | None",
    half_life: float | None,
    are_predictors: bool = False,
) -> tuple[Data, Rows]:
    data, rows = gather(factors, returns, weights, half_life, are_returns=True)
    warn_of_losses(data)
    warn_of_units(data.y, data.rows, data.responses, "returns")
    names = () if are_predictors else data.factor_names()
    if not are_predictors:
        warn_of_units(data.x, data.rows, data.factors, "factors")
    if any(str(name).strip().upper() == "RF" for name in names):
        warn(
            "the column RF is fitted as a factor, but is usually the risk-free rate: "
            "leave it out of the factors, and subtract it from the returns ("
            + option("returns.sub(RF, axis=0)")
            + ")",
            DataWarning,
        )
    # The loadings are assets by factors, also for one asset.
    return dataclasses.replace(data, sign=-1, is_single=False), rows
