"""Every family and goal against a conic programme, and shadow prices against differences."""

import numpy as np
import pytest
from pytest import approx

import jaxquad as jq
from benchmarks import mandates
from benchmarks.portfolio_campaign import check
from benchmarks.portfolio_referee import Problem
from jaxquad import portfolio
from tests.families import CASES, FAMILIES
from tests.portfolio.small import market

BUILT_IN = {name: case.q for name, case in FAMILIES.items()}
TWINS = {n: a for n, a in CASES.items() if a.twin is not None and a.shortfall is None}


@pytest.mark.parametrize("q", BUILT_IN.values(), ids=BUILT_IN)
def test_awkward_mandates(q):
    rng = np.random.default_rng(1)
    shapes = (
        mandates.SHAPES[:1] if isinstance(q, jq.Superquantile) else mandates.SHAPES[:2]
    )
    for _ in range(6):
        mandate = mandates.drawn(rng, q, shapes=shapes)
        assert not check(q, mandate).failure(), mandate


@pytest.mark.parametrize("case", TWINS.values(), ids=TWINS)
def test_your_own_quadrangle(case):
    for goal in "min_risk", "max_return":
        mandate = mandates.Mandate(goal, (40, 4), ("caps", "floor", "risk_limit"), 0)
        outcome = check(case.q, mandate, case.twin)
        assert outcome.compared and not outcome.failure()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("q", BUILT_IN.values(), ids=BUILT_IN)
def test_shadow_prices_and_contributions(q):
    """A price lies between the slopes of cvxpy's optimum on either side."""
    returns = 10 * market(40, 4)
    means = returns.mean(axis=0)
    floor, step = 0.2 * means.mean() + 0.8 * means.max(), 1e-5

    def optimum(floor):
        problem = Problem(
            "min_risk", q, returns, constraints=[portfolio.MinReturn(floor)]
        )
        return problem.judge(problem.solve()).objective

    best = portfolio.min_risk(q, returns, constraints=[portfolio.MinReturn(floor)])
    below, at, above = (optimum(floor + a) for a in (-step, 0, step))
    assert best.converged and best.objective == approx(at, abs=1e-7)
    price = best.shadow_prices["min_return"]
    assert (at - below) / step - 0.01 <= price <= (above - at) / step + 0.01
    # The contributions come from a subgradient: no other portfolio lies below its plane.
    is_held, rng = best.positions > 0, np.random.default_rng(0)
    slopes = best.contributions()[is_held] / best.positions[is_held]
    for change in rng.normal(0, 0.1, (5, is_held.sum())):
        risk = q.risk(-returns[:, is_held] @ (best.positions[is_held] + change))
        assert risk >= best.risk + slopes @ change - 1e-8


@pytest.mark.parametrize(
    "q", [jq.Quantile(0.95), jq.EVaR(0.95)], ids=["Quantile", "EVaR"]
)
@pytest.mark.parametrize(
    "traits", [(), ("caps", "floor"), ("short", "turnover")], ids="+".join
)
def test_problems_large_enough_to_be_screened(q, traits):
    assert not check(q, mandates.Mandate("min_risk", (900, 60), traits, 0)).failure()
