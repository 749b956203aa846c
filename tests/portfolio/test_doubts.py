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
