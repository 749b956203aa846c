import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxquad as jq
from tests.datasets import restricted


def test_skfolios_conditional_drawdown_at_risk():
    path = restricted("sp500_20_stocks_prices_daily.csv")
    returns = jq.read_returns(path, prices=True, columns=["AAPL"], quiet=True)["AAPL"]
    assert jq.Quantile(0.95).risk(jq.drawdowns(returns)) == approx(0.92763054)


@pytest.mark.parametrize(
    ("compounded", "expected"),
    [(False, [0.1, np.nan, 0.3, 0, 0.05]), (True, [0.1, np.nan, 0.28, 0, 0.05])],
)
def test_the_start_is_a_peak_and_time_runs_forwards(compounded, expected):
    returns = pd.Series(
        [-0.1, np.nan, -0.2, 0.5, -0.05], pd.period_range("2020", periods=5)
    )
    found = jq.drawdowns(returns[::-1], compounded=compounded)
    assert found[::-1].tolist() == approx(expected, nan_ok=True)
    traced = jax.jit(lambda a: jq.drawdowns(a, compounded=compounded))
    assert traced(returns.to_numpy()[:, None])[:, 0].tolist() == approx(
        expected, 1e-5, nan_ok=True
    )


def test_the_deepest_fall_moves_with_the_returns_inside_it():
    slopes = jax.grad(lambda a: jq.drawdowns(a).max())(
        jnp.array([0.1, -0.2, 0.05, -0.1, 0.4])
    )
    assert slopes.tolist() == [0, -1, -1, -1, 0]


def test_a_loss_of_more_than_all_is_not_compounded():
    with pytest.raises(ValueError, match="divide percent"):
        jq.drawdowns([1.5, -2.0], compounded=True)
