"""Read a list of assets, with a number or a group for each, as people save one."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxquad._core.labels import listing
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._io import numbers
from jaxquad._io.header import Row
from jaxquad._io.layout import SEPARATORS
from jaxquad._io.numbers import is_number, tidy
from jaxquad._io.shapes import ASSET_HEADING
from jaxquad._io.source import load_sheets
from jaxquad._io.units import says_percent
from jaxquad._io.writer import _inert

# What a heading says that its numbers are. The first match counts.
_KINDS = {
    "counts": r"\b(shares|quantity|qty|units|lots|contracts|nominal|st(ü|ue)ck\w*|anzahl)\b",
    "prices": r"\b(price|kurs)\b",
    "others": r"\b(close|last|cost|book|gain|p ?[&n] ?l|change|benchmark|active)\b",
    "weights": r"weight|alloc|gewicht|anteil|poids|\b(wgt|wt|share)\b|% of",
    "amounts": r"value|amount|notional|exposure|wert|betrag|montant|\b(mv|usd|eur|gbp)\b|[$€£]",
}
_TOTAL = re.compile(r"\b(?:(sub)-?)?(?:totals?|summe|sum|gesamt\w*)\b", re.IGNORECASE)
_FRACTION = re.compile(r"-?(0?[.,]\d+|[01]([.,]0+)?|.*%)")
_GROUP = re.compile(r"group|sector|industry|class|category", re.IGNORECASE)


class Positions(NamedTuple):
    numbers: pd.Series
    kind: str = ""  # "weights" or "amounts", if the source says
    columns: pd.DataFrame | None = None  # a file's cells, by asset and heading
    heading: str = ""


class _List(NamedTuple):
    """Rows as long as `headings`, which are empty if the file has none."""

    headings: list[str]
    rows: list[Row]
    names: int  # the column of assets
    separator: str


def written_names(assets: Iterable[object]) -> dict[str, str]:
    """Each asset, by the ways in which a file may spell it."""
    names = list(map(str, assets))
    return {str(spell(n)): n for spell in (tidy, _inert, str) for n in names}


def from_pairs(pairs: Sequence[Sequence[str]]) -> Positions:
    """From each asset's name and the text of its number."""
    names, cells = ([pair[i].strip() for pair in pairs] for i in (0, 1))
    values, kind = _parsed(cells, names, _decimal_mark(cells, ",", None), "")
    return Positions(pd.Series(values, names), kind)


def read_positions(
    path: str,
    assets: Iterable[object],
    *,
    column: str | None = None,
    prefer: str = "weights",
    decimal: str | None = None,
) -> Positions:
    """`prefer` chooses between weights and amounts, and `decimal` settles 1,234."""
    known = written_names(assets)
    found = _find_list(path, known)
    rows, totals = _holdings(found, known)
    place = _number_column(found.headings, rows, found.names, column, prefer)
    heading, cells = found.headings[place], [row.cells[place] for row in rows]
    names = [known.get(row.cells[found.names], row.cells[found.names]) for row in rows]
    others = [c for row in (*rows, *totals) for c in row.beside(found.names)]
    mark = _decimal_mark([*cells, *others], found.separator, decimal)
    lines = [
        f"{name} on line {row.line}" for name, row in zip(names, rows, strict=True)
    ]
    values, kind = _parsed(cells, lines, mark, heading)

    for row in totals:
        stated = numbers._parse(row.cells[place], mark)
        if stated and not any(
            abs(stated[0] - scale * values.sum()) <= 0.01 * scale * abs(values).sum()
            for scale in (1, 100)
        ):
            raise ValueError(
                f"line {row.line} ({row.text[:40]}) is neither a known asset nor the "
                "total of the others; correct it or leave it out"
            )
    table = pd.DataFrame([row.cells for row in rows], names, found.headings)
    _check_sides_and_currencies(table, values, kind)
    return Positions(pd.Series(values, names), kind, table, heading)


def read_groups(path: str, assets: Iterable[object]) -> pd.Series:
    """The file may name more assets."""
    known = written_names(assets)
    headings, rows, names, _ = _find_list(path, known)
    rows = [row for row in rows if row.cells[names] in known]
    places = [
        i for i in range(len(headings)) if i != names and any(r.cells[i] for r in rows)
    ]
    chosen = [i for i in places if _GROUP.search(headings[i])] or places
    if len(chosen) != 1:
        raise ValueError("it needs one column of groups; head that one, alone, 'group'")
    labels = [known[row.cells[names]] for row in rows]
    return pd.Series([row.cells[chosen[0]] or None for row in rows], labels)


