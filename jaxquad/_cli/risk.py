"""`jaxquad risk`."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from jaxquad._cli import holdings, tables, values
from jaxquad._cli.outputs import check_outputs
from jaxquad._core.ages import ages_of, decaying
from jaxquad._core.labels import listing
from jaxquad._core.rows import Rows
from jaxquad._core.summary import Summary
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._factor.attribution import contributions, worst_case
from jaxquad._factor.common_dates import common_dates
from jaxquad._io import write_table
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._report.measures import desk_name, horizon_and_sign


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments)
    if arguments.gaps and arguments.portfolio is None:
        raise ValueError(
            "--gaps needs --portfolio; an asset alone uses all its returns"
        )
    q = values.quadrangle(arguments.quadrangle)
    returns, weights = tables.in_range(tables.read_assets(arguments), arguments), None
    if arguments.half_life is not None:
        weights = decaying(
            ages_of(Rows(returns.index), len(returns)), arguments.half_life
        )
    if arguments.portfolio is None:
        summaries = [_of_assets(q, returns, weights)]
    else:
        held, _ = holdings.holdings(
            arguments.portfolio, "--portfolio", returns.columns, arguments
        )
        summaries = _of_portfolio(q, returns, held.numbers, weights, arguments.gaps)
    if arguments.out:
        write_table(summaries[0].table, arguments.out)
    print(*(summary.text() for summary in summaries), sep="\n\n")


def _meaning(q: Quadrangle, returns: pd.DataFrame) -> dict[str, str]:
    names = {of: desk_name(q, of) for of in ("risk", "statistic")}
    measures = ", ".join(f"{of} is {name}" for of, name in names.items() if name)
    horizon = {"Horizon": horizon_and_sign(returns.index)}
    return {"Measures": measures} | horizon if measures else horizon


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
        {"Quadrangle": repr(q), "Statistic": q._statistic_name()}
        | _meaning(q, returns),
        table.assign(n_obs=returns.count()).rename_axis("asset"),
    )


def _of_portfolio(
    q: Quadrangle,
    returns: pd.DataFrame,
    portfolio: pd.Series,
    weights: np.ndarray | None,
    gaps: str | None,
) -> list[Summary]:
    held, every = portfolio[portfolio != 0], np.ones(len(returns), bool)
    together, is_used = common_dates(
        returns[held.index], np.ones(len(held), bool), every, gaps
    )
    losses = -pd.Series(together @ held.to_numpy(), returns.index).where(is_used)
    # common_dates has warned of any dates that are lost.
    options: dict[str, Any] = {"weights": weights, "missing": gaps or "drop"}
    parts = {
        of: contributions(q, returns, portfolio, of=of, **options)
        for of in ("risk", "deviation")
    }
    table = pd.DataFrame({"weight": portfolio, **parts}).loc[portfolio.index]
    rows = (
        ", with missing returns as 0"
        if gaps == "zero"
        else " on which every held asset has a return"
    )
    facts = {
        "Quadrangle": repr(q),
        "Risk": f"{q.risk(losses, weights):.6g}",
        "Deviation": f"{q.deviation(losses, weights):.6g}",
        "Statistic": f"{q.statistic(losses, weights):.6g}",
        **_meaning(q, returns),
        "Rows": f"{losses.count():,}{rows}",
    }
    if abs(portfolio.sum() - 1) > 1e-9:
        facts["Weights"] = (
            f"sum to {portfolio.sum():,.10g}, not 1, and are not rescaled"
        )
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
        probability = worst_case(q, returns, portfolio, **options)
        dates = pd.DataFrame({"probability": probability, "loss": losses})
        worst = dates[probability > 0].nlargest(10, ["probability", "loss"])
        summaries.append(Summary("The likeliest dates in the worst case", {}, worst))
    return summaries
