"""Each goal on problems whose answers are known."""

import pickle

import numpy as np
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import CVAR, FRAME, RETURNS, market

FLOOR = portfolio.MinReturn(0.008)


@pytest.mark.parametrize(
    ("q", "returns", "options", "percent"),
    [
        (CVAR, RETURNS, {}, 0.5625),
        (CVAR, RETURNS + 0.05, {}, -4.4375),
        (CVAR, RETURNS + 0.005625, {}, 0),
        (jq.EVaR(0.5), RETURNS, {}, 0.38936869),
        (jq.EVaR(0.9), RETURNS, {}, 0.5625),
        (CVAR, RETURNS, {"current": [1, 0, 0], "costs": 0.02}, 3),
        (
            CVAR,
            RETURNS,
            {"current": [1, 0, 0], "constraints": [portfolio.Turnover(0.5)]},
            2.75,
        ),
        (CVAR, RETURNS, {"budget": 1e6}, 0.5625e6),
    ],
)
def test_least_risk(q, returns, options, percent):
    best = portfolio.min_risk(q, returns, **options)
    assert best.converged
    assert 100 * best.objective == approx(percent, rel=1e-8, abs=1e-8)
    assert best.risk == approx(q.risk(-returns @ best.positions), rel=1e-12, abs=1e-14)
    assert best.contributions().sum() == approx(best.risk, rel=1e-8, abs=1e-10)


def test_a_floor_on_the_mean_has_its_price():
    best = portfolio.min_risk(CVAR, RETURNS, constraints=[FLOOR])
    assert best.positions == approx([0.6, 0.4, 0], abs=1e-12)
    assert (best.risk, best.shadow_prices["min_return"]) == approx((0.017, 14))


def test_greatest_return_within_a_risk_limit():
    best = portfolio.max_return(RETURNS, constraints=[portfolio.RiskLimit(CVAR, 0.02)])
    assert best.positions == approx([9 / 14, 5 / 14, 0])
    assert (best.objective, best.shadow_prices["risk_limit"]) == approx(
        (0.23 / 28, 1 / 14)
    )


def test_greatest_ratio():
    best = portfolio.max_ratio(CVAR, RETURNS)
    assert [best.objective, *best.positions] == approx([19 / 18, 5 / 16, 7 / 16, 1 / 4])


@pytest.mark.parametrize("q", [jq.Mean(), CVAR, jq.EVaR(0.8)])
def test_means_are_in_proportion_to_betas_at_the_greatest_ratio(q):
    returns = market()
    best = portfolio.max_ratio(q, returns, of="deviation", bounds=None)
    assert best.betas() * best.expected_return == approx(returns.mean(axis=0), rel=1e-6)


def test_least_variance_and_greatest_sharpe_ratio_have_their_closed_forms():
    returns, options = market(), {"of": "deviation", "bounds": None}
    inverse = np.linalg.inv(np.cov(returns.T))
    for goal, w in (
        (portfolio.min_risk, inverse.sum(axis=1)),
        (portfolio.max_ratio, inverse @ returns.mean(axis=0)),
    ):
        assert goal(jq.Mean(), returns, **options).positions == approx(
            w / w.sum(), abs=1e-7
        )


def test_a_riskless_portfolio_has_no_betas():
    assert np.isnan(
        portfolio.min_risk(CVAR, market(), budget=0, bounds=None).betas()
    ).all()


@pytest.mark.parametrize("q", [CVAR, jq.EVaR(0.9), jq.Mean()])
def test_sectors_that_add_up_to_the_budget(q):
    sectors, shares = np.kron(np.eye(3), [1, 1]), np.array([0.5, 0.3, 0.2])
    all_three, two = (
        portfolio.min_risk(
            q, market(200, 6), constraints=[jq.Linear(sectors[:n], *[shares[:n]] * 2)]
        )
        for n in (3, 2)
    )
    assert all_three.converged and all_three.risk == approx(two.risk)
    assert all_three.shadow_prices["linear"] == approx(
        [*two.shadow_prices["linear"], 0]
    )