def require_known(names: pd.Index, assets: Iterable[object], source: str) -> None:
    if names.has_duplicates:
        raise ValueError(
            f"{source} names {listing(names[names.duplicated()].unique())} more than "
            "once; give each asset one number"
        )
    known = list(map(str, assets))
    if len(unknown := names.difference(known, sort=False)):
        by_key = {_key(asset): asset for asset in known}
        near = get_close_matches(_key(unknown[0]), by_key, 1, 0.75)
        hint = f"the returns have {listing(known)}"
        if _key(unknown[0]) == "cash":
            hint = "leave out cash, which has no risk"
        elif near:
            hint = f"is {unknown[0]} meant to be {by_key[near[0]]}?"
        raise ValueError(f"{source} has unknown assets: {listing(unknown)}; {hint}")


def _key(name: str) -> str:
    """Spreadsheets drop the zeros of 0005."""
    return name.casefold().lstrip("0") or name


def _find_list(path: str, known: dict[str, str]) -> _List:
    """The separator and the column are those under which most assets are found."""
    keys, lists, first = set(map(_key, known)), {}, list[str]()
    for sheet in load_sheets(Path(path).expanduser()):
        lines, most = sheet.text.decode().split("\n"), 0
        first = first or [line[:30] for line in lines if line.strip()][:4]
        for separator in (*SEPARATORS, " "):
            rows = _rows(lines, separator)
            if len(rows) == 2 and sum(_key(c) in keys for c in rows[0].cells) > 1:
                across = zip(rows[0].cells, rows[1].cells, strict=False)
                if all(is_number(c) for c in rows[1].cells[1:]):
                    rows = [Row(rows[1].line, list(pair)) for pair in across]
            hits = Counter(
                place
                for row in rows
                for place, cell in enumerate(row.cells)
                if len(row.cells) > 1 and _key(cell) in keys
            )
            for place, count in sorted(hits.items()):
                if count > most:
                    most, lists[sheet.name] = count, (rows, place, separator)
    if len(lists) > 1:
        raise ValueError(
            f"the sheets {listing(lists)} all name assets; save the one that is meant alone"
        )
    if not lists:
        raise ValueError(
            f"no row pairs one of the assets {listing(dict.fromkeys(known.values()))} "
            f"with another cell; it begins {listing(map(repr, first))}"
        )
    ((rows, names, separator),) = lists.values()
    headings, rows = _below_header(rows, names, keys)
    width = max(len(headings), *(len(row.cells) for row in rows))
    for row in rows:
        if headings and any(map(is_number, row.cells[len(headings) :])):
            raise ValueError(
                f"line {row.line} has more cells than the header; put quotes around a "
                "number or a name that has a comma"
            )
    rows = [Row(row.line, [row.cell(i) for i in range(width)]) for row in rows]
    return _List(headings + [""] * (width - len(headings)), rows, names, separator)


