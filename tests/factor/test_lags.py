"""Rolling fits on earlier factors, and what is said of those on the same date's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxquad as jq

RNG, DATES = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=200)
FACTORS = pd.DataFrame(RNG.normal(0, 0.01, (200, 2)), DATES, ["f", "g"])
RETURNS = pd.DataFrame(RNG.standard_t(4, (200, 2)) / 100, DATES, ["A", "B"])
Q = jq.Quantile(0.8)


def rolled(returns=RETURNS, factors=FACTORS, q=Q, **options):
    return jq.fit_rolling(q, returns, factors, window=60, step=20, **options)


@pytest.mark.parametrize("step", [1, 5])
def test_a_line_reads_no_row_within_its_lag(step):
    def lines(returns, factors):
        model = jq.fit_rolling(Q, returns, factors, window=40, step=step, lag=12)
        return model.forecast(), model.next()

    known = np.arange(len(DATES))[:, None] <= 100
    lines_so_far, following = lines(RETURNS[:112], FACTORS[:112])
    changed, _ = lines(
        RETURNS * np.where(known, 1, -3), FACTORS * np.where(known, 1, 2)
    )
    assert changed.loc[: DATES[111]].to_numpy() == approx(lines_so_far.to_numpy())
    assert changed.loc[DATES[112]].to_numpy() == approx(following.to_numpy())


def test_a_lag_is_a_shift_of_the_factors():
    lag = 1
    by_hand = rolled(RETURNS[lag:], FACTORS.shift(lag)[lag:]).forecast().to_numpy()
    for given in (
        (RETURNS, FACTORS),
        (RETURNS[::-1], FACTORS),
        (RETURNS.values, FACTORS.values),
    ):
        assert rolled(*given, lag=lag).forecast().to_numpy() == approx(by_hand)


@pytest.mark.parametrize("rows", [140, 141, 142])
def test_next_is_the_forecast_that_one_more_row_would_show(rows, tmp_path):
    levels = [Q, jq.Median()]
    jq.save_model(rolled(RETURNS[:rows], q=levels, lag=1), tmp_path / "model.npz")
    following = jq.load_model(tmp_path / "model.npz").next()
    later = rolled(q=levels, lag=1).forecast().loc[DATES[rows]]
    assert following.to_dict() == approx(later.to_dict())


def test_a_holiday_of_either_table_costs_no_forecast():
    lines = rolled(RETURNS.drop(DATES[100]), FACTORS.drop(DATES[120]), lag=1).forecast()
    assert lines.drop(DATES[100], errors="ignore").notna().all(axis=None)
    assert lines.loc[DATES[123]].notna().all()


def test_a_line_on_the_same_dates_factors_is_shown_as_conditional():
    model = rolled()
    for frame in model.forecast().tail().round(3), model.backtest():
        assert "Conditional" in repr(frame) and "Conditional" in frame._repr_html_()
        assert type(pickle.loads(pickle.dumps(frame))) is pd.DataFrame
    assert "Conditional" not in repr(rolled(lag=1).forecast())
    with pytest.raises(ValueError, match="lag=1"):
        model.next()
    with pytest.raises(ValueError, match="lag must be"):
        rolled(lag=-1)


def test_an_early_gap_is_not_taken_for_a_late_listing():
    gapped = RETURNS.assign(A=RETURNS["A"].drop(DATES[50]), B=RETURNS["B"][70:])
    message = r"windows of A as NaN.* 140 later dates.*: 60 of A; min_obs=30"
    with pytest.warns(jq.DataWarning, match=message):
        assert rolled(gapped).backtest().loc["A", "n_obs"] == 80
    assert rolled(gapped, min_obs=30).forecast()["A"][DATES[60] :].notna().all()


@pytest.mark.parametrize("pads_factors", [False, True])
def test_blank_weekends_change_no_line(pads_factors):
    days = pd.date_range(DATES[0], DATES[-1])
    factors = FACTORS.reindex(days) if pads_factors else FACTORS
    found, plain = rolled(RETURNS.reindex(days), factors, lag=1), rolled(lag=1)
    assert found.loadings.to_numpy() == approx(plain.loadings.to_numpy())
    assert found.next().to_numpy() == approx(plain.next().to_numpy())
