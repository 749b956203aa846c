"""Stress tests, and splits of risk that could mislead."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx
from scipy import stats

import jaxquad as jq

RNG, Q = np.random.default_rng(0), jq.Quantile(0.95)
FIRST, OWN = RNG.normal(0, 0.01, (2, 20_000))
FACTORS = pd.DataFrame({"market": FIRST, "value": 0.5 * FIRST + OWN})
LOADINGS = np.array([[1, 0], [1, 1], [0.5, 1], [1.5, 0]])
RETURNS = pd.DataFrame(
    FACTORS.to_numpy() @ LOADINGS.T + RNG.normal(0, 0.02, (20_000, 4)),
    columns=list("ABCD"),
)
EQUAL = dict.fromkeys("ABCD", 0.25)


@pytest.fixture(scope="module")
def model():
    return jq.fit_factor_model(Q, RETURNS, FACTORS)


@pytest.mark.parametrize(
    ("shock", "mean", "spread"),
    [
        ({"market": -0.02, "value": 0}, -0.02, 0.01),
        ({"market": -0.02}, -0.025, np.hypot(0.01, 0.005)),
    ],
)
def test_a_normal_market(model, shock, mean, spread):
    """The residuals diversify, and a factor that is not named moves with the others."""
    expected = [mean, stats.norm(mean, spread).ppf(0.05)]
    assert model.stress(EQUAL, shock).tolist() == approx(expected, abs=7e-4)


def test_one_asset_has_the_models_own_line(model):
    shocks = pd.DataFrame(
        {"value": [0.01, 0], "market": [-0.03, 0.02]}, ["crash", "rally"]
    )
    table = model.stress({"B": 2}, shocks)
    assert table["tail_line"].to_dict() == approx(
        (2 * model.predict(shocks)["B"]).to_dict()
    )


def test_bad_shocks(model):
    for shock, message in (
        ({"size": 0}, "size"),
        ({}, "no factor"),
        ({"value": np.nan}, "missing"),
    ):
        with pytest.raises(ValueError, match=message):
            model.stress(EQUAL, shock)
    with pytest.raises(ValueError, match="decimal return for one row's period"):
        jq.fit_factor_model(jq.Mean(), RETURNS, FACTORS).stress(EQUAL, {"market": -10})


def test_a_line_that_has_crossed_the_mean_is_refused():
    storm = RETURNS.mul(1 - 25 * FIRST.clip(-0.035, 0.035), axis=0)
    with pytest.raises(ValueError, match="too far from the data"):
        jq.fit_factor_model(Q, storm, FACTORS).stress({"A": 1}, {"market": 0.06})


@pytest.mark.parametrize("q", [jq.EVaR(0.9), jq.KL(1), jq.Mean()])
def test_a_tail_line_is_worse_than_the_mean_whatever_the_statistic(q):
    returns, factors = jq.load_example()
    model = jq.fit_factor_model(q, returns[["Utils", "Hlth"]], factors)
    found = model.stress({"Utils": 0.5, "Hlth": 0.5}, {"MktRF": -0.1})
    assert found["tail_line"] < found["expected_return"] - 0.01


def test_the_factor_split_is_the_same_in_every_intercept_mode(model):
    parts = model.contributions(EQUAL)
    for mode in "unbiased", "risk_acceptable":
        other = jq.fit_factor_model(Q, RETURNS, FACTORS, intercept=mode)
        assert other.contributions(EQUAL).to_dict() == approx(parts.to_dict())
    # For normal losses each source's share is its share of the variance.
    assert parts["residual"] / parts.sum() == approx(
        1 / (1 + 1.25**2 + 0.5**2), abs=0.02
    )


@pytest.mark.parametrize("split", [jq.contributions, jq.worst_case])
def test_a_late_listing_is_named_and_leaves_a_choice(split):
    whole = RETURNS[:400]
    late = whole.assign(D=whole["D"][300:])
    with pytest.warns(
        jq.DataWarning, match=r"300 of the 400 dates, between 0 and 299.* D \(300\)"
    ):
        warned = split(Q, late, EQUAL)
    assert warned.equals(split(Q, late, EQUAL, missing="drop"))
    assert split(Q, late, EQUAL, missing="zero").equals(split(Q, late.fillna(0), EQUAL))
    assert split(Q, late, {"A": 1}).equals(split(Q, whole, {"A": 1}))


def test_scenarios_in_polars(model):
    moves = {"market": [-0.02, 0.01]}
    found = model.stress(EQUAL, pl.DataFrame(moves))
    pd.testing.assert_frame_equal(found, model.stress(EQUAL, pd.DataFrame(moves)))


@pytest.mark.parametrize("first", ["2024-01-02", "2024-01-04", "2024-01-05"])
def test_a_first_date_in_midweek_is_not_lost_beside_a_coin(first):
    days = pd.date_range(first, periods=70)
    returns = RETURNS[:70][["A", "B"]].set_axis(days)
    returns.loc[days.day_of_week >= 5, "B"], returns.loc[first] = np.nan, -0.2
    assert jq.worst_case(Q, returns, [0.5, 0.5]).iloc[0] > 0