def test_parity():
    best = portfolio.risk_parity(CVAR, RETURNS)
    assert best.positions == approx([0.274695, 0.399695, 0.325610], abs=1e-6)
    assert best.contributions() == approx(np.full(3, best.risk / 3))


def test_parity_is_not_swayed_by_a_minute_probability():
    losses = np.array([[4, 0], [0, 2], [-1, -1], [100, 100]]) / 1000
    weights = [0.025, 0.025, 0.95, 1e-300]
    best = portfolio.risk_parity(jq.Quantile(0.95), -losses, weights=weights)
    assert best.positions == approx([1 / 3, 2 / 3])


@pytest.mark.parametrize("q", [jq.EVaR(0.8), jq.Mean()])
def test_parity_meets_its_budgets(q):
    returns, budgets = market(), np.array([1, 2, 0, 3, 4]) / 10
    best = portfolio.risk_parity(q, returns, budgets=budgets)
    parts = jq.contributions(q, returns, best.positions)
    assert parts / parts.sum() == approx(budgets, abs=1e-6)


def test_neither_copy_of_an_asset_is_dropped():
    twice, caps = FRAME.assign(D=FRAME["A"]), {"A": 0.3, "D": 0.3}
    best = portfolio.min_risk(CVAR, twice, bounds=(0, caps), constraints=[FLOOR])
    assert [best.risk, *best.positions[["A", "D"]]] == approx([0.017, 0.3, 0.3])


@pytest.mark.parametrize("q", [CVAR, jq.EVaR(0.8), jq.Mean()])
@pytest.mark.parametrize("limits", [[], [portfolio.RiskLimit(jq.EVaR(0.5), 0.018)]])
def test_a_frontier_is_the_least_risk_at_even_returns(q, limits):
    returns, options = market(), {"bounds": (0, 0.7), "constraints": limits}
    curve = portfolio.frontier(q, returns, points=5, **options)
    ends = (
        portfolio.min_risk(q, returns, **options),
        portfolio.max_return(returns, **options),
    )
    assert curve.converged.all()
    assert curve.expected_return == approx(
        np.linspace(*(a.expected_return for a in ends), 5)
    )
    options["constraints"] = [*limits, portfolio.MinReturn(curve.expected_return[2])]
    middle = portfolio.min_risk(q, returns, **options)
    assert curve.risk[[0, 2]] == approx([ends[0].risk, middle.risk])
    slopes = np.diff(curve.risk) / np.diff(curve.expected_return)
    assert (
        slopes[1] - 1e-6
        <= curve.shadow_prices["expected_return"][2]
        <= slopes[2] + 1e-6
    )


def test_weights_are_repeated_rows():
    counts = np.array([1, 2, 0, 3, 1, 1, 2, 1])
    weighted = portfolio.max_ratio(CVAR, RETURNS, weights=counts, of="deviation")
    repeated = portfolio.max_ratio(CVAR, RETURNS.repeat(counts, axis=0), of="deviation")
    assert weighted.objective == approx(repeated.objective)
    by_age = portfolio.min_risk(CVAR, RETURNS, weights=0.5 ** (np.arange(8)[::-1] / 3))
    assert portfolio.min_risk(CVAR, FRAME[::-1], half_life=3).risk == approx(
        by_age.risk
    )


@pytest.mark.parametrize("q", [CVAR, jq.EVaR(0.9)])
def test_a_warm_start_changes_only_the_time(q):
    returns = market(1200, 60)
    cold = portfolio.min_risk(q, returns)
    for start in (
        cold,
        portfolio.min_risk(q, returns[:600]),
        np.eye(60)[0],
        np.full(60, -5.0),
    ):
        warm = portfolio.min_risk(q, returns, warm_start=start)
        assert warm.converged and warm.risk == approx(cold.risk, rel=1e-8)


