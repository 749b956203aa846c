"""`jaxquad optimize`."""

import argparse
import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxquad import portfolio
from jaxquad._cli import limits, tables, values
from jaxquad._cli.excess import excess_returns
from jaxquad._cli.outputs import check_outputs
from jaxquad._cli.wording import in_flags
from jaxquad._core.constraints import Linear, Variables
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
    options = _numbers(arguments)
    if arguments.goal != "max-return":
        options["q"] = values.quadrangle(arguments.quadrangle or "quantile:0.95")
    returns, options["benchmark"] = _returns_and_benchmark(arguments)
    options |= _mandate(
        arguments, Variables(returns.shape[1], returns.columns, "asset")
    )
    with in_flags():
        given = {name: value for name, value in options.items() if value is not None}
        if arguments.budget == "none":
            given["budget"] = None
        best = goal(returns=returns, **given)

    summary = _summary(best, returns, options["current"], arguments.benchmark)
    if best.converged and arguments.plot is not None:
        from jaxquad import plot

        with plot._saved(arguments.plot) as figure:
            plot.positions(best, ax=figure.subplots())
    if best.converged and arguments.out:
        write_table(summary.table, arguments.out)
    print(summary.text(most_rows=60 if best.converged and arguments.out else None))
    if arguments.example:
        print("Data: Kenneth R. French Data Library, monthly returns.")
    return bool(best.converged)


def _check_flags(arguments: argparse.Namespace, goal: Callable[..., object]) -> None:
    def given(flags: str) -> list[str]:
        own = {flag: vars(arguments)[flag.replace("-", "_")] for flag in flags.split()}
        return [f"--{flag}" for flag, value in own.items() if value not in (None, [])]

    taken = inspect.signature(goal).parameters
    if unused := given(" ".join(f for name, f in _FLAGS.items() if name not in taken)):
        hint = "; limit the risk with --risk-limit" * ("--quadrangle" in unused)
        raise ValueError(f"--goal {arguments.goal} takes no {listing(unused)}{hint}")
    if arguments.current is None and (trading := given("turnover costs")):
        raise ValueError(
            f"{trading[0]} needs the positions held now: give --current, which is 0 for "
            "none"
        )
    if arguments.goal == "risk-parity" and arguments.budget == "none":
        raise ValueError("--goal risk-parity needs a number for --budget")


def _numbers(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {a: vars(arguments)[a] for a in ("of", "half_life", "tol", "max_steps")}
    for name in "reward", "l2", "budget":
        if (text := vars(arguments)[name]) is not None:
            is_free = name == "budget" and text == "none"
            options[name] = None if is_free else limits.finite(text, f"--{name}")
    return options


def _returns_and_benchmark(
    arguments: argparse.Namespace,
) -> tuple[pd.DataFrame, pd.Series | dict[Any, float] | float | None]:
    """A benchmark is positions, a number, or a column of returns that is then no asset."""
    name = arguments.benchmark
    if name is None or "=" in name:
        returns = excess_returns(arguments, [])
        assets = Variables(returns.shape[1], returns.columns, "asset")
        held = _by_asset(name, "--benchmark", assets, 0)
        return returns, None if held is None else held.to_dict()
    is_file = Path(name).is_file()
    returns = excess_returns(arguments, [name] * tables.may_be_column(name))
    if name not in returns and limits.is_number(name):
        return returns, limits.finite(name, "--benchmark")
    if name not in returns:
        raise ValueError(
            f"--benchmark needs positions, as in A=0.6,B=0.4, a number, or one of the "
            f"columns {listing(returns.columns)}, not {name!r}"
            + "; give that file beside RETURNS, and name its column"
            * is_file
        )
    if returns.shape[1] == 1:
        raise ValueError(f"there is no asset beside --benchmark {name}")
    return returns.drop(columns=name), returns[name]


def _mandate(arguments: argparse.Namespace, assets: Variables) -> dict[str, Any]:
    (lower, upper), mark = limits.bounds(arguments, assets), arguments.decimal
    if arguments.leverage and not arguments.lower and arguments.budget != "none":
        warn(
            "the positions are long only, so --leverage adds no short ones; allow them "
            "with --lower none, or a bound such as --lower -0.1",
            UserWarning,
        )
    return {
        "bounds": (lower or 0, upper) if lower or upper else None,
        "constraints": _constraints(arguments, assets) or None,
        "costs": limits.by_label(arguments.costs, "--costs", assets),
        "current": _by_asset(arguments.current, "--current", assets, 0, mark),
        "budgets": _by_asset(
            arguments.risk_budgets, "--risk-budgets", assets, None, mark
        ),
        "expected_returns": _by_asset(
            arguments.expected_returns, "--expected-returns", assets, None, mark
        ),
    }


def _by_asset(
    text: str | None,
    flag: str,
    assets: Variables,
    absent: float | None,
    decimal: str | None = None,
) -> pd.Series | None:
    if text is None:
        return None
    assert assets.labels is not None
    given = 0 if text == "0" else values.portfolio(text, assets.labels, flag, decimal)
    return pd.Series(assets.finite(given, flag, absent), assets.labels)


def _constraints(arguments: argparse.Namespace, assets: Variables) -> list[Any]:
    """Each is named as it was written, for messages and shadow prices."""
    found: list[Linear | object] = [*limits.constraints(arguments, assets)]
    for flag, text, kind in (
        ("--min-return", arguments.min_return, portfolio.MinReturn),
        ("--turnover", arguments.turnover, portfolio.Turnover),
        ("--leverage", arguments.leverage, portfolio.Leverage),
    ):
        if text is not None:
            found.append(kind(limits.finite(text, flag), name=flag))
    for of in "risk", "deviation":
        flag = f"--{of}-limit"
        for text in dict.fromkeys(vars(arguments)[f"{of}_limit"]):
            measure, _, limit = text.replace("<=", "=").rpartition("=")
            if not measure.strip():
                raise ValueError(f"write {flag} like evar:0.99=0.08, not {text!r}")
            q, name = values.quadrangle(measure.strip(), flag), f"{flag} {text}"
            most = limits.finite(limit, flag)
            found.append(portfolio.RiskLimit(q, most, of=of, name=name))
    return found


def _summary(
    best: portfolio.Portfolio,
    returns: pd.DataFrame,
    current: pd.Series | None,
    benchmark: str | None,
) -> Summary:
    summary = best.summary()
    table = summary.table.rename_axis("asset")
    if current is not None:
        table = table.assign(current=current, trade=best.positions - current)
    first, last = (date_text(returns.index[end]) for end in (0, -1))
    facts = {"Rows read": f"{len(returns):,}, {first} to {last}"}
    facts |= {} if benchmark is None else {"Benchmark": benchmark}
    facts |= {**summary.facts, "Horizon": horizon_and_sign(returns.index)}
    return dataclasses.replace(summary, facts=facts, table=table)
