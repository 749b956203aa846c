"""The tables that a command reads."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxquad._cli.limits import is_number
from jaxquad._cli.values import names
from jaxquad._core.dates import calendars
from jaxquad._core.dates.periods import daily_dates, date_text, dates_of
from jaxquad._core.dates.spellings import DATE, parse_dates
from jaxquad._core.labels import listing
from jaxquad._core.units import typical
from jaxquad._io.example import read_example
from jaxquad._io.files import Reading, read_values
from jaxquad._io.joining import ending_alike
from jaxquad._io.reader import blaming, checked_settings, combined, described, read_one

_UNITS = ("prices", "percent", "basis_points")
_DIALECT = ("dayfirst", "decimal")
_FLAG = re.compile(
    r"(?<=\()--(no-)?(prices|percent|basis-points|dayfirst|decimal|table)\b"
)


def read_assets(
    arguments: argparse.Namespace, others: Sequence[str] = ()
) -> pd.DataFrame:
    """With the `others` too, if --columns chooses."""
    columns = names(arguments.columns) if arguments.columns else None
    columns = columns and list(dict.fromkeys([*columns, *others]))
    return _combined(_asset_readings(arguments, columns), arguments, columns)


def read_assets_and_factors(
    arguments: argparse.Namespace,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Either table may hold the column of --risk-free."""
    factors = [_read_factors(path, arguments) for path in arguments.factor_files]
    factors = factors or [Reading("the example", read_example()[1], False, [])]
    columns, rate = names(arguments.columns or "") or None, arguments.risk_free
    if (
        columns
        and rate
        and may_be_column(rate)
        and not any(rate in r.frame for r in factors)
    ):
        columns = list(dict.fromkeys([*columns, rate]))
    readings = [*_asset_readings(arguments, columns), *factors]
    readings = ending_alike(readings) if arguments.frequency else readings
    assets, factors = readings[: -len(factors)], readings[-len(factors) :]
    return _combined(assets, arguments, columns), _combined(factors, arguments)


def may_be_column(text: str) -> bool:
    """Whether it is neither a file nor a rate. A ticker may be all digits, as 7203 is."""
    is_rate = is_number(text) and not (text.isdigit() and len(text) > 2)
    return not (is_rate or Path(text).is_file())


def _asset_readings(
    arguments: argparse.Namespace, columns: list[str] | None
) -> list[Reading]:
    if arguments.example:
        frame = pick(read_example()[0], columns, "the example")
        return [Reading("the example", frame, False, [])]
    options = {name: getattr(arguments, name) for name in (*_UNITS, *_DIALECT, "table")}
    if arguments.command == "risk":
        options["yearly_rate"] = arguments.yearly_rate and len(arguments.returns) == 1
    paths = arguments.returns
    return [
        _read(p, arguments, len(paths) > 1, columns=columns, **options) for p in paths
    ]


def _combined(
    readings: list[Reading],
    arguments: argparse.Namespace,
    columns: list[str] | None = None,
) -> pd.DataFrame:
    frame = combined(readings, arguments.frequency, columns)
    return frame if arguments.example else _announced(frame)


def _read_factors(path: str, arguments: argparse.Namespace) -> Reading:
    """With the options of RETURNS, unless the file plainly needs none of them."""
    own = {
        name: getattr(arguments, f"factor_{name}")
        for name in (*_UNITS, *_DIALECT, "table")
    }
    own = {name: value for name, value in own.items() if value is not None}
    inherited = {name: getattr(arguments, name) for name in (*_UNITS, *_DIALECT)}
    if any(own.get(name) for name in _UNITS):
        inherited |= dict.fromkeys(_UNITS)
    if "percent" in own:
        inherited["basis_points"] = False
    without_units = {name: inherited[name] for name in _DIALECT}
    errors = []
    for options in inherited, without_units, {}:
        try:
            return _read_chosen(path, arguments, options | own)
        except ValueError as error:
            errors.append(str(error))
    # If the values are no prices, what else stops them says more.
    message = (
        errors[1]
        if "must be positive; if these are returns" in errors[0]
        else errors[0]
    )
    message = _FLAG.sub(lambda flag: f"--{flag[1] or ''}factor-{flag[2]}", message)
    raise ValueError(message.replace("(--columns)", "(--factors)"))


