"""A table as a frame of cells: text through pandas' fast parser, and Parquet as it is."""

import contextlib
import csv
import io
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import last_days
from jaxquad._core.frames import date_columns
from jaxquad._io.header import ASSET_HEADING, Header, Row, quotes_by_ticker
from jaxquad._io.layout import SEPARATORS, Table
from jaxquad._io.numbers import find_decimal_mark, is_number
from jaxquad._io.source import require_shape

# Before pandas 3.1 the default parser could be wrong in the last digit.
_EXACT: dict[str, str] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)
_WIDEST_LONG_TABLE = 64


class Cells(NamedTuple):
    frame: (
        pd.DataFrame
    )  # a column for each position: numbers where plain, otherwise text
    header: Header
    date_column: int
    lines: np.ndarray  # the number of each row in its file
    mark: str  # the decimal mark
    missing: frozenset[str]
    notes: list[str]

    @classmethod
    def of_text(
        cls, table: Table, mark: str | None, missing: frozenset[str], every: list[Table]
    ) -> "Cells":
        mark, shape = (
            mark or _decimal_mark(table),
            (table.height, len(table.header.names)),
        )
        require_shape(*shape)
        frames = (_parse(source, table, mark, missing) for source in _sources(table))
        frame = next((frame for frame in frames if frame.shape == shape), None)
        if frame is None:
            raise ValueError("its rows cannot be split into cells; check the quotes")
        notes = _notes(every, table, mark)
        return cls(
            frame,
            table.header,
            table.date_column,
            table.line_numbers(),
            mark,
            missing,
            notes,
        )

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, missing: frozenset[str]) -> "Cells":
        if not isinstance(frame.index, pd.RangeIndex):
            levels: Any = [name or "" for name in frame.index.names]
            frame = frame.reset_index(names=levels, allow_duplicates=True)
        levels = [
            list(map(str, frame.columns.get_level_values(i)))
            for i in range(frame.columns.nlevels)
        ]
        dated = date_columns(frame, are_returns=True)
        if not dated:
            raise ValueError(
                "it has no rows with a date; it needs a column or an index of dates"
            )
        place = list(frame.columns).index(dated[0])
        rows = [Row(0, [*level[:place], "", *level[place + 1 :]]) for level in levels]
        quotes = quotes_by_ticker(rows, frame.shape[1], place)
        names = [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
        header = Header(quotes[0].cells, quotes[1]) if quotes else Header(names)
        frame = frame.set_axis(range(frame.shape[1]), axis=1)
        if str(frame[place].dtype).startswith("period[W"):
            frame[place] = last_days(pd.PeriodIndex(frame[place]))
        return cls(frame, header, place, np.arange(len(frame)) + 1, ".", missing, [])


def _decimal_mark(table: Table) -> str:
    if table.separator == "," and not table.contains(b'"'):
        return "."
    cells = (cell for row in table.rows() for cell in row.beside(table.date_column))
    return find_decimal_mark(cells, table.separator)


def _notes(tables: list[Table], chosen: Table, mark: str) -> list[str]:
    notes = []
    if len(tables) > 1:
        number = [table is chosen for table in tables].index(True) + 1
        named = f" ({chosen.title})" if 0 < len(chosen.title) <= 50 else ""
        notes.append(f"table {number} of {len(tables)}{named}")
    if chosen.separator != ",":
        notes.append(SEPARATORS[chosen.separator])
    if mark == ",":
        notes.append("decimal commas")
    if chosen.skipped:
        notes.append(f"totals left out from line {chosen.skipped[0]}")
    return notes


def _sources(table: Table) -> Iterator[Path | bytes]:
    """Yield the rows in each form that may parse, fastest first."""
    # pandas pads short rows in silence, which would move values to other columns.
    if table.count_separators() == table.height * (len(table.header.names) - 1):
        if table.file:
            yield table.file  # pandas reads only files on several cores.
        yield table.body()
    yield _evened(table)


def _parse(
    source: Path | bytes, table: Table, mark: str, missing: frozenset[str]
) -> pd.DataFrame:
    """Return the cells, or an empty frame if the source does not parse."""
    labels = _label_columns(table, missing)
    # Naming a type slows the parser, so only labels such as 007 or 2020.10 get one.
    first = next(table.rows())
    numeric_labels = [
        i for i in labels if is_number(first.cell(i)) or not first.cell(i)
    ]
    words = [word for word in missing if not is_number(word)]
    na_values: list[str] | dict[int, list[str]] = words
    if len(labels) > 1:  # NA is also a ticker.
        positions = range(len(table.header.names))
        na_values = {i: [""] if i in labels else words for i in positions}
    # pandas cannot take one character as both separator and decimal mark.
    as_text = mark == table.separator
    options: dict[str, Any] = {
        "sep": table.separator,
        "decimal": "." if as_text else mark,
        "header": None,
        "dtype": str if as_text else dict.fromkeys(numeric_labels, str) or None,
        "na_values": na_values,
        "keep_default_na": False,
        "skipinitialspace": table.contains(b" "),  # It slows the parser.
        "low_memory": False,  # Text far down a column would leave it parsed in part.
        **_EXACT,
    }

    def read(**options: Any) -> pd.DataFrame:
        if isinstance(source, bytes):
            return pd.read_csv(io.BytesIO(source), **options)
        return pd.read_csv(source, skiprows=table.line - 1, compression=None, **options)

    if not as_text and _is_wide_with_decimals(table, mark, missing):
        # With its types known it can be parsed in pieces, which takes half the time.
        types: dict = defaultdict(lambda: np.dtype(float), dict.fromkeys(labels, str))
        with contextlib.suppress(ValueError):  # There is text further down.
            return read(**options | {"dtype": types, "low_memory": True})
    try:
        return read(**options)
    except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeDecodeError):
        return pd.DataFrame()


def _is_wide_with_decimals(table: Table, mark: str, missing: frozenset[str]) -> bool:
    """Whether it is wide, and its first rows show a decimal mark in each column of values."""
    if len(table.header.names) <= _WIDEST_LONG_TABLE:
        return False
    rows = list(islice(table.rows(), 5))
    places = set(range(len(table.header.names))) - {table.date_column}
    columns = ({row.cell(place) for row in rows} - missing - {""} for place in places)
    return all(not cells or any(mark in cell for cell in cells) for cells in columns)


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
