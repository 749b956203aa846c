"""Tables of any library and either shape, as pandas tables of dates by columns."""

import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.arrays import as_numbers, is_foreign, is_labelled
from jaxquad._core.checks import require_cells
from jaxquad._core.labels import listing
from jaxquad._core.types import SameKind

if TYPE_CHECKING:
    import pandas as pd


_VECTORS = "weights", "where"


def as_tables(
    given: Mapping[str, SameKind], *, are_returns: bool = False
) -> list[SameKind]:
    """Arguments that share their rows. Those without an index follow the first with one."""
    tables = {
        n: as_table(value, n, are_returns and n != "weights")
        for n, value in given.items()
    }
    for name in tables:
        tables[name] = table = _unstacked(name, tables, are_returns)
        if table is not given[name] and is_labelled(given[name]):
            table.attrs = given[name].attrs  # They record its holidays and halts.
        # Without an index, a dated vector takes a frame.
        if name in _VECTORS and table is not given[name] and table.shape[1:] == (1,):
            tables[name] = table.iloc[:, 0]
    if all(tables[name] is given[name] for name in given):
        return list(tables.values())
    import pandas as pd

    labelled = {name: table for name, table in tables.items() if is_labelled(table)}
    by_position = [
        name
        for name, table in labelled.items()
        if table.index.equals(pd.RangeIndex(len(table)))
    ]
    leader = next((name for name in labelled if name not in by_position), None)
    leader = leader or next(iter(labelled))
    for name in by_position:
        dates = tables[leader].index
        if dates.has_duplicates and tables[leader] is not given[leader]:
            raise ValueError(
                f"column {dates.name!r} of {leader} has the same date in several rows; "
                "leave it out to match the rows by position"
            )
        if len(tables[name]) != len(tables[leader]):
            raise ValueError(
                f"{name} has {len(tables[name]):,} rows and no dates, but {leader} has "
                f"{len(tables[leader]):,} rows; give both a column of dates"
            )
        tables[name] = tables[name].set_axis(tables[leader].index)
    return list(tables.values())


def as_table(value: SameKind, name: str, are_returns: bool = False) -> SameKind:
    """A frame in pandas, indexed by its column of dates, and wide if it was long."""
    if is_foreign(value):
        value = in_pandas(value)
    if not is_labelled(value) or value.ndim == 1:
        return value
    # A set is quick for thousands of columns.
    if all(dtype.kind in "fb" for dtype in set(value.dtypes)):
        return value
    dates, *others = date_columns(value, are_returns) or [None]
    if others:
        raise ValueError(
            f"{name} has several columns of dates, {listing([dates, *others])}; keep one"
        )
    if dates is None and not (value.index.has_duplicates and _is_dated(value.index)):
        return value
    frame = value if dates is None else value.set_index(dates)
    if dates is None and not any(dtype.kind == "O" for dtype in frame.dtypes):
        return value
    names = [label for label, column in frame.items() if _names_assets(column)]
    if len(names) == 1 and frame.shape[1] == 2:
        return _by_levels(frame.set_index(names, append=True).iloc[:, 0], name)
    if names and frame.index.has_duplicates:
        raise ValueError(
            f"{name} is a long table with the columns {listing(value.columns)}; select "
            "three: the date, the asset and the value"
        )
    return frame


def in_pandas(value: object) -> "pd.Series | pd.DataFrame":
    import narwhals.stable.v2 as nw
    import pandas as pd

    def column(series: "nw.Series") -> "pd.Series":
        # By way of NumPy, since polars' own route to pandas needs pyarrow.
        dtype = series.dtype
        if dtype.is_numeric() and series.null_count() + (dtype == nw.Decimal):
            series = series.cast(nw.Float64)
        if dtype in (nw.Categorical, nw.Enum):
            return pd.Series(series.to_list(), name=series.name, dtype="category")
        if not (isinstance(dtype, nw.Datetime) and dtype.time_zone):
            return pd.Series(series.to_numpy(), name=series.name or None)
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        stamps = pd.to_datetime(utc, utc=True).tz_convert(dtype.time_zone)
        return pd.Series(stamps, name=series.name)

    if type(value).__name__ == "RecordBatch":
        value = sys.modules["pyarrow"].table(value)
    table = nw.from_native(value, allow_series=True)  # type: ignore[call-overload]
    if isinstance(table, nw.Series):
        return column(table)
    table = table.lazy().collect()
    frame = pd.DataFrame({each.name: column(each) for each in table.iter_columns()})
    # This is where pyarrow keeps an index of pandas that has no name.
    levels = [name for name in table.columns if name.startswith("__index_level_")]
    return (
        frame.set_index(levels).rename_axis([None] * len(levels)) if levels else frame
    )