def _read_chosen(
    path: str, arguments: argparse.Namespace, options: dict[str, Any]
) -> Reading:
    try:
        return _read(path, arguments, False, **options)
    except ValueError as error:
        # The size of some columns speaks for all.
        if (
            arguments.factors is None
            or "(--percent)" in str(error).partition("prices")[0]
        ):
            raise
    # A column that is not wanted need not be readable.
    wanted = dict.fromkeys(
        [*names(arguments.factors), *names(arguments.risk_free or "")]
    )
    return _read(path, arguments, True, columns=list(wanted), **options)


def require_like_units(
    returns: pd.DataFrame, factors: pd.DataFrame, arguments: argparse.Namespace
) -> None:
    """A flag for RETURNS also divides the factors, which may have been decimal."""
    for flag in ("percent", "basis_points"):
        is_inherited = getattr(arguments, flag) and not any(
            getattr(arguments, f"factor_{name}") is not None for name in _UNITS[1:]
        )
        if is_inherited and 0 < 30 * max(map(typical, factors.to_numpy().T)) < typical(
            returns.to_numpy()
        ):
            flag = flag.replace("_", "-")
            raise ValueError(
                f"--{flag} applies to both files, and leaves the factors far smaller than "
                "the returns; pass --no-factor-percent if the factors are decimal, or "
                f"--factor-{flag} if they are not"
            )


def read_rate(arguments: argparse.Namespace) -> pd.Series:
    """The one column of the file that --risk-free names: yearly, or for each period."""
    units = {"prices": False, "percent": True} if arguments.yearly_rate else {}
    dialect = {name: getattr(arguments, name) for name in _DIALECT}
    try:
        reading = _read(arguments.risk_free, arguments, False, **units, **dialect)
    except ValueError as error:
        if not re.search("--percent|--prices|--yearly-rate", str(error)):
            raise
        raise ValueError(
            f"{arguments.risk_free} holds no decimal returns; if it is a yearly rate in "
            "percent, pass --yearly-rate; if it is each period's in percent, write its "
            "cells with a percent sign, as in 0.4%"
        ) from None
    if arguments.yearly_rate:
        reading.notes.append(
            "a yearly rate, shared out over the periods of the returns"
        )
    frame = combined([reading], None if arguments.yearly_rate else arguments.frequency)
    if frame.shape[1] > 1:
        raise ValueError(
            f"{arguments.risk_free} has the columns {listing(frame.columns)}, but a file "
            "of the risk-free rate needs one"
        )
    return _announced(frame).iloc[:, 0]


def read_as_written(
    path: str, arguments: argparse.Namespace, **options: Any
) -> Reading:
    """Forecasts or predictors. They take the dialect of RETURNS only if they need one."""
    options["missing"] = [word for text in arguments.missing for word in names(text)]
    with blaming(path):
        try:
            return read_values(path, checked_settings(**options))
        except ValueError:
            dialect = {name: getattr(arguments, name) for name in _DIALECT}
            return read_values(path, checked_settings(**options, **dialect))


def announce(reading: Reading) -> pd.DataFrame:
    print(described(reading.path, reading.frame, reading.notes), file=sys.stderr)
    return reading.frame


def _read(
    path: str, arguments: argparse.Namespace, is_one_of_several: bool, **options: Any
) -> Reading:
    options["missing"] = [word for text in arguments.missing for word in names(text)]
    column = vars(arguments).get("risk_free")
    if arguments.yearly_rate and column and column != path:
        try:
            settings = checked_settings(**options, yearly_rate=column)
            return read_one(path, settings, is_one_of_several)
        except ValueError as error:
            if "to take as a yearly rate" not in str(error):
                raise
    reading = read_one(path, checked_settings(**options), is_one_of_several)
    # An account that earns the risk-free rate does not fall.
    if reading.has_prices and column in reading.frame:
        balance = reading.frame[column].dropna()
        if (balance < 0.98 * balance.shift()).any():
            raise ValueError(
                f"{path}: column {column!r} is a rate, not a price; pass --yearly-rate if "
                "it is yearly and in percent, and otherwise give it in a file of its own"
            )
    return reading


def _announced(frame: pd.DataFrame) -> pd.DataFrame:
    print(frame.attrs["summary"], file=sys.stderr)
    return frame


def in_range(
    frame: pd.DataFrame,
    arguments: argparse.Namespace,
    factors: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The returns whose periods lie between --from and --to."""
    if arguments.first is None and arguments.last is None:
        return frame
    first = _period(arguments.first or "1700", "--from").start_time
    last = _period(arguments.last or "2200", "--to").end_time
    chosen = calendars.between(dates_of(frame), first, last)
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
