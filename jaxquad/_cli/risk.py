"""`jaxquad risk`."""

import argparse

import numpy as np
import pandas as pd

from jaxquad._cli import tables, values
from jaxquad._cli.outputs import check_outputs
from jaxquad._core.ages import ages_of, decaying
from jaxquad._core.dates.returns import held_together
from jaxquad._core.labels import listing
from jaxquad._core.rows import Rows
from jaxquad._core.summary import Summary
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._factor.attribution import contributions, worst_case
from jaxquad._io import write_table
from jaxquad._quadrangles.base import Quadrangle


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    q = values.quadrangle(arguments.quadrangle)
    returns, weights = tables.in_range(tables.read_assets(arguments), arguments), None
    if arguments.half_life is not None:
        weights = decaying(
            ages_of(Rows(returns.index), len(returns)), arguments.half_life
        )
    if arguments.portfolio is None:
        summaries = [_of_assets(q, returns, weights)]
    else:
        portfolio = values.portfolio(arguments.portfolio, returns.columns)
        summaries = _of_portfolio(q, returns, portfolio, weights)
    if arguments.out:
        write_table(summaries[0].table, arguments.out)
    print(*(summary.text() for summary in summaries), sep="\n\n")


def _of_assets(
    q: Quadrangle, returns: pd.DataFrame, weights: np.ndarray | None
) -> Summary:
    empty = returns.columns[returns.isna().all()]
    if len(empty) == returns.shape[1]:
        raise ValueError("no asset has any returns")
    if len(empty):
        warn(f"no returns, so no risk, for {listing(empty)}", DataWarning)
    members = {"risk": q.risk, "deviation": q.deviation, "statistic": q.statistic}
    table = pd.DataFrame({name: f(-returns, weights) for name, f in members.items()})
    return Summary(
        "Risk of each asset's loss, which is its negated return",
        {"Quadrangle": repr(q), "Statistic": q._statistic_name()},
        table.assign(n_obs=returns.count()).rename_axis("asset"),
    )


def _of_portfolio(
    q: Quadrangle,
    returns: pd.DataFrame,
    portfolio: pd.Series,
    weights: np.ndarray | None,
) -> list[Summary]:
    kinds = "risk", "deviation"
    parts = {
        of: contributions(q, returns, portfolio, weights=weights, of=of) for of in kinds
    }
    table = pd.DataFrame({"weight": portfolio, **parts}).loc[portfolio.index]
    held = portfolio[portfolio != 0]
    together = held_together(returns[held.index], np.ones(len(held), bool))
    losses = -(together @ held)
    facts = {
        "Quadrangle": repr(q),
        "Risk": f"{q.risk(losses, weights):.6g}",
        "Deviation": f"{q.deviation(losses, weights):.6g}",
        "Rows": f"{losses.count():,} on which every held asset has a return",
    }
    caveat = (
        "The quadrangle is not homogeneous, so the parts need not sum to the total."
    )
    title = "Contributions to the risk of the portfolio's loss"
    summaries = [
        Summary(
            title,
            facts,
            table.rename_axis("asset"),
            {},
            () if q.homogeneous else (caveat,),
        )
    ]
    if q.monotone:
        probability = worst_case(q, returns, portfolio, weights=weights)
        dates = pd.DataFrame({"probability": probability, "loss": losses})
        worst = dates[probability > 0].nlargest(10, ["probability", "loss"])
        summaries.append(Summary("The likeliest dates in the worst case", {}, worst))
    return summaries
