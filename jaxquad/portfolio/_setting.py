"""What the goals share, checked and turned into arrays: scenarios, constraints and costs."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._core.constraints import (
    Bounds,
    ByLabel,
    Linear,
    Variables,
    box,
    linear_rows,
    with_names,
)
from jaxquad._core.messages import option
from jaxquad._core.types import Counts, Flags, Points, SameKind, Scalars
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._core.wealth import MONEY, MOST_LEVERAGE, require_unit_of
from jaxquad._optimize import infeasibility
from jaxquad._optimize.cascade import Effort
from jaxquad._optimize.losses import Distance
from jaxquad._optimize.problem import Function
from jaxquad._optimize.region import Limit, Region
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar
from jaxquad.portfolio._constraints import (
    Leverage,
    MinReturn,
    PortfolioConstraints,
    RiskLimit,
    Turnover,
)
from jaxquad.portfolio._markets import in_walk_forward
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._scenarios import Sample, Scenarios

Positions: TypeAlias = "ByLabel | Portfolio"

_NAMES = {
    Linear: "linear",
    MinReturn: "min_return",
    Turnover: "turnover",
    Leverage: "leverage",
    RiskLimit: "risk_limit",
}


class Mandate(NamedTuple):
    bounds: Bounds
    budget: Parameter | None
    constraints: PortfolioConstraints
    expected_returns: ByLabel | None
    current: Positions | None
    costs: ByLabel


class Solving(NamedTuple):
    tol: Parameter | None
    max_steps: Counts | None
    warm_start: Positions | None
    dtype: DTypeLike | None


class Setting(NamedTuple):
    assets: Variables
    scenarios: Scenarios
    expected: Points
    hurdle: Scalars  # the benchmark's expected return
    benchmark: Points | None  # its positions, if it was given as those
    region: Region
    costs: tuple[Distance, ...]  # one, or none if trading is free
    start: Points  # NaN stands for a cold start.
    effort: Effort
    dtype: np.dtype  # That of the results.
    is_traced: bool
    in_jax: tuple[object, ...]  # The JAX arrays among the arguments.


def setting_of(
    sample: Sample, mandate: Mandate, solving: Solving, *others: object
) -> Setting:
    """`others` are the goal's own arguments, any of which may be traced."""
    given = sample, mandate, solving[:2], others
    is_traced = arrays.is_traced((given, solving.warm_start))
    data = sample, mandate.expected_returns, mandate.current
    leaves = jax.tree.leaves((given, solving.warm_start) if is_traced else data)
    in_jax = tuple(leaf for leaf in leaves if isinstance(leaf, jax.Array))
    dtype = _dtype(solving.dtype, in_jax)

    budget = None if mandate.budget is None else scalar(mandate.budget, "budget")
    if budget is not None:
        Interval("budget", budget, -np.inf).check("a portfolio")
        if not in_jax and abs(budget) > MOST_LEVERAGE:
            sample = sample._replace(wealth=abs(float(budget)))
    sample, assets = sample.tabled()
    lower, upper = box(mandate.bounds, assets, default_lower=0)
    is_empty, benchmark = sample.is_empty(), sample.benchmark_positions(assets)
    if in_walk_forward.get():
        xp = arrays.namespace(lower, upper, is_empty)
        lower, upper = (xp.where(is_empty, 0, side) for side in (lower, upper))
    current = mandate.current
    if current is not None:
        current = assets.finite(_positions(current), "current", 0)
    for name, positions in ("benchmark", benchmark), ("current", current):
        if budget is not None and positions is not None and not is_traced:
            require_unit_of(budget, positions, name)
    if not in_jax:
        _check_empty(is_empty, lower, upper, assets)
        if budget == 0 and not lower.any() and upper.any():
            raise ValueError(
                "with a " + option("budget") + " of 0 and long positions only, the one "
                "portfolio is the empty one; allow short positions in "
                + option("bounds")
            )
    xp = arrays.namespace(lower, upper, is_empty)
    lower = xp.where(is_empty, xp.maximum(lower, 0), lower)
    upper = xp.where(is_empty, xp.minimum(upper, 0), upper)
    may_hold = (lower != 0) | (upper != 0)
    scenarios = sample.scenarios(assets, may_hold, bool(in_jax))

    expected = scenarios.means
    hurdle = (scenarios.p * scenarios.benchmark).sum()
    if mandate.expected_returns is not None:
        is_needed = may_hold if benchmark is None else may_hold | (benchmark != 0)
        expected = _expected(mandate.expected_returns, assets, is_needed)
        hurdle = hurdle if benchmark is None else (expected * benchmark).sum()

    def risk(limit: RiskLimit, name: str) -> Function:
        own = sample._replace(benchmark=limit.benchmark)
        if limit.returns is not None:
            name = f"the returns of {name!r}"
            own = Sample(limit.returns, limit.weights, None, limit.benchmark, name)
            own = own._replace(wealth=sample.wealth).on(assets, may_hold)
        elif limit.benchmark is None:
            alone = scenarios._replace(benchmark=0 * scenarios.p)
            return alone.risk(limit.q, limit.of)
        positions = own.benchmark_positions(assets)
        if budget is not None and positions is not None and not is_traced:
            require_unit_of(budget, positions, f"the benchmark of {name}")
        return own.scenarios(assets, may_hold, bool(in_jax)).risk(limit.q, limit.of)

    named = with_names(mandate.constraints, _NAMES, taken=("budget", "bounds"))
    if budget is not None:
        named = {"budget": Linear(1, budget, budget)} | named
    linear, limits = [], []
    ones: Points = np.ones(assets.count)
    for name, each in named.items():
        if not in_jax:
            _require_in_money(each, name, sample.wealth, expected)
        each = Linear(expected, each.value) if isinstance(each, MinReturn) else each
        if isinstance(each, Linear):
            linear.append(linear_rows(each, assets, name))
            continue
        limit = scalar(each.limit, name)
        Interval("the limit", limit, -np.inf).check(name)
        if isinstance(each, RiskLimit):
            function = risk(each, name)
        else:
            centre = _needed(current, name) if isinstance(each, Turnover) else 0 * ones
            function = Function.of(0 * ones, Distance(ones, centre))
        limits.append(Limit(name, function, limit))
    region = Region(lower, upper, tuple(linear), tuple(limits))
    if not in_jax:
        infeasibility.require_ordered(region, assets)

    return Setting(
        assets=assets,
        scenarios=scenarios,
        expected=expected,
        hurdle=hurdle,
        benchmark=benchmark,
        region=region,
        costs=_costs(mandate.costs, current, assets),
        start=_start(solving.warm_start, assets),
        effort=_effort(solving, dtype),
        dtype=dtype,
        is_traced=is_traced,
        in_jax=in_jax,
    )


