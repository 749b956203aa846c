"""Turn a file of any supported kind into UTF-8 text with Unix line ends."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from decimal import Decimal
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING

import charset_normalizer
import pandas as pd

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

MAX_BYTES = 2 * 10**9
MAX_COLUMNS = 100_000
MAX_CELLS = 250_000_000

_QUOTED_CELL = re.compile(rb'(?<![^,;\t\n])"(?:[^"]|""){0,200}"(?=[,;\t\n])')
_HEADER_BYTES = 65_536
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


@dataclass(frozen=True)
class Sheet:
    """The text of a worksheet, or of a whole file."""

    name: str
    text: bytes
    file: Path | None
    """A UTF-8 file with the very same lines, if there is one."""


def load_sheets(path: Path) -> list[Sheet]:
    """Return the sheets of a workbook, or one unnamed sheet for any other file."""
    _require_size(path.stat().st_size)
    with path.open("rb") as stream:
        data = _read_within_limit(stream)
    try:
        texts = _unpack(data)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(f"the file is damaged or encrypted ({error})") from error
    head = data[:_HEADER_BYTES].removeprefix(codecs.BOM_UTF8).replace(b"\r", b"")
    return [
        Sheet(name, text, path if path.is_file() and text.startswith(head) else None)
        for name, text in texts.items()
    ]


def require_shape(rows: int, columns: int) -> None:
    """Refuse a table beyond the limits, before it is built."""
    if columns > MAX_COLUMNS:
        raise ValueError(f"it has {columns:,} columns; the limit is {MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"it has {rows:,} rows by {columns:,} columns; "
            f"the limit is {MAX_CELLS:,} cells"
        )


def _require_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES / 1e9:g} GB")


def _read_within_limit(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    data = stream.read(MAX_BYTES + 1)
    _require_size(len(data))
    return data


def _unpack(data: bytes) -> dict[str, bytes]:
    if data.startswith(b"\x1f\x8b"):
        data = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)))
    elif data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        _require_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return _excel_sheets(data)
        names = [n for n in archive.namelist() if not re.match(r"__MACOSX|.*/$", n)]
        if len(names) != 1:
            raise ValueError(
                f"it is an archive of {len(names)} files; unpack it, "
                "or save it as .csv or .xlsx"
            )
        data = archive.read(names[0])
    if data.startswith(b"PAR1"):
        return {"": _parquet_text(data)}
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an .xls or encrypted workbook; save it as .xlsx")
    return {"": _plain_text(data)}


def _plain_text(data: bytes) -> bytes:
    if not data.isascii() or b"\0" in data[:200]:
        data = decode(data).encode()
    if b"\0" in data:
        raise ValueError("it is not text, Excel or Parquet: it holds zero bytes")
    if b"\r" in data:
        data = data.replace(b"\r", b"" if _only_crlf(data) else b"\n")
    if not data or data.isspace():
        raise ValueError("the file is empty")
    if not data.endswith(b"\n"):
        data += b"\n"
    # A name wrapped over two lines in a spreadsheet is still one name.
    head = data[:_HEADER_BYTES]
    unwrapped = _QUOTED_CELL.sub(lambda cell: cell[0].replace(b"\n", b" "), head)
    return data if unwrapped == head else unwrapped + data[_HEADER_BYTES:]


def _only_crlf(data: bytes) -> bool:
    return re.search(rb"\r(?!\n)", data) is None


def decode(data: bytes) -> str:
    # Left to choose among code pages, the library garbles most short Western headers.
    match = charset_normalizer.from_bytes(
        data, cp_isolation=_UNICODE, threshold=1
    ).best()
    return str(match or data.decode("cp1252", "replace")).replace("\ufeff", "")


def import_extra(module: str, extra: str, purpose: str = "reading") -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"{purpose} it needs {module}: pip install 'jaxquad[{extra}]'"
        ) from None


def _excel_sheets(data: bytes) -> dict[str, bytes]:
    openpyxl = import_extra("openpyxl", "excel")
    sheets = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong extent.
            rows = [[_excel_cell(cell) for cell in row] for row in sheet.iter_rows()]
            width = max(map(len, rows), default=0)
            require_shape(len(rows), width)
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(
                row + [""] * (width - len(row)) for row in rows
            )
            sheets[sheet.title] = text.getvalue().encode()
    return sheets


def _excel_cell(cell: "ReadOnlyCell") -> str:
    if cell.value is None:
        return ""
    if type(cell.value) in (int, float):
        # A quoted or escaped sign is only decoration: the value is as shown.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
            return f"{Decimal(repr(cell.value)).scaleb(2):f}%"
        if "%" in cell.number_format:
            return f"{cell.value}%"
    return " ".join(str(cell.value).split())


def _parquet_text(data: bytes) -> bytes:
    arrow = import_extra("pyarrow", "parquet")
    file = import_module("pyarrow.parquet").ParquetFile(io.BytesIO(data))
    require_shape(file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read().to_pandas()
    has_index = not isinstance(frame.index, pd.RangeIndex)
    header = frame.head(0).to_csv(index=has_index, lineterminator="\n")
    columns = [column for _, column in frame.items()]
    if has_index:
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        columns = [pd.Series(level) for level in levels] + columns
    arrays = [
        arrow.array(column if column.dtype.kind in "fiu" else column.astype("string"))
        for column in columns
    ]
    arrow_csv = import_module("pyarrow.csv")
    body = io.BytesIO()
    arrow_csv.write_csv(
        arrow.table(arrays, names=list(map(str, range(len(arrays))))),
        body,
        arrow_csv.WriteOptions(include_header=False),
    )
    return header.encode() + body.getvalue()
