"""`jaxquad fit`."""

import argparse
from typing import Any

from jaxquad._cli import tables, values
from jaxquad._factor import report
from jaxquad._factor.fit import fit_factor_model
from jaxquad._factor.rolling import fit_rolling
from jaxquad._files import write_csv
from jaxquad._labels import with_comparable_rows
from jaxquad._regression.summary import Summary


def run(arguments: argparse.Namespace) -> None:
    tables.check_outputs(arguments)
    q: Any = (
        values.quadrangle(arguments.quadrangle)
        if arguments.levels is None
        else values.at_levels(arguments.quadrangle, arguments.levels)
    )
    windows = _windows(arguments)
    returns, factors = _read(arguments)
    model = (fit_rolling if windows else fit_factor_model)(  # type: ignore[operator]
        q,
        returns,
        factors,
        intercept=None if arguments.intercept == "none" else arguments.intercept,
        two_sided=arguments.two_sided,
        half_life=arguments.half_life,
        l1=arguments.l1,
        l2=arguments.l2,
        dtype="float32" if arguments.float32 else None,
        **windows,
    )
    table = report.table(model._layout, model._coefficients(), model, model._source[0])
    summary = _latest(model, table) if windows else model.summary()
    if arguments.out:
        write_csv(table, arguments.out)
    print(summary.text(most_rows=60 if arguments.out else None))
    if arguments.example:
        print("Data: Kenneth R. French Data Library, monthly returns in excess of RF.")


def _windows(arguments: argparse.Namespace) -> dict[str, Any]:
    rolls = arguments.window is not None
    if rolls and arguments.expanding:
        raise ValueError("give --window or --expanding, not both")
    if rolls or arguments.expanding:
        step = 1 if arguments.step is None else arguments.step
        return {"window": arguments.window, "step": step, "min_obs": arguments.min_obs}
    if arguments.step is not None or arguments.min_obs is not None:
        raise ValueError("--step and --min-obs need --window or --expanding")
    return {}


def _read(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The returns, less any risk-free rate, and the chosen factors."""
    returns, available = tables.read_assets(arguments), tables.read_factors(arguments)
    source = arguments.factor_file or "the example"
    risk_free = arguments.risk_free or ("RF" if arguments.example else None)
    chosen = [name for name in available if name != risk_free]
    if arguments.factors is not None:
        chosen = values.names(arguments.factors)
    factors = tables.pick(available, chosen, source)
    if risk_free is None:
        return returns, factors
    holder = (
        returns if risk_free in returns and risk_free not in available else available
    )
    rate = tables.pick(holder, [risk_free], source)[risk_free]
    returns = returns.drop(columns=risk_free, errors="ignore")
    matched, rate = with_comparable_rows({"returns": returns, "factors": rate}).values()
    return returns.sub(rate.reindex(matched.index).to_numpy(), axis=0), factors


def _latest(model: Any, table: Any) -> Summary:
    """The last window, and how often returns fell below the forecasts of all."""
    data, options = model._source
    dates = table.index.get_level_values("date")
    forecasts = model._forecasts()
    returns = data.y[len(data.y) - forecasts.shape[-1] :].T
    known = ((returns < forecasts) | (returns >= forecasts)).sum(axis=-1).ravel()
    below = (returns < forecasts).sum(axis=-1).ravel()
    shown = table[dates == dates[-1]].droplevel("date").drop(columns="status")
    shown.insert(shown.columns.get_loc("objective"), "below", below / known.clip(1))
    shown.loc[known == 0, "below"] = float("nan")
    return Summary(
        f"Factor model of returns: the last of {dates.nunique():,} windows",
        report.facts(options, data, table["converged"].to_numpy()),
        shown,
        {"below": "{:.1%}", "gap": "{:.0e}"},
        (
            "below: the observed share of returns below the line, out of sample.",
            "--out writes every window.",
        ),
    )
