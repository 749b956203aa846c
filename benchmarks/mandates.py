"""Seeded, awkward portfolio problems, for the campaign and for tests.

Every limit is set so that a known portfolio, the witness, meets it: all are feasible.
"""

import zlib
from typing import NamedTuple

import numpy as np

import jaxquad as jq
from jaxquad import portfolio

GOALS = "min_risk", "max_return", "max_ratio", "risk_parity"
SHAPES = (12, 3), (60, 5), (250, 12), (30, 40), (1000, 60)
DATA = "heavy", "integer", "copies", "scales", "cash", "half_life", "lognormal", "money"
LIMITS = (
    "caps",
    "short",
    "fixed",
    "groups",
    "equality",
    "floor",
    "turnover",
    "costs",
    "risk_limit",
    "crisis",
    "benchmark",
    "l2",
    "tight",  # the witness is on every limit
)


class Mandate(NamedTuple):
    """One call of a goal. These fields and the quadrangle determine its arguments."""

    goal: str
    shape: tuple[int, int]
    traits: tuple[str, ...]
    seed: int

    def arguments(self, q):
        """The returns, the options, and the witness."""
        rng, traits = (
            np.random.default_rng(zlib.crc32(repr(self).encode())),
            self.traits,
        )
        returns, weights = (
            _returns(rng, traits, self.shape),
            _weights(rng, traits, self.shape[0]),
        )
        count, budget = self.shape[1], 1e7 if "money" in traits and q.homogeneous else 1
        witness = rng.dirichlet(np.full(count, 0.5))
        options = {"budget": budget, "weights": weights}
        if self.goal != "max_return":
            # A deviation is positive, as ratios and parity need.
            is_free = self.goal == "min_risk" and rng.random() < 0.7
            options["of"] = "risk" if is_free else "deviation"
        if self.goal == "risk_parity":
            return (
                returns,
                options | {"budgets": rng.lognormal(0, 1, count)},
                budget * witness,
            )
        if "short" in traits:
            witness = 1.5 * witness - 0.5 * rng.dirichlet(np.ones(count))
        witness *= budget
        if self.goal == "max_ratio":
            options["expected_returns"] = returns.std(axis=0) * rng.uniform(
                0, 0.2, count
            )
            options["expected_returns"] += 2 * abs(options["expected_returns"]).max()
        options |= _limits(rng, self, q, returns, options, witness)
        return returns, options, witness

    def solve(self, q, **more):
        returns, options, _ = self.arguments(q)
        first = () if self.goal == "max_return" else (q,)
        return getattr(portfolio, self.goal)(*first, returns, **options, **more)


def drawn(rng, q, goals=GOALS, shapes=SHAPES):
    if isinstance(q, jq.BiasedMean):  # Its deviation is zero on small losses.
        goals = [goal for goal in goals if goal != "max_ratio"]
    goals = [goal for goal in goals if q.homogeneous or goal != "risk_parity"]
    goal, shape = goals[rng.integers(len(goals))], shapes[rng.integers(len(shapes))]
    traits = [*rng.choice(DATA, rng.integers(3), False)]
    traits += [*rng.choice(LIMITS, rng.integers(5), False)]
    if goal == "max_return":
        traits.append("risk_limit")
    elif goal != "min_risk":  # No portfolio may be riskless.
        shape = max(shape[0], 5 * shape[1]), shape[1]
        traits = [trait for trait in traits if trait not in ("cash", "half_life")]
    return Mandate(
        goal, shape, tuple(sorted({*map(str, traits)})), int(rng.integers(10**6))
    )


def _returns(rng, traits, shape):
    rows, count = shape
    tails = 1.8 if "heavy" in traits else 5
    returns = rng.standard_t(tails, (rows, 2)) @ rng.normal(0.5, 0.4, (2, count))
    returns += rng.standard_t(tails, shape) + rng.normal(0.05, 0.05, count)
    if "integer" in traits:
        returns = np.round(returns)
    if "scales" in traits:
        returns *= 10 ** rng.uniform(-2, 0, count)
    if "copies" in traits:
        returns[:, -1] = returns[:, 0]
    if "cash" in traits:
        returns[:, 1] = 0.01
    return returns / 100


def _weights(rng, traits, rows):
    if not {"half_life", "lognormal"} & set(traits):
        return None
    weights = rng.lognormal(0, 2, rows) if "lognormal" in traits else np.ones(rows)
    if "half_life" in traits:
        weights *= 0.5 ** (np.arange(rows)[::-1] / rng.choice([2, 10, 50]))
    return weights


def _limits(rng, mandate, q, returns, given, witness):
    traits, count, budget, weights = (
        mandate.traits,
        len(witness),
        given["budget"],
        given["weights"],
    )
    constraints, options = [], {}

    def slack(size):
        return 0 if "tight" in traits else abs(size) * rng.uniform(0, 0.2)

    lower, upper = np.zeros(count), np.full(count, np.inf)
    if "short" in traits:
        lower[:] = -np.inf
        constraints.append(portfolio.Leverage(abs(witness).sum() + slack(budget)))
    if "caps" in traits:
        upper = np.maximum(witness + slack(budget / count), budget / count)
    if "fixed" in traits:
        lower[0] = upper[0] = witness[0]
    if "groups" in traits:
        groups = 1.0 * (rng.random((3, count)) < 0.4)
        held = groups @ witness
        constraints.append(jq.Linear(groups, held - budget * 0.2, held + slack(budget)))
    if "equality" in traits:
        exposure = rng.normal(size=count)
        constraints.append(jq.Linear(exposure, exposure @ witness, exposure @ witness))
    if "floor" in traits:
        mean = given.get("expected_returns", np.average(returns, 0, weights)) @ witness
        constraints.append(portfolio.MinReturn(mean - slack(mean)))
    if {"turnover", "costs"} & set(traits):
        options["current"] = budget * rng.dirichlet(np.full(count, 0.3))
    if "turnover" in traits:
        traded = abs(witness - options["current"]).sum()
        constraints.append(portfolio.Turnover(traded + slack(traded)))
    if "costs" in traits:
        options["costs"] = returns.std(axis=0).min() * rng.uniform(0, 0.05, count)
    if "risk_limit" in traits:
        own = q if mandate.goal == "max_return" else jq.EVaR(0.8)
        risk = own.risk(-returns @ witness, weights)
        constraints.append(portfolio.RiskLimit(own, risk + slack(risk)))
    if "crisis" in traits:
        crisis, own = 3 * _returns(rng, (), (20, count)) - 0.01, jq.Quantile(0.8)
        risk = own.risk(-crisis @ witness)
        constraints.append(portfolio.RiskLimit(own, risk + slack(risk), returns=crisis))
    if mandate.goal == "min_risk" and "benchmark" in traits:
        options["benchmark"] = budget * (
            returns.mean(axis=1) + rng.normal(0, 0.002, len(returns))
        )
    if mandate.goal == "min_risk" and "l2" in traits:
        options |= {
            "l2": 10 ** rng.uniform(-3, -1) / budget,
            "reward": rng.uniform(0, 5),
        }
    return options | {"bounds": (lower, upper), "constraints": constraints}
