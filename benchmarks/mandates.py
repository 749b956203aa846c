"""Seeded, awkward portfolio problems, for the campaign and for tests.

Every limit is set so that a known portfolio, the witness, meets it: all are feasible.
All bound the gross exposure too, so a limit that is wide enough is known to be idle.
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
# These lie 10 to 1e15 times beyond all that the other limits allow.
IDLE = (
    "idle_bounds",
    "idle_linear",
    "idle_leverage",
    "idle_turnover",
    "idle_risk",
    "idle_floor",
)
NARROW = (
    "neutral",  # a budget of 0
    "tiny_budget",  # a neutral book, whose budget is `ALMOST_ZERO`
    "tiny_row",  # an exposure that is limited to `ALMOST_ZERO`
    "thin_row",  # an exposure within 1 of its target, in a book of 1e7
)
ALMOST_ZERO = 0.1 + 0.2 - 0.3
_NEUTRAL = {"neutral", "tiny_budget"}


class Mandate(NamedTuple):
    """One call of a goal. These fields and the quadrangle determine its arguments."""

    goal: str
    shape: tuple[int, int]
    traits: tuple[str, ...]
    seed: int

    def arguments(self, q, idle=True):
        """The returns, the options, and the witness. `idle` keeps the idle limits in."""
        rng, traits = (
            np.random.default_rng(zlib.crc32(repr(self).encode())),
            self.traits,
        )
        returns, weights = (
            _returns(rng, traits, self.shape),
            _weights(rng, traits, self.shape[0]),
        )
        count, book = self.shape[1], 1e7 if "money" in traits and q.homogeneous else 1
        witness = rng.dirichlet(np.full(count, 0.5))
        options = {"budget": book, "weights": weights}
        if self.goal != "max_return":
            # A deviation is positive, as ratios and parity need.
            is_free = self.goal == "min_risk" and rng.random() < 0.7
            options["of"] = "risk" if is_free else "deviation"
        if self.goal == "risk_parity":
            return (
                returns,
                options | {"budgets": rng.lognormal(0, 1, count)},
                book * witness,
            )
        if _NEUTRAL & set(traits):
            options["budget"] = ALMOST_ZERO if "tiny_budget" in traits else 0
            witness -= rng.dirichlet(np.full(count, 0.5))
            # With a positive mean, a floor on the return rules out the empty book.
            witness *= -1 if np.average(returns, 0, weights) @ witness < 0 else 1
        elif "short" in traits:
            witness = 1.5 * witness - 0.5 * rng.dirichlet(np.ones(count))
        witness *= book
        if self.goal == "max_ratio":
            options["expected_returns"] = returns.std(axis=0) * rng.uniform(
                0, 0.2, count
            )
            options["expected_returns"] += 2 * abs(options["expected_returns"]).max()
        options |= _limits(rng, self, q, returns, options, witness, book)
        if idle:
            options |= _with_idle_limits(rng, traits, returns, options, book)
        if "shuffled" in traits:
            rng.shuffle(options["constraints"])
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
    traits += [*rng.choice(IDLE, rng.choice([0, 0, 0, 1, 1, 2, 6]), False)]
    traits += [*rng.choice(NARROW, rng.choice([0, 0, 1, 2]), False)]
    if rng.random() < 0.5:
        traits.append("shuffled")
    if "thin_row" in traits:
        traits.append("money")
    if goal == "max_return":
        traits.append("risk_limit")
    elif goal != "min_risk":  # No portfolio may be riskless.
        shape = max(shape[0], 5 * shape[1]), shape[1]
        traits = [a for a in traits if a not in ("cash", "half_life", *_NEUTRAL)]
    elif _NEUTRAL & set(traits):
        traits.append("floor")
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


def _limits(rng, mandate, q, returns, given, witness, book):
    traits, count, weights = mandate.traits, len(witness), given["weights"]
    is_neutral, constraints, options = bool(_NEUTRAL & set(traits)), [], {}

    def slack(size):
        return 0 if "tight" in traits else abs(size) * rng.uniform(0, 0.2)

    lower, upper = np.zeros(count), np.full(count, np.inf)
    if "short" in traits:
        lower[:] = -np.inf
        constraints.append(portfolio.Leverage(abs(witness).sum() + slack(book)))
    elif is_neutral:
        lower[:], upper[:] = -book, book
    if "caps" in traits:
        upper = np.maximum(witness + slack(book / count), book / count)
    if "fixed" in traits:
        lower[0] = upper[0] = witness[0]
    if "groups" in traits:
        groups = 1.0 * (rng.random((3, count)) < 0.4)
        held = groups @ witness
        constraints.append(jq.Linear(groups, held - book * 0.2, held + slack(book)))
    if "equality" in traits:
        exposure = rng.normal(size=count)
        constraints.append(jq.Linear(exposure, exposure @ witness, exposure @ witness))
    if "tiny_row" in traits:
        exposure = rng.normal(size=count)
        exposure -= witness * (exposure @ witness) / (witness @ witness)
        least = [None, -ALMOST_ZERO, 0, ALMOST_ZERO][rng.integers(4)]
        constraints.append(jq.Linear(exposure, least, ALMOST_ZERO))
    if "thin_row" in traits:
        beta = rng.normal(1, 0.4, count)
        held, width = beta @ witness, book / 1e7
        constraints.append(jq.Linear(beta, held - width, held + width))
    if "floor" in traits:
        mean = given.get("expected_returns", np.average(returns, 0, weights)) @ witness
        constraints.append(portfolio.MinReturn(mean - slack(mean)))
    if {"turnover", "costs", "idle_turnover"} & set(traits):
        options["current"] = book * rng.dirichlet(np.full(count, 0.3))
        if is_neutral:
            options["current"] -= book * rng.dirichlet(np.full(count, 0.3))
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
        options["benchmark"] = book * (
            returns.mean(axis=1) + rng.normal(0, 0.002, len(returns))
        )
    if mandate.goal == "min_risk" and "l2" in traits:
        options |= {
            "l2": 10 ** rng.uniform(-3, -1) / book,
            "reward": rng.uniform(0, 5),
        }
    return options | {"bounds": (lower, upper), "constraints": constraints}


def _with_idle_limits(rng, traits, returns, given, book):
    """Bounds and constraints that allow the very same portfolios as those given."""
    (lower, upper), count, idle = given["bounds"], returns.shape[1], []
    # No feasible portfolio has a larger gross exposure than this.
    levered = [
        a.limit for a in given["constraints"] if isinstance(a, portfolio.Leverage)
    ]
    gross = min(levered, default=book * (count if _NEUTRAL & set(traits) else 1))

    def beyond(size, shape=None):
        return size * 10 ** rng.uniform(1, 15, shape)

    if "idle_bounds" in traits:
        shape = count if rng.random() < 0.5 else None
        lower = np.maximum(lower, -beyond(gross, shape))
        upper = np.minimum(upper, beyond(gross, shape))
    if "idle_linear" in traits:
        beta = rng.normal(1, 0.4, count)
        least, most = beyond(abs(beta).max() * gross, 2) * [-1, 1]
        ends = [(least, most), (None, most), (least, None)][rng.integers(3)]
        idle.append(jq.Linear(beta, *ends, name="idle_linear"))
    if "idle_leverage" in traits:
        idle.append(portfolio.Leverage(beyond(gross), name="idle_leverage"))
    if "idle_turnover" in traits:
        most = beyond(gross + abs(given["current"]).sum())
        idle.append(portfolio.Turnover(most, name="idle_turnover"))
    if "idle_risk" in traits:
        own = [jq.Quantile(0.9), jq.EVaR(0.8), jq.Mean()][rng.integers(3)]
        most = beyond(2 * abs(returns).max() * gross)
        idle.append(portfolio.RiskLimit(own, most, name="idle_risk"))
    if "idle_floor" in traits:
        least = -beyond(abs(given.get("expected_returns", returns)).max() * gross)
        idle.append(portfolio.MinReturn(least, name="idle_floor"))
    return {"bounds": (lower, upper), "constraints": [*given["constraints"], *idle]}