def _require_in_money(
    limit: object, name: str, wealth: float, expected: Points
) -> None:
    """Refuse a limit that suits a budget of 1, and is next to nothing of one in money."""
    if wealth < MONEY:
        return
    if isinstance(limit, Turnover):
        value, least, most = limit.limit, 0.01, 1.0
    elif isinstance(limit, MinReturn):
        value, least, most = (
            limit.value,
            abs(expected).max() / 100,
            min(2 * abs(expected).max(), 1),
        )
    else:
        return
    if np.ndim(value) == 0 and least <= value < most:
        raise ValueError(
            f"the budget is money, and so {name} of {value:g} would be too; for that share "
            f"of the budget give {value * wealth:,.10g}"
        )


def _check_empty(
    is_empty: Flags, lower: Points, upper: Points, assets: Variables
) -> None:
    if is_empty.all():
        raise ValueError("returns has only missing values")
    if (is_forced := is_empty & ((lower > 0) | (upper < 0))).any():
        raise ValueError(
            f"returns has nothing for {assets.named(is_forced)}, which the bounds require "
            "to be held; drop the column, or let its bounds include 0"
        )
    if (is_lost := is_empty & (lower < upper)).any():
        warn(f"returns has nothing for {assets.named(is_lost)}: held at 0", DataWarning)


def _expected(given: ByLabel, assets: Variables, is_needed: Flags) -> Points:
    values = assets.matched(given, "expected_returns", np.nan)
    if values.shape == (assets.count,):
        values = arrays.namespace(values, is_needed).where(is_needed, values, 0)
    return assets.finite(values, "expected_returns", None)


def _positions(given: SameKind) -> SameKind:
    return given.positions if isinstance(given, Portfolio) else given


def _needed(current: Points | None, by: str) -> Points:
    if current is None:
        raise ValueError(
            f"{by} needs the positions that are traded from; give current, or current=0 "
            "to start from cash"
        )
    return current


def _costs(
    given: ByLabel, current: Points | None, assets: Variables
) -> tuple[Distance, ...]:
    costs = assets.finite(given, "costs", 0)
    if not arrays.is_traced(costs):
        if (costs < 0).any():
            raise ValueError(
                option("costs")
                + f" must not be negative: see {assets.named(costs < 0)}"
            )
        if not costs.any():
            return ()
    return (Distance(costs, _needed(current, "costs")),)


def _start(given: SameKind, assets: Variables) -> Points:
    """The assets may have changed since an earlier result, which may also be NaN."""
    if given is None:
        return np.full(assets.count, np.nan)
    given = _positions(given)
    if arrays.is_labelled(given) and assets.labels is not None and given.ndim == 1:
        given = given.reindex(assets.labels, fill_value=0)
    start = assets.matched(given, "warm_start", 0)
    if start.shape != (assets.count,):
        raise ValueError(
            f"warm_start must be one earlier portfolio of the {assets.count} assets; it "
            f"has shape {start.shape}"
        )
    return start


def _dtype(given: DTypeLike | None, in_jax: tuple[object, ...]) -> np.dtype:
    if given is not None and np.dtype(given) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {given}")
    if not in_jax:
        return np.dtype(given or np.float64)
    return jax.dtypes.canonicalize_dtype(given or arrays.working_dtype(in_jax))


def _effort(solving: Solving, dtype: np.dtype) -> Effort:
    steps = solving.max_steps
    given = np.asarray(0 if steps is None or arrays.is_traced(steps) else steps)
    if given.dtype.kind not in "iu" or given < 0:
        raise ValueError(
            option("max_steps") + f" must be a whole number, 0 or more, not {steps!r}"
        )
    effort = Effort.of(solving.tol, steps, is_loose=dtype == np.float32)
    Interval("tol", effort.tol, 0, 1).check("a portfolio")
    return effort
