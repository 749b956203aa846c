"""Solving a goal's problem, on the host or inside a JAX program, and reporting the result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec

import equinox as eqx
import jax
import numpy as np

from jaxquad._core import arrays
from jaxquad._core.constraints import Linear, linear_rows
from jaxquad._core.messages import option
from jaxquad._core.types import Counts, Flags, Points, SameKind, Samples, Scalars
from jaxquad._core.warnings import ConvergenceWarning, DataWarning, warn
from jaxquad._execute import programs, shapes
from jaxquad._execute.devices import put_beside
from jaxquad._numerics.samples import with_tangent
from jaxquad._optimize import cascade, implicit, infeasibility
from jaxquad._optimize.cascade import Effort
from jaxquad._optimize.certificate import Solution
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import Dense
from jaxquad._optimize.prices import Prices, prices_of
from jaxquad._optimize.problem import Function, Problem
from jaxquad._optimize.settings import settings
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
NEEDS_LIMITS = (
    "add " + option("bounds") + ", " + option("Leverage") + " or " + option("RiskLimit")
)


def quiet(goal: Callable[Arguments, Portfolio]) -> Callable[Arguments, Portfolio]:
    """NaN and infinity mark what is absent, so neither library is to complain of them."""

    @functools.wraps(goal)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Portfolio:
        with arrays.default_settings(), np.errstate(all="ignore"):
            return goal(*args, **kwargs)

    return wrapped


class Optimum(NamedTuple):
    """What a result reports of a solution."""

    x: Points
    objective: Scalars
    parts: (
        Samples  # The values of the problem's parts. Only the first has a derivative.
    )
    prices: Prices
    gap: Scalars
    status: Counts
    steps: Counts


def problem_of(setting: Setting, objective: Function, **more: SameKind) -> Problem:
    """A benchmark or the current positions tell how large the positions may need to be."""
    unit: Scalars = np.float64(0)
    for part in objective.parts:
        if isinstance(part, Loss):
            size = part.mean(abs(part.target)) / part.sizes.sum()
        else:
            size = abs(part.centre).mean()
        xp = arrays.namespace(size, unit)
        unit = xp.where((size > unit) & (size < np.inf), size, unit)
    return Problem(objective, setting.region.constraints(), unit)._replace(**more)


def solve(
    setting: Setting, problem: Problem, if_unbounded: str = NEEDS_LIMITS
) -> Optimum:
    """Raise if there is no optimum, unless the input was JAX's."""
    if setting.is_traced:
        if not arrays.is_staged():
            problem = jax.tree.map(
                _padded, problem, is_leaf=lambda a: isinstance(a, Loss)
            )
        given = arrays.cast((problem, setting.effort, setting.start), setting.dtype)
        return programs.traced(_solve_traced, *given)
    with arrays.on_host():
        found = _optimum(problem, cascade.solve(problem, setting.effort, setting.start))
        if found.status in UNPROVEN and _has_a_riskless_direction(setting, problem):
            found = found._replace(status=np.int32(Status.UNBOUNDED))
        if setting.in_jax or found.status == Status.CONVERGED:
            return found
        infeasibility.require_feasible(setting.region, setting.assets)
        if problem.divisor is not None:
            _require_a_gain(setting, problem.divisor)
    if found.status == Status.UNBOUNDED:
        raise Unbounded(
            "the problem is unbounded, so no portfolio is best; " + if_unbounded
        )
    if found.status == Status.INFEASIBLE:
        raise Infeasible(
            "the constraints are infeasible, though only by rounding; ease one"
        )
    return found


def _padded(loss: object) -> object:
    """Rows of weight zero let one program serve many lengths."""
    if not (isinstance(loss, Loss) and isinstance(loss.matrix, Dense)):
        return loss
    rows = shapes.plan(
        len(loss.p), 1, pads_rows=programs.is_own_code(loss.family.q)
    ).rows
    matrix, target, p = jax.tree.map(
        lambda a: shapes.padded(a, (rows, *a.shape[1:]), a.dtype),
        (loss.matrix, loss.target, loss.p),
    )
    return loss._replace(matrix=matrix, target=target, p=p)


def _optimum(problem: Problem, found: Solution) -> Optimum:
    assert found.proof is not None
    return Optimum(
        x=found.point,
        objective=found.objective,
        parts=found.parts,
        prices=prices_of(problem, found.proof),
        gap=found.gap,
        status=found.status,
        steps=found.steps,
    )


