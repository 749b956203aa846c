"""The goals: each states its objective, and what to report of the solution."""

from __future__ import annotations

import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._core.checks import whole_number
from jaxquad._core.constraints import Bounds, ByLabel
from jaxquad._core.messages import option
from jaxquad._core.types import Numbers
from jaxquad._quadrangles.base import Quadrangle, require_quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar
from jaxquad.portfolio import _problems
from jaxquad.portfolio._constraints import PortfolioConstraints
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._scenarios import Sample
from jaxquad.portfolio._setting import Mandate, Positions, Solving, setting_of
from jaxquad.portfolio._solving import delivered, quiet

_MOST_POINTS = 10_000


@quiet
def min_risk(
    q: Quadrangle,
    returns: Numbers,
    *,
    of: str = "risk",
    reward: Parameter = 0,
    benchmark: ByLabel | None = None,
    l2: Parameter = 0,
    bounds: Bounds = (0, None),
    budget: Parameter | None = 1,
    constraints: PortfolioConstraints = (),
    expected_returns: ByLabel | None = None,
    current: Positions | None = None,
    costs: ByLabel = 0,
    weights: Numbers | None = None,
    half_life: Parameter | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Positions | None = None,
    dtype: DTypeLike | None = None,
) -> Portfolio:
    """The least risk of the loss, less `reward` times the expected return, plus costs.

    Input from NumPy or pandas is checked, keeps its labels, and raises `Infeasible` or
    `Unbounded`. With JAX arrays the call can be jitted, vmapped and differentiated, and
    trouble shows only in `status`.

    Args:
        q: the quadrangle.
        returns: of shape (dates, assets). A date is left out, with a warning, if an
            asset that may be held has no return; an asset with none is held at 0.
        of: `"risk"` or `"deviation"`.
        reward: what a unit of expected return is worth in risk.
        benchmark: the loss is the shortfall against it. Give its returns by date, or its
            positions as a mapping or Series by asset.
        l2: adds `l2 |positions|^2 / 2`, which makes the optimum unique and continuous.
        bounds: `(lower, upper)`, each `None`, a number, an array, or labelled by asset.
            Labels that are left out keep the default: long only.
        budget: the sum of the positions, or `None` to leave it free. It sets their unit,
            which `current`, `benchmark` and every limit share.
        constraints: any of `Linear`, `MinReturn`, `Turnover`, `Leverage` and `RiskLimit`.
        expected_returns: by default the weighted means. The risk does not use them.
        current: the positions held now, for `costs` and `Turnover`.
        costs: for each unit traded, one number or one for each asset. They are charged
            in full against one period's return: divide them by the periods held.
        weights: the rows' probabilities.
        half_life: multiplies the weights by a factor that halves every so many rows,
            going back from the newest.
        tol: the relative gap that counts as converged: 1e-8, or 1e-4 in float32.
        max_steps: a limit on the solver's steps.
        warm_start: an earlier result or its positions. It changes the time, not the
            optimum.
        dtype: `"float32"` for single precision.

    Example:
        >>> returns = [[0.04, -0.01], [-0.02, 0.02]]
        >>> best = jq.portfolio.min_risk(jq.Quantile(0.5), returns, bounds=(0, 0.6))
        >>> print(best.positions.round(6), best.risk.round(6), best.converged)
        [0.4 0.6] -0.004 True
    """
    sample = Sample(returns, weights, half_life, benchmark)
    mandate = Mandate(bounds, budget, constraints, expected_returns, current, costs)
    solving = Solving(tol, max_steps, warm_start, dtype)
    setting = setting_of(sample, mandate, solving, q, reward, l2)
    result = _problems.least_risk(setting, setting.scenarios.risk(q, of), reward, l2)
    return delivered(setting, result, f"Least {of}", _measure(q, of))


@quiet
def max_return(
    returns: Numbers,
    *,
    l2: Parameter = 0,
    bounds: Bounds = (0, None),
    budget: Parameter | None = 1,
    constraints: PortfolioConstraints = (),
    expected_returns: ByLabel | None = None,
    current: Positions | None = None,
    costs: ByLabel = 0,
    weights: Numbers | None = None,
    half_life: Parameter | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Positions | None = None,
    dtype: DTypeLike | None = None,
) -> Portfolio:
    """The greatest expected return, less costs and `l2 |positions|^2 / 2`.

    The risks are among the constraints. The options are those of `min_risk`.

    Example:
        >>> print(jq.portfolio.max_return([[0.01, 0.03, 0.02]], bounds=(0, 0.6)).positions)
        [0.  0.6 0.4]
    """
    mandate = Mandate(bounds, budget, constraints, expected_returns, current, costs)
    solving = Solving(tol, max_steps, warm_start, dtype)
    setting = setting_of(Sample(returns, weights, half_life), mandate, solving, l2)
    result = _problems.greatest_return(setting, l2)
    return delivered(setting, result, "Greatest expected return", "")


