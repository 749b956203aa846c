"""Read a list of assets, with a number or a group for each, as people and brokers save one."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxquad._core.labels import listing
from jaxquad._core.messages import option
from jaxquad._io import numbers
from jaxquad._io.header import Row, says_percent
from jaxquad._io.layout import chosen
from jaxquad._io.numbers import is_number, tidy
from jaxquad._io.statement_rows import name_of, sorted_rows, total_in
from jaxquad._io.statements import Listing, listings
from jaxquad._io.tickers import Assets

# What a heading says that its numbers are. The first match counts.
_KINDS = {
    "counts": r"\b(shares|quantity|qty|units|lots|contracts|nominal|par|st(ü|ue)ck\w*|anzahl)\b",
    "prices": r"\b(price|kurs)\b",
    "others": r"\b(close|last|cost|book|gain|p ?[&n/] ?l|change|chng|benchmark|active|income)\b",
    "weights": r"weight|alloc|gewicht|anteil|poids|\b(wgt|wt|share)\b|(%|percent) of",
    "amounts": r"value|amount|notional|exposure|wert|betrag|montant|\b(mv|usd|eur|gbp)\b|[$€£]",
}
_MARKET_VALUE = re.compile(r"(market|mkt|current)[ _]?val|marktwert", re.IGNORECASE)
_FRACTION = re.compile(r"-?(0?[.,]\d+|[01]([.,]0+)?|.*%)")
_GROUP = re.compile(r"group|sector|industry|class|category", re.IGNORECASE)
_CURRENCY_HEADINGS = "currency", "ccy", "währung"


class Positions(NamedTuple):
    numbers: pd.Series  # by asset, whether the returns have it or not
    kind: str = ""  # "weights" or "amounts", if the source says
    cash: float = 0
    columns: pd.DataFrame | None = None  # a file's cells, by asset and heading
    heading: str = ""


def from_pairs(pairs: Sequence[Sequence[str]], assets: Assets) -> Positions:
    """From each asset's name and the text of its number."""
    names, cells = ([pair[i].strip() for pair in pairs] for i in (0, 1))
    values, kind = _parsed(cells, names, _decimal_mark(cells, ",", None), "")
    is_cash = np.array([n not in assets.names and n.lower() == "cash" for n in names])
    return Positions(pd.Series(values, names)[~is_cash], kind, values[is_cash].sum())


def read_positions(
    tables: list[Listing],
    assets: Assets,
    *,
    table: str | None = None,
    column: str | None = None,
    prefer: str = "weights",
    decimal: str | None = None,
) -> Positions:
    """`prefer` chooses between weights and amounts, and `decimal` settles 1,234."""
    found, has_accounts = _one_table(tables, table, assets)
    place = _number_column(found, assets, column, "amounts" if has_accounts else prefer)
    heading, (rows, cash, totals) = (
        found.headings[place],
        sorted_rows(found, place, assets),
    )
    values, kind, mark = _numbers_of([*rows, *cash], found, place, assets, decimal)
    values, in_cash = values[: len(rows)], values[len(rows) :].sum()
    _check_totals(totals, place, mark, values, in_cash)
    if has_accounts and kind == "weights" and values.sum() + in_cash > 1.5:
        raise ValueError(
            f"column {heading!r} holds the weights within each of several accounts, which "
            "cannot be added; give their values, or one account"
        )

    names = [name_of(row, found, assets) for row in rows]
    cells = pd.DataFrame([row.cells for row in rows], names, found.headings)
    _check_sides(cells, values)
    if kind != "weights" and column is None:
        held = [row.cells for row in (*rows, *cash)]
        _require_one_currency(pd.DataFrame(held, columns=found.headings), heading)
    by_asset = pd.Series(values, names)
    # An asset may be held in several lots or accounts, but a history cannot be added up.
    if (
        kind == "amounts"
        and cells.shape[1] > 2
        and not _varies(found, assets, "date|datum")
    ):
        by_asset = by_asset.groupby(level=0, sort=False).sum()
    return Positions(by_asset, kind, in_cash, cells[~cells.index.duplicated()], heading)


