"""Goals under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import CVAR, RETURNS, market

pytestmark = pytest.mark.usefixtures("x64")
MARKET = market(40, 4, seed=1)


def test_one_infeasible_member_spoils_no_other():
    def solve(limit):
        return portfolio.max_return(
            RETURNS, constraints=[portfolio.RiskLimit(CVAR, limit)]
        )

    best = jax.vmap(solve)(jnp.array([0.02, 0.005, np.nan]))
    assert best.status.tolist() == [
        jq.Status.CONVERGED,
        jq.Status.INFEASIBLE,
        jq.Status.BAD_INPUT,
    ]
    assert best.positions[0].tolist() == approx([9 / 14, 5 / 14, 0])
    assert np.isnan(best.positions[1:]).all() and np.isnan(best.objective[1:]).all()


def test_constraints_and_gaps_in_the_returns_pass_through_jit():
    @jax.jit
    def solve(returns, constraints):
        return portfolio.min_risk(CVAR, returns, bounds=None, constraints=constraints)

    limits = [jq.Linear(np.array([1.0, 0, 0, 0]), upper=0.2)]
    late, empty, arbitrage = (np.c_[RETURNS, RETURNS[::-1, 0] - 0.01] for _ in range(3))
    late[0, 3], empty[:, 3], arbitrage[:, 3] = np.nan, np.nan, RETURNS[:, 1] + 0.01
    for returns in late, empty:
        with pytest.warns(jq.DataWarning):
            expected = portfolio.min_risk(
                CVAR, returns, bounds=None, constraints=limits
            )
        assert float(solve(returns, limits).risk) == approx(expected.risk)
    assert solve(arbitrage, limits).status == jq.Status.UNBOUNDED


def test_concrete_jax_arrays_give_jax_arrays_and_raise_nothing():
    returns = jnp.asarray(RETURNS, np.float32)
    best = portfolio.min_risk(CVAR, returns)
    assert isinstance(best.positions, jax.Array) and best.positions.dtype == np.float32
    assert float(best.risk) == approx(0.005625, rel=1e-5)
    assert (
        portfolio.min_risk(CVAR, returns, bounds=(0, 0.3)).status
        == jq.Status.INFEASIBLE
    )
    assert (
        portfolio.min_risk(CVAR, returns.at[0, 0].set(np.inf)).status
        == jq.Status.BAD_INPUT
    )


def test_a_batch_in_float32():
    batch = np.stack([market(200, 8, seed) for seed in range(8)]).astype(np.float32)
    with jax.enable_x64(False):
        best = jax.vmap(lambda returns: portfolio.min_risk(CVAR, returns))(batch)
    exact = [portfolio.min_risk(CVAR, a.astype(float)).objective for a in batch]
    assert (
        np.all(best.converged)
        and (abs(np.asarray(best.objective) - exact) <= best.gap).all()
    )


def least(family, **more):
    def goal(returns, expected, limit, level):
        options = {"reward": 3, "l2": 0.02, "expected_returns": expected} | more
        return portfolio.min_risk(family(level), returns, bounds=(0, limit), **options)

    return goal


def greatest_return(returns, expected, limit, level):
    limits = [portfolio.RiskLimit(jq.EVaR(level), limit / 11.6)]
    return portfolio.max_return(returns, expected_returns=expected, constraints=limits)


def ratio(returns, expected, limit, level):
    options = {"expected_returns": expected, "bounds": (0, limit)}
    return portfolio.max_ratio(jq.EVaR(level), returns, **options)


def parity(returns, expected, limit, level):
    return portfolio.risk_parity(
        jq.Quantile(level), returns, budgets=expected, budget=limit
    )


def frontier(returns, expected, limit, level):
    options = {"expected_returns": expected, "bounds": (0, limit), "l2": 0.02}
    curve = portfolio.frontier(jq.Quantile(level), returns, points=3, **options)
    return jax.tree.map(lambda a: a[1], curve)


GOALS = {
    "cvar": least(jq.Quantile),
    "linear_programme": least(jq.Quantile, l2=0),
    "costs": least(jq.EVaR, current=np.eye(4)[0], costs=0.001),
    "cutting_planes": least(jq.Superquantile),
    "return": greatest_return,
    "ratio": ratio,
    "parity": parity,
    "frontier": frontier,
}


@pytest.mark.parametrize("goal", GOALS.values(), ids=GOALS)
def test_gradients_match_differences_of_the_numpy_solver(goal):
    def score(*point):
        best = goal(*point)
        return (best.positions * np.array([1, -2, 3, 0.5])).sum() + 50 * best.objective

    point = MARKET, MARKET.mean(axis=0), np.float64(0.38), np.float64(0.81)
    gradients, rng = (
        jax.jit(jax.grad(score, range(4)))(*point),
        np.random.default_rng(0),
    )
    for i, gradient in enumerate(gradients):
        change = 1e-5 * point[i] * rng.normal(size=point[i].shape)
        up, down = (
            score(*point[:i], point[i] + a, *point[i + 1 :]) for a in (change, -change)
        )
        assert float((gradient * change).sum()) == approx(
            (up - down) / 2, rel=2e-3, abs=1e-9
        )


def test_a_linear_programme_needs_l2_to_follow_its_forecast():
    def position(expected, l2):
        options = {"expected_returns": expected, "reward": 3, "l2": l2}
        return portfolio.min_risk(CVAR, MARKET, **options).positions[0]

    slopes = jax.vmap(jax.grad(position), (None, 0))(
        MARKET.mean(axis=0), jnp.array([0, 0.5])
    )
    assert abs(slopes[0]).max() < 1e-3 and slopes[1, 0] > 1


def test_a_frontier_without_an_end_has_no_points():
    curve = portfolio.frontier(CVAR, jnp.asarray(RETURNS), points=3, bounds=None)
    assert (curve.status == jq.Status.UNBOUNDED).all()
    assert np.isnan(curve.positions).all()
    assert np.isnan(curve.shadow_prices["expected_return"]).all()
