"""`jaxquad optimize`."""

import argparse
import dataclasses
import inspect
import math
from collections.abc import Callable
from os.path import isfile
from typing import Any

import pandas as pd

from jaxquad import portfolio
from jaxquad._cli import holdings, limits, tables, values
from jaxquad._cli.budget import Budget
from jaxquad._cli.excess import excess_returns
from jaxquad._cli.outputs import check_outputs
from jaxquad._core.constraints import Variables
from jaxquad._core.dates.periods import date_text
from jaxquad._core.labels import listing
from jaxquad._core.summary import Summary
from jaxquad._core.warnings import warn
from jaxquad._io import write_table
from jaxquad._report.measures import horizon_and_sign

# The flags that give each argument that some goal lacks.
_FLAGS = {
    "q": "quadrangle",
    "of": "of",
    "reward": "reward",
    "benchmark": "benchmark",
    "l2": "l2",
    "budgets": "risk-budgets",
    "bounds": "lower upper",
    "constraints": "limit min-return risk-limit deviation-limit turnover leverage",
    "current": "current",
    "costs": "costs",
}


def run(arguments: argparse.Namespace) -> bool:
    """Whether the positions are proven. If not, no file is written."""
    check_outputs(arguments)
    goal = getattr(portfolio, arguments.goal.replace("-", "_"))
    _check_flags(arguments, goal)
    options = {a: vars(arguments)[a] for a in ("of", "half_life", "tol", "max_steps")}
    for name in "reward", "l2":
        if (text := vars(arguments)[name]) is not None:
            options[name] = values.finite(text, f"--{name}")
    if arguments.goal != "max-return":
        options["q"] = values.quadrangle(arguments.quadrangle or "quantile:0.95")
    returns, index = _returns_and_index(arguments)
    budget = Budget.of(arguments, returns.columns)
    benchmark = _benchmark(arguments, index, returns.columns, budget)
    assets = Variables(returns.shape[1], returns.columns, "asset")
    options |= _mandate(arguments, assets, budget, benchmark)
    options["benchmark"] = None if arguments.goal == "max-return" else benchmark
    given = {name: value for name, value in options.items() if value is not None}
    best = goal(returns=returns, budget=budget.total, **given)

    summary = _summary(best, returns, budget, arguments.benchmark)
    if best.converged and arguments.plot is not None:
        from jaxquad import plot

        with plot._saved(arguments.plot) as figure:
            plot.positions(best, ax=figure.subplots())
    if best.converged and arguments.out:
        write_table(summary.table, arguments.out)
    print(summary.text(most_rows=60 if best.converged and arguments.out else None))
    return bool(best.converged)


def _check_flags(arguments: argparse.Namespace, goal: Callable[..., object]) -> None:
    def given(flags: str) -> list[str]:
        own = {flag: vars(arguments)[flag.replace("-", "_")] for flag in flags.split()}
        return [f"--{flag}" for flag, value in own.items() if value not in (None, [])]

    taken = set(inspect.signature(goal).parameters)
    if arguments.limits_on == "difference":
        if arguments.benchmark is None:
            raise ValueError("--limits-on difference needs --benchmark")
        taken.add("benchmark")
    if unused := given(" ".join(f for name, f in _FLAGS.items() if name not in taken)):
        hint = "; limit the risk with --risk-limit" if "--quadrangle" in unused else ""
        hint += (
            "; for a tracking limit add --limits-on difference"
            if unused == ["--benchmark"]
            else ""
        )
        raise ValueError(f"--goal {arguments.goal} takes no {listing(unused)}{hint}")
    if arguments.current is None and (trading := given("turnover costs")):
        raise ValueError(
            f"{trading[0]} needs the positions held now: give --current, which is 0 for "
            "none"
        )
    if arguments.goal == "risk-parity" and arguments.budget == "none":
        raise ValueError("--goal risk-parity needs a number for --budget")


def _returns_and_index(
    arguments: argparse.Namespace,
) -> tuple[pd.DataFrame, pd.Series | None]:
    """A column that --benchmark names is no asset."""
    name = arguments.benchmark or "="
    is_column = "=" not in name and tables.may_be_column(name)
    returns = excess_returns(arguments, [name] if is_column else [])
    if name not in returns:
        return returns, None
    if returns.shape[1] == 1:
        raise ValueError(f"there is no asset beside --benchmark {name}")
    return returns.drop(columns=name), returns[name]


