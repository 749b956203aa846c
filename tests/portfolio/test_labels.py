"""Labels are matched, and missing returns cost only what the rule says."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import CVAR, market

DATES = pd.period_range("2010-01", periods=120, freq="M")
FRAME = pd.DataFrame(market(), DATES, list("ABCDE"))


def test_the_order_of_assets_and_dates_does_not_matter():
    rng, crisis = np.random.default_rng(0), 2 * FRAME[:20]

    def solve(kind):
        def by_asset(*values):
            return kind(pd.Series(values, FRAME.columns))

        groups = pd.DataFrame(
            [[1, 1, 0, 0, 0], [0, 0, 1, 1, 0]], ["x", "y"], FRAME.columns
        )
        return portfolio.min_risk(
            CVAR,
            FRAME,
            reward=2,
            benchmark=kind(FRAME["A"] / 3),
            weights=kind(pd.Series(np.arange(120.0), DATES)),
            bounds=(by_asset(0, 0.1, 0, 0, 0), by_asset(0.3, 0.4, 0.5, 0.2, 0.1)),
            expected_returns=by_asset(1, 2, 3, 4, 5) / 1000,
            current=by_asset(0.5, 0.5, 0, 0, 0),
            costs=by_asset(5, 4, 3, 2, 1) / 1e4,
            constraints=[
                jq.Linear(kind(groups.T).T, upper=0.5),
                portfolio.RiskLimit(CVAR, 0.05, returns=kind(crisis.T).T),
            ],
        )

    plain, shuffled = (
        solve(np.asarray),
        solve(lambda a: a.sample(frac=1, random_state=rng)),
    )
    assert shuffled.positions.to_dict() == approx(plain.positions.to_dict())
    assert list(shuffled.shadow_prices["linear"].index) == ["x", "y"]


def test_a_benchmark_may_be_positions():
    index = {"B": 0.25, "D": 0.75}
    for benchmark in index, pd.Series(index), FRAME[["B", "D"]] @ pd.Series(index):
        best = portfolio.min_risk(CVAR, FRAME, of="deviation", benchmark=benchmark)
        assert best.converged and best.positions.to_numpy() == approx(
            [0, 0.25, 0, 0.75, 0]
        )


def test_a_late_listing_shortens_the_history_unless_it_cannot_be_held():
    late = FRAME.assign(C=FRAME["C"][30:])
    with pytest.warns(
        jq.DataWarning, match=r"30 of the 120 .* 2010-01 and 2012-06.* C \(30\)"
    ):
        assert portfolio.min_risk(CVAR, late).risk == approx(
            portfolio.min_risk(CVAR, FRAME[30:]).risk
        )
    without = portfolio.min_risk(CVAR, FRAME.drop(columns="C")).risk
    assert portfolio.min_risk(CVAR, late, bounds=(0, {"C": 0})).risk == approx(without)
    with pytest.warns(jq.DataWarning, match="nothing for C"):
        empty = portfolio.min_risk(CVAR, FRAME.assign(C=np.nan))
    assert (empty.risk, empty.positions["C"]) == approx((without, 0))


def test_histories_that_never_overlap_are_refused():
    with pytest.raises(ValueError, match="no row of returns is complete"):
        portfolio.min_risk(CVAR, FRAME.assign(A=FRAME["A"][:50], B=FRAME["B"][60:]))


def test_a_limit_needs_scenarios_for_every_asset_that_may_be_held():
    limits = [
        portfolio.RiskLimit(CVAR, 0.05, returns=FRAME.drop(columns="E"), name="crisis")
    ]
    with pytest.raises(ValueError, match="'crisis' has nothing for E"):
        portfolio.max_return(FRAME, constraints=limits)
    assert portfolio.max_return(
        FRAME, constraints=limits, bounds=(0, {"E": 0})
    ).converged


def test_a_benchmark_that_lacks_dates_says_so():
    with pytest.warns(jq.DataWarning, match="20 of the 120 dates"):
        best = portfolio.min_risk(CVAR, FRAME, benchmark=FRAME["A"][20:] / 2)
    plain = FRAME[20:].to_numpy()
    assert best.risk == approx(
        portfolio.min_risk(CVAR, plain, benchmark=plain[:, 0] / 2).risk
    )


def test_a_frontier_is_labelled_by_point_and_asset():
    curve = portfolio.frontier(CVAR, FRAME, points=3)
    for table in curve.positions, curve.contributions():
        assert table.index.name == "point" and list(table) == list("ABCDE")
    assert curve.contributions().sum(axis=1).to_numpy() == approx(curve.risk.to_numpy())


def test_a_benchmark_for_a_budget_in_money_must_be_in_money():
    index = FRAME.mean(axis=1)
    portfolio.min_risk(CVAR, FRAME, budget=1e6, benchmark=1e6 * index)
    limit = portfolio.RiskLimit(CVAR, 1e6, benchmark=index)
    for options in {"benchmark": index}, {"constraints": [limit]}:
        with pytest.raises(ValueError, match="multiply the benchmark"):
            portfolio.min_risk(CVAR, FRAME, budget=1e6, **options)