def _rows(lines: list[str], separator: str) -> list[Row]:
    split = csv.reader(
        map(str.strip, lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    try:
        rows = [Row(split.line_num, list(map(tidy, cells))) for cells in split]
    except csv.Error:
        return []
    return [row for row in rows if any(row.cells) and row.cells[0][:2] != "# "]


def _below_header(
    rows: list[Row], names: int, keys: set[str]
) -> tuple[list[str], list[Row]]:
    """Titles may precede the header, and unknown assets may follow it."""

    def has_number(row: Row) -> bool:
        return any(map(is_number, row.beside(names)))

    def is_heading(row: Row) -> bool:
        return bool(ASSET_HEADING.fullmatch(row.cell(names)))

    is_asset = [
        _key(row.cell(names)) in keys and (has_number(row) or not is_heading(row))
        for row in rows
    ]
    above = range(is_asset.index(True) if any(is_asset) else 0)
    headers = [i for i in above if is_heading(rows[i])] or [
        i
        for i in above
        # pandas heads a Series without a name ",0".
        if rows[i].cells == ["", "0"]
        or (any(rows[i].cells[1:]) and not has_number(rows[i]))
    ]
    return (rows[headers[-1]].cells, rows[headers[-1] + 1 :]) if headers else ([], rows)


def _holdings(found: _List, known: dict[str, str]) -> tuple[list[Row], list[Row]]:
    """The rows of positions, and those of totals. Remarks have no number."""
    rows, totals = [], []
    for row in found.rows:
        name = row.cells[found.names]
        if name in known:
            rows.append(row)
        elif not any(map(is_number, row.beside(found.names))):
            continue
        elif total := _TOTAL.search(name or " ".join(row.cells)):
            totals += [] if total[1] else [row]
        elif name:
            rows.append(row)
        elif row is found.rows[-1] and all(is_number(c) for c in row.cells if c):
            totals.append(row)
        else:
            raise ValueError(f"line {row.line} has a number but names no asset")
    if not rows:
        raise ValueError("it has no row with an asset and a number")
    return rows, totals


def _kind(heading: str) -> str:
    words = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    return next((kind for kind, form in _KINDS.items() if re.search(form, words)), "")


def _number_column(
    headings: list[str], rows: list[Row], names: int, column: str | None, prefer: str
) -> int:
    if column is not None and column not in headings:
        present = listing(filter(None, headings)) or "no header"
        raise ValueError(f"there is no column {column!r}; it has {present}")
    places = [
        i
        for i in range(len(headings))
        if i != names and any(is_number(row.cells[i]) for row in rows)
    ]
    if column is not None:
        places = [headings.index(column)]
    elif headings[:3] == ["asset", "position", "contribution"]:
        places = [1]  # as `jaxquad optimize` writes
    kinds = {i: _kind(headings[i]) for i in places if headings[i] or len(places) == 1}
    for wanted in ({prefer}, {"weights", "amounts"}):
        if chosen := [i for i, kind in kinds.items() if kind in wanted]:
            break
    else:
        # Fractions under such a heading are shares of the portfolio.
        counts = [
            headings[i]
            for i, kind in kinds.items()
            if kind == "counts"
            and not all(_FRACTION.fullmatch(r.cells[i]) for r in rows)
        ]
        if counts:
            raise ValueError(
                f"column {counts[0]!r} counts shares, which are neither weights nor "
                "amounts; add a column 'value' of each count times its price"
            )
        chosen = list(kinds) or places
    if not chosen:
        raise ValueError("it has no column of numbers beside the assets")
    if len(chosen) > 1:
        shown = listing(repr(headings[i]) if headings[i] else i + 1 for i in chosen)
        raise ValueError(
            f"the columns {shown} all hold numbers; keep one, or head only one of them "
            "'weight' or 'value'"
        )
    if column is None and kinds.get(chosen[0]) == "prices":
        raise ValueError(
            f"column {headings[chosen[0]]!r} holds neither weights nor amounts; if it "
            "does, head it 'weight' or 'value'"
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
        if (number := numbers._parse(tidy(cell), mark)) is None:
            why = f" with the decimal mark {mark!r}" * is_number(cell)
            raise ValueError(f"{place} has {cell!r}, which is not a number{why}")
        parsed.append(number)
    values, units = map(np.array, zip(*parsed, strict=True))
    if len(signs := sorted(set(units) - {""})) > 1:
        raise ValueError(f"it mixes {' and '.join(signs)}; give all in one unit")
    is_headed = says_percent(heading) or "% of" in heading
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
    return np.where(in_percent, values / 100, values), kind * (
        kind in ("weights", "amounts")
    )


def _check_sides_and_currencies(
    table: pd.DataFrame, values: np.ndarray, kind: str
) -> None:
    for heading, cells in table.items():
        words = cells.str.casefold()
        is_side = words.isin(["long", "short", ""]).all() or (
            str(heading).casefold() in ("side", "direction", "l/s", "long/short")
        )
        if (
            is_side
            and (is_so := words.isin(["short", "s", "sell"]) & (values > 0)).any()
        ):
            raise ValueError(
                f"{listing(table.index[is_so])} is marked short but is positive; write a "
                "short position with a minus sign"
            )
        is_currency = str(heading).casefold() in ("currency", "ccy")
        if is_currency and kind == "amounts" and cells.nunique() > 1:
            warn(
                f"the positions are in {listing(cells.unique())}, and no amount is "
                "converted; they must all be stated in one currency",
                DataWarning,
            )