def date_columns(frame: "pd.DataFrame", are_returns: bool) -> list[SameKind]:
    import pandas as pd

    from jaxquad._core.dates.spellings import DATE, DATE_HEADING

    def holds_dates(label: object, column: "pd.Series") -> bool:
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            return True
        if column.dtype.kind in "fb" or column.isna().all():
            return False
        first = column.dropna().iloc[0]
        text = str(first).strip()
        if not re.fullmatch(r"\d+(\.\d*)?", text):
            return hasattr(first, "toordinal") or bool(DATE.fullmatch(text))
        # A year or a count of seconds may well be a regressor, though not a return.
        is_named, is_spelled = (
            bool(DATE_HEADING.fullmatch(str(label))),
            len(text) in (6, 8),
        )
        is_likely = is_named + is_spelled + are_returns >= 2
        return is_likely and _is_dated(pd.Index(column.dropna().unique(), name="date"))

    return [label for label, column in frame.items() if holds_dates(label, column)]


def _names_assets(column: "pd.Series") -> bool:
    import pandas as pd

    if column.dtype.kind in "iu":  # Codes, if each date has several.
        pairs = pd.MultiIndex.from_arrays([column.index, column])
        return (
            column.index.has_duplicates
            and pairs.is_unique
            and column.duplicated().mean() >= 0.5
        )
    if column.dtype.kind != "O":
        return False
    labels = pd.Series(np.asarray(column.dropna().unique(), object))
    return column.index.has_duplicates or bool(
        pd.to_numeric(labels, errors="coerce").isna().all() and len(labels)
    )


def _is_dated(index: "pd.Index") -> bool:
    from jaxquad._core.dates.periods import is_dated

    return is_dated(index)


def _unstacked(
    name: str, tables: Mapping[str, SameKind], are_returns: bool
) -> SameKind:
    """Values indexed by date and asset, unless the other arguments have the same rows."""
    table = tables[name]
    if not is_labelled(table) or table.index.nlevels != 2 or table.size != len(table):
        return table
    others = [t for n, t in tables.items() if n != name and n not in _VECTORS]
    for other in others:
        if is_labelled(other) and other.index.nlevels == 2:
            is_pooled = other.index.isin(table.index).any()
        else:
            has_dates = is_labelled(other) and _is_dated(other.index)
            is_pooled = np.shape(other)[:1] == (len(table),) and not has_dates
        if is_pooled:
            return table
    return (
        unstacked(table, name)
        if are_returns or any(map(is_labelled, others))
        else table
    )


def unstacked(table: SameKind, name: str) -> SameKind:
    """One column with two levels of labels, spread by the level that holds no dates."""
    series = table if table.ndim == 1 else table.iloc[:, 0]
    has_dates = list(map(_is_dated, series.index.levels))
    if sum(has_dates) != 1:
        return table
    return _by_levels(series if has_dates[0] else series.swaplevel(), name)


def _by_levels(long: "pd.Series", name: str) -> "pd.DataFrame":
    dates, assets = map(long.index.get_level_values, (0, 1))
    rows, _ = dates.factorize(use_na_sentinel=False)
    return spread(long, rows, dates.unique(), assets, name)


def spread(
    values: SameKind, rows: np.ndarray, dates: "pd.Index", assets: "pd.Index", name: str
) -> "pd.DataFrame":
    """A long table as a wide one. `rows` has the place of each value among the `dates`."""
    import pandas as pd

    from jaxquad._core.dates.periods import date_text

    if assets.hasnans:
        raise ValueError(f"{name} has a row without an asset")
    columns, names = assets.factorize()
    require_cells(len(dates), len(names), f"spread by asset, {name}")
    places = rows * len(names) + columns
    is_filled = np.zeros(len(dates) * len(names), bool)
    is_filled[places] = True
    if np.count_nonzero(is_filled) < len(places):
        again = int(np.argmax(pd.Index(places).duplicated()))
        raise ValueError(
            f"{name} has the duplicate date {date_text(dates[rows[again]])} for {assets[again]}"
        )
    table = np.full(len(is_filled), np.nan)
    table[places] = as_numbers(values, name)
    return pd.DataFrame(table.reshape(-1, len(names)), dates, list(names), copy=False)
