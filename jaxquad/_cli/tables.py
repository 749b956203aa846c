"""The tables that a command reads. Each file is opened once."""

import argparse
import contextlib
import dataclasses
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxquad._cli.values import is_number, names
from jaxquad._core.dates import calendars
from jaxquad._core.dates.periods import daily_dates, date_text, dates_of
from jaxquad._core.dates.spellings import DATE, parse_dates
from jaxquad._core.labels import listing
from jaxquad._core.messages import Message, Option, options_of
from jaxquad._core.units import typical
from jaxquad._io.example import read_example
from jaxquad._io.files import File, Reading
from jaxquad._io.joining import ending_alike
from jaxquad._io.reader import combined, described
from jaxquad._io.settings import Settings

_UNITS = "prices", "percent", "basis_points", "log_returns"
_DIALECT = "dayfirst", "decimal"


def opened(path: str, arguments: argparse.Namespace) -> File:
    files = vars(arguments).setdefault("files", {})
    if path not in files:
        files[path] = File(path)
    return files[path]


def read_assets(
    arguments: argparse.Namespace, others: Sequence[str] = ()
) -> pd.DataFrame:
    """With the `others` too, if --columns chooses."""
    columns = _columns(arguments, others)
    return _combined(_asset_readings(arguments, columns), arguments, columns)


