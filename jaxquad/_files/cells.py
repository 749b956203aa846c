"""Read the rows of a table into columns, with pandas' fast parser."""

import csv
import io
import warnings
from itertools import islice
from typing import Any

import pandas as pd

from jaxquad._files.layout import Table, count_bytes
from jaxquad._files.numbers import find_decimal_mark, is_number
from jaxquad._files.shapes import ASSET_HEADING
from jaxquad._files.source import require_shape

# Before pandas 3.1 the default parser could be wrong in the last digit.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)
_WIDEST_LONG_TABLE = 64


def decimal_mark(table: Table) -> str:
    """Take the decimal mark from the numbers of a table."""
    if table.separator == "," and not any(b'"' in text for _, _, text in table.runs):
        return "."
    cells = (cell for row in table.rows() for cell in row.beside(table.date_column))
    return find_decimal_mark(cells, table.separator)


def read_cells(table: Table, mark: str, missing: frozenset[str]) -> pd.DataFrame:
    """Return a column for each position: numbers where plain, otherwise text."""
    width, height = len(table.header.names), len(table.line_numbers())
    require_shape(height, width)
    body = table.body()
    # pandas pads short rows in silence, which would move values to other columns.
    if count_bytes(body, table.separator) == height * (width - 1):
        cells = _parse(body, table, mark, missing)
        if cells.shape == (height, width):
            return cells
    cells = _parse(_evened(table), table, mark, missing)
    if cells.shape != (height, width):
        raise ValueError("its rows cannot be split into cells; check the quotes")
    return cells


def _parse(
    body: bytes, table: Table, mark: str, missing: frozenset[str]
) -> pd.DataFrame:
    labels = _label_columns(table, missing)
    words = [word for word in missing if not is_number(word)]
    na_values: Any = words
    if len(labels) > 1:  # NA is also a ticker.
        positions = range(len(table.header.names))
        na_values = {i: [""] if i in labels else words for i in positions}
    # pandas cannot take one character as both separator and decimal mark.
    as_text = mark == table.separator
    dtype: Any = str if as_text else dict.fromkeys(labels, str)
    options: dict[str, Any] = {
        "sep": table.separator,
        "decimal": "." if as_text else mark,
        "header": None,
        "na_values": na_values,
        "keep_default_na": False,
        "skipinitialspace": True,
        **_EXACT,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.DtypeWarning)
            try:
                return pd.read_csv(io.BytesIO(body), dtype=dtype, **options)
            except pd.errors.DtypeWarning:  # Text far down a column of numbers.
                options["low_memory"] = False
                return pd.read_csv(io.BytesIO(body), dtype=dtype, **options)
    except pd.errors.ParserError:
        return pd.DataFrame()


def _label_columns(table: Table, missing: frozenset[str]) -> set[int]:
    labels = {table.date_column}
    if len(table.header.names) <= _WIDEST_LONG_TABLE:
        rows = list(islice(table.rows(), 20))
        for position, name in enumerate(table.header.names):
            cells = {row.cell(position) for row in rows} - missing
            if ASSET_HEADING.fullmatch(name) or not all(map(is_number, cells)):
                labels.add(position)
    return labels


def _evened(table: Table) -> bytes:
    """Rewrite rows to the header's width, if they differ only by empty last cells."""
    names = table.header.names
    named = max(position for position, name in enumerate(names) if name) + 1
    text = io.StringIO()
    writer = csv.writer(text, delimiter=table.separator, lineterminator="\n")
    for row in table.rows():
        if len(row.cells) < named or any(row.cells[len(names) :]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells but the header has "
                f"{named}; every row needs one cell for each column"
            )
        writer.writerow(row.cell(position) for position in range(len(names)))
    return text.getvalue().encode()
