"""Tell the column names from the titles, units and details above a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxquad._core.dates.spellings import DATE_HEADING
from jaxquad._io.numbers import is_fraction, is_number

ASSET_HEADING = re.compile(
    r"(?:holding )?(?:asset|ticker|symbol|security|stock|fund|portfolio|instrument|factor|series"
    r"|variable|name|permno|gvkey|isin|cusip|sedol|ric|id)(?:[ _]?(?:id|name|code|symbol))?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[]?(?:-+|(?:in )?(?:%|percent|pct)|decimal|[$€£]|usd|eur|gbp)?[)\]]?",
    re.IGNORECASE,
)
_PERCENT = re.compile(
    r"[(\[] *(?:%|percent|pct) *[)\]]|\bin (?:%|per ?cent\b|percentages?\b|prozent)"
    r"|\bpercent(?:age)? returns|(?<!\d)(?<!\d )%$|^%"
    r"|(?:_|[^\d] )(?:pct|percent)$|^percent$",
    re.IGNORECASE | re.MULTILINE,
)
# In order of preference.
CLOSES = ("adjclose", "adjusted", "close", "closelast", "last", "price", "prc")
_QUOTE = re.compile(
    r"(?:\d\. )?(?:(?P<before>.*?)[\W_]+)??(?P<field>adj(?:usted)?[\W_]*(?:close|price)"
    r"|close[\W_]*adj(?:usted)?|adjusted|close/last|close|last|price|prc|open|high|low"
    r"|volume|vol)(?:[\W_]price)?(?:[\W_]+(?P<after>.*))?",
    re.IGNORECASE,
)
_ADJUSTED = re.compile(
    r"(?<!un)(?:adj|bereinigt|ajust)|tot(?:al)?.return.index", re.IGNORECASE
)
_NOT_A_CLOSE = re.compile(
    r"open|high|low|vol|factor|faktor|\b(?:not|non)\b", re.IGNORECASE
)


def says_percent(text: str) -> bool:
    return _PERCENT.search(text) is not None


def quote_field(name: str) -> tuple[str, str]:
    """The asset and the quote in a heading such as XYZ.Open. Either may be empty."""
    match = _QUOTE.fullmatch(name)
    if match is None:
        return "", ""
    field = re.sub(r"[\W_]", "", match["field"]).lower()
    field = "adjclose" if "adj" in field and field != "adjusted" else field
    asset = " ".join(filter(None, (match["before"], match["after"])))
    return "" if asset.upper() == "PX" else asset, field  # as in Bloomberg's PX_LAST


def adjusted_column(names: list[str], positions: list[int]) -> int | None:
    """The price that counts splits and dividends, under any heading that says so."""
    found = (p for p in positions if _ADJUSTED.search(names[p]))
    return next((p for p in found if not _NOT_A_CLOSE.search(names[p])), None)


@dataclass(frozen=True)
class Row:
    """A line of the file, split into stripped cells."""

    line: int
    cells: list[str]
    is_quoted: bool = False

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    def beside(self, position: int) -> list[str]:
        """Return the filled cells other than the one at `position`."""
        return [cell for i, cell in enumerate(self.cells) if cell and i != position]

    @property
    def text(self) -> str:
        return " ".join(" ".join(self.cells).split())


@dataclass(frozen=True)
class Header:
    """The names of a table's columns, and what else is said above its rows."""

    names: list[str]
    tickers: Sequence[str] = ()
    units: Sequence[str] = ()
    title: str = ""
    remarks: str = ""
    whole_title: str = ""  # with the lines that directly precede it


