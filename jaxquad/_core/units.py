"""Signs that values are not simple decimal returns. They raise doubts, and never convert."""

import re
from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core.labels import listing
from jaxquad._core.warnings import DataWarning, warn

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd

    from jaxquad._core.types import Labels

# Series that their publishers quote by the year.
YEARLY_SERIES = r"\bD?(?:TB|GS)\d|fedfunds|\bDFF\b|ibor\b|\^IRX"
RATE_HEADING = re.compile(
    r"\brf|risk.?free|bill|cash|(?<!corpo)(?<!mode)rate(?!g)|yield|zins|sofr|sonia"
    rf"|eonia|\bestr\b|{YEARLY_SERIES}",
    re.IGNORECASE,
)
LOG_HEADING = re.compile(
    r"(?<![a-z])(?:log|ln)(?:arithmic)?[\W_]*(?:ret|diff|rend)|^lret$|continuously.compounded"
    r"|^(?:r|ret\w*?)[\W_]+(?:log|ln)$|^(?-i:dlog)|^(?:log|ln)(?:1p|\s*\(\s*1\s*\+)",
    re.IGNORECASE,
)
# A split divides a price by one of these, and a reverse split multiplies it.
_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
# Decimal returns are not above these sizes half of the time.
LARGE = 0.3
_LARGE_BY_FREQUENCY = {"annual": 1.0, "quarterly": 0.5}
_LARGE_FOR_DAILY_TABLE = 0.1
_LARGE_FOR_FEW_VALUES = 0.5
_ENOUGH_VALUES = 12
_SAMPLE_ROWS = 1_000


def typical(values: np.ndarray) -> float:
    sizes = np.abs(_sample(values, 10 * _SAMPLE_ROWS))
    sizes = sizes[sizes > 0]
    return float(np.quantile(sizes, 0.5, method="lower")) if len(sizes) else 0.0


def like_prices(
    values: np.ndarray, names: "Sequence[str]", units_stated: np.ndarray
) -> list[int]:
    """The columns that are positive and large, or move as only levels do."""
    positive, found = ~(values < 0).any(axis=0), []
    for column in np.flatnonzero(positive).tolist():
        levels = values[:, column][values[:, column] > 0]
        if len(levels) == 0:
            continue
        size, is_long = typical(levels), len(levels) >= _ENOUGH_VALUES
        move = np.median(np.abs(np.diff(levels)) / levels[1:]) if len(levels) > 1 else 1
        smooth = is_long and move < 0.15
        not_a_rate = not RATE_HEADING.search(names[column])
        if units_stated[column]:
            plainly = size > 5 and move < 0.1
            suspect = not_a_rate and (
                plainly or (positive.all() and smooth and size > 1)
            )
        else:
            large = size > (_LARGE_FOR_FEW_VALUES if smooth else 1)
            suspect = (large and (len(levels) > 2 or positive.all())) or (
                positive.all() and smooth and not_a_rate and np.ptp(levels) > 0
            )
        found += [column] * bool(suspect)
    return found


def too_large(values: np.ndarray, frequency: str, unmarked: np.ndarray) -> np.ndarray:
    """Which columns, alone or as a table, are too large for decimal returns."""
    values, frequency = _sample(values, _SAMPLE_ROWS), frequency.split()[0]

    def beyond(size: float) -> np.ndarray:
        return ((values > size) | (values < -size)).sum(axis=0) * unmarked

    large = _LARGE_BY_FREQUENCY.get(frequency, LARGE)
    nonzero, over = beyond(0), beyond(large)
    suspects = (nonzero >= _ENOUGH_VALUES) & (2 * over > nonzero)
    suspects |= lose_more_than_all(values) & unmarked
    if nonzero.sum() < 3 * _ENOUGH_VALUES:
        over = beyond(max(large, _LARGE_FOR_FEW_VALUES))
    elif frequency in ("daily", "intraday"):
        over = beyond(_LARGE_FOR_DAILY_TABLE)
    if suspects.any() or 2 * over.sum() <= nonzero.sum():
        return suspects
    return over == over.max()