def _one_table(
    tables: list[Listing], choice: str | None, assets: Assets
) -> tuple[Listing, bool]:
    """The chosen table, or all as one; and whether it holds several accounts."""
    if choice != "all" or any(each.headings != tables[0].headings for each in tables):
        table = chosen(tables, choice)
        return table, _varies(table, assets, "^account|^konto")
    # Each account's total is that of its own rows alone.
    rows = [
        row for each in tables for row in each.rows if not total_in(row, each, assets)
    ]
    return tables[0]._replace(rows=rows), True


def _varies(table: Listing, assets: Assets, heading: str) -> bool:
    """Whether the known assets differ in a column with such a heading."""
    rows = [row for row in table.rows if row.cells[table.names] in assets]
    return any(
        re.search(heading, name, re.IGNORECASE)
        and len({row.cells[place] for row in rows}) > 1
        for place, name in enumerate(table.headings)
    )


def _numbers_of(
    rows: list[Row], table: Listing, place: int, assets: Assets, decimal: str | None
) -> tuple[np.ndarray, str, str]:
    """The numbers in a column, their kind, and the decimal mark, which any cell may show."""
    cells = [row.cells[place] for row in rows]
    others = [cell for row in table.rows for cell in row.beside(table.names)]
    mark = _decimal_mark([*cells, *others], table.separator, decimal)
    lines = [f"{name_of(row, table, assets)} on line {row.line}" for row in rows]
    return *_parsed(cells, lines, mark, table.headings[place]), mark


def read_groups(path: str, assets: Assets) -> pd.Series:
    """The file may name more assets."""
    found = chosen(listings(path, assets.resembled), None)
    headings, names = found.headings, found.names
    rows = [row for row in found.rows if row.cells[names] in assets]
    places = [
        i for i in range(len(headings)) if i != names and any(r.cells[i] for r in rows)
    ]
    places = [i for i in places if _GROUP.search(headings[i])] or places
    if len(places) != 1:
        raise ValueError("it needs one column of groups; head that one, alone, 'group'")
    labels = [assets.named(row.cells[names]) for row in rows]
    return pd.Series([row.cells[places[0]] or None for row in rows], labels)


def _check_totals(
    totals: list[Row], place: int, mark: str, values: np.ndarray, cash: float
) -> None:
    sums = values.sum(), values.sum() + cash
    for row in totals:
        stated = numbers.parse(row.cells[place], mark)
        if stated and not any(
            abs(stated[0] / scale - total) <= 0.01 * abs(values).sum()
            for total in sums
            for scale in (1, 100)
        ):
            raise ValueError(
                f"line {row.line} ({row.text[:40]}) is neither a known asset nor the "
                "total of the others; correct it or leave it out"
            )


def _kind(heading: str) -> str:
    words = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    return next((kind for kind, form in _KINDS.items() if re.search(form, words)), "")