def test_float32():
    best = portfolio.min_risk(CVAR, RETURNS, dtype="float32", constraints=[FLOOR])
    assert best.positions.dtype == np.float32 and best.converged
    assert abs(float(best.objective) - 0.017) <= best.gap < 1e-6


@pytest.mark.parametrize("steps", [0, 2, 4])
def test_a_search_cut_short_says_so_and_its_gap_holds(steps):
    with pytest.warns(jq.ConvergenceWarning, match="gap"):
        early = portfolio.min_risk(CVAR, RETURNS, max_steps=steps)
    assert early.status == jq.Status.MAX_STEPS and not early.converged
    assert early.objective - early.gap <= 0.005625


def test_a_result_prints_and_pickles():
    best = pickle.loads(
        pickle.dumps(portfolio.min_risk(CVAR, FRAME, constraints=[FLOOR]))
    )
    text = str(best.summary())
    assert "Shadow price of min_return" in text and "0.017" in text
    assert len(portfolio.frontier(CVAR, FRAME, points=3).summary().table) == 3


@pytest.mark.parametrize("q", [CVAR, jq.EVaR(0.8)])
def test_new_sizes_compile_nothing(q, compilations):
    portfolio.min_risk(q, market(300, 4))
    compilations.clear()
    for rows, assets in (301, 4), (290, 9), (310, 70):
        assert portfolio.min_risk(q, market(rows, assets), bounds=(0, 0.5)).converged
    assert not compilations


@pytest.mark.parametrize("q, of", [(jq.EVaR(0.95), "risk"), (jq.Mean(), "deviation")])
def test_a_frontier_that_ends_on_a_curved_limit_is_proven(q, of):
    returns = market()
    limits = [
        portfolio.RiskLimit(q, 1.15 * portfolio.min_risk(q, returns, of=of).risk, of=of)
    ]
    curve = portfolio.frontier(jq.EVaR(0.9), returns, points=2, constraints=limits)
    best = portfolio.max_return(returns, constraints=limits)
    assert curve.converged.all()
    assert curve.expected_return[-1] == approx(best.objective, rel=1e-6)


def test_the_prices_at_the_ends_of_a_frontier_are_slopes():
    curve = portfolio.frontier(CVAR, np.c_[RETURNS, np.full(8, 0.001)], points=3)
    assert curve.shadow_prices["expected_return"][[0, -1]] == approx([0, 14], 1e-4)
    assert curve.positions[-1] == approx([1, 0, 0, 0], abs=1e-12)


def test_a_frontier_of_one_portfolio_survives_float32():
    curve = portfolio.frontier(CVAR, RETURNS[:, :1], points=3, dtype="float32")
    assert curve.converged.all()
    assert curve.risk == approx([0.045] * 3)


def test_a_ratio_forecasts_a_benchmark_from_its_positions():
    forecast, index = np.array([0.03, 0.01, 0.02]), {"A": 0.2, "B": 0.3, "C": 0.5}
    options = {"benchmark": index, "bounds": (0, {"C": 0})}
    best = portfolio.max_ratio(CVAR, FRAME, expected_returns=forecast, **options)
    assert best.objective == approx((best.expected_return - 0.019) / best.risk)
    with pytest.raises(ValueError, match=r"expected_returns.*C"):
        portfolio.max_ratio(
            CVAR, FRAME, expected_returns={"A": 0.03, "B": 0.01}, **options
        )


@pytest.mark.parametrize(
    "options",
    [
        {"budget": None},
        {"budget": 0, "bounds": None, "constraints": [portfolio.Leverage(200)]},
        {"benchmark": {"A": 0.3, "B": 0.3, "C": 0.4}, "bounds": None},
    ],
)
def test_a_ratio_that_leaves_the_size_open_says_so(options):
    with pytest.warns(jq.DataWarning, match="size is arbitrary"):
        portfolio.max_ratio(CVAR, FRAME, **options)
