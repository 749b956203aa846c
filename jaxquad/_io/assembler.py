"""Assemble a table's cells into a frame of dates by assets, with the values as written."""

import re
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import date_text
from jaxquad._core.frames import spread
from jaxquad._core.messages import option
from jaxquad._core.units import LOG_HEADING, typical
from jaxquad._io import quotes, shapes
from jaxquad._io.cells import Cells
from jaxquad._io.date_column import DatedRows, row_dates
from jaxquad._io.header import Header, says_percent
from jaxquad._io.numbers import Column, is_number, parse_column
from jaxquad._io.settings import Settings

_DAY = re.compile(r"\d{1,4}([-/.]| (?=[A-Za-z]))\w{1,9}\1\d{2,4}\b")
_MISSING_CODES = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_BLANKS = " \t\xa0\u2007\u202f\u200b\u3000"


class Written(NamedTuple):
    """A file's frame, oldest row first, and what the file says of each column's unit."""

    frame: pd.DataFrame
    header: Header
    notes: list[str]
    percent_signs: np.ndarray
    percent_headings: np.ndarray
    log_headings: np.ndarray
    are_prices: bool
    heading: str  # of the values, in a long table
    ends_early: bool
    is_mid_period: bool

    @property
    def values(self) -> np.ndarray:
        return self.frame.to_numpy()

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)


def assembled(cells: Cells, settings: Settings) -> Written:
    cells = cells._replace(notes=list(cells.notes))
    header, dated = cells.header, row_dates(cells, settings.dayfirst)
    shapes.refuse_grid(header.names, dated.dates)
    positions = [p for p in range(len(header.names)) if p not in dated.columns]
    asset = shapes.asset_column(cells, dated.places, positions)
    long = None if asset is None else _long(cells, dated, asset, positions, settings)
    frame, columns, are_closes = long or _wide(cells, dated, positions, settings)

    frame = _without_codes(frame, cells).set_axis(dated.dates)
    units = dict(enumerate(header.units))
    headings = [f"{header.names[p]}\n{units.get(p, '')}" for p in columns]
    are_prices = are_closes or all(
        column.currency or shapes.is_price_heading(header.names[position])
        for position, column in columns.items()
    )
    if not dated.dates.is_unique:
        frame = _with_latest_quote(frame, settings, are_prices)
        cells.notes.append("the latest row taken as part of the period before it")

    def by_column(marks: list) -> np.ndarray:
        return np.broadcast_to([bool(mark) for mark in marks], frame.shape[1])

    return Written(
        frame=frame,
        header=header,
        notes=cells.notes,
        percent_signs=by_column([column.percent for column in columns.values()]),
        percent_headings=by_column(list(map(says_percent, headings))),
        log_headings=by_column(list(map(LOG_HEADING.search, headings))),
        are_prices=are_prices,
        heading=header.names[next(iter(columns))] if long else "",
        ends_early=dated.ends_early,
        is_mid_period=dated.is_mid_period,
    )


def _wide(
    cells: Cells, dated: DatedRows, positions: list[int], settings: Settings
) -> tuple[pd.DataFrame, dict[int, Column], bool]:
    """The frame, the columns that it is made of, and whether they are closing prices."""
    _require_distinct(cells, dated)
    labels, wanted = list(cells.header.names), settings.columns
    closes = quotes.headed_closes(cells, positions)
    if not (cells.header.tickers or set(wanted or ()) <= set(closes.values())):
        closes = {}
    if closes:
        left_out = [labels[p] for p in positions if p not in closes and labels[p]]
        others = (
            f", not {shapes.listed([*dict.fromkeys(left_out)])}" if left_out else ""
        )
        cells.notes.append(f"column {labels[next(iter(closes))]!r}{others}")
        positions, labels = (
            list(closes),
            [closes.get(p, n) for p, n in enumerate(labels)],
        )
    if wanted is not None:
        chosen = shapes.select([labels[p] for p in positions], wanted)
        positions = [positions[i] for i in chosen]
    columns = _numbers(cells, positions, required=wanted is not None)
    _refuse_rival_dates(cells, set(columns))
    shapes.refuse_successive_assets(cells, dated.columns, columns)
    names = [labels[position] for position in columns]
    shapes.select(names, None)
    values = np.array([column.values for column in columns.values()], float).T
    if (np.diff(dated.places) < 0).any():
        values = values[np.argsort(dated.places)]
    return pd.DataFrame(values, columns=names, copy=False), columns, bool(closes)


