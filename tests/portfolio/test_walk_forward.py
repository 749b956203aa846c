"""The accounts of a walk-forward test, and what its strategy may see."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxquad as jq
from jaxquad import portfolio
from tests.portfolio.small import CVAR, market

FRAME = pd.DataFrame(
    market(60), pd.period_range("2010-01", periods=60, freq="M"), list("ABCDE")
)


def least_cvar(past, held):
    return portfolio.min_risk(CVAR, past, current=held, costs=1e-4)


def test_the_accounts_by_hand():
    returns, seen = [[0, 0], [0.2, 0], [0, -0.1], [0.1, 0.1]], []

    def halves(past, held):
        seen.append(held)
        return [0.5, 0.5]

    test = portfolio.walk_forward(halves, returns, window=1, step=2, costs=0.01)
    assert np.array(seen) == approx(np.array([[0, 0], [0.6 / 1.05, 0.45 / 1.05]]))
    assert test.turnover == approx([1, 1 / 7])
    assert test.returns == approx([0.1 - 0.01, 1.05 / 1.1 - 1, 0.1 - 0.01 / 7])


def test_one_rebalancing_is_buying_and_holding():
    w = np.array([0.5, -0.2, 0.3, 0.1, 0.1])
    test = portfolio.walk_forward(lambda *_: w, FRAME, window=10, step=100)
    assert test.wealth().to_numpy() == approx(
        0.2 + (1 + FRAME[10:]).cumprod().to_numpy() @ w
    )


def test_the_future_does_not_change_the_past():
    changed = FRAME.copy()
    changed[42:] *= -3
    first, second = (
        portfolio.walk_forward(least_cvar, a, window=24, step=6, costs=0.001)
        for a in (FRAME, changed[::-1])
    )
    assert first.positions[:4].equals(second.positions[:4])
    assert first.returns[:18].equals(second.returns[:18])
    assert not first.positions.equals(second.positions)
    assert first.positions.index[0] == first.returns.index[0] == FRAME.index[24]


def test_a_listing_waits_for_a_window_and_a_delisting_is_sold():
    def parity(past, held):
        return portfolio.risk_parity(CVAR, past)

    ragged = FRAME.assign(A=FRAME["A"][10:], B=FRAME["B"][:38])
    with pytest.warns(jq.DataWarning) as caught:
        test = portfolio.walk_forward(parity, ragged, window=24, step=12)
    assert (test.positions["A"] > 0).tolist() == [False, True, True]
    assert (test.positions["B"] > 0).tolist() == [True, True, False]
    assert any(
        "missing returns of B were counted as 0" in str(a.message) for a in caught
    )


def test_a_formula_need_not_handle_hidden_assets():
    def inverse_volatility(past, held):
        return (1 / past.std()) / (1 / past.std()).sum()

    with pytest.warns(jq.DataWarning, match="saw no returns for A"):
        test = portfolio.walk_forward(
            inverse_volatility, FRAME.assign(A=FRAME["A"][10:]), window=24, step=12
        )
    assert (test.positions["A"] > 0).tolist() == [False, True, True]


def test_a_failure_names_its_date():
    def impossible(past, held):
        return portfolio.min_risk(CVAR, past, bounds=(0, 0.1))

    with pytest.raises(jq.Infeasible, match="2012-01"):
        portfolio.walk_forward(impossible, FRAME, window=24, step=6)


@pytest.mark.parametrize(
    ("strategy", "options", "message"),
    [
        (least_cvar, {"window": 60}, "leaves none"),
        (least_cvar, {"step": 0}, "step"),
        (least_cvar, {"costs": -1}, "negative"),
        (lambda *_: None, {}, "None"),
        (lambda *_: {"Z": 1}, {}, "Z"),
        (lambda *_: np.full(5, np.nan), {}, "strategy's result"),
        (lambda *_: 100, {}, "shares of wealth"),
    ],
)
def test_refusals(strategy, options, message):
    with pytest.raises(ValueError, match=message):
        portfolio.walk_forward(strategy, FRAME, **{"window": 24, "step": 6} | options)


def halves(past, held):
    return [0.5, 0.5]


def quiet(count):
    return pd.DataFrame(0.0, pd.bdate_range("2022-01-03", periods=count), ["A", "B"])


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
@pytest.mark.parametrize(
    "strategy",
    [halves, lambda past, held: 1 * past.notna().any() / past.notna().any().sum()],
)
@pytest.mark.parametrize("step", [1, 3, 7])
def test_a_halted_asset_cannot_be_sold(strategy, step):
    returns = quiet(30)
    returns.iloc[10:16, 0], returns.iloc[16, 0] = np.nan, -0.5
    test = portfolio.walk_forward(strategy, returns, window=5, step=step)
    assert test.wealth().iloc[-1] == approx(0.75)
    assert test.positions.sum(axis=1).to_numpy() == approx(1)


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
def test_a_delisting_becomes_cash_at_no_cost_and_is_never_bought():
    returns = quiet(12)
    returns.iloc[5:, 0] = np.nan
    test = portfolio.walk_forward(
        halves, returns, window=3, step=3, costs=0.01, initial=0.5
    )
    assert test.positions.to_numpy().tolist() == [[0.5, 0.5], [0, 0.5], [0, 0.5]]
    assert not test.costs.any()


@pytest.mark.filterwarnings("ignore::jaxquad.DataWarning")
def test_a_forced_sale_uses_up_no_turnover():
    def slow(past, held):
        return portfolio.min_risk(
            CVAR, past, current=held, constraints=[portfolio.Turnover(0.1)]
        )

    ragged = FRAME.assign(A=FRAME["A"][:30])
    test = portfolio.walk_forward(slow, ragged, window=24, step=12, initial=0.2)
    assert test.positions.sum(axis=1).to_numpy() == approx(1)
    assert (test.positions["A"] > 0).tolist() == [True, False, False]


def test_the_empty_first_row_of_pct_change_hides_nothing():
    returns = (1 + FRAME).cumprod().pct_change()
    test = portfolio.walk_forward(least_cvar, returns, window=24, step=12)
    assert test.positions.sum(axis=1).to_numpy() == approx(1)


@pytest.mark.parametrize(("position", "fall"), [(1, -1), (3, -0.5)])
def test_ruin_ends_the_wealth_and_not_the_test(position, fall):
    returns = quiet(8) + 0.1
    returns.iloc[3, 0] = fall
    with pytest.warns(jq.DataWarning, match="all the wealth is lost on 2022-01-06"):
        test = portfolio.walk_forward(
            lambda *_: [position, 0], returns, window=2, step=2
        )
    assert test.wealth().tolist() == approx([1 + 0.1 * position, 0, 0, 0, 0, 0])
    assert test.summary().table["value"]["greatest drawdown"] == 1
