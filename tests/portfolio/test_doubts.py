"""Questions that have no sound answer as they were put."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import CVAR, market

FRAME = pd.DataFrame(market(60), columns=list("ABCDE"))
SHARES = pd.Series([0.2, 0.2, 0.6], list("ABC"))


@pytest.mark.parametrize(
    "options",
    [
        {"benchmark": 100 * SHARES},
        {"current": 1e5 * SHARES},
        {"current": SHARES, "budget": 1e5},
        {"benchmark": SHARES, "budget": 100},
        {"constraints": [portfolio.RiskLimit(CVAR, 0.1, benchmark=100 * SHARES)]},
    ],
)
def test_positions_in_another_unit_than_the_budget_are_refused(options):
    with pytest.raises(ValueError, match="must be in one unit"):
        portfolio.min_risk(CVAR, FRAME, **options)


def test_a_neutral_portfolio_needs_short_positions():
    with pytest.raises(ValueError, match="allow short positions"):
        portfolio.max_return(FRAME, budget=0)
    with pytest.warns(jq.DataWarning, match="the empty one"):
        portfolio.min_risk(CVAR, FRAME, budget=None)


def test_an_asset_that_earns_the_benchmark_is_left_out_of_a_ratio():
    returns = FRAME + 0.005
    best = portfolio.max_ratio(CVAR, returns.assign(bill=1e-4), benchmark=1e-4)
    alone = portfolio.max_ratio(CVAR, returns, benchmark=1e-4)
    assert best.positions.to_numpy() == approx(np.r_[alone.positions, 0], abs=1e-7)
    with pytest.warns(jq.DataWarning, match="bill earns the benchmark's return"):
        portfolio.max_ratio(
            CVAR,
            returns.assign(bill=1e-4),
            benchmark=1e-4,
            bounds=({"bill": 0.1}, None),
        )


def test_a_thin_tail_draws_a_warning():
    returns = np.random.default_rng(0).normal(0, 0.05, (60, 49))
    with pytest.warns(jq.DataWarning, match="about 3 rows decide.*49 assets"):
        portfolio.min_risk(jq.Quantile(0.95), returns)


def test_leverage_is_not_read_as_money():
    report = jq.risk_report(FRAME, {"A": 3.01, "B": -2.01}, levels=0.9)
    wealth = np.cumprod(np.r_[1, 1 + 3.01 * FRAME["A"] - 2.01 * FRAME["B"]])
    assert report.drawdowns["depth"].max() == approx(
        np.max(1 - wealth / np.maximum.accumulate(wealth))
    )
    with pytest.raises(ValueError, match="amounts=True or amounts=False"):
        jq.risk_report(FRAME, {"A": 3, "B": -3})


@pytest.mark.parametrize("limit", [portfolio.Turnover(0.2), portfolio.MinReturn(1e-3)])
def test_a_share_is_no_limit_on_a_budget_in_money(limit):
    with pytest.raises(ValueError, match="for that share of the budget give"):
        portfolio.min_risk(
            CVAR, FRAME, budget=1e5, current=1e5 * SHARES, constraints=[limit]
        )


def walked(returns, **options):
    def strategy(past, held):
        return portfolio.min_risk(CVAR, past, **options)

    with pytest.warns(jq.DataWarning):
        return portfolio.walk_forward(strategy, returns, window=20, step=20).positions


def test_a_delisted_asset_is_free_of_its_floor_and_leaves_the_benchmark():
    returns = FRAME.copy()
    returns.loc[30:, "A"] = np.nan
    last = walked(returns, bounds=(0.02, 0.5)).iloc[-1]
    assert last["A"] == 0 and last.drop("A").min() >= 0.02 and last.sum() == approx(1)
    last = walked(returns, benchmark=SHARES, of="deviation").iloc[-1]
    assert last.tolist() == approx([0, 0.25, 0.75, 0, 0], abs=1e-7)
    with pytest.raises(ValueError, match="require to be held"):
        portfolio.min_risk(CVAR, returns[40:], bounds=(0.02, 0.5))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_neutral_book_stays_neutral_through_a_halt(sign):
    returns = 0 * FRAME[["A", "B", "C"]]
    returns.loc[38:42, "A"] = np.nan

    def strategy(past, held):
        return sign * np.array(
            [0.3, 0.2, -0.5] if past.index[0] == 0 else [0, 0.5, -0.5]
        )

    with pytest.warns(jq.DataWarning):
        test = portfolio.walk_forward(strategy, returns, window=20, step=20)
    assert test.positions.iloc[-1].tolist() == approx(sign * np.array([0.3, 0.2, -0.5]))