@quiet
def max_ratio(
    q: Quadrangle,
    returns: Numbers,
    *,
    of: str = "risk",
    benchmark: ByLabel | None = None,
    bounds: Bounds = (0, None),
    budget: Parameter | None = 1,
    constraints: PortfolioConstraints = (),
    expected_returns: ByLabel | None = None,
    current: Positions | None = None,
    costs: ByLabel = 0,
    weights: Numbers | None = None,
    half_life: Parameter | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Positions | None = None,
    dtype: DTypeLike | None = None,
) -> Portfolio:
    """The greatest expected return, less costs, for each unit of risk or deviation.

    With a benchmark both are in excess of it; a number will do, as a risk-free rate.
    Some portfolio must have a positive expected return, and all such a positive risk.
    The options are those of `min_risk`.

    Example:
        >>> returns = [[0.04, -0.01], [-0.02, 0.03], [-0.01, -0.01]]
        >>> best = jq.portfolio.max_ratio(jq.Quantile(0.9), returns)
        >>> print(best.objective.round(6))
        0.333333
    """
    sample = Sample(returns, weights, half_life, benchmark)
    mandate = Mandate(bounds, budget, constraints, expected_returns, current, costs)
    solving = Solving(tol, max_steps, warm_start, dtype)
    setting = setting_of(sample, mandate, solving, q)
    result = _problems.greatest_ratio(setting, setting.scenarios.risk(q, of), of)
    return delivered(setting, result, "Greatest ratio", _measure(q, of))


@quiet
def risk_parity(
    q: Quadrangle,
    returns: Numbers,
    *,
    budgets: ByLabel | None = None,
    of: str = "risk",
    budget: Parameter = 1,
    expected_returns: ByLabel | None = None,
    weights: Numbers | None = None,
    half_life: Parameter | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Positions | None = None,
    dtype: DTypeLike | None = None,
) -> Portfolio:
    """The long positions whose contributions are in proportion to `budgets`.

    The budgets are equal by default; an asset with a budget of 0 is not held. `q` must be
    homogeneous, with a positive risk for every long portfolio. The objective is the risk
    over the positions' geometric mean, weighted by the budgets, which parity minimises.
    The other options are those of `min_risk`.

    Example:
        >>> returns = [[0.02, 0.01], [-0.02, -0.01]]
        >>> print(jq.portfolio.risk_parity(jq.Quantile(0.5), returns).positions.round(6))
        [0.333333 0.666667]
    """
    if (
        not (arrays.is_traced(require_quadrangle(q)) and q._scales())
        and not q.homogeneous
    ):
        raise ValueError(
            f"risk parity shares out the risk, which needs a homogeneous quadrangle, and "
            f"{q} is not known to be one; take one such as quantile or EVaR, or declare "
            "your own function homogeneous"
        )
    sample, assets = Sample(returns, weights, half_life).tabled()
    shares = assets.finite(1 if budgets is None else budgets, "budgets", None)
    xp, budget = arrays.namespace(shares), scalar(budget, "budget")
    Interval("budget", budget).check("risk_parity")
    if xp is np and ((shares < 0).any() or not shares.any()):
        raise ValueError(option("budgets") + " must be 0 or more, and not all 0")
    bounds = 0, xp.where(shares == 0, 0, np.inf)
    mandate = Mandate(bounds, None, (), expected_returns, None, 0)
    solving = Solving(tol, max_steps, warm_start, dtype)
    setting = setting_of(sample, mandate, solving, q, shares, budget)
    result = _problems.parity(setting, setting.scenarios.risk(q, of), shares, budget)
    return delivered(setting, result, "Risk parity", _measure(q, of))


@quiet
def frontier(
    q: Quadrangle,
    returns: Numbers,
    *,
    points: int = 20,
    of: str = "risk",
    benchmark: ByLabel | None = None,
    l2: Parameter = 0,
    bounds: Bounds = (0, None),
    budget: Parameter | None = 1,
    constraints: PortfolioConstraints = (),
    expected_returns: ByLabel | None = None,
    current: Positions | None = None,
    costs: ByLabel = 0,
    weights: Numbers | None = None,
    half_life: Parameter | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Positions | None = None,
    dtype: DTypeLike | None = None,
) -> Portfolio:
    """`min_risk` at evenly spaced expected returns, from the least risk's to the greatest.

    The results have a leading axis of points, and the shadow price `"expected_return"`
    is the frontier's slope. The options are those of `min_risk`.

    Example:
        >>> returns = [[0.04, -0.01], [-0.02, 0.02]]
        >>> jq.portfolio.frontier(jq.Quantile(0.5), returns, points=3).risk.round(6)
        array([-0.006667,  0.006667,  0.02    ])
    """
    points = whole_number(points, "points", 2, _MOST_POINTS)
    sample = Sample(returns, weights, half_life, benchmark)
    mandate = Mandate(bounds, budget, constraints, expected_returns, current, costs)
    solving = Solving(tol, max_steps, warm_start, dtype)
    setting = setting_of(sample, mandate, solving, q, l2)
    result = _problems.frontier(setting, setting.scenarios.risk(q, of), l2, points)
    return delivered(setting, result, "Efficient frontier", _measure(q, of))


def _measure(q: Quadrangle, of: str) -> str:
    return f"{of} of {type(q).__name__ if arrays.is_traced(q) else q}"
