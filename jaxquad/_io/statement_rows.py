"""Tell a statement's positions from its cash, its totals and its remarks."""

import re
from typing import NamedTuple

from jaxquad._io.header import Row
from jaxquad._io.numbers import is_number
from jaxquad._io.statements import Listing
from jaxquad._io.tickers import Assets

_TOTAL = re.compile(r"\b(?:(sub)-?)?(?:totals?|summe|sum|gesamt\w*)\b", re.IGNORECASE)
_CURRENCY = r"(?:usd|eur|gbp|chf|jpy|cad|aud)"
_BESIDE_CASH = (
    rf"(?:[\W_]|{_CURRENCY}|cash|and|equivalents?|investments?|balance|sweep|collateral"
    r"|margins?|other|net)*"
)
# The whole cell must say so, since a fund may be called Cash Cows.
_CASH = re.compile(
    rf"{_BESIDE_CASH}(?:cash|bargeld|us dollars?|pending activity){_BESIDE_CASH}"
    r"|.*\b(?:money (?:market|mkt)|geldmarkt).*",
    re.IGNORECASE,
)
# This column says Cash or Margin of every share.
_ACCOUNT_TYPE = re.compile(r"(account )?type", re.IGNORECASE)
_OPTION = re.compile(
    r"puts?|calls?|((put|call|equity|stock) )?options?|warrants?", re.IGNORECASE
)
_PUT_OR_CALL = re.compile(r"put\W*call|call\W*put|p/c|c/p|right", re.IGNORECASE)


class SortedRows(NamedTuple):
    positions: list[Row]
    cash: list[Row]
    totals: list[Row]


def sorted_rows(table: Listing, column: int, assets: Assets) -> SortedRows:
    """A row of an unknown asset with no number in `column` is a remark."""
    found = SortedRows([], [], [])
    for row in table.rows:
        name = row.cells[table.names]
        if name not in assets and not is_number(row.cells[column]):
            continue
        if total := total_in(row, table, assets):
            found.totals.extend([] if total[1] else [row])
        elif (
            row is table.rows[-1]
            and all(is_number(c) for c in row.cells if c)
            and not name
        ):
            found.totals.append(row)
        elif _is_cash(row, table, assets):
            found.cash.append(row)
        else:
            found.positions.append(row)
    if not found.positions:
        raise ValueError("it has no row with an asset and a number")
    return found


def total_in(row: Row, table: Listing, assets: Assets) -> re.Match | None:
    """The word that makes a row a total. Its first group marks a subtotal."""
    name = row.cells[table.names]
    return None if name in assets else _TOTAL.search(name or row.text)


def _is_cash(row: Row, table: Listing, assets: Assets) -> bool:
    name = row.cells[table.names]
    is_named = _CASH.fullmatch(name) or re.fullmatch(_CURRENCY, name, re.IGNORECASE)
    is_described = any(
        _CASH.fullmatch(cell) and not _ACCOUNT_TYPE.fullmatch(table.headings[place])
        for place, cell in enumerate(row.cells)
        if place != table.names
    )
    # CASH and USD are also tickers, and a money-market fund may have returns.
    return bool(
        is_named and is_described if name in assets else is_named or is_described
    )


def name_of(row: Row, table: Listing, assets: Assets) -> str:
    """A row without a ticker is known by its longest words."""
    name = row.cells[table.names]
    if name.strip("-"):
        # An option may be listed under the ticker of its stock, whose returns are not its own.
        kinds = [
            cell
            for heading, cell in zip(table.headings, row.cells, strict=False)
            if (cell != name and _OPTION.fullmatch(cell))
            or (cell in ("P", "C") and _PUT_OR_CALL.fullmatch(heading))
        ]
        return " ".join([assets.named(name), *kinds[:1]])
    words = [cell for cell in row.cells if not is_number(cell)]
    return max(words, key=len, default="").strip("-") or f"line {row.line}"
