"""Write a table so that no digit is lost and a spreadsheet runs none of it."""

import os
import secrets
import shutil
import sys
from pathlib import Path

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_OPEN_STREAMS = {"/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` with its index, replacing a file whole or not at all."""
    # With CRLF line ends the csv module quotes both characters in a name.
    content = _as_inert_text(frame).to_csv(lineterminator="\r\n")
    parts = content.split('"')
    parts[::2] = [unquoted.replace("\r\n", "\n") for unquoted in parts[::2]]
    data = '"'.join(parts).encode()

    path = Path(path).expanduser()
    if str(path) in _OPEN_STREAMS:
        # Opening it again would truncate a file that the shell redirected it to.
        sys.stdout.flush()
        with open(_OPEN_STREAMS[str(path)], "wb", closefd=False) as stream:
            stream.write(data)
    elif path.exists() and not path.is_file():
        path.write_bytes(data)
    else:
        try:
            _replace(Path(os.path.realpath(path)), data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None


def _replace(target: Path, data: bytes) -> None:
    if target.exists():
        target.open("ab").close()  # A rename alone would overwrite a read-only file.
    draft = target.with_name(f".jaxquad-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_inert_text(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = frame.iloc[:, position].astype(object)
            frame.isetitem(position, cells.map(_inert).to_numpy())
    frame.index = _inert_labels(frame.index)
    frame.columns = _inert_labels(frame.columns)
    return frame


def _inert_labels(labels: pd.Index) -> pd.Index:
    names = [_inert(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [labels.get_level_values(i).map(_inert) for i in range(len(names))]
        return pd.MultiIndex.from_arrays(levels, names=names)
    return labels.map(_inert).rename(names[0])


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip(" \n").startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell
