"""From one file to a table of returns or prices, with notes on what was done to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxquad._core.warnings import DataWarning, warn
from jaxquad._io import quotes, units
from jaxquad._io.assembler import Assembler
from jaxquad._io.cells import decimal_mark, read_cells
from jaxquad._io.layout import (
    SEPARATORS,
    NoTableError,
    Table,
    choose_table,
    find_tables,
)
from jaxquad._io.source import load_sheets


@dataclass(frozen=True)
class Settings:
    """The options of `read_returns` that concern one file."""

    stated: units.Stated
    dayfirst: bool | None
    decimal: str | None
    columns: Sequence[str] | None
    table: int | str | None
    missing: frozenset[str]


class Reading(NamedTuple):
    path: str
    frame: pd.DataFrame
    has_prices: bool
    notes: list[str]
    headings: Sequence[str] = ()
    ends_early: bool = False  # whether the last row is for part of its period


def read_file(
    path: str, settings: Settings, *, is_one_of_several: bool = False
) -> Reading:
    """With others, a file need not have the columns that are wanted."""
    tables, notes = _tables(Path(path).expanduser()), list[str]()
    french, stated = units.is_french(tables[0].header), settings.stated
    chosen = choose_table(
        tables, 1 if french and settings.table is None else settings.table
    )
    header, columns = chosen.header, settings.columns
    units.refuse_other_tables(header, french and chosen is not tables[0], stated)
    if is_one_of_several:
        columns = [name for name in columns or () if name in header.names] or None
        if stated.yearly_rate not in header.names:
            stated = replace(stated, yearly_rate=False)

    mark = settings.decimal or decimal_mark(chosen)
    notes += _layout_notes(tables, chosen, mark)
    cells = read_cells(chosen, mark, settings.missing)
    assembler = Assembler(
        chosen, cells, chosen.line_numbers(), mark, settings.missing, notes
    )
    panel = assembler.panel(columns, settings.dayfirst, stated.prices)
    if not stated.has_prices(panel):
        frame = units.as_returns(panel, header, french, stated, notes)
        return Reading(path, frame, False, notes, header.names, panel.ends_early)
    if columns is None and len(panel.names) <= quotes.MOST_QUOTES:
        quotes.refuse_volumes(panel.values, panel.names, panel.heading)
    if panel.is_mid_period:
        warn(
            f"{path}: its prices are not dated at the ends of months, so its returns do "
            "not span the calendar periods that name them; use daily or month-end prices",
            DataWarning,
        )
    notes.append("prices turned into simple returns")
    return Reading(
        path,
        units.as_prices(panel, stated, notes),
        True,
        notes,
        header.names,
        panel.ends_early,
    )


def read_values(path: str, settings: Settings) -> Reading:
    """Dated numbers that are no returns, so only percentages are converted."""
    tables = _tables(Path(path).expanduser())
    chosen = choose_table(tables, settings.table)
    mark = settings.decimal or decimal_mark(chosen)
    notes = _layout_notes(tables, chosen, mark)
    cells = read_cells(chosen, mark, settings.missing)
    panel = Assembler(
        chosen, cells, chosen.line_numbers(), mark, settings.missing, notes
    ).panel(settings.columns, settings.dayfirst, None)
    in_percent = (
        panel.percent_signs | panel.percent_headings | bool(settings.stated.percent)
    )
    notes.append("percent divided by 100" if in_percent.any() else "values as written")
    frame = panel.frame(panel.values / np.where(in_percent, 100, 1))
    return Reading(path, frame, False, notes, chosen.header.names)


def headings_of(path: str) -> list[str]:
    return choose_table(_tables(Path(path).expanduser()), None).header.names


def _tables(path: Path) -> list[Table]:
    tables = []
    failure = NoTableError("the workbook has no sheets")
    for sheet in load_sheets(path):
        try:
            tables += find_tables(sheet)
        except NoTableError as error:
            failure = error  # A sheet of notes beside the data is no fault.
        except ValueError as error:
            place = f"sheet {sheet.name!r}, " if sheet.name else ""
            raise ValueError(f"{place}{error}") from None
    if not tables:
        raise failure
    return tables


def _layout_notes(tables: list[Table], chosen: Table, mark: str) -> list[str]:
    notes = []
    if len(tables) > 1:
        number = [table is chosen for table in tables].index(True) + 1
        title = chosen.title if len(chosen.title) <= 50 else ""
        named = f" ({title})" if title else ""
        notes.append(f"table {number} of {len(tables)}{named}")
    if chosen.separator != ",":
        notes.append(SEPARATORS[chosen.separator])
    if mark == ",":
        notes.append("decimal commas")
    if chosen.skipped:
        notes.append(f"totals left out from line {chosen.skipped[0]}")
    return notes
