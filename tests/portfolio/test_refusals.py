"""Problems with no optimum, and bad arguments: the cause, and a remedy that works."""

import re

import numpy as np
import pytest

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import CVAR, FRAME, RETURNS, market

LIMITS = {
    "risk_limit": lambda value: portfolio.RiskLimit(jq.EVaR(0.8), value),
    "min_return": portfolio.MinReturn,
    "turnover": portfolio.Turnover,
    "leverage": portfolio.Leverage,
    "linear": lambda value: jq.Linear([1, 1, 0, 0, 0], upper=value),
}


def test_the_nearest_risk_limit_is_given():
    with pytest.raises(
        jq.Infeasible, match=r"raise risk_limit from 0.005 to 0.005625\b"
    ):
        portfolio.max_return(RETURNS, constraints=[portfolio.RiskLimit(CVAR, 0.005)])


def test_a_conflict_names_its_constraints_and_no_other():
    slack = jq.Linear({"A": 1}, upper=5, name="slack")
    with pytest.raises(jq.Infeasible, match=r"In conflict: budget, bounds\.") as caught:
        portfolio.min_risk(CVAR, FRAME, bounds=(0, 0.3), constraints=[slack])
    assert "lower budget from 1 to 0.9" in str(caught.value)
    assert "raise the upper bounds by 0.0333334" in str(caught.value)


@pytest.mark.parametrize(
    "limits",
    [
        {"risk_limit": 0.001},
        {"min_return": 0.01},
        {"leverage": 0.8},
        {"turnover": 0.2, "linear": 0.3},
        {"turnover": 0.1, "risk_limit": 0.02, "min_return": -1},
    ],
    ids="+".join,
)
@pytest.mark.parametrize(
    "goal", [portfolio.min_risk, portfolio.max_ratio, portfolio.frontier]
)
def test_each_remedy_works_and_is_the_nearest(goal, limits):
    def solve(goal, limits):
        constraints = [LIMITS[name](value) for name, value in limits.items()]
        return goal(CVAR, market(), current=np.eye(5)[0], constraints=constraints)

    with pytest.raises(jq.Infeasible) as caught:
        solve(goal, limits)
    found = re.findall(r"(?:raise|lower) (\w+) from \S+ to ([^;]+)", str(caught.value))
    remedies = {name: float(value) for name, value in found if name in limits}
    assert remedies
    for name, value in remedies.items():
        assert solve(portfolio.min_risk, limits | {name: value}).converged
        with pytest.raises(jq.Infeasible):
            solve(goal, limits | {name: value + (limits[name] - value) / 100})


@pytest.mark.parametrize("q", [CVAR, jq.EVaR(0.5), jq.Superquantile(0.5)])
def test_an_arbitrage_is_unbounded(q):
    with pytest.raises(jq.Unbounded, match="add bounds"):
        portfolio.min_risk(q, FRAME.assign(D=FRAME["A"] + 0.01), bounds=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: portfolio.max_ratio(CVAR, FRAME - 0.02), "positive expected return"),
        (lambda: portfolio.max_ratio(CVAR, FRAME.assign(D=0.001)), "no positive risk"),
        (
            lambda: portfolio.risk_parity(CVAR, FRAME.assign(D=0.001)),
            "no positive risk",
        ),
        (lambda: portfolio.risk_parity(jq.LogExp(1), FRAME), "homogeneous"),
        (lambda: portfolio.risk_parity(CVAR, FRAME, budgets=[1, -1, 1]), "budgets"),
        (lambda: portfolio.frontier(CVAR, FRAME, bounds=None), "add bounds"),
        (lambda: portfolio.frontier(CVAR, FRAME, points=1), "points"),
        (lambda: portfolio.min_risk(CVAR, FRAME["A"]), "column for each asset"),
        (lambda: portfolio.min_risk(CVAR, FRAME.replace(0.05, np.inf)), "infinite"),
    ],
)
def test_a_goal_that_makes_no_sense(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0.5, 0.2)}, "nothing lies between"),
        ({"bounds": (0, {"Z": 1})}, "Z"),
        ({"constraints": [jq.Linear({"Z": 1}, upper=1)]}, "Z"),
        ({"constraints": [jq.Linear([1, 1], upper=1)]}, "3 assets"),
        ({"constraints": [portfolio.Turnover(0.5)]}, "give current"),
        ({"costs": 0.01}, "give current"),
        ({"costs": -0.01, "current": 0}, "negative"),
        ({"expected_returns": {"A": 0.01}}, "B"),
        ({"of": "regret"}, "'risk' or 'deviation'"),
        ({"l2": -1}, "l2"),
        ({"weights": np.ones(7)}, "weights"),
        ({"benchmark": np.zeros(7)}, "benchmark"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        portfolio.min_risk(CVAR, FRAME, **options)


def test_a_ratio_with_a_negative_risk_is_unbounded_even_if_the_solver_stalls():
    with pytest.raises(jq.Unbounded, match="no positive risk"):
        portfolio.max_ratio(CVAR, RETURNS + 0.05, max_steps=1)


def test_a_ratio_below_its_benchmark_names_the_benchmark():
    with pytest.raises(jq.Infeasible, match=r"benchmark's, .* is -0\.01;"):
        portfolio.max_ratio(CVAR, RETURNS, benchmark=0.02)


def test_a_nearest_limit_of_zero_is_not_given_as_rounding():
    with pytest.raises(jq.Infeasible, match=r"min_return from 0\.001 to 0$"):
        portfolio.min_risk(
            CVAR,
            RETURNS,
            budget=None,
            constraints=[portfolio.MinReturn(0.001), jq.Linear(1, 0, 0)],
        )
