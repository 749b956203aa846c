"""Idle limits and changes of unit leave the answer alone, and limits hold to rounding.

Every problem is small and seeded, and its limits bind. Each answer is checked against its
constraints here, in the units in which they were given.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import market

# One family for each structure that a solver exploits, given the size of the losses.
FAMILIES = {
    "one_pinball": lambda size: jq.Quantile(0.8),
    "several_knots": lambda size: jq.MixedQuantile([0.5, 0.9], [1, 1]),
    "two_walls": lambda size: jq.Range(),
    "pinned_knot": lambda size: jq.BiasedMean(0.2 * size),
    "norm": lambda size: jq.Mean(),
    "free_temperature": lambda size: jq.EVaR(0.8),
    "huber": lambda size: jq.Huber(0.7 * size),
    "log_exp": lambda size: jq.LogExp(1.5 * size),
    "no_structure": lambda size: jq.Superquantile(0.7),
}
_NOT_HOMOGENEOUS = "pinned_knot", "huber", "log_exp"
GOALS = [
    (goal, family)
    for goal in ("min_risk", "max_return", "max_ratio", "risk_parity")
    for family in FAMILIES
    if goal != "risk_parity" or family not in _NOT_HOMOGENEOUS
]
ROUNDING, AGREEMENT = 1e-11, 1e-7


def seeded(*names):
    return np.random.default_rng(list("".join(names).encode()))


def multipliers(rng):
    """Both ends of the range, and one between them."""
    return 1e-9, 10 ** rng.uniform(-9, 9), 1e9


def excesses(values, lower, upper, terms):
    """How far the values are beyond each limit, as a share of the terms."""
    for sign, limit in (-1, lower), (1, upper):
        if limit is not None:
            excess = np.atleast_1d(sign * (values - limit))
            yield from np.maximum(excess, 0) / (terms + abs(limit) + 1e-300)


def assert_limits_hold(x, bounds, constraints, returns=None, current=None):
    assert max(excesses(x, *bounds, abs(x)), default=0) <= ROUNDING, "bounds"
    for each in constraints:
        if isinstance(each, jq.Linear):
            row = np.asarray(each.coefficients)
            found = excesses(row @ x, each.lower, each.upper, abs(row) @ abs(x))
        elif isinstance(each, portfolio.MinReturn):
            means = returns.mean(axis=0)
            found = excesses(means @ x, each.value, None, abs(means) @ abs(x))
        elif isinstance(each, portfolio.RiskLimit):
            risk = getattr(each.q, each.of)(-returns @ x)
            found = excesses(risk, None, each.limit, np.mean(abs(returns) @ abs(x)))
        else:
            start = current * isinstance(each, portfolio.Turnover)
            terms = np.sum(abs(x) + abs(start))
            found = excesses(abs(x - start).sum(), None, each.limit, terms)
        assert max(found) <= ROUNDING, each


_RNG = np.random.default_rng(0)
X = _RNG.normal(size=(40, 4))
Y = X @ [0.9, -0.4, 0.5, 0.2] + 0.5 * _RNG.standard_t(5, 40)


def fitted(family, response=1.0, factors=(1.0,) * 4, far=np.inf, idle=None):
    """The slopes and the objective, in the units of X and Y.

    Args:
        far: stands in for the infinite bounds.
        idle: a place in the list of constraints, and one to put there.
    """
    unit = response / np.array(factors)
    bounds = unit * [-far, 0, -far, -far], unit * [0.6, far, far, far]
    constraints = [
        jq.Linear(1 / unit, 1, 1),
        jq.Linear([0, 0, 1, -1] / unit, -0.1, 0.1),
    ]
    if idle:
        constraints.insert(*idle)
    limits = {"bounds": bounds, "constraints": constraints}
    fit = jq.regress(FAMILIES[family](response), X * factors, response * Y, **limits)
    assert fit.converged
    assert_limits_hold(fit.coef, **limits)
    return fit.coef / unit, fit.objective / response


def assert_same_fit(family, **change):
    slopes, objective = fitted(family, **change)
    expected = approx(_plain_fit(family), rel=AGREEMENT)
    # The slopes need not be unique, so they are judged by what they achieve.
    assert objective == expected, change
    assert FAMILIES[family](1).deviation(Y - X @ slopes) == expected, change


@functools.cache
def _plain_fit(family):
    return fitted(family)[1]


@pytest.mark.parametrize("family", FAMILIES)
def test_an_idle_limit_does_not_change_a_fit(family):
    rng = seeded(family)
    for place, far in enumerate(rng.permutation([1e2, 10 ** rng.uniform(3, 14), 1e15])):
        row = rng.normal(size=4)
        assert_same_fit(family, far=far)
        assert_same_fit(family, idle=(place, jq.Linear(row, -far, far)))
        assert_same_fit(family, idle=(2 - place, jq.Linear(row, upper=far)))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_unit_of_the_response_only_scales_a_fit(family):
    for size in multipliers(seeded(family)):
        assert_same_fit(family, response=size)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_unit_of_one_factor_only_scales_its_slope(family):
    rng = seeded(family)
    for size in multipliers(rng):
        assert_same_fit(family, factors=rng.permutation([size, 1, 1, 1]))


RETURNS = market(40, 4, seed=2)
CURRENT, EXPOSURE = np.array([0.4, 0.3, 0.2, 0.1]), np.array([1.2, 0.7, -0.3, 0.9])


class Book(NamedTuple):
    """A problem that `CURRENT` satisfies, and the units in which it is stated."""

    goal: str
    family: str
    returns: float = 1.0
    budget: float = 1.0
    assets: tuple = (1.0,) * 4  # the worth of a position of 1 in each
    is_neutral: bool = False

    def solve(self, far=np.inf, idle=None):
        """The positions and the objective, in plain units. The arguments are `fitted`'s."""
        size, unit = self.returns * self.budget, self.budget / np.array(self.assets)
        q, returns = FAMILIES[self.family](size / 100), RETURNS * (size / unit)
        if self.goal == "risk_parity":
            best = portfolio.risk_parity(q, returns, of="deviation", budget=self.budget)
            assert best.converged
            assert best.positions.sum() == approx(self.budget, rel=ROUNDING)
            shares = best.positions / unit
            worth = np.exp(np.log(self.assets).mean())
            return shares / shares.sum(), best.objective / (self.returns * worth)

        current = CURRENT - self.is_neutral * CURRENT[::-1]
        current *= np.sign(RETURNS.mean(axis=0) @ current)
        held, total = EXPOSURE @ current, float(not self.is_neutral)
        bounds = unit * [-0.5, -0.5, -far, -0.5], unit * [0.45, far, 0.45, far]
        limits = [jq.Linear(EXPOSURE / unit, held - 0.05, held + 0.05)]
        if self.goal == "max_return":
            risk = q.deviation(-returns @ (unit * current))
            limits.append(portfolio.RiskLimit(q, risk, of="deviation"))
        else:
            limits.append(portfolio.MinReturn(size * RETURNS.mean(axis=0) @ current))
        if idle:
            limits.insert(*idle)
        # Assets in different units have no common budget, so it becomes a constraint.
        has_budget, budget = np.ptp(unit) == 0, jq.Linear(1 / unit, total, total)
        options = {
            "bounds": bounds,
            "budget": total * self.budget if has_budget else None,
            "constraints": limits if has_budget else [budget, *limits],
            "current": unit * current,
        }
        if self.goal == "max_return":
            best = portfolio.max_return(returns, **options)
        else:
            best = getattr(portfolio, self.goal)(q, returns, of="deviation", **options)
        assert best.converged
        assert_limits_hold(
            best.positions, bounds, [budget, *limits], returns, unit * current
        )
        per = 1 if self.goal == "max_ratio" else size
        return best.positions / unit, best.objective / per

    def achieved(self, positions):
        deviation = FAMILIES[self.family](0.01).deviation(-RETURNS @ positions)
        mean = RETURNS.mean(axis=0) @ positions
        if self.goal == "risk_parity":
            return deviation / np.exp(np.log(positions).mean())
        values = {"min_risk": deviation, "max_return": mean}
        return values.get(self.goal, mean / deviation)

    def assert_same(self, **change):
        positions, objective = self.solve(**change)
        plain = Book(self.goal, self.family, is_neutral=self.is_neutral)
        expected = approx(_plain_objective(plain), rel=AGREEMENT)
        assert objective == expected, (self, change)
        assert self.achieved(positions) == expected, (self, change)