def _number_column(
    found: Listing, assets: Assets, column: str | None, prefer: str
) -> int:
    headings = found.headings
    rows = [
        r for r in found.rows if assets.resembled(r.cells[found.names])
    ] or found.rows
    if column is not None:
        if column not in headings:
            present = listing(filter(None, headings), 20) or "no header"
            raise ValueError(f"there is no column {column!r}; it has {present}")
        return headings.index(column)
    if headings[:3] == ["asset", "position", "contribution"]:
        return 1  # as `jaxquad optimize` writes
    places = [
        i
        for i in range(len(headings))
        if i != found.names and any(is_number(row.cells[i]) for row in rows)
    ]
    kinds = {i: _kind(headings[i]) for i in places if headings[i] or len(places) == 1}
    for wanted in (prefer, "weights", "amounts"):
        if chosen := [i for i, kind in kinds.items() if kind == wanted]:
            chosen = [i for i in chosen if _MARKET_VALUE.search(headings[i])] or chosen
            break
    else:
        chosen = list(kinds) or places
        for i in chosen:
            # Fractions under such a heading are shares of the portfolio.
            are_fractions = all(_FRACTION.fullmatch(row.cells[i]) for row in rows)
            if kinds.get(i) == "counts" and not are_fractions:
                raise ValueError(
                    f"column {headings[i]!r} counts shares, which are neither weights nor "
                    "amounts; add a column 'value' of each count times its price"
                )
    if not chosen:
        raise ValueError("it has no column of numbers beside the assets")
    if len(chosen) > 1 or kinds.get(chosen[0]) in ("prices", "others"):
        shown = listing(repr(headings[i]) if headings[i] else i + 1 for i in chosen)
        raise ValueError(
            f"no one heading says which numbers are the positions, of {shown}; name it with "
            + option("position_column")
            + ", or head only that one 'weight' or 'value'"
        )
    return chosen[0]


def _decimal_mark(cells: list[str], separator: str, decimal: str | None) -> str:
    try:
        return numbers.find_decimal_mark(cells, separator)
    except ValueError:
        if separator == "," and any(re.search("[$£¥]", cell) for cell in cells):
            return "."
        if decimal is None:
            raise
        return decimal


def _parsed(
    cells: list[str], places: list[str], mark: str, heading: str
) -> tuple[np.ndarray, str]:
    """The numbers, and their kind."""
    parsed = []
    for cell, place in zip(cells, places, strict=True):
        if (number := numbers.parse(tidy(cell), mark)) is None:
            why = f" with the decimal mark {mark!r}" if is_number(cell) else ""
            raise ValueError(f"{place} has {cell!r}, which is not a number{why}")
        parsed.append(number)
    values, units = map(np.array, zip(*parsed, strict=True))
    if len(signs := sorted(set(units) - {""})) > 1:
        raise ValueError(f"it mixes {' and '.join(signs)}; give all in one unit")
    is_headed = (
        says_percent(heading) or re.search(r"(%|percent) of", heading, re.I) is not None
    )
    if is_headed and not signs and abs(values.sum() - 1) < 0.01:
        raise ValueError(
            f"column {heading!r} sums to 1, not 100; if these are not percentages, take "
            "that out of the heading, and otherwise write % after each"
        )
    in_percent = (units == "%") | is_headed
    if in_percent.any() and (is_bare := ~in_percent & (abs(values) > 1)).any():
        raise ValueError(
            f"{places[is_bare.argmax()]} has no percent sign, but others do"
        )
    kind = "weights" if in_percent.any() else "amounts" if signs else _kind(heading)
    kind = kind if kind in ("weights", "amounts") else ""
    return np.where(in_percent, values / 100, values), kind


def _check_sides(table: pd.DataFrame, values: np.ndarray) -> None:
    for heading, cells in table.items():
        words = cells.str.casefold()
        is_side = words.isin(["long", "short", ""]).all() or (
            str(heading).casefold() in ("side", "direction", "l/s", "long/short")
        )
        is_positive = words.isin(["short", "s", "sell"]) & (values > 0)
        if is_side and is_positive.any():
            raise ValueError(
                f"{listing(table.index[is_positive])} is marked short but is positive; write "
                "a short position with a minus sign"
            )


def _require_one_currency(table: pd.DataFrame, heading: str) -> None:
    if re.search(r"\b(base|usd|eur|gbp|chf)\b|[$€£]", heading, re.I):
        return
    for name, cells in table.items():
        if (
            str(name).casefold() in _CURRENCY_HEADINGS
            and cells[cells != ""].nunique() > 1
        ):
            raise ValueError(
                f"the positions are in {listing(cells.unique())}; convert them to one "
                "currency, or if a column has them in one, name it with "
                + option("position_column")
            )