def _long(
    cells: Cells, dated: DatedRows, asset: int, positions: list[int], settings: Settings
) -> tuple[pd.DataFrame, dict[int, Column], bool] | None:
    """The same, or None if the table has several columns of values and may be wide."""
    names, wanted = cells.header.names, settings.columns or ()
    positions = [p for p in positions if p != asset]
    named = [p for p in positions if names[p] in wanted]
    columns = _numbers(cells, named or positions, required=bool(named))
    shapes.select([names[p] for p in columns], None)
    position = shapes.value_column(cells.header, list(columns), settings.prices)
    if position is None:
        hint = (
            f"; if this is a long table of assets in {names[asset]!r}, name its one column "
            "of values with "
            + option("columns")
            + ", from "
            + shapes.listed([names[p] for p in columns])
        )
        _require_distinct(cells, dated, hint)
        return None
    codes, labels = pd.factorize(cells.frame[asset])
    if (codes < 0).any():
        raise ValueError(
            f"line {cells.lines[np.argmax(codes < 0)]}: the asset has no name"
        )
    merged, tidied = pd.factorize(
        pd.Index([normalize("NFC", str(label)).strip(_BLANKS) for label in labels])
    )
    assets = pd.CategoricalIndex(pd.Categorical.from_codes(merged[codes], tidied))
    frame = spread(columns[position].values, dated.places, dated.dates, assets, "it")
    if chosen := [name for name in wanted if name != names[position]]:
        frame = frame.iloc[:, shapes.select(list(frame.columns), chosen)]
    cells.notes.append(f"long table of {names[position]!r} by {names[asset]!r}")
    return frame, {position: columns[position]}, False


def _require_distinct(cells: Cells, dated: DatedRows, hint: str = "") -> None:
    if len(dated.dates) < len(rows := dated.places):
        again = int(np.argmax(pd.Index(rows).duplicated()))
        raise ValueError(
            f"duplicate date {date_text(dated.dates[rows[again]])} on lines "
            f"{cells.lines[np.argmax(rows == rows[again])]} and {cells.lines[again]}"
            + hint
        )


def _with_latest_quote(
    frame: pd.DataFrame, settings: Settings, is_marked: bool
) -> pd.DataFrame:
    """Join the last two rows, which are for one period."""
    earlier, latest = frame[:-1].copy(), frame.to_numpy()[-1]
    is_level = typical(earlier.to_numpy()) > 1 and not (earlier < 0).any(axis=None)
    if settings.has_prices(is_marked or is_level):
        earlier.iloc[-1] = np.where(np.isnan(latest), earlier.iloc[-1], latest)
    elif np.nan_to_num(latest).any():
        raise ValueError(
            f"duplicate date {date_text(frame.index[-1])}: the latest row is for the "
            "same period as the one before; delete the one that is for part of it"
        )
    return earlier


def _refuse_rival_dates(cells: Cells, numeric: set[int]) -> None:
    """Values to the right of a second column of dates may belong to those dates."""
    names, first = cells.header.names, cells.date_column
    for position in sorted(set(range(first + 1, max(numeric))) - numeric):
        column = cells.frame[position]
        head = [] if column.dtype.kind in "fiu" else column.dropna().head(3).tolist()
        if not (head and all(_DAY.match(str(cell).strip()) for cell in head)):
            continue
        theirs, ours = (
            each.astype(str).str.strip()[column.notna() & (column != "")]
            for each in (column, cells.frame[first])
        )
        if theirs.is_unique and (differs := theirs != ours).any():
            raise ValueError(
                f"columns {first + 1} and {position + 1} ({names[first]!r} and "
                f"{names[position]!r}) both hold dates, and differ at "
                f"{theirs[differs].iloc[0]}; keep one column of dates in a file"
            )


def _numbers(
    cells: Cells, positions: list[int], *, required: bool
) -> dict[int, Column]:
    """Parse columns, leaving out remarks, row counters and unnamed empty ones."""
    series, columns, remarks = dict(cells.frame.items()), {}, []
    for position in positions:
        name = cells.header.names[position]
        column = parse_column(
            name, series[position], cells.lines, cells.mark, cells.missing
        )
        if column is None and required:
            raise ValueError(f"column {name!r} holds text, not numbers")
        if column is None or (not required and _is_bookkeeping(name, column.values)):
            remarks += [name] if name else []
            continue
        if not name:
            raise ValueError(f"column {position + 1} has values but no name")
        if (infinite := np.isinf(column.values)).any():
            line = cells.lines[np.argmax(infinite)]
            raise ValueError(f"column {name!r}, line {line}: the value is infinite")
        columns[position] = column
    if not columns:
        found = f"; {shapes.listed(remarks)}: only text" if remarks else ""
        raise ValueError(f"it has no column of numbers{found}")
    if remarks:
        cells.notes.append(f"left out {shapes.listed(remarks)} (not asset values)")
    return columns


def _without_codes(frame: pd.DataFrame, cells: Cells) -> pd.DataFrame:
    """With NaN for the numbers that mark a missing value."""
    plain = (
        w
        for w in cells.missing
        if is_number(w) and re.fullmatch(r"[-+]?\d*[.,]?\d*", w)
    )
    given = [float(word.replace(",", ".")) for word in plain]
    least = np.fmin.reduce(frame.to_numpy(), axis=None, initial=0)
    for code in dict.fromkeys([*(_MISSING_CODES if least <= -99.99 else ()), *given]):
        if (found := frame.to_numpy() == code).any():
            frame = frame.mask(found)
            cells.notes.append(f"{code:g} as missing ({found.sum():,} times)")
    return frame


def _is_bookkeeping(name: str, values: np.ndarray) -> bool:
    """Recognise padding, empty flag columns and the row numbers of pandas and R."""
    if name.lower() in ("", "unnamed: 0", "index", "#", "id", "no", "row"):
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts or (not name and (values == np.abs(np.rint(values))).all()):
            return True
    return (not name or name.endswith("_FLAGS")) and bool(np.isnan(values).all())
