"""Write a table so that no digit is lost and a spreadsheet runs none of it."""

import io
import os
import re
from pathlib import Path

import pandas as pd

from jaxquad._core.atomic import replacing
from jaxquad._io.source import import_extra

_SEPARATORS = {".tsv": "\t"} | dict.fromkeys(("", ".csv", ".txt", ".dat", ".out"), ",")
_LIBRARIES = {".xlsx": ("openpyxl", "excel"), ".parquet": ("pyarrow", "parquet")}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Spreadsheets of many countries split a line at semicolons, whatever it was written with.
_LATER_FORMULA = re.compile(r"""([;,\t])(?=[ "]*[=+@]|(?<!,)[ "]*-)""")
_EXCEL_ROWS = 2**20 - 1


def format_of(path: str | os.PathLike[str]) -> str:
    """The suffix of `path`, if a table can be written in that format."""
    suffix = Path(path).suffix.lower()
    suffix = "" if suffix[1:].isdigit() else suffix  # as in fit_0.95
    if suffix in _LIBRARIES:
        import_extra(*_LIBRARIES[suffix], "writing")
    elif suffix not in _SEPARATORS:
        raise ValueError(
            f"cannot write a table as {suffix}; name the file .csv, .tsv, .xlsx or .parquet"
        )
    return suffix


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` with its index as the suffix says, replacing a file whole or not at all."""
    suffix = format_of(path)
    if suffix in _SEPARATORS:
        return write_csv(frame, path, _SEPARATORS[suffix])
    table = frame.reset_index(allow_duplicates=True)
    content = _workbook(table) if suffix == ".xlsx" else table.to_parquet(index=False)
    with replacing(path) as stream:
        stream.write(content)


def write_csv(
    frame: pd.DataFrame, path: str | os.PathLike[str], separator: str = ","
) -> None:
    # With CRLF line ends the csv module quotes both characters in a name.
    content = _as_inert_text(frame).to_csv(sep=separator, lineterminator="\r\n")
    parts = content.split('"')
    parts[::2] = [unquoted.replace("\r\n", "\n") for unquoted in parts[::2]]
    with replacing(path) as stream:
        stream.write('"'.join(parts).encode())


def _workbook(table: pd.DataFrame) -> bytes:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    def printable(cell: object) -> object:
        is_text = isinstance(cell, str | pd.Period) or getattr(cell, "tzinfo", None)
        return ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(cell)) if is_text else cell

    if len(table) > _EXCEL_ROWS:
        raise ValueError(
            f"a worksheet cannot hold {len(table):,} rows; name the file .csv"
        )
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as book:
        table.map(printable).rename(columns=printable).to_excel(book, index=False)
        for cell in (cell for row in book.book.active.iter_rows() for cell in row):
            if cell.data_type in ("f", "e"):  # Text that openpyxl took for a formula.
                cell.data_type, cell.quotePrefix = "s", True
    return content.getvalue()


def _as_inert_text(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = frame.iloc[:, position].astype(object)
            frame.isetitem(position, cells.map(inert).to_numpy())
    frame.index = _inert_labels(frame.index)
    frame.columns = _inert_labels(frame.columns)
    return frame


def _inert_labels(labels: pd.Index) -> pd.Index:
    names = [inert(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [labels.get_level_values(i).map(inert) for i in range(len(names))]
        return pd.MultiIndex.from_arrays(levels, names=names)
    return labels.map(inert).rename(names[0])


def inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    apostrophe = "'" * cell.lstrip(" \n").startswith(_FORMULA_STARTS)
    return apostrophe + _LATER_FORMULA.sub(r"\1'", cell)
