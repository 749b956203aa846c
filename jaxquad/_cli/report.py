"""`jaxquad report`."""

import argparse
import sys
from os.path import isfile

import pandas as pd

from jaxquad._cli import tables, values
from jaxquad._cli.outputs import check_outputs
from jaxquad._cli.wording import in_flags
from jaxquad._core.labels import listing
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._desk.report import _MOST_LEVERAGE, risk_report
from jaxquad._io.atomic import replacing
from jaxquad._io.positions import Positions, read_groups
from jaxquad._io.reader import blaming

_EXAMPLE = pd.DataFrame(
    {
        "weight": [0.3, 0.25, 0.3, 0.2, 0.15, -0.2],
        "group": ["defensive"] * 2 + ["cyclical"] * 4,
    },
    ["Utils", "Hlth", "BusEq", "Money", "Enrgy", "Durbl"],
)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments, is_table=False)
    levels = [values.level(a, "--levels") for a in values.names(arguments.levels)]
    returns, factors = _returns_and_factors(arguments)
    held = _positions(arguments, returns.columns)
    groups, amounts = _groups(arguments, held), _are_amounts(held, arguments.kind)
    with in_flags():
        report = risk_report(
            returns,
            held.numbers,
            factors=factors,
            groups=groups,
            levels=levels,
            missing=arguments.gaps,
            amounts=amounts,
        )
    page = report.to_html(title=arguments.title).encode(errors="replace")
    with replacing(arguments.out) as stream:
        stream.write(page)
    sections = report._sections()
    shown = (sections[name].text() for name in ("risk", "forecast") if name in sections)
    print(*shown, f"The whole report is in {arguments.out}.", sep="\n\n")
    if arguments.example:
        print("Data: Kenneth R. French Data Library, monthly returns.")


def _returns_and_factors(
    arguments: argparse.Namespace,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    if not (arguments.factor_files or arguments.example):
        if arguments.factors is not None:
            raise ValueError(
                "--factors names columns; give their file as --factor-file"
            )
        return tables.in_range(tables.read_assets(arguments), arguments), None
    returns, available = tables.read_assets_and_factors(arguments)
    chosen = values.names(arguments.factors or "") or [
        n for n in available.columns if n != "RF"
    ]
    source = listing(arguments.factor_files) or "the example"
    factors = tables.pick(available, chosen, source)
    tables.require_like_units(returns, factors, arguments)
    return tables.in_range(returns, arguments), factors


def _positions(arguments: argparse.Namespace, assets: pd.Index) -> Positions:
    if arguments.portfolio is None:
        return Positions(_EXAMPLE["weight"], "weights", _EXAMPLE)
    held = values.positions(
        arguments.portfolio,
        assets,
        "--positions",
        column=arguments.position_column,
        prefer=arguments.kind or "weights",
        decimal=arguments.decimal,
    )
    if held.columns is not None:
        column = f"; column {held.heading!r}" * bool(held.heading)
        print(
            f"{arguments.portfolio}: {len(held.numbers):,} positions{column}",
            file=sys.stderr,
        )
    return held


def _are_amounts(held: Positions, stated: str | None) -> bool:
    """Large numbers may be money, percentages, or counts of shares."""
    if stated or held.kind == "amounts":
        return (stated or held.kind) == "amounts"
    numbers = held.numbers
    if numbers.abs().sum() <= _MOST_LEVERAGE:
        return False
    if held.kind == "weights" or 99 <= numbers.sum() <= 101:
        warn(
            f"the positions sum to {numbers.sum():,.10g}, and are read as amounts. If they "
            "are percentages, write % after each or (%) in their heading",
            DataWarning,
        )
    elif held.columns is not None and (numbers % 1 == 0).all():
        warn(
            "the positions are read as money. If they are counts of shares, multiply each "
            "by its price; otherwise --amounts ends this warning",
            DataWarning,
        )
    return True


def _groups(arguments: argparse.Namespace, held: Positions) -> pd.Series | None:
    name = arguments.groups or ("group" if arguments.portfolio is None else None)
    if name is None:
        return None
    columns = dict(() if held.columns is None else held.columns.items())
    for heading, cells in columns.items():
        if str(heading).casefold() == name.casefold():
            return cells.where(cells != "")
    if not isfile(name):
        raise ValueError(
            f"--groups {name} is neither a file nor a column of the positions, which "
            f"have {listing(filter(None, columns)) or 'no headings'}"
        )
    with blaming(f"--groups {name}"):
        return read_groups(name, held.numbers.index)
