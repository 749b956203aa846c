"""What the goals share, checked and turned into arrays: scenarios, constraints and costs."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxquad._core import arrays
from jaxquad._core.constraints import Linear, Variables, box, linear_rows, with_names
from jaxquad._core.types import Counts, Flags, Points, SameKind, Scalars
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._optimize.constrained import diagnosis
from jaxquad._optimize.constrained.problem import Distance, Function, Loss, Problem
from jaxquad._optimize.constrained.region import Limit, Region
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar
from jaxquad.portfolio._constraints import Leverage, MinReturn, RiskLimit, Turnover
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._scenarios import Sample, Scenarios

# A budget of this size or more is taken to be in money.
_MONEY = 1000
_NAMES = {
    Linear: "linear",
    MinReturn: "min_return",
    Turnover: "turnover",
    Leverage: "leverage",
    RiskLimit: "risk_limit",
}


class Mandate(NamedTuple):
    bounds: SameKind
    budget: Parameter | None
    constraints: SameKind
    expected_returns: SameKind
    current: SameKind
    costs: SameKind


class Solving(NamedTuple):
    tol: Parameter | None
    max_steps: Counts | None
    warm_start: SameKind
    dtype: DTypeLike | None


class Setting(NamedTuple):
    assets: Variables
    scenarios: Scenarios
    expected: Points
    hurdle: Scalars  # the benchmark's expected return
    benchmark: Points | None  # its positions, if it was given as those
    region: Region
    costs: tuple[Distance, ...]  # one, or none if trading is free
    start: Points
    is_warm: bool
    unit: Scalars  # a typical position
    tol: Scalars
    max_steps: Counts
    dtype: np.dtype  # of the results
    is_traced: bool
    in_jax: tuple[object, ...]  # the JAX arrays among the arguments

    def problem(self, objective: Function, **more: SameKind) -> Problem:
        problem = self.region.problem(objective, self.start, self.unit, **more)
        return problem._replace(is_warm=self.is_warm)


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
        if not in_jax and abs(budget) >= _MONEY:
            sample = sample._replace(wealth=abs(float(budget)))
    sample, assets = sample.tabled()
    lower, upper = box(mandate.bounds, assets, default_lower=0)
    is_empty = sample.is_empty()
    if not in_jax:
        _check_empty(is_empty, lower, upper, assets)
    xp = arrays.namespace(lower, upper, is_empty)
    lower = xp.where(is_empty, xp.maximum(lower, 0), lower)
    upper = xp.where(is_empty, xp.minimum(upper, 0), upper)
    may_hold = (lower != 0) | (upper != 0)
    scenarios = sample.scenarios(assets, may_hold, bool(in_jax))

    expected, current = scenarios.means, mandate.current
    hurdle = (scenarios.p * scenarios.benchmark).sum()
    benchmark = sample.benchmark_positions(assets)
    if mandate.expected_returns is not None:
        is_needed = may_hold if benchmark is None else may_hold | (benchmark != 0)
        expected = _expected(mandate.expected_returns, assets, is_needed)
        hurdle = hurdle if benchmark is None else (expected * benchmark).sum()
    if current is not None:
        current = assets.finite(_positions(current), "current", 0)

    def risk(limit: RiskLimit, name: str) -> Function:
        own = sample._replace(benchmark=limit.benchmark)
        if limit.returns is not None:
            name = f"the returns of {name!r}"
            own = Sample(limit.returns, limit.weights, None, limit.benchmark, name)
            own = own._replace(wealth=sample.wealth).on(assets, may_hold)
        elif limit.benchmark is None:
            alone = scenarios._replace(benchmark=0 * scenarios.p)
            return alone.risk(limit.q, limit.of)
        return own.scenarios(assets, may_hold, bool(in_jax)).risk(limit.q, limit.of)

    named = with_names(mandate.constraints, _NAMES, taken=("budget", "bounds"))
    if budget is not None:
        named = {"budget": Linear(1, budget, budget)} | named
    linear, limits, ones = [], [], np.ones(assets.count)
    for name, each in named.items():
        each = Linear(expected, each.value) if isinstance(each, MinReturn) else each
        if isinstance(each, Linear):
            linear.append(linear_rows(each, assets, name))
            continue
        Interval("the limit", each.limit, -np.inf).check(name)
        if isinstance(each, RiskLimit):
            function = risk(each, name)
        else:
            centre = _needed(current, name) if isinstance(each, Turnover) else 0 * ones
            function = Function(0 * ones, np.float64(0), (Distance(ones, centre),))
        limits.append(Limit(name, function, each.limit))
    region = Region(lower, upper, tuple(linear), tuple(limits))
    if not in_jax:
        diagnosis.require_ordered(region, assets)

    unit = arrays.frozen(_unit(region)) if is_traced else _unit(region)
    start, is_warm = unit * ones, solving.warm_start is not None
    if is_warm:
        start = _warm(solving.warm_start, assets, start)
    return Setting(
        assets,
        scenarios,
        expected,
        hurdle,
        benchmark,
        region,
        _costs(mandate.costs, current, assets),
        start,
        is_warm,
        unit,
        _tol(solving.tol, dtype),
        _max_steps(solving.max_steps),
        dtype,
        is_traced,
        in_jax,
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


def _expected(given: SameKind, assets: Variables, is_needed: Flags) -> Points:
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
    given: SameKind, current: Points | None, assets: Variables
) -> tuple[Distance, ...]:
    costs = assets.finite(given, "costs", 0)
    if not arrays.is_traced(costs):
        if (costs < 0).any():
            raise ValueError(
                f"costs must not be negative: see {assets.named(costs < 0)}"
            )
        if not costs.any():
            return ()
    return (Distance(costs, _needed(current, "costs")),)


def _warm(given: SameKind, assets: Variables, cold: Points) -> Points:
    """The assets may have changed since, and an earlier result may be NaN."""
    given = _positions(given)
    if arrays.is_labelled(given) and assets.labels is not None and given.ndim == 1:
        given = given.reindex(assets.labels, fill_value=0)
    start = assets.matched(given, "warm_start", 0)
    if start.shape != cold.shape:
        raise ValueError(
            f"warm_start must be one earlier portfolio of the {assets.count} assets; it "
            f"has shape {start.shape}"
        )
    xp = arrays.namespace(start, cold)
    return xp.where(xp.isfinite(start).all(), start, cold)


def _unit(region: Region) -> Scalars:
    """From the first constraint that gives the positions a size, which is the budget if any."""
    count, sizes = len(region.lower), []
    for rows in region.linear:
        norms = abs(rows.matrix).sum(axis=1)
        sizes += [(abs(side), norms) for side in (rows.lower, rows.upper)]
    for _, function, limit in region.limits:
        (part,) = function.parts
        norm = abs(part.matrix).mean() * count if isinstance(part, Loss) else count
        sizes.append((abs(limit), norm))
    sizes += [(abs(side), 1) for side in (region.upper, region.lower)]
    xp = arrays.namespace(*jax.tree.leaves(sizes))
    units = xp.concatenate([xp.ravel(size / norm) for size, norm in sizes])
    is_usable = xp.isfinite(units) & (units > 0)
    return xp.where(is_usable.any(), units[is_usable.argmax()], 1 / count)


def _dtype(given: DTypeLike | None, in_jax: tuple[object, ...]) -> np.dtype:
    if given is not None and np.dtype(given) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {given}")
    if not in_jax:
        return np.dtype(given or np.float64)
    return jax.dtypes.canonicalize_dtype(given or arrays.working_dtype(in_jax))


def _tol(given: Parameter | None, dtype: np.dtype) -> Scalars:
    tol = scalar(
        (1e-4 if dtype == np.float32 else 1e-8) if given is None else given, "tol"
    )
    Interval("tol", tol, 0, 1).check("a portfolio")
    return tol


def _max_steps(given: Counts | None) -> Counts:
    if arrays.is_traced(given):
        return given
    if given is not None and (np.asarray(given).dtype.kind not in "iu" or given < 0):
        raise ValueError(f"max_steps must be a whole number, 0 or more, not {given!r}")
    return np.int32(-1 if given is None else min(int(given), 2**30))
