"""The stops for values in doubtful units. Each offers only remedies that can be right."""

import re

import numpy as np

from jaxquad._core import units
from jaxquad._core.dates.periods import PER_YEAR, date_text, dates_of, frequency_name
from jaxquad._core.messages import option
from jaxquad._io.assembler import Written

PRICES, NO_PRICES = option("prices", True), option("prices", False)
PERCENT, NO_PERCENT = option("percent", True), option("percent", False)
BASIS_POINTS = option("basis_points", True)

_CODES = -99, 99, 999, 9999, 99999, 999999, -999999
_YEARLY = re.compile(rf"{units.YEARLY_SERIES}|p\.a\.", re.IGNORECASE)


def refuse_small_percent(written: Written, headed: np.ndarray) -> None:
    """Stop if "percent" heads small values: people say it of decimal returns too."""
    columns = [
        column
        for column in np.flatnonzero(headed)
        if not units.RATE_HEADING.search(written.names[column])
    ]
    sizes = np.abs(written.values[:, columns])
    if 10 * (sizes > units.LARGE).sum() < (sizes > 0).sum():
        raise ValueError(
            f"column {written.names[columns[0]]!r} is headed as percent, but its values "
            "are as small as decimal returns; pass "
            + NO_PERCENT
            + " if they are decimal, or "
            + PERCENT
            + " if they are in percent"
        )


def refuse_yearly_rates(
    written: Written, values: np.ndarray, unconverted: np.ndarray
) -> None:
    """Stop at a rate that, as a return for each period, would be out of all proportion."""
    periods = PER_YEAR.get(frequency_name(dates_of(written.frame)).split()[0], 1)
    for column, name in enumerate(written.names):
        if not (unconverted[column] and units.RATE_HEADING.search(name)):
            continue
        rate = values[:, column][~np.isnan(values[:, column])]
        size, shown = units.typical(rate), units.typical(written.values[:, column])
        is_smooth = len(rate) > 2 and np.median(np.abs(np.diff(rate))) < 0.15 * size
        is_named = _YEARLY.search(name) is not None
        is_large = shown > 0.012 and (is_named or size * periods > 0.2)
        if is_large and shown < 25 and (is_smooth or is_named):
            raise ValueError(
                f"column {name!r} looks like an interest rate (typically {shown:g}); if "
                "it is yearly and in percent, pass "
                + option("yearly_rate", name)
                + _as_returns(shown, most=1.2 * (not is_named))
            )


def refuse_prices(
    written: Written, units_stated: np.ndarray, unconverted: np.ndarray
) -> None:
    found = units.like_prices(written.values, written.names, units_stated)
    found = [c for c in found if unconverted[c] and not written.percent_signs[c]]
    if not found:
        return
    name, size = written.names[found[0]], units.typical(written.values[:, found[0]])
    sign = f"(never negative, typically {size:g})"
    if (written.values < 0).any() and len(found) < len(written.names):
        raise ValueError(
            f"column {name!r} looks like prices {sign}, but others are returns; name the "
            "columns of one kind with " + option("columns") + _as_returns(size)
        )
    as_rate = "; if it is a yearly rate in percent, pass " + option("yearly_rate", name)
    raise ValueError(
        f"column {name!r} looks like prices, not returns {sign}; pass "
        + PRICES
        + " to turn prices into returns"
        + (as_rate if len(written.names) == 1 and size < 20 else "")
        + _as_returns(size)
    )


def _as_returns(size: float, most: float = 25) -> str:
    if size >= most:
        return ""
    in_percent = " and " + PERCENT if size > units.LARGE else ""
    return "; if these are returns, pass " + NO_PRICES + in_percent


def refuse_percent(written: Written, values: np.ndarray, unmarked: np.ndarray) -> None:
    frequency = frequency_name(dates_of(written.frame))
    suspects = units.too_large(values, frequency, unmarked)
    if not suspects.any():
        return
    column = int(np.argmax(suspects))
    name, size = written.names[column], units.typical(values[:, column])
    remedy: str = "if they are in percent, pass " + PERCENT
    if units.like_basis_points(values[:, column], frequency):
        remedy = "if they are in basis points, pass " + BASIS_POINTS
    # The options convert every column, so they would spoil one that is decimal.
    others = [
        other
        for other, own in zip(written.names[:50], values.T, strict=False)
        if (own < 0).any()
        and 30 * units.typical(own) < size
        and not units.RATE_HEADING.search(other)
    ]
    if others:
        remedy = (
            f"{others[0]!r} is decimal, so if they are in percent, add (%) "
            "to the heading of each such column"
        )
    raise ValueError(
        f"the values in column {name!r} are too large for decimal returns (typically "
        f"{size:.3g}); " + remedy + "; if they are decimal, pass " + NO_PERCENT
    )


def refuse_basis_points(written: Written, values: np.ndarray) -> None:
    if (found := units.lose_more_than_all(values)).any():
        raise ValueError(
            f"the values in column {written.names[np.argmax(found)]!r} are too large for "
            "percent; if they are in basis points, pass " + BASIS_POINTS + " instead"
        )


def refuse_codes(written: Written, returns: np.ndarray | None) -> None:
    """Stop at values such as -99 or 9999, far beyond the rest of their column."""
    values = written.values
    if np.fmin.reduce(values, None) > -9 and np.fmax.reduce(values, None) < 99:
        return
    found = np.isin(values, _CODES) & ~written.percent_signs
    if returns is None:
        found &= values > 999
    else:
        # In percent, only -99 is more often a code than a return.
        found &= (np.abs(returns) > 9) | ((values == -99) & (returns < -0.9))
        found |= returns <= -9
    for column in np.flatnonzero(found.any(axis=0)):
        rest = values[~found[:, column], column]
        rest = rest if (np.abs(rest) > 0).any() else values[~found]
        largest = np.nanmax(np.abs(rest), initial=0)
        found[:, column] &= (np.abs(values[:, column]) > 5 * largest) & (largest > 0)
        # Among raw numbers in percent, a crash is no code.
        found[:, column] &= (np.abs(values[:, column]) > 50) | (largest < 1)
    if found.any():
        refuse_as_missing(written, found, "price" if returns is None else "return")


def first_cell(written: Written, found: np.ndarray) -> tuple[str, str]:
    """Words for the first cell of a mask, and the option that makes it missing."""
    row, column = map(int, np.unravel_index(np.argmax(found), found.shape))
    value, date = (
        float(written.values[row, column]),
        date_text(written.frame.index[row]),
    )
    where = f"column {written.names[column]!r} has {value:g} on {date}"
    return where, option("missing", [int(value) if value.is_integer() else value])


def refuse_as_missing(written: Written, found: np.ndarray, kind: str) -> None:
    where, remedy = first_cell(written, found)
    raise ValueError(
        f"{where}, which cannot be a {kind}; if it marks a missing value, pass "
        + remedy
    )