def find_header(rows: list[Row], first: Row, date_column: int) -> Header | None:
    """Find the header among the `rows` that precede the `first` dated row."""
    width = len(first.cells)

    def names_dates(row: Row) -> bool:
        return bool(DATE_HEADING.fullmatch(row.cell(date_column)))

    def holds_data(row: Row) -> bool:
        values = row.beside(date_column)
        if row.cell(date_column)[:1].isdigit() and any(map(is_number, values)):
            return True
        return not names_dates(row) and any(map(is_fraction, values))

    def is_units(row: Row) -> bool:
        cells = row.beside(date_column)
        return not names_dates(row) and all(map(_UNIT.fullmatch, cells))

    def merit(row: Row) -> tuple[int, bool, bool, int]:
        filled = len(Row(row.line, row.cells[:width]).beside(date_column))
        distinct = len(set(row.beside(date_column))) > 1
        return filled, names_dates(row), distinct or not row.cell(date_column), row.line

    candidates = [
        row
        for row in rows
        if (row.beside(date_column) and not holds_data(row) and not is_units(row))
        # R heads a single column with one cell.
        or (
            width == 2
            and row.is_quoted
            and row.line + 1 == first.line
            and len(row.cells) == 1
        )
    ]
    if not candidates:
        return None
    header, tickers = quotes_by_ticker(candidates, width, date_column) or (
        max(candidates, key=merit),
        [],
    )

    above = [row for row in rows if row.line < header.line]
    below = [row for row in rows if row.line > header.line]
    for row in below:
        values = row.beside(date_column)
        whole_numbers = bool(values) and all(map(is_number, values))
        # Details such as "Decimals;4" follow only a header that names no dates.
        if holds_data(row) or (whole_numbers and names_dates(header) and not tickers):
            raise not_a_date(row, date_column)
    names = list(header.cells)
    if tickers:
        names[date_column] = "Date"
    elif _lacks_row_names(names, first, date_column):
        names.insert(0, "")
    title = [r for n, r in enumerate(above[::-1], 1) if r.line == header.line - n][:6]
    units = [row for row in below if row.beside(date_column) and is_units(row)]
    return Header(
        names=names,
        units=units[0].cells if units else [],
        tickers=tickers,
        title=above[-1].text if above else "",
        remarks="\n".join(row.text for row in above + below if row not in units),
        whole_title=" ".join(row.text for row in reversed(title)),
    )


def quotes_by_ticker(
    rows: list[Row], width: int, date_column: int
) -> tuple[Row, list[str]] | None:
    """A row of quotes such as Close beside a row of tickers, as yfinance writes them."""

    def are_quotes(cells: list[str]) -> bool:
        plain = [
            bool(field) and not asset for asset, field in map(quote_field, set(cells))
        ]
        return 2 * sum(plain) > len(plain)

    for upper, lower in pairwise(rows):
        used = [
            p
            for p in range(width)
            if p != date_column and upper.cell(p) + lower.cell(p)
        ]
        for fields, tickers in (upper, lower), (lower, upper):
            names, assets = _unmerged(fields, used), _unmerged(tickers, used)
            repeats = len(set(names)) < len(used)
            # Otherwise the quotes are a whole header, and the other row is a remark.
            is_level = not DATE_HEADING.fullmatch(fields.cell(date_column)) and (
                tickers.cell(date_column).lower() in ("", "ticker", "symbols")
            )
            is_distinct = len(set(zip(names, assets, strict=True))) == len(used)
            if (
                are_quotes(names)
                and not are_quotes(assets)
                and is_distinct
                and (repeats or is_level)
            ):
                both = np.full((2, width), "", object)
                both[:, used] = names, assets
                return Row(fields.line, list(both[0])), list(both[1])
    return None


def _unmerged(row: Row, positions: list[int]) -> list[str]:
    """A merged cell holds its text only in its first column."""
    cells = [row.cell(position) for position in positions]
    for place in range(1, len(cells)):
        cells[place] = cells[place] or cells[place - 1]
    return cells


def _lacks_row_names(names: list[str], first: Row, date_column: int) -> bool:
    """R's write.table gives the row names no heading."""
    if len(names) + 1 != len(first.cells) or not first.cells[-1]:
        return False
    if date_column:
        return bool(DATE_HEADING.fullmatch(names[date_column - 1]))
    # Numbers with decimal commas also give a row more cells than its header.
    is_split = not first.is_quoted and first.cells[-1].isdigit()
    return not is_split and bool(names[0]) and not DATE_HEADING.fullmatch(names[0])


def not_a_date(row: Row, date_column: int) -> ValueError:
    """Return the error for a row of a table that has no usable date."""
    label = row.cell(date_column)
    cause = f"{label[:60]!r} is not a date" if label else "the date is missing"
    return ValueError(f"line {row.line}: {cause}")