@functools.cache
def _plain_objective(book):
    return book.solve()[1]


def books(goal, family):
    """A neutral book does not fix the size of a ratio's positions, and has no parity."""
    yield Book(goal, family)
    if goal in ("min_risk", "max_return"):
        yield Book(goal, family, is_neutral=True)


IDLE = (
    lambda far: jq.Linear(EXPOSURE[::-1], -far, far, name="idle"),
    lambda far: portfolio.Leverage(far),
    lambda far: portfolio.Turnover(far),
    lambda far: portfolio.RiskLimit(jq.Quantile(0.8), far, name="idle"),
    lambda far: portfolio.RiskLimit(jq.Mean(), far, of="deviation", name="idle"),
    lambda far: portfolio.MinReturn(-far, name="idle"),
)


@pytest.mark.parametrize(
    ("goal", "family"), [a for a in GOALS if a[0] != "risk_parity"]
)
def test_an_idle_limit_does_not_change_a_portfolio(goal, family):
    rng, choices = seeded(goal, family), list(books(goal, family))
    sizes = rng.permutation(np.geomspace(10, 1e15, len(IDLE)))
    for limit, far in zip(IDLE, sizes, strict=True):
        book = choices[rng.integers(len(choices))]
        book.assert_same(idle=(rng.integers(3), limit(far)))
    choices[-1].assert_same(far=10 ** rng.uniform(1, 15))


@pytest.mark.parametrize(("goal", "family"), GOALS)
@pytest.mark.parametrize("what", ["returns", "budget", "assets"])
def test_a_unit_only_scales_a_portfolio(what, goal, family):
    rng, choices = seeded(goal, family, what), list(books(goal, family))
    for size in multipliers(rng):
        unit = tuple(rng.permutation([size, 1, 1, 1])) if what == "assets" else size
        choices[rng.integers(len(choices))]._replace(**{what: unit}).assert_same()


@pytest.mark.parametrize("limit", [0.15, 1, 10])
def test_a_smooth_limit_that_is_idle_but_near_costs_few_steps(limit):
    returns, q = jq.load_example()[0].iloc[-120:, :12], jq.Quantile(0.95)
    free = portfolio.min_risk(q, returns)
    idle = portfolio.RiskLimit(jq.Mean(), limit)
    limited = portfolio.min_risk(q, returns, constraints=[idle])
    assert limited.converged and limited.steps <= 4 * free.steps
    assert limited.objective == pytest.approx(free.objective, rel=1e-8)
