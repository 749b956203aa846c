"""Solving a goal's problem, on the host or inside a JAX program, and reporting the result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core import arrays
from jaxquad._core.types import Counts, Points, SameKind, Scalars
from jaxquad._core.warnings import ConvergenceWarning, warn
from jaxquad._execute.devices import put_beside
from jaxquad._optimize.constrained import cascade, diagnosis, implicit
from jaxquad._optimize.constrained.cascade import Solution
from jaxquad._optimize.constrained.problem import Function, Problem
from jaxquad._optimize.constrained.redundancy import without_implied
from jaxquad._optimize.status import (
    EXPLANATIONS,
    UNPROVEN,
    Infeasible,
    Status,
    Unbounded,
)
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._setting import Setting

Arguments = ParamSpec("Arguments")
NEEDS_LIMITS = "add bounds, a Leverage or a RiskLimit"


def quiet(goal: Callable[Arguments, Portfolio]) -> Callable[Arguments, Portfolio]:
    """NaN and infinity mark what is absent, so neither library is to complain of them."""

    @functools.wraps(goal)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Portfolio:
        with arrays.default_settings(), np.errstate(all="ignore"):
            return goal(*args, **kwargs)

    return wrapped


def solve(
    setting: Setting, problem: Problem, if_unbounded: str = NEEDS_LIMITS
) -> Solution:
    """Raises if there is no optimum, unless the input was JAX's."""
    linear = problem.lower, problem.upper, problem.equalities, problem.inequalities
    if arrays.namespace(*jax.tree.leaves(linear)) is np:
        problem = without_implied(problem)
    if setting.is_traced:
        problem = problem._replace(start=jnp.asarray(problem.start, setting.dtype))
        return implicit.solve(problem, setting.tol, setting.max_steps)
    with arrays.on_host():
        if setting.in_jax and not cascade.are_valid(problem):
            return cascade.refused(problem)
        found = cascade.solve(problem, setting.tol, setting.max_steps).solution
        if setting.in_jax or found.status == Status.CONVERGED:
            return found
        diagnosis.require_feasible(setting.region, setting.assets, setting.unit)
        if problem.is_ratio:
            _require_a_gain(setting, problem.limits[0])
            if _has_a_riskless_gain(setting, problem):
                found = found._replace(status=np.int32(Status.UNBOUNDED))
    if found.status == Status.UNBOUNDED:
        raise Unbounded(
            f"the problem is unbounded, so no portfolio is best; {if_unbounded}"
        )
    if found.status == Status.INFEASIBLE:
        raise Infeasible(
            "the constraints are infeasible, though only by rounding; ease one"
        )
    return found


def _require_a_gain(setting: Setting, net_loss: Function) -> None:
    best = diagnosis.least(net_loss, setting.region, setting.unit)
    if best.status == Status.CONVERGED and best.objective > -best.gap:
        net = "costs and the benchmark's" if setting.hurdle else "costs"
        raise Infeasible(
            f"a ratio needs a positive expected return, net of {net}, but the greatest "
            f"that the constraints allow is {-best.objective + 0:g}; use min_risk instead"
        )


def _has_a_riskless_gain(setting: Setting, ratio: Problem) -> bool:
    safest = diagnosis.least(ratio.objective, setting.region, setting.unit)
    there = ratio.evaluated(safest.x, np.zeros(len(ratio.functions)))
    return bool(safest.status == Status.CONVERGED and there.objective < 0)


