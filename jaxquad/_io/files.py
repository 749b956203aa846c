"""A file, which is opened and parsed once, and the frames of returns or prices that it gives."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxquad._core.dates import halts
from jaxquad._core.messages import blaming
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._io import layout, quotes, source, units
from jaxquad._io.assembler import Written, assembled
from jaxquad._io.cells import Cells
from jaxquad._io.settings import Settings


class Reading(NamedTuple):
    path: str
    frame: pd.DataFrame
    has_prices: bool
    notes: list[str]  # on what was done to it
    headings: Sequence[str] = ()
    ends_early: bool = False  # whether the last row is for part of its period


class File:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._parsed = os.fspath(path), dict[object, Cells]()
        with blaming(self.path):
            self._content = content = source.load(Path(path).expanduser())
            self.tables = layout.tables_of(content) if isinstance(content, list) else []
        self._is_french = bool(self.tables) and units.is_french(self.tables[0].header)

    def headings(self, settings: Settings) -> list[str]:
        with blaming(self.path):
            table = self._table(settings)
            return (table or self._cells(settings)).header.names

    def returns(self, settings: Settings, is_one_of_several: bool = False) -> Reading:
        """Decimal returns, or prices. With others, it need not have the wanted columns."""
        if is_one_of_several:
            names = self.headings(settings)
            settings = dataclasses.replace(
                settings,
                columns=[n for n in settings.columns or () if n in names] or None,
                yearly_rate=settings.yearly_rate
                if settings.yearly_rate in names
                else False,
            )
        with blaming(self.path):
            if table := self._table(settings):
                is_later = self._is_french and table is not self.tables[0]
                units.refuse_other_tables(table.header, is_later, settings)
            written = assembled(self._cells(settings), settings)
            has_prices = settings.has_prices(written.are_prices)
            if settings.columns is None and not written.are_prices:
                quotes.refuse_bars(written.frame)
            if has_prices:
                frame = self._prices(written, settings)
            else:
                frame = units.as_returns(written, self._is_french, settings)
                if isinstance(self._content, pd.DataFrame):  # Parquet keeps the record.
                    frame.attrs.update(halts.merged([self._content]))
        notes, names = written.notes, written.header.names
        return Reading(self.path, frame, has_prices, notes, names, written.ends_early)

    def values(self, settings: Settings) -> Reading:
        """Dated numbers that are no returns, so only percentages are converted."""
        with blaming(self.path):
            written = assembled(self._cells(settings), settings)
        in_percent = (
            written.percent_signs | written.percent_headings | bool(settings.percent)
        )
        note = "percent divided by 100" if in_percent.any() else "values as written"
        frame = written.frame.div(np.where(in_percent, 100, 1))
        return Reading(self.path, frame, False, [*written.notes, note])

    def _prices(self, written: Written, settings: Settings) -> pd.DataFrame:
        if settings.columns is None:
            quotes.refuse_volumes(written.frame, written.heading)
        if written.is_mid_period:
            warn(
                f"{self.path}: its prices are not dated at the ends of months, so its "
                "returns do not span the calendar periods that name them; use daily or "
                "month-end prices",
                DataWarning,
            )
        written.notes.append("prices turned into simple returns")
        return units.as_prices(written, settings)

    def _table(self, settings: Settings) -> layout.Table | None:
        choice = 1 if self._is_french and settings.table is None else settings.table
        return layout.chosen(self.tables, choice) if self.tables else None

    def _cells(self, settings: Settings) -> Cells:
        key, table = (
            (settings.table, settings.decimal, settings.words),
            self._table(settings),
        )
        if key not in self._parsed:
            self._parsed[key] = (
                Cells.of_text(table, settings.decimal, settings.words, self.tables)
                if table
                else Cells.of_frame(pd.DataFrame(self._content), settings.words)
            )
        return self._parsed[key]
