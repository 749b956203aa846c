"""Open a file of any supported kind: Parquet as a frame, and the rest as UTF-8 text."""

import codecs
import csv
import gzip
import io
import re
import threading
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

from jaxquad._core.checks import require_cells

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

MAX_BYTES = 2 * 10**9
MAX_COLUMNS = 100_000
MAX_WORKBOOK_CELLS = 20_000_000
# Tables of numbers pack some ten to one. Past a first 50 MB, nothing real packs this well.
MAX_EXPANSION, _FREELY_UNPACKED = 100, 50 * 10**6

_QUOTED_CELL = re.compile(rb'(?<![^,;\t\n])"(?:[^"]|""){0,200}"(?=[,;\t\n])')
_HEADER_BYTES = 65_536
# Left to choose among all code pages, the library garbles most short Western headers.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# Python's filters of warnings are shared, so one thread at a time may change them.
_filters = threading.Lock()


@dataclass(frozen=True)
class Sheet:
    """The text of a worksheet, or of a whole file, with Unix line ends."""

    name: str
    text: bytes
    file: Path | None = None  # a UTF-8 file with the very same lines, if there is one


def load(path: Path) -> list[Sheet] | pd.DataFrame:
    """A workbook's sheets, one unnamed sheet for text, or a Parquet file's frame."""
    _require_size(path.stat().st_size, MAX_BYTES)
    with path.open("rb") as stream:
        # A pipe has no size to check beforehand.
        data = stream.read() if path.is_file() else _read_within(stream, MAX_BYTES)
    try:
        content = _unpacked(data)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(f"the file is damaged or encrypted ({error})") from error
    if not isinstance(content, bytes):
        return content
    head = data[:_HEADER_BYTES].removeprefix(codecs.BOM_UTF8).replace(b"\r", b"")
    return [
        Sheet(
            "", content, path if path.is_file() and content.startswith(head) else None
        )
    ]


def require_shape(rows: int, columns: int) -> None:
    """Refuse a table beyond the limits, before it is built."""
    if columns > MAX_COLUMNS:
        raise ValueError(f"it has {columns:,} columns; the limit is {MAX_COLUMNS:,}")
    require_cells(rows, columns, "it")


def _require_size(size: int, most: int) -> None:
    if size > most:
        raise ValueError(
            f"it holds over {most / 1e6:,.0f} MB; the limit is {MAX_BYTES / 1e9:g} GB, and "
            f"for a packed file {MAX_EXPANSION} times its own size"
        )


def _read_within(stream: IO[bytes] | gzip.GzipFile, most: int) -> bytes:
    """A piece at a time, since `read(most)` would reserve all that memory."""
    content = io.BytesIO()
    while piece := stream.read(2**22):
        content.write(piece)
        _require_size(content.tell(), most)
    return content.getvalue()


def _unpacked(data: bytes) -> bytes | list[Sheet] | pd.DataFrame:
    most = min(max(MAX_EXPANSION * len(data), _FREELY_UNPACKED), MAX_BYTES)
    if data.startswith(b"\x1f\x8b"):
        data = _read_within(gzip.GzipFile(fileobj=io.BytesIO(data)), most)
    elif data.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        _require_size(sum(member.file_size for member in archive.infolist()), most)
        if "xl/workbook.xml" in archive.namelist():
            return _worksheets(data)
        names = [n for n in archive.namelist() if not re.match(r"__MACOSX|.*/$", n)]
        if len(names) != 1:
            raise ValueError(
                f"it is an archive of {len(names)} files; unpack it, "
                "or save it as .csv or .xlsx"
            )
        data = _read_within(archive.open(names[0]), most)
    if data.startswith(b"PAR1"):
        about = import_extra("pyarrow.parquet", "parquet").read_metadata(
            io.BytesIO(data)
        )
        require_shape(about.num_rows, about.num_columns)
        return pd.read_parquet(io.BytesIO(data))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an .xls or encrypted workbook; save it as .xlsx")
    return _plain_text(data)


def _plain_text(data: bytes) -> bytes:
    matches = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1)
    # Any UTF-8 is also Windows-1252, and may look the tidier for it.
    match = min(
        matches, key=lambda m: m.encoding != "utf_8" or b"\0" in data, default=None
    )
    if match is None or "\0" in (text := str(match)):
        raise ValueError("it is not text, Excel or Parquet; save it as UTF-8 CSV")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    if match.encoding != "utf_8" or not text.isascii() or match.bom:
        data = text.replace("\ufeff", "").encode()
    if b"\r" in data:
        data = data.replace(b"\r", b"\n" if re.search(rb"\r(?!\n)", data) else b"")
    if not data.endswith(b"\n"):
        data += b"\n"
    # A name wrapped over two lines in a spreadsheet is still one name.
    head = data[:_HEADER_BYTES]
    unwrapped = _QUOTED_CELL.sub(lambda cell: cell[0].replace(b"\n", b" "), head)
    return data if unwrapped == head else unwrapped + data[_HEADER_BYTES:]


def import_extra(module: str, extra: str, purpose: str = "reading") -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"{purpose} it needs {module}: pip install 'jaxquad[{extra}]'"
        ) from None


def _worksheets(data: bytes) -> list[Sheet]:
    openpyxl = import_extra("openpyxl", "excel")
    sheets, count = [], 0
    with _filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong extent.
            rows, width = list[list[str]](), 0
            for cells in sheet.iter_rows():
                width = max(width, len(cells))
                if count + (len(rows) + 1) * width > MAX_WORKBOOK_CELLS:
                    raise ValueError(
                        f"sheet {sheet.title!r} reaches to column {width:,} and row "
                        f"{len(rows) + 1:,}; the limit is {MAX_WORKBOOK_CELLS:,} cells. "
                        "Delete any empty columns that are formatted, or save it as CSV"
                    )
                rows.append(["" if c.value is None else _shown(c) for c in cells])
            count, text = count + len(rows) * width, io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(
                row + [""] * (width - len(row)) for row in rows
            )
            sheets.append(Sheet(sheet.title, text.getvalue().encode()))
    return sheets


def _shown(cell: "ReadOnlyCell") -> str:
    if type(cell.value) in (int, float):
        # A quoted or escaped sign is only decoration: the value is as shown.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
            return f"{Decimal(repr(cell.value)).scaleb(2):f}%"
        if "%" in cell.number_format:
            return f"{cell.value}%"
    return " ".join(str(cell.value).split())