def reported(
    setting: Setting,
    found: Solution,
    risk: Function | None,
    objective: Scalars,
    slope: Scalars = 1,
) -> Portfolio:
    """`slope` is the derivative of `objective`, which users see, in the solver's."""
    xp, x = arrays.namespace(found.x), found.x
    value, deviation, parts = None, None, x * setting.expected
    if risk is not None:
        deviation, value = found.parts[0], risk.value(x, [found.parts[0]])
        parts = x * (risk.linear + found.gradient)
        # Each position answers for the benchmark in proportion to its size.
        is_neutral = abs(x.sum()) <= 1e-6 * abs(x).sum()
        sizes = xp.where(is_neutral, abs(x) + (abs(x).sum() == 0), x)
        has_benchmark = risk.parts[0].target.any()  # type: ignore[union-attr]
        parts += has_benchmark * (value - parts.sum()) * sizes / sizes.sum()
    prices = jax.tree.map(lambda price: slope * price + 0, found.prices)
    is_bound = (x == setting.region.lower) | (x == setting.region.upper)
    gap = abs(slope) * found.gap
    if x.dtype != setting.dtype:
        gap += np.finfo(setting.dtype).eps * (abs(objective) + abs(slope * parts).sum())
    numbers = {
        "positions": x + 0,
        "objective": objective,
        "risk": value,
        "expected_return": (x * setting.expected).sum(),
        "gap": gap,
        "shadow_prices": setting.region.by_name(prices),
        "reduced_costs": xp.where(is_bound, prices.bounds, 0),
        "_contributions": parts,
        "_betas": None if risk is None else _betas(found.gradient, deviation, setting),
    }
    has_answer = found.status < int(Status.TOO_FEW_ROWS)
    numbers = jax.tree.map(
        lambda a: xp.where(has_answer, a, np.nan).astype(setting.dtype)[()], numbers
    )
    status, steps = (xp.asarray(a, np.int32)[()] for a in (found.status, found.steps))
    converged = status == int(Status.CONVERGED)
    return Portfolio(**numbers, converged=converged, status=status, steps=steps)


def _betas(gradient: Points, deviation: Scalars, setting: Setting) -> Points:
    """NaN for a portfolio that has no deviation but for rounding."""
    xp = arrays.namespace(gradient)
    rounding = np.finfo(gradient.dtype).eps ** 0.7 * abs(gradient).sum() * setting.unit
    is_riskless = deviation <= rounding
    return xp.where(is_riskless, np.nan, gradient / xp.where(is_riskless, 1, deviation))


def delivered(
    setting: Setting, result: Portfolio, title: str, measure: str
) -> Portfolio:
    """In the kind of arrays that came in."""
    result = dataclasses.replace(result, _title=title, _measure=measure)
    if setting.in_jax:
        return result if setting.is_traced else put_beside(result, *setting.in_jax)
    _warn_if_unproven(result.status, result.gap)
    if setting.assets.labels is None:
        return result
    import pandas as pd

    def labelled(values: Points, labels: SameKind, name: str) -> SameKind:
        if values.ndim == 0 or (values.ndim == 1 and points is None and labels is None):
            return values
        if points is None or values.ndim == 1:
            return pd.Series(values, labels if points is None else points, name=name)
        return pd.DataFrame(values, points, labels)

    is_frontier = np.ndim(result.status)
    points = pd.RangeIndex(len(result.status), name="point") if is_frontier else None
    rows = {a.name: a.rows.labels for a in setting.region.linear if a.rows is not None}
    fields = {
        name: labelled(value, setting.assets.labels, name.lstrip("_"))
        for name, value in vars(result).items()
        if isinstance(value, np.ndarray)
    }
    prices = {n: labelled(a, rows.get(n), n) for n, a in result.shadow_prices.items()}
    return dataclasses.replace(result, **fields, shadow_prices=prices)


def _warn_if_unproven(status: Counts, gap: Scalars) -> None:
    for kind in UNPROVEN:
        if np.any(is_so := status == kind):
            which = (
                f"{is_so.sum()} of the portfolios" if is_so.ndim else "the portfolio"
            )
            why = EXPLANATIONS[kind].replace("factors", "assets")
            warn(
                f"{which} may be neither optimal nor feasible, with a gap of "
                f"{np.max(np.where(is_so, gap, 0)):.2g}: {why}",
                ConvergenceWarning,
            )
