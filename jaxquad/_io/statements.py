"""Find the tables of assets in a file that has no dates, such as a broker's statement."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxquad._core.labels import listing
from jaxquad._io import source
from jaxquad._io.header import ASSET_HEADING, Row
from jaxquad._io.layout import SEPARATORS
from jaxquad._io.numbers import is_number, tidy

MAX_BYTES = 20 * 10**6
# Beside a heading such as Symbol, one of these shows that a row is a header.
_OTHER_HEADING = re.compile(
    r"value|weight|quantity|shares|amount|price|position|wert|gewicht|%", re.IGNORECASE
)


class Listing(NamedTuple):
    """Rows as long as `headings`, which are empty if the table has none."""

    title: str
    line: int
    headings: list[str]
    rows: list[Row]
    names: int  # the column of assets
    separator: str


def listings(path: str, is_asset: Callable[[str], bool]) -> list[Listing]:
    """The separator and the column are those under which most assets are found."""
    content, found, first = source.load(Path(path).expanduser()), [], list[str]()
    if not isinstance(content, list):
        content = [source.Sheet("", content.to_csv().encode())]
    if sum(len(sheet.text) for sheet in content) > MAX_BYTES:
        raise ValueError(f"the limit for a list of assets is {MAX_BYTES / 1e6:g} MB")
    for sheet in content:
        lines = sheet.text.decode().split("\n")
        first = first or [line[:30] for line in lines if line.strip()][:4]
        splits = {mark: _rows(lines, mark, is_asset) for mark in (*SEPARATORS, " ")}
        separator = max(
            splits, key=lambda mark: _most_assets(splits[mark], is_asset)[1]
        )
        found += _tables(splits[separator], sheet.name, separator, is_asset)
    if not found:
        raise ValueError(
            "no row pairs an asset of the returns with another cell; it begins "
            + listing(map(repr, first))
        )
    # A title such as "Stock: none" may happen to begin with a ticker.
    has_numbers = (
        any(_has_number(r) and is_asset(r.cells[t.names]) for r in t.rows)
        for t in found
    )
    headers = [t.headings for t, has in zip(found, has_numbers, strict=True) if has]
    return [each for each in found if each.headings in headers] or found


def _rows(
    lines: list[str], separator: str, is_asset: Callable[[str], bool]
) -> list[Row]:
    split = csv.reader(
        map(str.strip, lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
    )
    try:
        rows = [
            Row(split.line_num, list(map(tidy, cells))) for cells in split if any(cells)
        ]
    except csv.Error:
        return []
    rows = [row for row in rows if any(row.cells) and row.cells[0][:2] != "# "]
    is_across = len(rows) == 2 and sum(map(is_asset, rows[0].cells)) > 1
    if is_across and all(map(is_number, rows[1].cells[1:])):
        pairs = zip(rows[0].cells, rows[1].cells, strict=False)
        return [Row(rows[1].line, list(pair)) for pair in pairs]
    return rows


def _most_assets(rows: list[Row], is_asset: Callable[[str], bool]) -> tuple[int, int]:
    """The first column that names the most assets, and their number."""
    cells = {
        pair for row in rows if len(row.cells) > 1 for pair in enumerate(row.cells)
    }
    hits = Counter(place for place, cell in cells if is_asset(cell))
    return max(sorted(hits.items()), key=lambda hit: hit[1], default=(0, 0))


def _tables(
    rows: list[Row], sheet: str, separator: str, is_asset: Callable[[str], bool]
) -> list[Listing]:
    """Those that name assets, and others under the same header, which may be other accounts."""
    found, known = [], {}
    blocks = list(_blocks(rows, is_asset))
    for _, block in blocks:
        names, count = _most_assets(block, is_asset)
        if count and any(
            is_asset(row.cell(names))
            for row in _below_header(block, names, is_asset)[1]
        ):
            known[tuple(block[0].cells)] = names
    for title, block in blocks:
        if (names := known.get(tuple(block[0].cells), -1)) < 0:
            continue
        headings, body = _below_header(block, names, is_asset)
        for row in body:
            if headings and any(map(is_number, row.cells[len(headings) :])):
                raise ValueError(
                    f"line {row.line} has more cells than the header; put quotes around a "
                    "number or a name that has a comma"
                )
        places = range(max(len(row.cells) for row in block))
        headings = [Row(0, headings).cell(i) for i in places]
        body = [Row(row.line, [row.cell(i) for i in places]) for row in body]
        found.append(
            Listing(sheet or title, block[0].line, headings, body, names, separator)
        )
    return found


def _blocks(
    rows: list[Row], is_asset: Callable[[str], bool]
) -> Iterator[tuple[str, list[Row]]]:
    """The runs of rows from one header to the next, each with any title above it."""
    title, block = "", list[Row]()
    for row, following in zip(rows, [*rows[1:], Row(0, [])], strict=True):
        if block and _is_header(row, block[-1], following, is_asset):
            if (
                row.cells == block[0].cells
                and row.line == block[-1].line + 1
                and _has_number(block[-1])
            ):
                continue  # Each page of a report repeats its header.
            yield title, block
            title, block = "" if _has_number(block[-1]) else block[-1].text, []
        block.append(row)
    if block:
        yield title, block


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_header(
    row: Row, last: Row, following: Row, is_asset: Callable[[str], bool]
) -> bool:
    words = [cell for cell in row.cells if cell]
    if len(words) < 2 or _has_number(row):
        return False
    if any(map(ASSET_HEADING.fullmatch, words)) and any(
        map(_OTHER_HEADING.search, words)
    ):
        return True
    stands_apart = row.line > last.line + 1 or sum(map(bool, last.cells)) == 1
    return stands_apart and not any(map(is_asset, words)) and _has_number(following)


def _below_header(
    rows: list[Row], names: int, is_asset: Callable[[str], bool]
) -> tuple[list[str], list[Row]]:
    """Titles may precede the header, and unknown assets may follow it."""

    def has_number(row: Row) -> bool:
        return any(map(is_number, row.beside(names)))

    def is_heading(row: Row) -> bool:
        return bool(ASSET_HEADING.fullmatch(row.cell(names)))

    is_held = [
        is_asset(r.cell(names)) and (has_number(r) or not is_heading(r)) for r in rows
    ]
    above = range(is_held.index(True) if any(is_held) else 1)
    headers = [i for i in above if is_heading(rows[i]) and not has_number(rows[i])] or [
        i
        for i in above
        # pandas heads a Series without a name ",0".
        if rows[i].cells == ["", "0"]
        or (any(rows[i].cells[1:]) and not has_number(rows[i]))
    ]
    return (rows[headers[-1]].cells, rows[headers[-1] + 1 :]) if headers else ([], rows)
