"""Limits near zero, assets in other units, and tails of a whole number of rows."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio

RETURNS, CVAR = jq.load_example()[0].to_numpy()[:, :6], jq.Quantile(0.9)
RECENT = RETURNS[-120:]


def cvar(returns, w):
    return cp.sum_largest(-returns @ w, len(returns) // 10) / (len(returns) // 10)


def optimum(objective, constraints):
    problem = cp.Problem(objective, constraints)
    return problem.solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )


@pytest.mark.parametrize("tiny", [1e-9, 1e-12, 1e-15, 0.1 + 0.2 - 0.3])
def test_a_tiny_limit_does_not_set_the_scale(tiny):
    means = RECENT.mean(axis=0)
    best = portfolio.max_return(RECENT, budget=None, l2=0.05, bounds=(tiny, 1))
    assert best.converged and best.positions == approx(means / 0.05, rel=1e-6)
    q, options = jq.BiasedMean(0.01), {"budget": None, "reward": 30, "l2": 0.3}
    free = portfolio.min_risk(q, RECENT, **options)
    best = portfolio.min_risk(
        q, RECENT, constraints=[portfolio.MinReturn(-tiny)], **options
    )
    assert best.converged and best.objective == approx(free.objective, rel=1e-8)


@pytest.mark.parametrize("tiny", [1e-10, 1e-14])
def test_a_ratio_with_a_position_pinned_near_zero(tiny):
    w = cp.Variable(6)
    limits = [w >= 0, w[0] == 0, RECENT.mean(axis=0) @ w == 1]
    best = portfolio.max_ratio(CVAR, RECENT, bounds=({0: tiny}, {0: tiny}))
    assert best.converged
    assert 1 / best.objective == approx(optimum(cp.Minimize(cvar(RECENT, w)), limits))


@pytest.mark.parametrize("unit", [1e-9, 1e6, 1e9, 1e12])
def test_one_asset_in_another_unit(unit):
    w, units = cp.Variable(6), np.array([1, 1, unit, 1, 1, 1])
    expected = optimum(cp.Minimize(cvar(RECENT, w)), [w >= 0, cp.sum(w) == 1])
    budget = jq.Linear(units, 1, 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(portfolio._scenarios, "warn_of_units", lambda *_: None)
        best = portfolio.min_risk(
            CVAR, RECENT * units, budget=None, constraints=[budget]
        )
    assert best.converged and best.risk == approx(expected)


def test_a_derivative_through_a_limit_whose_knot_is_free():
    returns, w = RETURNS[306:426], cp.Variable(6)

    def by_cvxpy(limit):
        gain = returns.mean(axis=0) @ w - 0.0005 * cp.sum_squares(w)
        optimum(cp.Maximize(gain), [w >= 0, cp.sum(w) == 1, cvar(returns, w) <= limit])
        return w.value

    def positions(limit):
        limits = [portfolio.RiskLimit(CVAR, limit)]
        return portfolio.max_return(returns, l2=0.001, constraints=limits).positions

    expected = (by_cvxpy(0.09151) - by_cvxpy(0.09149)) / 2e-5
    assert abs(expected).max() > 10
    assert jax.jit(jax.jacfwd(positions))(0.0915) == approx(expected, abs=1e-2)


def test_an_empty_book_is_proven_in_float32():
    limits = [jq.Linear(np.linspace(0.5, 1.5, 8), -0.4, 0.4), portfolio.Leverage(2)]
    options = {"reward": 8, "budget": 0, "bounds": (-0.5, 1), "constraints": limits}
    returns = jq.load_example()[0].to_numpy("float32")[582:682, :8]
    best = jax.jit(lambda r: portfolio.min_risk(CVAR, r, **options))(returns)
    assert best.converged and not best.positions.any()
