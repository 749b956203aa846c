"""The one entry point for reading returns from a file."""

import os
import sys
from collections.abc import Sequence

import pandas as pd

from jaxquad._core.dates import compounding
from jaxquad._core.dates.calendars import between
from jaxquad._core.dates.periods import FREQUENCIES, date_text, dates_of, frequency_name
from jaxquad._core.messages import blaming, option
from jaxquad._core.units import warn_of_splits
from jaxquad._io import joining
from jaxquad._io.files import File, Reading
from jaxquad._io.settings import Settings
from jaxquad._io.shapes import select


def read_returns(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    prices: bool | None = None,
    percent: bool | None = None,
    basis_points: bool = False,
    log_returns: bool | None = None,
    yearly_rate: bool | str = False,
    frequency: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    columns: Sequence[str] | None = None,
    table: int | str | None = None,
    missing: Sequence[str | float] = (),
    quiet: bool = False,
) -> pd.DataFrame:
    """Read simple decimal returns from a text, Excel or Parquet file, as it was downloaded.

    An option left at None is taken from the file. If the file leaves it in doubt,
    ValueError names the cause and the option.

    Parameters
    ----------
    path
        A table with a column of dates and a column for each asset, or a long table
        of date, asset and value. A list of files gives their columns side by side.
    prices
        Whether the values are prices, to be turned into simple returns.
    percent
        Whether numbers without a percent sign are in percent.
    basis_points
        Whether they are in basis points.
    log_returns
        Whether they are log returns, to be turned into simple ones.
    yearly_rate
        Whether the values are a yearly interest rate in percent, such as a Treasury
        bill's, or the name of a column that is. It becomes each period's interest.
    frequency
        ``"weekly"``, ``"monthly"``, ``"quarterly"`` or ``"annual"`` compounds to whole
        periods, and leaves out a partial one.
    dayfirst
        Whether 01/02/2024 is the first of February.
    decimal
        The decimal mark, "." or ",".
    columns
        The assets to read, in this order. In a long table it may also name the
        column of values.
    table
        Which of several stacked tables or sheets to read: its position from 1, its
        sheet's name, or a part of its title.
    missing
        More words or numbers that mark a missing value.
    quiet
        Do not print the line that says what was read. It is always kept in
        ``attrs["summary"]``.

    Returns
    -------
    pandas.DataFrame
        float64, oldest row first, NaN where missing. Monthly, quarterly and annual
        data, and compounded weeks, have a PeriodIndex, and other data a DatetimeIndex.

    Examples
    --------
    >>> import pathlib, jaxquad as jq
    >>> _ = pathlib.Path("fund.csv").write_text("Month;Fund\\n202001;1,5%\\n")
    >>> jq.read_returns("fund.csv", quiet=True)["Fund"].tolist()
    [0.015]
    """
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise ValueError("path is an empty list of files")
    if len(paths) > 1 and yearly_rate is True:
        raise ValueError("with several files, pass the rate's heading as yearly_rate")
    if columns is not None:
        columns = [columns] if isinstance(columns, str) else list(map(str, columns))
    settings = Settings(
        prices=prices,
        percent=percent,
        basis_points=basis_points,
        log_returns=log_returns,
        yearly_rate=yearly_rate,
        dayfirst=dayfirst,
        decimal=decimal,
        columns=columns,
        table=table,
        missing=[missing] if isinstance(missing, str | int | float) else missing,
    )
    readings = [File(each).returns(settings, len(paths) > 1) for each in paths]
    if isinstance(yearly_rate, str) and not any(
        yearly_rate in r.headings for r in readings
    ):
        raise ValueError(
            f"no file has a column {yearly_rate!r} to take as a yearly rate"
        )
    frame = combined(readings, frequency, columns)
    if not quiet:
        print(frame.attrs["summary"], file=sys.stderr)
    return frame


def combined(
    readings: Sequence[Reading],
    frequency: str | None,
    columns: Sequence[str] | None = None,
    used: tuple[pd.Timestamp, pd.Timestamp] = (pd.Timestamp.min, pd.Timestamp.max),
) -> pd.DataFrame:
    """The files' returns at `frequency`, with a line on each file in `attrs["summary"]`.

    Only the dates that are to be `used` are searched for splits.
    """
    if frequency not in (None, *FREQUENCIES):
        raise ValueError(
            option("frequency")
            + f" must be one of {', '.join(FREQUENCIES)}, not {frequency!r}"
        )
    if len(readings) > 1:
        readings = joining.named_apart(readings)
        readings = joining.ending_alike(readings) if frequency else readings
    returns, lines = {}, []
    for path, table, has_prices, notes, _, ends_early in readings:
        if frequency and ends_early:
            notes.append(f"without the partial {table.index[-1]}")
            table = table[:-1]
        if isinstance(table.index, pd.DatetimeIndex):
            jumps = table.ffill().pct_change() if has_prices else table
            jumps = jumps[between(table.index, *used)]
            warn_of_splits(jumps.to_numpy(), jumps.index, jumps.columns)
        convert = compounding.from_prices if has_prices else compounding.from_returns
        with blaming(path):
            returns[path] = convert(table, frequency, notes)
        lines.append(described(path, returns[path], notes))
    frame, *others = returns.values()
    if others:
        frame = _together(readings, returns, frequency, columns)
        lines.append(frame.attrs["summary"])
    frame.attrs["summary"] = "\n".join(lines)
    return frame


def _together(
    readings: Sequence[Reading],
    returns: dict[str, pd.DataFrame],
    frequency: str | None,
    columns: Sequence[str] | None,
) -> pd.DataFrame:
    names = [name for table in returns.values() for name in table.columns]
    notes: list[str] = []
    # The other names chose a column of each file, such as its close.
    headings = {name for reading in readings for name in reading.headings} - set(names)
    wanted = [name for name in columns or () if name not in headings]
    chosen = [names[position] for position in select(names, wanted or None)]
    readings = [r for r in readings if r.frame.columns.isin(chosen).any()]
    prices = {r.path: r.frame for r in readings if r.has_prices and frequency is None}
    tables = {r.path: returns[r.path] for r in readings if r.path not in prices}
    if prices:
        levels = joining.joined_prices(prices, notes)
        tables[next(iter(prices))] = compounding.from_prices(levels, None, notes)
    frame = joining.joined_returns(tables, notes)[chosen]
    frame.attrs["summary"] = described("together", frame, notes)
    return frame


def described(path: str, frame: pd.DataFrame, notes: list[str]) -> str:
    dates, (rows, columns) = dates_of(frame), frame.shape
    absent = int(pd.isna(frame.to_numpy()).sum())
    extent = (
        f"{columns:,} column{'s' * (columns != 1)}, "
        f"{rows:,} {frequency_name(dates)} row{'s' * (rows != 1)}, "
        f"{date_text(dates[0])} to {date_text(dates[-1])}"
        + (f", {absent:,} missing" if absent else "")
    )
    return "; ".join([f"{path}: {extent}", *reversed(notes)])