def _solve_traced(problem: Problem, effort: Effort, start: Points) -> Optimum:
    """The solver sees frozen data, and the optimum gets its derivatives afterwards."""
    data, rest = eqx.partition(
        arrays.frozen((problem, effort, start)), eqx.is_inexact_array
    )
    # XLA would spend seconds on folding the constants among the data.
    given = eqx.combine(jax.lax.optimization_barrier(data), rest)
    solution = cascade.solve(*given)
    found = _optimum(given[0], solution)
    fixed = solution, implicit.has_derivatives(solution, effort.max_steps)
    return Optimum(
        *implicit.attached(found[:4], _recompute, problem, fixed), *found[4:]
    )


def _recompute(problem: Problem, fixed: tuple[Solution, Flags]) -> tuple:
    solution, is_proven = fixed
    problem = implicit.only_if(is_proven, problem)
    found = _optimum(problem, implicit.optimum(problem, solution, corrects=True))
    x, parts = with_tangent(solution.point, found.x), found.parts
    if own := problem.objective.parts:
        # At a kink the first part has no derivative of its own, but the objective has.
        total = with_tangent(solution.objective, found.objective)
        if (divisor := problem.divisor) is not None:
            total *= -divisor.value(x, [part(x) for part in divisor.parts])
        total -= problem.objective.value(x, [part(x) for part in own[1:]])
        parts = parts.at[0].set(total - problem.penalty(x))
    return implicit.only_if(is_proven, found._replace(parts=parts)[:4])


def _require_a_gain(setting: Setting, net_loss: Function) -> None:
    best = infeasibility.least(net_loss, setting.region)
    if best.status == Status.CONVERGED and best.objective > -best.gap:
        net = "costs and the benchmark's" if setting.hurdle else "costs"
        raise Infeasible(
            f"a ratio needs a positive expected return, net of {net}, but the greatest "
            f"that the constraints allow is {-best.objective + 0:g}; use "
            + option("min_risk")
            + " instead"
        )


def _has_a_riskless_direction(setting: Setting, problem: Problem) -> bool:
    """A ratio, or risk parity, has no optimum if a portfolio that it wants has no risk."""
    region = setting.region
    if problem.logs is not None:
        total = linear_rows(Linear(1, 1, 1), setting.assets, "budget")
        region = region._replace(linear=(total,))
    elif problem.divisor is None:
        return False
    safest = infeasibility.least(problem.objective, region)
    if safest.status != Status.CONVERGED:
        return False
    if problem.logs is not None:
        return bool(safest.objective <= safest.gap)
    return bool(problem.evaluated(safest.point).objective < 0)


def reported(
    setting: Setting,
    found: Optimum,
    risk: Function | None,
    objective: Scalars,
    slope: Scalars = 1,
) -> Portfolio:
    """`slope` is the derivative of `objective`, which users see, in the solver's."""
    xp, x = arrays.namespace(found.x), found.x
    value, deviation, parts = None, None, x * setting.expected
    if risk is not None:
        deviation, value = found.parts[0], risk.value(x, [found.parts[0]])
        parts = x * (risk.linear + found.prices.gradient)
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
        "_betas": None if risk is None else _betas(found.prices.gradient, deviation, x),
    }
    has_answer = found.status < int(Status.TOO_FEW_ROWS)
    numbers = jax.tree.map(
        lambda a: xp.where(has_answer, a, np.nan).astype(setting.dtype)[()], numbers
    )
    status, steps = (xp.asarray(a, np.int32)[()] for a in (found.status, found.steps))
    converged = status == int(Status.CONVERGED)
    return Portfolio(**numbers, converged=converged, status=status, steps=steps)


def _betas(gradient: Points, deviation: Scalars, x: Points) -> Points:
    """NaN for a portfolio that has no deviation but for rounding."""
    xp = arrays.namespace(gradient)
    rounding = settings(x).kink * abs(gradient).sum() * abs(x).mean()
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
    if "budget" not in setting.region.names and not np.any(result.positions):
        warn(
            "the best portfolio is the empty one; to hold something, require a "
            + option("budget")
            + " or "
            + option("MinReturn"),
            DataWarning,
        )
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
            warn(
                f"{which} may be neither optimal nor feasible, with a gap of "
                f"{np.max(np.where(is_so, gap, 0)):.2g}: " + EXPLANATIONS[kind],
                ConvergenceWarning,
            )
