"""Each goal as a constrained problem, and what to report of its solution."""

import contextlib
import dataclasses

import jax
import numpy as np

from jaxquad._core import arrays
from jaxquad._core.constraints import Linear, linear_rows
from jaxquad._core.messages import option
from jaxquad._core.types import Flags, Points, SameKind, Scalars
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.problem import Function, Problem
from jaxquad._optimize.settings import settings
from jaxquad._optimize.status import Infeasible, Status, Unbounded
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._setting import Setting
from jaxquad.portfolio._solving import Optimum, problem_of, reported, solve

_TARGET = "expected_return"
_ADD_LIMITS = "add " + option("bounds") + " or " + option("Leverage")


def _ridge(setting: Setting, l2: Parameter) -> Points | None:
    Interval("l2", l2 := scalar(l2, "l2"), ends="[)").check("a portfolio")
    return l2 * np.ones(setting.assets.count) if arrays.is_traced(l2) or l2 else None


def _net_loss(setting: Setting) -> Function:
    return Function.of(-setting.expected, *setting.costs)


def least_risk(
    setting: Setting, risk: Function, reward: Parameter, l2: Parameter
) -> Portfolio:
    Interval("reward", reward := scalar(reward, "reward"), -np.inf).check("min_risk")
    found = _least(setting, risk, reward, l2)
    return reported(setting, found, risk, found.objective)


def _least(
    setting: Setting, risk: Function, reward: Parameter, l2: Parameter
) -> Optimum:
    linear = risk.linear - reward * setting.expected
    objective = Function(linear, risk.constant, (*risk.parts, *setting.costs))
    return solve(setting, problem_of(setting, objective, ridge=_ridge(setting, l2)))


def greatest_return(setting: Setting, l2: Parameter) -> Portfolio:
    found = solve(
        setting, problem_of(setting, _net_loss(setting), ridge=_ridge(setting, l2))
    )
    return reported(setting, found, None, -found.objective, -1)


def greatest_ratio(setting: Setting, risk: Function, of: str) -> Portfolio:
    """Minimises the inverse: the risk for each unit of expected return."""
    divisor = _net_loss(setting)._replace(constant=setting.hurdle)
    remedy = (
        f"either a portfolio with a positive expected return has no positive {of} "
        "(leave out cash, use "
        + option("of", "deviation")
        + ", or use "
        + option("min_risk")
        + " with "
        + option("MinReturn")
        + "), or the ratio grows as the positions do ("
        + _ADD_LIMITS
        + ")"
    )
    problem = problem_of(setting, risk, divisor=divisor)
    found = solve(setting, problem, remedy)
    if not setting.in_jax and found.status == Status.CONVERGED:
        found = _without_riskless_assets(setting, problem, found)
        _check_size(setting, problem, found)
    ratio = 1 / found.objective
    # The least inverse may be a whole gap lower, and the ratio is convex in it.
    xp = arrays.namespace(ratio)
    found = found._replace(gap=found.gap / xp.maximum(1 - found.gap * ratio, 0))
    return reported(setting, found, risk, ratio, -(ratio**2))


def _without_riskless_assets(
    setting: Setting, problem: Problem, found: Optimum
) -> Optimum:
    """An asset that earns just the benchmark's return leaves the ratio as it is.

    So of the portfolios that are equally good, take the one without it.
    """
    scenarios, region = setting.scenarios, setting.region
    excess = abs(
        scenarios.returns - scenarios.benchmark[:, None] / (found.x.sum() or 1)
    )
    is_idle = excess.max(axis=0) <= settings(found.x).kink * excess.max()
    if not found.x[is_idle].any():
        return found
    region = region._replace(
        lower=np.where(is_idle, np.maximum(region.lower, 0), region.lower),
        upper=np.where(is_idle, np.minimum(region.upper, 0), region.upper),
    )
    with contextlib.suppress(Infeasible, Unbounded):
        without = solve(
            setting._replace(region=region),
            problem._replace(constraints=region.constraints()),
        )
        if without.objective <= found.objective + found.gap + without.gap:
            return without._replace(gap=without.gap + 2 * found.gap)
    warn(
        f"{setting.assets.named(is_idle)} earns the benchmark's return, so a larger share "
        "of it would have the same ratio; bound its position to choose one",
        DataWarning,
    )
    return found


