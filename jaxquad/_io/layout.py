"""Find the separator, the date column and the tables in a text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxquad._core.dates.spellings import DATE, DATE_HEADING, DATE_PATTERN
from jaxquad._core.messages import option
from jaxquad._io.header import Header, Row, find_header, not_a_date
from jaxquad._io.numbers import is_fraction, is_number
from jaxquad._io.source import Sheet, require_shape

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}

Titled = TypeVar("Titled", bound=Any)  # a table with a `title` and a first `line`
MAX_LINE_BYTES = 10**7
MAX_UNDATED_LINES = 500_000

_LINE = re.compile(rb".*\n")
_LONG_LINE = 1_000
_SAMPLE_LINES = 200
_EDGE_COLUMNS = 12
_STATISTIC = re.compile(
    r"\W*(?:grand |sub)?(?:total|sum|gesamt|mean|average|avg|median|min|max|std?\b|sd\b"
    r"|stdev|standard|var|vol|count|cumul|annual|sharpe|skew|kurt|highest|lowest|ytd)",
    re.IGNORECASE,
)


class Run(NamedTuple):
    """Consecutive dated lines, or with `lines` at zero one other line."""

    line: int
    lines: int
    start: int
    stop: int


class NoTableError(ValueError):
    """The text holds no dated rows."""


@dataclass
class Table:
    """A header and the runs of dated lines under it."""

    header: Header
    separator: str
    date_column: int
    sheet: str
    text: bytes
    runs: list[Run] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)
    """The numbers of the lines of totals and statistics that were left out."""
    file: Path | None = None
    """A UTF-8 file that ends with exactly these rows, if there is one."""

    @property
    def title(self) -> str:
        return self.sheet or self.header.title

    @property
    def line(self) -> int:
        return self.runs[0].line

    @property
    def height(self) -> int:
        return sum(run.lines for run in self.runs)

    def body(self) -> bytes:
        return b"".join(self.text[run.start : run.stop] for run in self.runs)

    def contains(self, part: bytes) -> bool:
        return any(self.text.find(part, run.start, run.stop) >= 0 for run in self.runs)

    def count_separators(self) -> int:
        return sum(
            _count(self.text, self.separator, r.start, r.stop) for r in self.runs
        )

    def line_numbers(self) -> np.ndarray:
        return np.concatenate([np.arange(r.line, r.line + r.lines) for r in self.runs])

    def rows(self) -> Iterator[Row]:
        for run in self.runs:
            contents = _LINE.finditer(self.text, run.start, run.stop)
            for line, content in enumerate(contents, run.line):
                yield Row(line, _split(content[0], self.separator))


def tables_of(sheets: list[Sheet]) -> list[Table]:
    tables, failure = [], NoTableError("the workbook has no sheets")
    for sheet in sheets:
        try:
            tables += _find_tables(sheet)
        except NoTableError as error:
            failure = error  # A sheet of notes beside the data is no fault.
        except ValueError as error:
            place = f"sheet {sheet.name!r}, " if sheet.name else ""
            raise ValueError(f"{place}{error}") from None
    if not tables:
        raise failure
    return tables


def _find_tables(sheet: Sheet) -> list[Table]:
    """Split a text into tables, refusing any row of numbers that fits in none."""
    text, file = sheet.text, sheet.file
    sample = list(islice(io.BytesIO(text), _SAMPLE_LINES))
    if max(map(len, sample), default=0) > MAX_LINE_BYTES:
        raise ValueError(
            f"a line is longer than the limit of {MAX_LINE_BYTES / 1e6:g} MB"
        )
    widest = max(
        (line.count(s.encode()) for line in sample[:5] for s in SEPARATORS), default=0
    )
    require_shape(1, widest + 1)
    dialect = _find_dialect(sample)
    if dialect is None and (dialect := _find_dialect(list(map(_tabbed, sample)))):
        text, file = _tabbed(text), None
    if dialect is None:
        raise NoTableError(
            "no rows with a date and values were found; the file needs a header, a "
            "column of dates such as 2020-01-31 or 2020-01, and columns of numbers"
        )
    separator, date_column = dialect

    tables: list[Table] = []
    undated: list[Row] = []
    for count, run in enumerate(_runs(text, separator, date_column)):
        if count > MAX_UNDATED_LINES:
            raise ValueError(
                f"it has more blank or undated lines than the limit of {MAX_UNDATED_LINES:,}"
            )
        content = text[run.start : text.index(b"\n", run.start)]
        first = Row(run.line, _split(content, separator), content[:1] == b'"')
        if run.lines == 0:
            if first.text:
                undated.append(first)
            continue
        if undated or not tables:
            header = find_header(undated, first, date_column)
            if header is None and not tables:
                values = first.beside(date_column)
                if run.lines == 1 and not any(map(is_number, values)):
                    continue  # The date of the report, above its header.
                raise ValueError(f"line {run.line}: there is no header above it")
            if header is None:
                _skip(undated, tables[-1], footer=False)
            elif not (tables and _continues(tables[-1].header, header)):
                if tables:
                    between = [row for row in undated if row.cells != header.names]
                    _skip(between, tables[-1], footer=True)
                tables.append(Table(header, separator, date_column, sheet.name, text))
            undated = []
        tables[-1].runs.append(run)
    if not tables:
        raise NoTableError("no rows with a date and values were found")
    _skip(undated, tables[-1], footer=True)
    if len(tables[-1].runs) == 1 and not undated:
        tables[-1].file = file
    return tables


def chosen(tables: Sequence[Titled], choice: int | str | None) -> Titled:
    """Pick a table by its position from 1, or by its title or sheet."""
    wanted = str(choice).casefold()
    titles = [table.title.casefold() for table in tables]
    if choice is None:
        matches = list(range(len(tables)))
    elif isinstance(choice, str) and wanted in titles:
        matches = [i for i, title in enumerate(titles) if title == wanted]
    elif wanted.isdecimal() and 1 <= int(wanted) <= len(tables):
        matches = [int(wanted) - 1]
    else:
        words = isinstance(choice, str) and not wanted.isdecimal()
        matches = [i for i, title in enumerate(titles) if words and wanted in title]
    if len(matches) == 1:
        return tables[matches[0]]
    listing = ", ".join(
        f"{number} ({table.title[:60] or f'from line {table.line}'})"
        for number, table in enumerate(tables[:20], start=1)
    )
    cause = (
        f"it holds {len(tables)} tables"
        if choice is None
        else f"{choice!r} matches {len(matches)} of its tables"
    )
    raise ValueError(
        f"{cause}; choose one with " + option("table") + f" from {listing}"
    )


def _split(line: bytes, separator: str) -> list[str]:
    text = line.decode().rstrip("\n")
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [text]
    return [cell.strip() for cell in cells] or [""]


def _tabbed(text: bytes) -> bytes:
    """Turn columns aligned with spaces into columns separated by tabs."""
    trimmed = re.sub(rb"(?m)^ +(?=\d)| +$", b"", text)
    return re.sub(rb'("[^"\n]*")| +', lambda match: match[1] or b"\t", trimmed)


def _find_dialect(sample: list[bytes]) -> tuple[str, int] | None:
    """Return the separator and the column under which most lines have a date."""
    counts: Counter[tuple[str, int]] = Counter()
    headed, spelled_out = set(), set()
    for separator in SEPARATORS:
        budget = 10_000  # Cells; a few lines of a very wide table are enough.
        for line in sample:
            if separator.encode() not in line:
                continue
            cells = _split(line, separator)
            for position, cell in enumerate(cells):
                if _EDGE_COLUMNS <= position < len(cells) - 1 and len(cells) > 100:
                    continue
                place = (separator, position)
                if DATE.fullmatch(cell):
                    # Prices and identifiers can look like 2020, 202001 or 43831.
                    if not is_number(cell):
                        spelled_out.add(place)
                    elif place not in headed and (
                        position or len(cell) not in (4, 6, 7, 8)
                    ):
                        continue
                    counts[place] += 1
                elif DATE_HEADING.fullmatch(cell):
                    headed.add(place)
            budget -= len(cells)
            if budget < 0 and counts.total() >= 5:
                break
    most = max(counts.values(), default=0)
    return max(
        (place for place, count in counts.items() if 2 * count > most),
        key=lambda p: (p in spelled_out, p in headed, -p[1], counts[p]),
        default=None,
    )


def _runs(text: bytes, separator: str, date_column: int) -> Iterator[Run]:
    """Divide a text into runs of dated lines and the lines between them."""
    end = re.escape(separator)
    cell = rf'(?: *"[^"\n]*" *{end}|[^{end}\n]*{end})'
    # The plain ISO date comes first only for speed.
    date = rf'(?:\d{{4}}-\d\d-\d\d{end}| *"? *{DATE_PATTERN} *"? *[{end}\n])'
    before = f"(?>{cell}){{{date_column}}}" if date_column else ""
    dated = re.compile(f"{before}{date}".encode())
    before_undated = re.compile(rf"\n(?!{before}{date})".encode())
    start, line = 0, 1
    while start < len(text):
        stop, count = text.index(b"\n", start) + 1, 0
        if stop - start > _LONG_LINE:  # Jumping from line to line beats a search.
            end_of_run = start
            while dated.match(text, end_of_run):
                end_of_run = stop = text.index(b"\n", end_of_run) + 1
                count += 1
        elif dated.match(text, start):
            last = before_undated.search(text, start)
            stop = last.end() if last else len(text)
            count = _count(text, "\n", start, stop)
        yield Run(line, count, start, stop)
        start, line = stop, line + max(count, 1)


def _count(text: bytes, character: str, start: int, stop: int) -> int:
    """Count a character, several times faster than `bytes.count`."""
    codes = np.frombuffer(text, np.uint8)[start:stop]
    block = 2**18
    return sum(
        int(np.count_nonzero(codes[at : at + block] == ord(character)))
        for at in range(0, len(codes), block)
    )


def _continues(header: Header, repeated: Header) -> bool:
    """Say whether a header only repeats the last, as on each page of a report."""
    return repeated.names == header.names and not repeated.remarks


def _skip(rows: list[Row], table: Table, *, footer: bool) -> None:
    """Pass over comments, totals and footers, but never over an observation."""
    for row in rows:
        label = row.cell(table.date_column) or row.text
        values = row.beside(table.date_column)
        has_values = bool(values) and 2 * sum(map(is_number, values)) >= len(values)
        if row.text.startswith(("#", "%")) and not has_values:
            continue
        if _STATISTIC.match(label):
            table.skipped += [row.line] if has_values else []
        elif not footer or (has_values and _could_be_observation(row, table)):
            raise not_a_date(row, table.date_column)


def _could_be_observation(row: Row, table: Table) -> bool:
    label = row.cell(table.date_column)
    values = row.beside(table.date_column)
    return label[:1].isdigit() or len(values) > 1 or any(map(is_fraction, values))
