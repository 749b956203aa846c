"""Tables of any library and either shape, as pandas tables of dates by columns."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.arrays import is_foreign, is_labelled
from jaxquad._core.labels import listing
from jaxquad._core.types import SameKind

if TYPE_CHECKING:
    import pandas as pd


def as_tables(
    given: Mapping[str, SameKind], *, are_returns: bool = False
) -> list[SameKind]:
    """Arguments that share their rows. Those without an index follow the first with one."""
    tables = {name: as_table(value, name) for name, value in given.items()}
    if are_returns:
        tables = {name: _unstacked(name, tables) for name in tables}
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
        if (dates := tables[leader].index).has_duplicates:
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


def as_table(value: SameKind, name: str) -> SameKind:
    """A frame in pandas, indexed by its column of dates, and wide if it was long."""
    if is_foreign(value):
        value = _in_pandas(value)
    if not is_labelled(value) or value.ndim == 1:
        return value
    # A set is quick for thousands of columns.
    if all(dtype.kind in "fb" for dtype in set(value.dtypes)):
        return value
    dates = _date_column(value, name)
    if dates is None:
        return value
    frame = value.set_index(dates)
    names = [label for label, column in frame.items() if _names_assets(column)]
    if len(names) == 1 and frame.shape[1] == 2:
        return _spread(frame.set_index(names, append=True).iloc[:, 0], name)
    if names and frame.index.has_duplicates:
        raise ValueError(
            f"{name} is a long table with the columns {listing(value.columns)}; select "
            "three: the date, the asset and the value"
        )
    return frame


def _in_pandas(value: object) -> "pd.Series | pd.DataFrame":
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

    table = nw.from_native(value, allow_series=True)  # type: ignore[call-overload]
    if isinstance(table, nw.Series):
        return column(table)
    table = table.lazy().collect()
    return pd.DataFrame({each.name: column(each) for each in table.iter_columns()})


def _date_column(frame: "pd.DataFrame", name: str) -> SameKind:
    import pandas as pd

    from jaxquad._core.dates.spellings import DATE, DATE_HEADING

    def holds_dates(label: object, column: "pd.Series") -> bool:
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            return True
        if column.dtype.kind in "fb" or column.isna().all():
            return False
        first = column.dropna().iloc[0]
        if hasattr(first, "toordinal"):
            return True
        text = str(first).strip()
        # A year may well be a regressor, and other numbers an asset's code.
        is_named = len(text) > 5 and bool(DATE_HEADING.fullmatch(str(label)))
        return bool(DATE.fullmatch(text)) and (
            is_named or not re.fullmatch(r"[\d.]+", text) or text.count(".") == 2
        )

    found = [label for label, column in frame.items() if holds_dates(label, column)]
    if len(found) > 1:
        raise ValueError(
            f"{name} has several columns of dates, {listing(found)}; keep one"
        )
    return found[0] if found else None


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


def _unstacked(name: str, tables: Mapping[str, SameKind]) -> SameKind:
    """Returns indexed by date and asset, unless the other arguments have the same rows."""
    table = tables[name]
    if not is_labelled(table) or table.index.nlevels != 2 or table.size != len(table):
        return table
    for other in (t for n, t in tables.items() if n != name and n != "weights"):
        if is_labelled(other):
            if other.index.nlevels == 2 and other.index.isin(table.index).any():
                return table
        elif np.shape(other)[:1] == (len(table),):
            return table
    from jaxquad._core.dates.periods import as_dates

    series = table if table.ndim == 1 else table.iloc[:, 0]
    is_dated = [as_dates(name, level) is not None for level in series.index.levels]
    if all(is_dated):  # Codes such as 2020 resemble years.
        is_dated = [
            level.inferred_type != "integer" or level[0] > 9999
            for level in series.index.levels
        ]
    if sum(is_dated) != 1:
        return table
    return _spread(series if is_dated[0] else series.swaplevel(), name)


def _spread(long: "pd.Series", name: str) -> "pd.DataFrame":
    from jaxquad._core.dates.periods import date_text

    dates, assets = (long.index.get_level_values(level) for level in (0, 1))
    if assets.hasnans:
        raise ValueError(f"{name} has a row without an asset")
    if long.index.has_duplicates:
        date, asset = long.index[long.index.duplicated()][0]
        raise ValueError(f"{name} has the duplicate date {date_text(date)} for {asset}")
    wide = long.unstack().reindex(index=dates.unique(), columns=assets.unique())
    return wide.set_axis(list(wide.columns), axis=1)