def _benchmark(
    arguments: argparse.Namespace,
    index: pd.Series | None,
    assets: pd.Index,
    budget: Budget,
) -> pd.Series | dict[Any, float] | float | None:
    """Its returns on the budget, or its positions."""
    name, size = arguments.benchmark, abs(budget.total or 1) if budget.is_money else 1
    if name is None or index is not None:
        return None if index is None else size * index
    if "=" in name:
        held = holdings.by_asset(name, "--benchmark", assets, arguments)
        return (held.numbers * (size if held.kind == "weights" else 1)).to_dict()
    if values.is_number(name):
        return size * values.number(name, "--benchmark")
    hint = (
        "; give that file beside RETURNS, and name its column" if isfile(name) else ""
    )
    raise ValueError(
        f"--benchmark needs positions, as in A=0.6,B=0.4, a number, or one of the columns "
        f"{listing(assets)}, not {name!r}{hint}"
    )


def _mandate(
    arguments: argparse.Namespace, assets: Variables, budget: Budget, benchmark: Any
) -> dict[str, Any]:
    def by_asset(text: str | None, flag: str) -> Any:
        if text is None or assets.labels is None:
            return None
        return assets.finite(
            holdings.by_asset(text, flag, assets.labels, arguments).numbers, flag, None
        )

    lower, upper = limits.bounds(arguments, assets, budget.size)
    if arguments.leverage and not arguments.lower and arguments.budget != "none":
        warn(
            "the positions are long only, so --leverage adds no short ones; allow them "
            "with --lower none, or a bound such as --lower -0.1",
            UserWarning,
        )
    return {
        "bounds": (lower or 0, upper) if lower or upper else None,
        "constraints": _constraints(arguments, assets, budget, benchmark) or None,
        "costs": limits.by_label(arguments.costs, "--costs", assets),
        "current": budget.current,
        "budgets": by_asset(arguments.risk_budgets, "--risk-budgets"),
        "expected_returns": by_asset(arguments.expected_returns, "--expected-returns"),
    }


def _constraints(
    arguments: argparse.Namespace, assets: Variables, budget: Budget, benchmark: Any
) -> list[Any]:
    """Each is named as it was written, for messages and shadow prices."""
    found: list[Any] = limits.constraints(arguments, assets, budget.size)
    for flag, text, kind, read in (
        ("--min-return", arguments.min_return, portfolio.MinReturn, budget.gain),
        ("--turnover", arguments.turnover, portfolio.Turnover, budget.size),
        ("--leverage", arguments.leverage, portfolio.Leverage, budget.size),
    ):
        if text is not None:
            found.append(kind(read(text, flag), name=flag))
    against = benchmark if arguments.limits_on == "difference" else None
    for of in "risk", "deviation":
        flag = f"--{of}-limit"
        for text in dict.fromkeys(vars(arguments)[f"{of}_limit"]):
            measure, _, limit = text.replace("<=", "=").rpartition("=")
            if not measure.strip():
                raise ValueError(f"write {flag} like evar:0.99=0.08, not {text!r}")
            if arguments.limits_on is None and not isinstance(benchmark, float | None):
                raise ValueError(
                    f"beside --benchmark, {flag} may be on the portfolio's difference from "
                    "it, as a tracking limit is, or on its total; pass --limits-on "
                    "difference or --limits-on total"
                )
            q, name = values.quadrangle(measure.strip(), flag), f"{flag} {text}"
            most = budget.gain(limit, flag)
            found.append(
                portfolio.RiskLimit(q, most, of=of, benchmark=against, name=name)
            )
    return found


def _summary(
    best: portfolio.Portfolio,
    returns: pd.DataFrame,
    budget: Budget,
    benchmark: str | None,
) -> Summary:
    summary = best.summary()
    table = summary.table.rename_axis("asset")
    if budget.current is not None:
        table = table.assign(
            current=budget.current, trade=best.positions - budget.current
        )
    first, last = (date_text(returns.index[end]) for end in (0, -1))
    facts = {"Rows read": f"{len(returns):,}, {first} to {last}"}
    if benchmark is not None:
        facts["Benchmark"] = benchmark
    if budget.wealth != 1 and not math.isnan(budget.wealth):
        table[["position", "contribution", "current", "trade"]] *= budget.wealth
        facts["Wealth"] = (
            f"{budget.wealth:,.10g}; the table is in its unit, and the figures here are "
            "shares of it"
        )
    facts |= {**summary.facts, "Horizon": horizon_and_sign(returns.index)}
    return dataclasses.replace(summary, facts=facts, table=table)
