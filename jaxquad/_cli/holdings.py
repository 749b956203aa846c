"""Positions as a command takes them: pairs or a file, in shares of wealth or in money."""

import argparse
import sys
from os.path import exists

import pandas as pd

from jaxquad._cli.values import names
from jaxquad._core.labels import listing
from jaxquad._core.messages import Message, blaming
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._core.wealth import MOST_LEVERAGE, are_amounts, is_far_larger
from jaxquad._io.positions import Positions, from_pairs, read_positions
from jaxquad._io.statements import listings
from jaxquad._io.tickers import Assets


def by_asset(
    text: str, flag: str, columns: pd.Index, arguments: argparse.Namespace
) -> Positions:
    """Any number for each asset, from `A=0.6,B=0.4` or a file."""
    found = _as_written(text, flag, Assets(columns), arguments)
    _require_known(found.numbers.index, Assets(columns), flag, "")
    return found


def holdings(
    text: str, flag: str, columns: pd.Index, arguments: argparse.Namespace
) -> tuple[Positions, float]:
    """The positions that have returns, and the sum of any that are left out."""
    assets = Assets(columns)
    held = _as_written(text, flag, assets, arguments, is_held=True)
    with blaming(f"{flag} {text}" if exists(text) else flag):
        held = _in_stated_unit(held, arguments.kind)
    numbers = held.numbers
    is_unknown = ~numbers.index.isin(assets.names)
    unknown = numbers[is_unknown & (numbers != 0)]
    if not arguments.skip_unknown:
        is_needed = ~is_unknown | (numbers != 0) | (held.columns is None)
        _require_known(
            numbers.index[is_needed], assets, flag, "; --skip-unknown leaves them out"
        )
    elif len(unknown):
        warn(
            f"{listing(unknown.index)} had no returns, and "
            f"{unknown.abs().sum() / numbers.abs().sum():.1%} "
            "of the positions are left out with them",
            DataWarning,
        )
    _require_known(numbers.index[~is_unknown], assets, flag, "")
    if held.columns is not None:
        column = f"; column {held.heading!r}" if held.heading else ""
        cash = f"; {held.cash:,.10g} in cash" if held.cash else ""
        print(
            f"{text}: {(~is_unknown).sum():,} positions{column}{cash}", file=sys.stderr
        )
    return held._replace(numbers=numbers[~is_unknown]), unknown.sum()


def are_money(held: Positions) -> bool:
    """For a report, in which the unit shows. Numbers in no stated unit may be refused."""
    if held.kind:
        return held.kind == "amounts"
    if 99 <= (total := held.numbers.sum() + held.cash) <= 101:
        raise ValueError(
            f"the positions sum to {total:,.10g}; pass --weights if they are percentages, "
            "or --amounts if they are money"
        )
    is_money = are_amounts(held.numbers.to_numpy())
    if is_money and held.columns is not None and (held.numbers % 1 == 0).all():
        warn(
            "the positions are read as money. If they are counts of shares, multiply each "
            "by its price; otherwise --amounts ends this warning",
            DataWarning,
        )
    return is_money


def _as_written(
    text: str,
    flag: str,
    assets: Assets,
    arguments: argparse.Namespace,
    is_held: bool = False,
) -> Positions:
    if not exists(text):
        pairs = [item.rsplit("=", 1) for item in names(text)]
        if "=" not in text or any(len(pair) != 2 for pair in pairs):
            raise ValueError(
                f"{flag} needs pairs, as in A=0.6,B=0.4, with no comma inside a number, or "
                f"a file; there is no file {text!r}"
            )
        with blaming(flag):
            return from_pairs(pairs, assets)
    with blaming(f"{flag} {text}"):
        tables = listings(text, assets.resembled)
        if not is_held:
            return read_positions(tables, assets, decimal=arguments.decimal)
        # --table is for RETURNS if they have several tables too.
        is_taken = any(
            len(f.tables) > 1 for f in vars(arguments).get("files", {}).values()
        )
        shared = None if is_taken or len(tables) == 1 else arguments.table
        try:
            return read_positions(
                tables,
                assets,
                table=arguments.position_table or shared,
                column=arguments.position_column,
                prefer=arguments.kind or "weights",
                decimal=arguments.decimal,
            )
        except ValueError as error:
            own = {"table": "position_table"} if is_taken else {}
            raise ValueError(
                Message.of(error).renamed(lambda n: own.get(n, n))
            ) from None


def _in_stated_unit(held: Positions, stated: str | None) -> Positions:
    """Shares of wealth become fractions, if the flag or the file says that they are shares."""
    kind, total = stated or held.kind, held.numbers.sum() + held.cash
    unit = 1.0
    if kind == "weights" and held.kind == "amounts" and total > 0:
        unit = total
    elif kind == "weights" and 90 <= total <= 110:
        unit = 100
    elif kind == "weights" and (
        abs(total) > MOST_LEVERAGE or is_far_larger(held.numbers.to_numpy(), 1)
    ):
        raise ValueError(
            f"the weights sum to {total:,.10g}, which is neither 1 nor 100. If they are "
            "percentages, write % after each or (%) in their heading; if they are money, "
            "pass --amounts"
        )
    return held._replace(numbers=held.numbers / unit, cash=held.cash / unit, kind=kind)


def _require_known(given: pd.Index, assets: Assets, flag: str, remedy: str) -> None:
    if len(unknown := given.difference(list(assets.names), sort=False)):
        near = assets.nearest(unknown[0])
        hint = (
            f"is {unknown[0]} meant to be {near}?"
            if near
            else f"the returns have {listing(sorted(assets.names))}"
        )
        raise ValueError(
            f"{flag} has unknown assets: {listing(unknown, 20)} ({hint}){remedy}"
        )
    if given.has_duplicates:
        raise ValueError(
            f"{flag} names {listing(given[given.duplicated()].unique())} more than once; "
            "give each asset one number"
        )
