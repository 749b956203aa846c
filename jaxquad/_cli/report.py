"""`jaxquad report`."""

import argparse
import dataclasses
from os.path import isfile

import pandas as pd

from jaxquad._cli import holdings, tables, values
from jaxquad._cli.outputs import check_outputs
from jaxquad._core.labels import listing
from jaxquad._core.messages import blaming
from jaxquad._core.warnings import Caution, cautions_to, warn
from jaxquad._desk.report import risk_report
from jaxquad._io.positions import Positions, read_groups
from jaxquad._io.tickers import Assets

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
    held, skipped = (
        Positions(_EXAMPLE["weight"], "weights", columns=_EXAMPLE),
        list[Caution](),
    )
    if arguments.portfolio is not None:
        with cautions_to(skipped.append):
            held, _ = holdings.holdings(
                arguments.portfolio, "--positions", returns.columns, arguments
            )
    for caution in skipped:
        warn(*caution)
    report = risk_report(
        returns,
        held.numbers,
        factors=factors,
        groups=_groups(arguments, held),
        levels=levels,
        missing=arguments.gaps,
        amounts=holdings.are_money(held),
    )
    # Whoever receives the page must know what it leaves out.
    notes = *report.notes, *(f"{caution.message}." for caution in skipped)
    report = dataclasses.replace(report, notes=notes)
    report.to_html(
        arguments.out, title=arguments.title.encode(errors="replace").decode()
    )
    sections = report._sections()
    shown = (sections[name].text() for name in ("risk", "forecast") if name in sections)
    print(*shown, f"The whole report is in {arguments.out}.", sep="\n\n")


def _returns_and_factors(
    arguments: argparse.Namespace,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    if arguments.factor_files or arguments.example:
        returns, available = tables.read_assets_and_factors(arguments)
        factors = tables.chosen_factors(returns, available, "RF", arguments)
        return tables.in_range(returns, arguments), factors
    if arguments.factors is not None:
        raise ValueError("--factors names columns; give their file as --factor-file")
    return tables.in_range(tables.read_assets(arguments), arguments), None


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
        return read_groups(name, Assets(held.numbers.index))
