"""One table of returns from several files, such as a download for each ticker."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxquad._core.dates import comparable, halts, spans
from jaxquad._core.dates.calendars import HOLIDAYS
from jaxquad._core.dates.periods import daily_dates
from jaxquad._io.files import Reading
from jaxquad._io.shapes import is_value_heading


def named_apart(readings: Sequence[Reading]) -> list[Reading]:
    """A lone column whose heading names no asset, such as Close, takes its file's name."""
    counts = Counter(name for reading in readings for name in reading.frame.columns)
    named, owners = [], dict[str, str]()
    for reading in readings:
        first, *others = reading.frame.columns
        if not others and (counts[first] > 1 or is_value_heading(first)):
            stem = Path(reading.path.removesuffix(".gz")).stem
            reading = reading._replace(frame=reading.frame.set_axis([stem], axis=1))
            reading.notes.append(f"named {stem!r}")
        for name in reading.frame.columns:
            if name in owners:
                raise ValueError(
                    f"{owners[name]} and {reading.path} both have {name!r}; leave one "
                    "out, or rename it"
                )
            owners[name] = reading.path
        named.append(reading)
    return named


def ending_alike(readings: Sequence[Reading]) -> list[Reading]:
    """If some markets close at weekends, the others' periods must end on a weekday too."""
    days = [daily_dates(reading.frame.index) for reading in readings]
    if not any(each is not None and (each.day_of_week < 5).all() for each in days):
        return list(readings)
    return [
        r
        if each is None
        else r._replace(frame=spans.without_weekends(r.frame, r.has_prices))
        for r, each in zip(readings, days, strict=True)
    ]


def joined_prices(tables: Mapping[str, pd.DataFrame], notes: list[str]) -> pd.DataFrame:
    prices = _side_by_side(_matched(tables))
    return spans.on_one_calendar(prices, notes, has_several_markets=len(tables) > 1)


def joined_returns(
    tables: Mapping[str, pd.DataFrame], notes: list[str]
) -> pd.DataFrame:
    tables = _matched(tables)
    if len(tables) == 1 or any(daily_dates(t.index) is None for t in tables.values()):
        frame = _side_by_side(tables)
        frame.attrs.update(halts.merged(tables.values()))
        return frame
    compounded, closed = spans.over_same_spans(tables)
    frame = _side_by_side(compounded).drop(closed)
    if len(closed):
        notes.append(
            f"{len(closed):,} days compounded into the next, as a market was closed"
        )
    holidays = {
        day for table in tables.values() for day in table.attrs.get(HOLIDAYS, ())
    }
    holidays |= set(closed.strftime("%Y-%m-%d"))
    frame.attrs = {HOLIDAYS: tuple(sorted(holidays))} if holidays else {}
    frame.attrs.update(halts.merged(tables.values()))
    return frame


def _matched(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    indexes = comparable({path: table.index for path, table in tables.items()})
    return {path: table.set_axis(indexes[path]) for path, table in tables.items()}


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    first, *others = tables.values()
    return pd.concat([first, *others], axis=1, sort=True) if others else first
