"""The time of a risk report, the quality of the forecasts, and the size of their tests."""

import io

import numpy as np
import pandas as pd

import jaxquad as jq
from benchmarks import panel, peers
from benchmarks.harness import Row, interleaved


def report():
    x, y = panel.standard(500)
    dates = pd.bdate_range("2015-01-01", periods=len(y), name="date")
    returns = pd.DataFrame(y, dates).add_prefix("S")
    factors, text = pd.DataFrame(x, dates).add_prefix("F"), returns.round(6).to_csv()
    positions = pd.Series(1 / 500, returns.columns)
    groups = pd.Series(np.arange(500) % 11, returns.columns)
    times = interleaved(
        lambda: jq.risk_report(returns, positions, factors=factors, groups=groups),
        lambda: pd.read_csv(io.StringIO(text), index_col=0),
    )
    yield Row(
        "A risk report, 2,520 x 500, with factors", "pandas.read_csv", *times, 1 / 5
    )


def filtered_historical_simulation(returns, alpha):
    """The usual method for one asset: decay 0.94, a window of 500, and a step of 20."""
    losses = -returns.dropna()
    volatility = losses.pow(2).ewm(alpha=0.06).mean().shift() ** 0.5
    tail = (losses / volatility).rolling(500, min_periods=490).quantile(alpha).shift()
    return tail[500::20].reindex(losses.index).ffill() * volatility


def compared(returns, alpha):
    """The mean exceedance rate and pinball loss, ours and the usual method's, on the same dates."""
    theirs = returns.apply(filtered_historical_simulation, alpha=alpha)
    ours = jq.forecast_risk(returns, alpha=alpha).var.where(theirs.notna())
    tables = (jq.backtest(returns, var, alpha=alpha) for var in (ours, theirs))
    return [table[["rate", "pinball"]].mean() for table in tables]


def forecasts():
    stocks, ftse = panel.stocks(), panel.ftse()
    if stocks is None or ftse is None:
        raise peers.Missing("set JAXQUAD_DATA to the folder of the stocks' prices")
    for name, returns in ("20 stocks from 2014", stocks["2014":]), ("FTSE", ftse):
        for alpha in 0.95, 0.975, 0.99:
            ours, theirs = compared(returns, alpha)
            job = f"Pinball loss at {alpha}, {name}"
            losses = 1e4 * ours["pinball"], 1e4 * theirs["pinball"]
            note = f"exceeded {ours['rate']:.2%}, and the peer {theirs['rate']:.2%}"
            yield Row(job, "filtered historical simulation", *losses, 1, note, "bp")


def backtest_sizes():
    """How often a right forecast of t(5) losses is rejected at 5%, in 10,000 samples."""
    from scipy import stats

    law = stats.t(5)
    for days, alpha in (250, 0.99), (250, 0.975), (1000, 0.99), (1000, 0.95):
        returns, var = law.rvs((days, 10_000), random_state=0), law.ppf(alpha)
        table = jq.backtest(
            returns, var, law.expect(lb=var, conditional=True), alpha=alpha
        )
        rejects = (table.filter(like="_p") < 0.05).assign(zone=table["zone"] != "green")
        shares = ", ".join(
            f"{name} {share:.1%}" for name, share in rejects.mean().items()
        )
        yield f"| Rejections, {days:,} days at {alpha} | simulation | | | | | {shares} |"
