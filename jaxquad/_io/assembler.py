"""Assemble a table's cells into a panel of dates by assets, values as written."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxquad._core.dates.periods import date_text
from jaxquad._core.dates.spellings import Dates
from jaxquad._core.units import typical
from jaxquad._io import quotes, shapes
from jaxquad._io.date_column import row_dates
from jaxquad._io.layout import Table
from jaxquad._io.numbers import Column, is_number, parse_column
from jaxquad._io.panel import Panel
from jaxquad._io.units import says_percent

_DAY = re.compile(r"\d{1,4}([-/.]| (?=[A-Za-z]))\w{1,9}\1\d{2,4}\b")
_MISSING_CODES = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)


@dataclasses.dataclass(frozen=True)
class Assembler:
    """The cells of a table, and the settings with which to read them."""

    table: Table
    cells: pd.DataFrame
    lines: np.ndarray
    mark: str
    missing: frozenset[str]
    notes: list[str]

    def panel(
        self, columns: Sequence[str] | None, dayfirst: bool | None, prices: bool | None
    ) -> Panel:
        """Return the wanted assets, oldest row first."""
        header = self.table.header
        dated = row_dates(self.table, self.cells, dayfirst, self.notes)
        rows, dates = dated.places, dated.dates
        shapes.refuse_grid(header.names, dates)
        repeats = len(dates) < len(rows)
        positions = [p for p in range(len(header.names)) if p not in dated.columns]
        asset = shapes.asset_column(header.names, self.cells, rows, positions, repeats)
        if asset is None and not repeats:
            asset = self._successive_assets(positions, columns, prices)
        if asset is not None:
            positions.remove(asset)
            panel = self._long(rows, dates, asset, positions, columns, prices)
        elif repeats:
            raise self._duplicate_date(rows, dates)
        else:
            panel = self._wide(rows, dates, positions, columns)
        if not dates.is_unique:
            panel = self._with_latest_quote(panel, prices)
        return dataclasses.replace(
            panel, ends_early=dated.ends_early, is_mid_period=dated.is_mid_period
        )

    def _successive_assets(
        self, positions: list[int], wanted: Sequence[str] | None, prices: bool | None
    ) -> int | None:
        """A column that names assets, in a table in which no two share a date."""
        header = self.table.header
        if len(positions) > quotes.MOST_QUOTES:
            return None
        words = [
            p for p in positions if shapes.are_labels(header.names[p], self.cells[p])
        ]
        others = [p for p in positions if p not in words]
        others = [p for p in others if header.names[p] in (wanted or ())] or others
        value = shapes.value_column(header, others, prices) if words else None
        if value is None:
            return None
        (column,) = self._numbers([value], required=True).values()
        changing = (
            p
            for p in words
            if shapes.changes_asset(header.names[p], self.cells[p], column.values)
        )
        return next(changing, None)

    def _with_latest_quote(self, panel: Panel, prices: bool | None) -> Panel:
        """Join the last two rows, which are for one period."""
        values, (last, latest) = panel.values[:-1].copy(), panel.values[-2:]
        is_level = typical(values) > 1 and not (values < 0).any()
        if prices or (prices is None and (panel.marked_as_prices or is_level)):
            values[-1] = np.where(np.isnan(latest), last, latest)
        elif np.nan_to_num(latest).any():
            raise ValueError(
                f"duplicate date {date_text(panel.dates[-1])}: the latest row is for the "
                "same period as the one before; delete the one that is for part of it"
            )
        self.notes.append("the latest row taken as part of the period before it")
        return dataclasses.replace(panel, values=values, dates=panel.dates[:-1])

    def _duplicate_date(
        self, rows: np.ndarray, dates: pd.Index, hint: str = ""
    ) -> ValueError:
        again = int(np.argmax(pd.Index(rows).duplicated()))
        first = int(np.argmax(rows == rows[again]))
        return ValueError(
            f"duplicate date {date_text(dates[rows[again]])} on lines "
            f"{self.lines[first]} and {self.lines[again]}{hint}"
        )

    def _wide(
        self,
        rows: np.ndarray,
        dates: Dates,
        positions: list[int],
        wanted: Sequence[str] | None,
    ) -> Panel:
        header = self.table.header
        signed = {p for p in positions[:200] if self._has_negatives(p)}
        closes, labels = (
            quotes.headed_closes(header, positions, signed),
            list(header.names),
        )
        if not (header.tickers or set(wanted or ()) <= set(closes.values())):
            closes = {}
        if closes:
            left_out = [labels[p] for p in positions if p not in closes and labels[p]]
            positions, note = list(closes), f"column {labels[next(iter(closes))]!r}"
            self.notes.append(
                note
                + f", not {shapes.listed([*dict.fromkeys(left_out)])}" * bool(left_out)
            )
            labels = [closes.get(p, name) for p, name in enumerate(labels)]
        if wanted is not None:
            chosen = shapes.select([labels[p] for p in positions], wanted)
            positions = [positions[i] for i in chosen]
        columns = self._numbers(positions, required=wanted is not None)
        self._refuse_rival_dates(set(columns))
        names = [labels[position] for position in columns]
        shapes.select(names, None)
        values = np.array([column.values for column in columns.values()], float).T
        if (np.diff(rows) < 0).any():
            values = values[np.argsort(rows)]
        panel = self._described(values, dates, names, columns)
        if closes:
            return dataclasses.replace(panel, marked_as_prices=True)
        if wanted is not None or len(names) > quotes.MOST_QUOTES:
            return panel
        close = (
            quotes.held_close(panel.values, names) if typical(values) > 0.3 else None
        )
        if close is None:
            return panel
        self.notes.append(f"column {names[close]!r}, the close among quotes")
        only = dict([list(columns.items())[close]])
        panel = self._described(values[:, [close]], dates, [names[close]], only)
        return dataclasses.replace(panel, marked_as_prices=True)

    def _has_negatives(self, position: int) -> bool:
        cells = self.cells[position].iloc[:1000]
        return cells.dtype.kind == "f" and bool(((cells < 0) & (cells > -9)).any())

    def _refuse_rival_dates(self, numeric: set[int]) -> None:
        """Values to the right of a second column of dates may belong to those dates."""
        names, first = self.table.header.names, self.table.date_column
        for position in sorted(set(range(first + 1, max(numeric))) - numeric):
            cells = self.cells[position]
            if cells.dtype.kind in "fiu" or not _are_days(cells.dropna().head(3)):
                continue
            theirs, ours = (
                column.astype(str).str.strip()[cells.notna() & (cells != "")]
                for column in (cells, self.cells[first])
            )
            if theirs.is_unique and (differs := theirs != ours).any():
                raise ValueError(
                    f"columns {first + 1} and {position + 1} ({names[first]!r} and "
                    f"{names[position]!r}) both hold dates, and differ at "
                    f"{theirs[differs].iloc[0]}; keep one column of dates in a file"
                )

    def _long(
        self,
        rows: np.ndarray,
        dates: Dates,
        asset: int,
        positions: list[int],
        wanted: Sequence[str] | None,
        prices: bool | None,
    ) -> Panel:
        header = self.table.header
        named = [p for p in positions if header.names[p] in (wanted or ())]
        columns = self._numbers(named or positions, required=bool(named))
        shapes.select([header.names[p] for p in columns], None)
        position = shapes.value_column(header, list(columns), prices)
        if position is None:
            hint = (
                f"; if this is a long table of assets in {header.names[asset]!r}, "
                "name its one column of values with columns= (--columns), from "
                + shapes.listed([header.names[p] for p in columns])
            )
            if len(dates) < len(rows):
                raise self._duplicate_date(rows, dates, hint)
            return self._wide(rows, dates, positions, wanted)
        column = columns[position]
        values, names = shapes.pivot(
            column.values, rows, self.cells[asset], dates, self.lines
        )
        if assets := [name for name in wanted or () if name != header.names[position]]:
            values, names = values[:, shapes.select(names, assets)], assets
        self.notes.append(
            f"long table of {header.names[position]!r} by {header.names[asset]!r}"
        )
        panel = self._described(values, dates, names, {position: column})
        return dataclasses.replace(panel, heading=header.names[position])

    def _numbers(self, positions: list[int], *, required: bool) -> dict[int, Column]:
        """Parse columns, leaving out remarks, row counters and unnamed empty ones."""
        names = self.table.header.names
        series = dict(self.cells.items())
        columns, remarks = {}, []
        for position in positions:
            name, cells = names[position], series[position]
            column = (
                Column(cells.to_numpy(float))
                if cells.dtype.kind in "fiu"
                else parse_column(name, cells, self.lines, self.mark, self.missing)
            )
            if column is None and required:
                raise ValueError(f"column {name!r} holds text, not numbers")
            if column is None or (
                not required and _is_bookkeeping(name, column.values)
            ):
                remarks += [name] if name else []
                continue
            if not name:
                raise ValueError(f"column {position + 1} has values but no name")
            if (infinite := np.isinf(column.values)).any():
                line = self.lines[np.argmax(infinite)]
                raise ValueError(f"column {name!r}, line {line}: the value is infinite")
            columns[position] = column
        if not columns:
            found = f"; {shapes.listed(remarks)}: only text" if remarks else ""
            raise ValueError(f"it has no column of numbers{found}")
        if remarks:
            self.notes.append(f"left out {shapes.listed(remarks)} (not asset values)")
        return columns

    def _described(
        self,
        values: np.ndarray,
        dates: Dates,
        names: list[str],
        columns: dict[int, Column],
    ) -> Panel:
        header = self.table.header
        units = dict(enumerate(header.units))
        signed = [column.percent for column in columns.values()]
        headed = [
            says_percent(f"{header.names[p]}\n{units.get(p, '')}") for p in columns
        ]
        priced = [
            column.currency or shapes.is_price_heading(header.names[position])
            for position, column in columns.items()
        ]
        self._blank_missing_codes(values)
        return Panel(
            values=values,
            dates=dates,
            names=names,
            percent_signs=np.broadcast_to(signed, len(names)),
            percent_headings=np.broadcast_to(headed, len(names)),
            marked_as_prices=all(priced),
        )

    def _blank_missing_codes(self, values: np.ndarray) -> None:
        given = [float(w.replace(",", ".")) for w in self.missing if _is_plain(w)]
        least = np.fmin.reduce(values, axis=None, initial=0)
        known = _MISSING_CODES if least <= _MISSING_CODES[0] else ()
        for code in dict.fromkeys([*known, *given]):
            if (found := values == code).any():
                values[found] = np.nan
                self.notes.append(f"{code:g} as missing ({found.sum():,} times)")


def _are_days(cells: pd.Series) -> bool:
    return len(cells) > 0 and all(_DAY.match(str(cell).strip()) for cell in cells)


def _is_plain(word: str) -> bool:
    digits = word.lstrip("+-").replace(",", ".").replace(".", "", 1)
    return is_number(word) and digits.isdecimal()


def _is_bookkeeping(name: str, values: np.ndarray) -> bool:
    """Recognise padding, empty flag columns and the row numbers of pandas and R."""
    if name.lower() in ("", "unnamed: 0", "index", "#", "id", "no", "row"):
        counts = values[0] in (0, 1) and (np.diff(values) == 1).all()
        if counts or (not name and (values == np.abs(np.rint(values))).all()):
            return True
    return (not name or name.endswith("_FLAGS")) and bool(np.isnan(values).all())
