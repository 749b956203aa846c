"""Returns that span more than their own row, and others that are not what they seem."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxquad as jq
from tests.core.panels import DAYS, price_path

PRICES = price_path(DAYS).rename("A")


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        table.to_csv(tmp_path / "a.csv")
        return jq.read_returns(tmp_path / "a.csv", quiet=True, **options)

    return read


@pytest.mark.parametrize("length", [1, 4, 15])
@pytest.mark.parametrize("is_blank", [True, False])
def test_a_fall_across_a_halt_counts_but_is_not_fitted(read, length, is_blank):
    market = PRICES * np.where(np.arange(60) < 21, 1, 0.4)
    halted = market.drop(DAYS[20 : 20 + length + 1])
    returns = read(halted.reindex(DAYS) if is_blank else halted, prices=True)
    assert (1 + returns["A"]).prod() == approx(market.iloc[-1] / market.iloc[0])
    assert jq.Quantile(0.99).risk(-returns).item() > 0.55
    factors = market.pct_change()[1:].rename("F")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxquad._regression.sample._MANY_SHARE", 1)
        for y, x in (returns, factors), (factors, returns):
            model = jq.fit_factor_model(jq.Mean(), y, x)
            assert (model.loadings.iloc[0, 0], model.objective.item()) == approx(
                (1, 0), abs=1e-9
            )


def test_a_halt_survives_arithmetic_and_a_new_name(read):
    returns = read(PRICES.mask(DAYS[20] == DAYS), prices=True)
    losses = -returns["A"].rename("loss")
    assert jq.regress(jq.Mean(), PRICES.pct_change(), losses).coef.item() == approx(-1)


def test_a_return_after_a_day_that_only_the_other_table_has_is_left_out():
    asset, factor = (
        PRICES.drop(DAYS[days]).pct_change()[1:] for days in ([9, 30], [18])
    )
    model = jq.fit_factor_model(jq.Mean(), asset, factor)
    assert (model.loadings.iloc[0, 0], model.n_obs.item()) == approx((1, 53))
    assert model.dates()[["used", "lost"]].sum(axis=None) == 59


@pytest.mark.parametrize(
    ("heading", "options"),
    [
        ("log_return", {}),
        ("r_log", {}),
        ("dlog", {}),
        ("log(1+r)", {}),
        ("A (log returns)", {}),
        ("LnRet", {}),
        ("A", {"log_returns": True}),
    ],
)
def test_log_returns_add_up(read, heading, options):
    logs = pd.Series(
        [0.1, -0.2, 0.1], pd.period_range("2020-01", periods=3, freq="M"), name=heading
    )
    assert read(logs, frequency="quarterly", **options).iloc[0, 0] == approx(0)
    assert read(logs, **options).iloc[1, 0] == approx(np.exp(-0.2) - 1)
    assert read(logs, log_returns=False).iloc[1, 0] == -0.2


@pytest.mark.parametrize("ratio", [1 / 2, 1 / 4, 1 / 10, 10])
def test_a_split_is_named(read, ratio):
    prices = PRICES * np.where(np.arange(60) < 30, 1, ratio)
    with pytest.warns(jq.DataWarning, match=f"split.* A on {DAYS[30].date()}"):
        read(prices, prices=True)


def test_a_stacked_series_has_a_risk_for_each_asset():
    long = pd.DataFrame({"A": [0, 10], "B": [0, 1]}, DAYS[:2]).stack()
    q = jq.Quantile(0.5)
    assert (
        q.risk(long).to_dict()
        == q.risk(long.swaplevel()).to_dict()
        == {"A": 10, "B": 1}
    )
    for weights in [3, 1, 1, 1], pd.Series([3, 1, 1, 1], long.index)[::-1]:
        assert q.risk(long, weights).to_dict() == {"A": 5, "B": 1}
    assert q.risk(long, axis=None) == 5.5


@pytest.fixture
def twins(read):
    """Two assets with one price, which falls by a fifth while A is halted."""
    prices = (PRICES * np.where(np.arange(60) < 22, 1, 0.8)).to_frame()
    prices["F"] = prices["A"]
    prices.iloc[20:25, 0] = np.nan
    return read(prices.rename_axis("date"), prices=True)


@pytest.mark.filterwarnings("ignore:.*too few:jaxquad.DataWarning")
@pytest.mark.parametrize("order", [1, -1])
def test_one_halt_erases_no_other_assets_losses(twins, order):
    held, q = pd.Series({"A": 0.1, "F": 0.9}), jq.Quantile(0.9)
    expected, returns = q.risk(-twins.fillna(0) @ held), twins[::order]
    assert expected > 1.5 * q.risk(-twins.dropna() @ held)
    report = jq.risk_report(returns, held, levels=0.9)
    assert report.risk["CVaR"].item() == approx(expected)
    assert "During a halt, A" in " ".join(report.notes)
    assert jq.contributions(q, returns, held).sum() == approx(expected)
    best = jq.portfolio.min_risk(q, returns, bounds=(held, held))
    assert best.risk == approx(expected)


def test_every_form_of_a_table_keeps_a_halt_out_of_fits(twins, tmp_path):
    q, factor = jq.Mean(), twins[["F"]]
    twins.to_parquet(tmp_path / "r.parquet")
    saved = jq.read_returns(tmp_path / "r.parquet", quiet=True)
    for returns in twins.stack(), twins.reset_index(), twins[::-1], saved:
        assert jq.fit_factor_model(q, returns, factor).loadings.loc["A", "F"] == approx(
            1
        )
    for table in twins, twins.reset_index():
        assert jq.regress_formula(q, "A ~ F", table).coef["F"] == approx(1)