def _check_size(setting: Setting, problem: Problem, found: Optimum) -> None:
    """Warn if larger positions, or larger bets against the benchmark, do just as well."""
    centre = 0 if setting.benchmark is None else setting.benchmark
    larger = found.x + (found.x - centre) / 10
    with arrays.on_host():
        there = problem.evaluated(larger)
    if there.is_feasible and there.objective <= found.objective * (1 + 1e-8):
        what = (
            "positions" if setting.benchmark is None else "bets against the benchmark"
        )
        warn(
            f"the ratio is the same for larger {what}, so their size is arbitrary; scale "
            "them yourself, or use "
            + option("max_return")
            + " with "
            + option("RiskLimit"),
            DataWarning,
        )


def parity(
    setting: Setting, risk: Function, shares: SameKind, budget: Scalars
) -> Portfolio:
    """Minimises risk(v) - level * shares @ ln(v), where the risk is then `level`.

    Source: Spinu (2013), "An algorithm for computing risk parity weights".
    """
    xp = arrays.namespace(*setting.in_jax) if setting.is_traced else np
    shares = shares * (setting.region.upper > 0)
    shares, returns = shares / shares.sum(), setting.scenarios.returns
    # Any level gives the same positions. This one keeps their sum near 1.
    spread = abs(returns - setting.scenarios.means[None]).mean(axis=0)
    spread = spread + abs(risk.linear)
    level = (shares * spread).sum()
    level = xp.where(level > 0, arrays.frozen(level) if setting.is_traced else level, 1)
    remedy = (
        "some long portfolio has no positive risk to share; leave out cash and assets "
        "that never lose, raise the level, or use " + option("of", "deviation")
    )
    found = solve(
        setting,
        problem_of(
            setting, risk, logs=level * shares, unit=np.float64(1 / len(shares))
        ),
        remedy,
    )
    factor = budget / found.x.sum()
    found = found._replace(
        x=found.x * factor,
        parts=found.parts * factor,
        prices=jax.tree.map(xp.zeros_like, found.prices)._replace(
            gradient=found.prices.gradient
        ),
    )
    objective = level * xp.exp(found.objective / level - 1)
    return reported(setting, found, risk, objective, objective / level)


def frontier(setting: Setting, risk: Function, l2: Parameter, points: int) -> Portfolio:
    if _TARGET in setting.region.names:
        raise ValueError(f"frontier has a constraint named {_TARGET!r}; rename yours")

    def at(target: Scalars) -> Portfolio:
        rows = linear_rows(
            Linear(setting.expected, target, target), setting.assets, _TARGET
        )
        region = setting.region._replace(linear=(*setting.region.linear, rows))
        own = setting._replace(region=region)
        return point(own, _least(own, risk, 0, l2))

    def point(own: Setting, found: Optimum) -> Portfolio:
        """There is none if the frontier has no end."""
        has_end = last.status < int(Status.TOO_FEW_ROWS)
        found = found._replace(status=xp.where(has_end, found.status, last.status))
        return reported(own, found, risk, found.objective)

    least = _least(setting, risk, 0, l2)
    gross = Function.of(-setting.expected)
    remedy = "a frontier ends at the greatest expected return, so " + _ADD_LIMITS
    last = solve(setting, problem_of(setting, gross), remedy)
    xp = arrays.namespace(last.x)
    low, high = (least.x * setting.expected).sum(), -last.objective
    # At the end any price above the slope is a multiplier, so prices are from just inside.
    inside = high - settings(last.x).horizon ** -2 * (high - low)
    # On a curved limit there is no multiplier at all, and so no proof.
    end = xp.where(_rests_on_a_risk(setting, last), inside, high)
    targets = xp.append(xp.linspace(low, high, points)[1:-1], xp.stack([end, inside]))
    if setting.is_traced:
        rest = jax.vmap(at)(targets)
    else:
        rest = jax.tree.map(lambda *values: np.stack(values), *map(at, targets))
    first = point(setting, least)
    slope = {_TARGET: 0 * abs(first.objective)}
    first = dataclasses.replace(first, shadow_prices=first.shadow_prices | slope)
    both = jax.tree.map(lambda a, b: xp.concatenate([a[None], b]), first, rest)
    prices, costs = jax.tree.map(
        lambda a: a[np.r_[: points - 1, points]],
        (both.shadow_prices, both.reduced_costs),
    )
    curve = jax.tree.map(lambda a: a[:points], both)
    return dataclasses.replace(curve, shadow_prices=prices, reduced_costs=costs)


def _rests_on_a_risk(setting: Setting, found: Optimum) -> Flags:
    """Whether a limit on a risk holds back the expected return."""
    is_risk = [isinstance(a.function.parts[0], Loss) for a in setting.region.limits]
    worth = (abs(found.prices.convex * found.parts) * np.array(is_risk, bool)).sum()
    return worth > settings(found.x).significant * abs(setting.expected * found.x).sum()
