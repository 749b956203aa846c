"""Limits that are very loose, very tight or in another order must not change the answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import market

TWO = np.array([[0.02, 0.01], [0, -0.01]])
_RETURNS, _FACTORS = (frame.iloc[-120:] for frame in jq.load_example())
TWELVE = _RETURNS.to_numpy()[:, :12]
MEANS = TWELVE.mean(axis=0)
BETA = np.polyfit(_FACTORS["MktRF"].to_numpy(), TWELVE, 1)[0]
CVAR = jq.Quantile(0.95)
ALMOST_ZERO = 0.1 + 0.2 - 0.3


def best_neutral_return(cap, exposure):
    """By HiGHS: with each position within `cap`, and beta within `exposure`."""
    rows = {"A_ub": [BETA, -BETA], "b_ub": [exposure / cap] * 2}
    budget = {"A_eq": np.ones((1, 12)), "b_eq": [0]}
    return -cap * linprog(-100 * MEANS, **rows, **budget, bounds=(-1, 1)).fun / 100


@functools.cache
def least_cvar():
    return portfolio.min_risk(CVAR, TWELVE)


@jax.jit
def _neutral_pair(returns, budget, lower, upper):
    return portfolio.max_return(returns, budget=budget, bounds=(lower, upper))


def neutral_pair_in_float32(*limits):
    return _neutral_pair(jnp.asarray(TWO, np.float32), *np.float32(limits))


@pytest.mark.parametrize("far", [1e3, 1e9, 1e15, 1e30])
def test_a_loose_bound(far):
    for bounds in (-1, far), (-far, 1), ([-far, -1], [far, far]):
        best = portfolio.max_return(TWO, budget=0, bounds=bounds)
        assert best.converged
        assert best.positions == approx([1, -1], abs=1e-7)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e15])
def test_a_loose_bound_under_jit_in_float32(far):
    for bounds in (-1, far), (-far, 1):
        best = neutral_pair_in_float32(0, *bounds)
        assert best.converged
        assert best.positions.tolist() == approx([1, -1], abs=1e-3)


def neutral_twelve(returns, far, place):
    limits = [jq.Linear(BETA, -0.05, 0.05), portfolio.Leverage(2)]
    if place is not None:
        limits.insert(place, jq.Linear(BETA, -far, far, name="idle"))
    return portfolio.max_return(returns, budget=0, bounds=None, constraints=limits)


@pytest.mark.parametrize("place", [0, 1, 2])
def test_the_order_of_limits(place):
    expected = neutral_twelve(TWELVE, None, None).objective
    for far in 1e4, 1e9, 1e15:
        best = neutral_twelve(TWELVE, far, place)
        assert best.converged and best.objective == approx(expected, rel=1e-7)


@pytest.mark.parametrize("place", [0, 2])
def test_the_order_of_limits_under_jit_in_float32(place):
    expected = neutral_twelve(TWELVE, None, None).objective
    solve = jax.jit(neutral_twelve, static_argnums=2)
    for far in 1e4, 1e9:
        best = solve(np.float32(TWELVE), far, place)
        assert best.converged and float(best.objective) == approx(expected, rel=1e-3)


@pytest.mark.parametrize("budget", [ALMOST_ZERO, -ALMOST_ZERO, 1e-12, 1e-300])
def test_a_budget_near_zero(budget):
    best = portfolio.max_return(TWO, budget=budget, bounds=(-1, 1))
    assert best.converged and best.positions == approx([1, -1], abs=1e-7)


def test_a_budget_near_zero_under_jit_in_float32():
    best = neutral_pair_in_float32(ALMOST_ZERO, -1, 1)
    assert best.converged and best.positions.tolist() == approx([1, -1], abs=1e-3)


@pytest.mark.parametrize("least", [ALMOST_ZERO, 0, -ALMOST_ZERO])
def test_an_exposure_near_zero(least):
    limits = [jq.Linear(BETA, least, ALMOST_ZERO)]
    best = portfolio.max_return(TWELVE, budget=0, bounds=(-1, 1), constraints=limits)
    assert best.converged
    assert best.objective == approx(best_neutral_return(1, 0), rel=1e-7)


IDLE = {
    "cvar": portfolio.RiskLimit(CVAR, 1e9),
    "leverage": portfolio.Leverage(1e9),
    "evar": portfolio.RiskLimit(jq.EVaR(0.9), 1e15),
    "volatility": portfolio.RiskLimit(jq.Mean(), 1e6, of="deviation"),
    "turnover": portfolio.Turnover(1e12),
}


@pytest.mark.parametrize("limit", IDLE.values(), ids=IDLE)
def test_an_idle_convex_limit(limit):
    current = np.full(12, 1 / 12)
    best = portfolio.min_risk(CVAR, TWELVE, current=current, constraints=[limit])
    assert best.converged and best.objective == approx(least_cvar().objective, rel=1e-7)
    # Steps stand in for time, which would depend on the machine.
    assert best.steps <= 2 * least_cvar().steps + 10


@pytest.mark.parametrize(
    ("cap", "exposure"), [(1e7, 1), (1e7, 1e-3), (1e9, 1), (1e4, 1)]
)
def test_a_book_in_money(cap, exposure):
    limits = [jq.Linear(BETA, -exposure, exposure)]
    best = portfolio.max_return(
        TWELVE, budget=0, bounds=(-cap, cap), constraints=limits
    )
    assert best.converged
    assert best.objective == approx(best_neutral_return(cap, exposure), rel=1e-7)
    held = best.positions
    assert abs(held).max() <= cap and abs(held.sum()) <= 1e-11 * abs(held).sum()
    assert abs(BETA @ held) <= exposure + 1e-11 * abs(BETA) @ abs(held)


def safest_book(cap, limits, **mandate):
    limits = [*limits, portfolio.MinReturn(cap / 200)]
    return portfolio.min_risk(CVAR, TWELVE, constraints=limits, **mandate)


def richest_book(cap, limits, **mandate):
    limits = [*limits, portfolio.RiskLimit(CVAR, cap / 50)]
    return portfolio.max_return(TWELVE, constraints=limits, **mandate)


@pytest.mark.parametrize("goal", [safest_book, richest_book])
def test_the_risk_of_a_book_in_money(goal):
    def solve(cap):
        beta = jq.Linear(BETA, -cap / 1e7, cap / 1e7)
        return goal(cap, [beta], budget=0, bounds=(-cap, cap))

    money, shares = solve(1e7), solve(1)
    assert money.converged and shares.converged
    assert money.objective == approx(1e7 * shares.objective, rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "limits",
    [
        {"bounds": ({1: -10}, None)},
        {"bounds": (-1e15, 1e15)},
        {"constraints": [jq.Linear([1, 0, 1], -100, 100)]},
    ],
    ids=["one_bound", "far_bounds", "linear"],
)
def test_a_slack_limit_on_nearly_collinear_factors(limits, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 3))
    x[:, 2] = x[:, 0] + 1e-6 * rng.normal(size=200)
    y = x[:, 0] + 0.5 * x[:, 1] + rng.normal(size=200)
    free, fit = (jq.regress(jq.Quantile(0.9), x, y, **more) for more in ({}, limits))
    assert free.converged and fit.converged
    assert fit.objective == approx(free.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("q", "of"), [(jq.Mean(), "deviation"), (CVAR, "risk"), (jq.EVaR(0.9), "risk")]
)
def test_a_risk_limited_to_its_least_value(q, of):
    """So small a region moves with the root of the rounding, if the risk is smooth."""
    safest = portfolio.min_risk(q, TWELVE, of=of)
    limits = [portfolio.RiskLimit(q, safest.risk, of=of)]
    best = portfolio.max_return(TWELVE, constraints=limits)
    assert best.converged and best.positions == approx(safest.positions, abs=2e-3)
    assert getattr(q, of)(-TWELVE @ best.positions) <= safest.risk * (1 + 1e-10)


def test_a_volatility_limited_to_its_closed_form():
    covariance = np.cov(TWELVE.T, bias=True)
    safest = np.linalg.solve(covariance, np.ones(12))
    safest /= safest.sum()
    least = np.sqrt(safest @ covariance @ safest)
    limits = [portfolio.RiskLimit(jq.Mean(), least, of="deviation")]
    best = portfolio.max_return(TWELVE, bounds=None, constraints=limits)
    assert best.converged and best.positions == approx(safest, abs=1e-3)


@pytest.mark.parametrize(
    ("q", "of"), [(CVAR, "risk"), (jq.Mean(), "deviation"), (jq.EVaR(0.9), "risk")]
)
@pytest.mark.parametrize(("ratio", "others"), [(1, 0), (3, 0), (1, 2)])
def test_a_perfect_hedge_has_no_risk_to_share(q, of, ratio, others):
    returns = market(60, 1 + others)
    with pytest.raises(jq.Unbounded):
        portfolio.risk_parity(q, np.c_[returns, -ratio * returns[:, 0]], of=of)