def lose_more_than_all(values: np.ndarray) -> np.ndarray:
    """Which columns are below -1 too often for that to be a slip."""
    values = _sample(values, _SAMPLE_ROWS)
    impossible = (values < -1).sum(axis=0)
    return (impossible >= 3) & (impossible > 0.05 * (np.abs(values) > 0).sum(axis=0))


def like_basis_points(values: np.ndarray, frequency: str) -> bool:
    """Whether a column is too large even for percent."""
    name = frequency.split()[0]
    large = _LARGE_FOR_DAILY_TABLE if name in ("daily", "intraday") else LARGE
    large = _LARGE_BY_FREQUENCY.get(name, large)
    return typical(values) > 100 * large or bool(
        lose_more_than_all(values[:, None] / 100)[0]
    )


def warn_of_units(
    values: np.ndarray, rows: "Labels", columns: "Labels", name: str
) -> None:
    """Warn if a frame holds what would stop the reading of a file."""
    if columns is None or not isinstance(values, np.ndarray) or values.size == 0:
        return
    if LOG_HEADING.search(" | ".join(map(str, columns.tolist()))):
        warn(
            f"a heading of {name} says that it holds log returns, but they are taken for "
            "simple ones; convert them with numpy.expm1, and rename the column",
            DataWarning,
        )
    sample = _sample(values, 32)
    if (sample < 0).any(axis=0).all() and not (np.abs(sample) > 0.1).mean(
        axis=0
    ).max() > 0.2:
        return
    from jaxquad._core.dates import periods

    # Dummies have no units, and other checks report what is infinite.
    is_measured = ~(np.isin(values, (-1, 0, 1)) | np.isnan(values)).all(axis=0)
    is_measured &= ~np.isinf(values).any(axis=0)
    values, names = values[:, is_measured], list(map(str, columns[is_measured]))
    dates = None if rows is None else periods.distinct_periods(rows)
    frequency = "annual" if dates is None and len(values) < 60 else "monthly"
    frequency = frequency if dates is None else periods.frequency_name(dates)
    unmarked = np.ones(len(names), bool)
    if found := like_prices(values, names, ~unmarked):
        kind, remedy = "prices", "turn prices into returns with pct_change()"
        if RATE_HEADING.search(names[found[0]]):
            kind, remedy = "a rate in percent", "convert it to a return for each period"
    elif found := np.flatnonzero(too_large(values, frequency, unmarked)).tolist():
        kind, remedy = "percent", "divide by 100"
        if like_basis_points(values[:, found[0]], frequency):
            kind, remedy = "basis points", "divide by 10,000"
    else:
        return
    others = f", as do {len(found) - 1:,} more" * (len(found) > 1)
    warn(
        f"column {names[found[0]]!r} of {name} looks like {kind}, not decimal returns "
        f"(typically {typical(values[:, found[0]]):.3g}){others}; if so, {remedy}",
        DataWarning,
    )


def warn_of_splits(returns: np.ndarray, dates: "pd.Index", assets: "pd.Index") -> None:
    """A price that was not adjusted for a split jumps by nearly a whole ratio in a day."""
    from jaxquad._core.dates.periods import daily_dates, date_text

    rows, columns = np.nonzero(((returns < -0.48) & (returns > -1)) | (returns > 0.9))
    # A column with many such returns is in another unit, or is no share.
    is_rare = np.bincount(columns)[columns] <= 2 + len(returns) // 250
    rows, columns = rows[is_rare], columns[is_rare]
    if not len(rows) or daily_dates(dates) is None:
        return
    jumps = abs(np.log1p(returns[rows, columns]))
    # Prices do halve in a day, so that must come closer to its ratio than a larger jump.
    margins = np.where(_SPLITS == 2, 0.035, 0.1)
    is_split = (abs(jumps[:, None] - np.log(_SPLITS)) < margins).any(axis=1)
    found = [
        f"{assets[column]} on {date_text(dates[row])} ({returns[row, column]:+.0%})"
        for row, column in zip(
            rows[is_split].tolist(), columns[is_split].tolist(), strict=True
        )
    ]
    if found:
        warn(
            f"a return looks like a split of the shares: {listing(found)}. If it was one, "
            "use prices that are adjusted for splits",
            DataWarning,
        )


def _sample(values: np.ndarray, rows: int) -> np.ndarray:
    return values[:: len(values) // rows].copy() if len(values) > 2 * rows else values