def read_assets_and_factors(
    arguments: argparse.Namespace,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Either table may hold the column of --risk-free."""
    factors = [_read_factors(path, arguments) for path in arguments.factor_files]
    factors = factors or [Reading("the example", read_example()[1], False, [])]
    rate = arguments.risk_free
    is_asset = (
        rate and may_be_column(rate) and not any(rate in r.frame for r in factors)
    )
    columns = _columns(arguments, [rate] if is_asset else [])
    readings = [*_asset_readings(arguments, columns), *factors]
    readings = ending_alike(readings) if arguments.frequency else readings
    assets, factors = readings[: -len(factors)], readings[-len(factors) :]
    return _combined(assets, arguments, columns), _combined(factors, arguments)


def may_be_column(text: str) -> bool:
    """Whether it is neither a file nor a rate. A ticker may be all digits, as 7203 is."""
    is_rate = is_number(text) and not (text.isdigit() and len(text) > 2)
    return not (is_rate or Path(text).is_file())


def _columns(arguments: argparse.Namespace, others: Sequence[str]) -> list[str] | None:
    return (
        list(dict.fromkeys([*names(arguments.columns), *others]))
        if arguments.columns
        else None
    )


def settings_of(arguments: argparse.Namespace, *flags: str, **options: Any) -> Settings:
    """With the values of these flags, and of --missing."""
    missing = [word for text in arguments.missing for word in names(text)]
    return Settings(
        missing=missing, **{name: vars(arguments)[name] for name in flags} | options
    )


def _asset_readings(
    arguments: argparse.Namespace, columns: list[str] | None
) -> list[Reading]:
    if arguments.example:
        frame = pick(read_example()[0], columns, "the example")
        return [Reading("the example", frame, False, [])]
    paths, is_rate = (
        arguments.returns,
        arguments.command == "risk" and arguments.yearly_rate,
    )
    settings = settings_of(
        arguments,
        *_UNITS,
        *_DIALECT,
        columns=columns,
        yearly_rate=is_rate and len(paths) == 1,
    )
    files = [opened(path, arguments) for path in paths]
    # With one table in each file, --table may be meant for a statement of positions.
    has_statement = any(vars(arguments).get(name) for name in ("portfolio", "current"))
    if not has_statement or any(len(file.tables) > 1 for file in files):
        settings = dataclasses.replace(settings, table=arguments.table)
    return [_read(file, settings, arguments, len(files) > 1) for file in files]


def _combined(
    readings: list[Reading],
    arguments: argparse.Namespace,
    columns: list[str] | None = None,
) -> pd.DataFrame:
    frame = combined(readings, arguments.frequency, columns, _span(arguments))
    if not arguments.example:
        print(frame.attrs["summary"], file=sys.stderr)
    return frame


def _read_factors(path: str, arguments: argparse.Namespace) -> Reading:
    """With the options of RETURNS, unless the file plainly needs none of them."""
    own = {
        name: vars(arguments)[f"factor_{name}"]
        for name in (*_UNITS, *_DIALECT, "table")
    }
    own = {name: value for name, value in own.items() if value is not None}
    units = () if any(own.get(name) for name in _UNITS) else _UNITS
    if "percent" in own:
        own.setdefault("basis_points", False)
    errors = []
    for flags in (*units, *_DIALECT), _DIALECT, ():
        try:
            return _read_chosen(
                opened(path, arguments),
                settings_of(arguments, *flags, **own),
                arguments,
            )
        except ValueError as error:
            errors.append(error)
    # If the values are no prices, what else stops them says more.
    cause = errors[options_of(errors[0]) == [Option("prices", False)]]
    raise ValueError(Message.of(cause).renamed(_for_factors))


def _for_factors(name: str) -> str:
    is_own = name in (*_UNITS, *_DIALECT, "table")
    return f"factor_{name}" if is_own else "factors" if name == "columns" else name


def _read_chosen(
    file: File, settings: Settings, arguments: argparse.Namespace
) -> Reading:
    """A column that is not wanted need not be readable, but its size speaks for all."""
    try:
        return _read(file, settings, arguments)
    except ValueError as error:
        if arguments.factors is None or options_of(error)[:1] == [
            Option("percent", True)
        ]:
            raise
    wanted = dict.fromkeys(
        [*names(arguments.factors), *names(arguments.risk_free or "")]
    )
    return _read(
        file, dataclasses.replace(settings, columns=list(wanted)), arguments, True
    )


def _read(
    file: File,
    settings: Settings,
    arguments: argparse.Namespace,
    is_one_of_several: bool = False,
) -> Reading:
    column = vars(arguments).get("risk_free")
    if arguments.yearly_rate and column in file.headings(settings):
        settings = dataclasses.replace(settings, yearly_rate=str(column))
    reading = file.returns(settings, is_one_of_several)
    # An account that earns the risk-free rate does not fall.
    if reading.has_prices and column in reading.frame and not settings.yearly_rate:
        balance = reading.frame[column].dropna()
        if (balance < 0.98 * balance.shift()).any():
            raise ValueError(
                f"{file.path}: column {column!r} is a rate, not a price; pass --yearly-rate "
                "if it is yearly and in percent, and otherwise give it in a file of its own"
            )
    return reading


def chosen_factors(
    returns: pd.DataFrame,
    available: pd.DataFrame,
    rate: str | None,
    arguments: argparse.Namespace,
) -> pd.DataFrame:
    """Those of --factors, or all but the rate."""
    chosen = names(arguments.factors or "") or [
        n for n in available.columns if n != rate
    ]
    factors = pick(available, chosen, listing(arguments.factor_files) or "the example")
    # A flag for RETURNS also divides the factors, which may have been decimal.
    is_inherited = (
        arguments.factor_percent is None and arguments.factor_basis_points is None
    )
    flag = (
        "percent"
        if arguments.percent
        else "basis-points"
        if arguments.basis_points
        else ""
    )
    if (
        flag
        and is_inherited
        and 0
        < 30 * max(map(typical, factors.to_numpy().T))
        < typical(returns.to_numpy())
    ):
        raise ValueError(
            f"--{flag} applies to both files, and leaves the factors far smaller than the "
            "returns; pass --no-factor-percent if the factors are decimal, or "
            f"--factor-{flag} if they are not"
        )
    return factors


def read_rate(arguments: argparse.Namespace) -> pd.Series:
    """The one column of the file that --risk-free names: yearly, or for each period."""
    units = {"prices": False, "percent": True} if arguments.yearly_rate else {}
    file = opened(arguments.risk_free, arguments)
    try:
        reading = file.returns(settings_of(arguments, *_DIALECT, **units))
    except ValueError as error:
        if not any(each.name in (*_UNITS, "yearly_rate") for each in options_of(error)):
            raise
        raise ValueError(
            f"{file.path} holds no decimal returns; if it is a yearly rate in percent, pass "
            "--yearly-rate; if it is each period's in percent, write its cells with a "
            "percent sign, as in 0.4%"
        ) from None
    if reading.frame.shape[1] > 1:
        raise ValueError(
            f"{file.path} has the columns {listing(reading.frame.columns)}, but a file of "
            "the risk-free rate needs one"
        )
    if not arguments.yearly_rate:
        return _combined([reading], arguments).iloc[:, 0]
    reading.notes.append("a yearly rate, shared out over the periods of the returns")
    return announce(reading).iloc[:, 0]


def read_as_written(
    path: str, arguments: argparse.Namespace, **options: Any
) -> Reading:
    """Forecasts or predictors. They take the dialect of RETURNS only if they need one."""
    file = opened(path, arguments)
    with contextlib.suppress(ValueError):
        return file.values(settings_of(arguments, **options))
    return file.values(settings_of(arguments, *_DIALECT, **options))


def announce(reading: Reading) -> pd.DataFrame:
    print(described(reading.path, reading.frame, reading.notes), file=sys.stderr)
    return reading.frame


def in_range(
    frame: pd.DataFrame,
    arguments: argparse.Namespace,
    factors: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The returns whose periods lie between --from and --to."""
    if arguments.first is None and arguments.last is None:
        return frame
    chosen = calendars.between(dates_of(frame), *_span(arguments))
    if not chosen.any():
        raise ValueError(
            "no whole period lies between --from and --to; the returns run from "
            f"{date_text(frame.index[0])} to {date_text(frame.index[-1])}"
        )
    if factors is not None and factors.index.dtype == frame.index.dtype:
        # The first common day may span earlier ones, on which the factors were closed.
        start, is_common = int(np.argmax(chosen)), frame.index.isin(factors.index)
        while (
            is_common[:start].any()
            and not is_common[start - 1]
            and np.argmax(chosen) - start < 4
        ):
            start -= 1
        chosen[start : np.argmax(chosen)] = daily_dates(frame.index) is not None
    return frame[chosen]


def _span(arguments: argparse.Namespace) -> tuple[pd.Timestamp, pd.Timestamp]:
    first = _period(arguments.first or "1700", "--from")
    return first.start_time, _period(arguments.last or "2200", "--to").end_time


def _period(text: str, flag: str) -> pd.Period:
    try:
        if DATE.fullmatch(text) and not re.fullmatch(r"\d{5}", text):
            (date,) = parse_dates([text])
            return date if isinstance(date, pd.Period) else pd.Period(date.date(), "D")
    except ValueError:
        pass
    raise ValueError(f"write {flag} as 2020, 2020-03 or 2020-03-31, not {text!r}")


def pick(frame: pd.DataFrame, columns: list[str] | None, source: str) -> pd.DataFrame:
    unknown = [name for name in columns or () if name not in frame.columns]
    if unknown:
        raise ValueError(
            f"{source} has no column {listing(unknown)}; it has {listing(frame.columns, 20)}"
        )
    return frame if columns is None else frame[columns]
