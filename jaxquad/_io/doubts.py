"""The stops for values in doubtful units. Each offers only remedies that can be right."""

import re

import numpy as np

from jaxquad._core import units
from jaxquad._core.dates.periods import PER_YEAR, frequency_name
from jaxquad._io.panel import Panel

PRICES = "prices=True (--prices)"
PERCENT = "percent=True (--percent)"
BASIS_POINTS = "basis_points=True (--basis-points)"

_CODES = -99, 99, 999, 9999, 99999, 999999, -999999
_YEARLY = re.compile(rf"{units.YEARLY_SERIES}|p\.a\.", re.IGNORECASE)


def refuse_small_percent(panel: Panel, headed: np.ndarray) -> None:
    """Stop if "percent" heads small values: people say it of decimal returns too."""
    columns = [
        column
        for column in np.flatnonzero(headed)
        if not units.RATE_HEADING.search(panel.names[column])
    ]
    sizes = np.abs(panel.values[:, columns])
    if 10 * (sizes > units.LARGE).sum() < (sizes > 0).sum():
        raise ValueError(
            f"column {panel.names[columns[0]]!r} is headed as percent, but its values "
            "are as small as decimal returns; pass percent=False (--no-percent) if they "
            f"are decimal, or {PERCENT} if they are in percent"
        )


def refuse_yearly_rates(
    panel: Panel, values: np.ndarray, unconverted: np.ndarray
) -> None:
    """Stop at a rate that, as a return for each period, would be out of all proportion."""
    periods = PER_YEAR.get(frequency_name(panel.dates).split()[0], 1)
    for column, name in enumerate(panel.names):
        if not (unconverted[column] and units.RATE_HEADING.search(name)):
            continue
        rate = values[:, column][~np.isnan(values[:, column])]
        size, written = units.typical(rate), units.typical(panel.values[:, column])
        is_smooth = len(rate) > 2 and np.median(np.abs(np.diff(rate))) < 0.15 * size
        is_named = _YEARLY.search(name) is not None
        is_large = written > 0.012 and (is_named or size * periods > 0.2)
        if is_large and written < 25 and (is_smooth or is_named):
            raise ValueError(
                f"column {name!r} looks like an interest rate (typically {written:g}); if "
                f"it is yearly and in percent, pass {_as_rate(name)}"
                + _as_returns(written, most=1.2 * (not is_named))
            )


def refuse_prices(
    panel: Panel, units_stated: np.ndarray, unconverted: np.ndarray
) -> None:
    found = units.like_prices(panel.values, panel.names, units_stated)
    found = [c for c in found if unconverted[c] and not panel.percent_signs[c]]
    if not found:
        return
    name, size = panel.names[found[0]], units.typical(panel.values[:, found[0]])
    sign = f"(never negative, typically {size:g})"
    if (panel.values < 0).any() and len(found) < len(panel.names):
        raise ValueError(
            f"column {name!r} looks like prices {sign}, but others are returns; name the "
            "columns of one kind with columns= (--columns)" + _as_returns(size)
        )
    as_rate = f"; if it is a yearly rate in percent, pass {_as_rate(name)}"
    raise ValueError(
        f"column {name!r} looks like prices, not returns {sign}; pass {PRICES} to "
        "turn prices into returns"
        + as_rate * (len(panel.names) == 1 and size < 20)
        + _as_returns(size)
    )


def _as_rate(name: str) -> str:
    return f"yearly_rate={name!r} (--yearly-rate, with --risk-free)"


def _as_returns(size: float, most: float = 25) -> str:
    in_percent = f" and {PERCENT}" * (size > units.LARGE)
    remedy = f"; if these are returns, pass prices=False (--no-prices){in_percent}"
    return remedy * (size < most)


def refuse_percent(panel: Panel, values: np.ndarray, unmarked: np.ndarray) -> None:
    frequency = frequency_name(panel.dates)
    suspects = units.too_large(values, frequency, unmarked)
    if not suspects.any():
        return
    column = int(np.argmax(suspects))
    name, size = panel.names[column], units.typical(values[:, column])
    remedy = f"if they are in percent, pass {PERCENT}"
    if units.like_basis_points(values[:, column], frequency):
        remedy = f"if they are in basis points, pass {BASIS_POINTS}"
    # The options convert every column, so they would spoil one that is decimal.
    others = [
        other
        for other, own in zip(panel.names[:50], values.T, strict=False)
        if (own < 0).any()
        and 30 * units.typical(own) < size
        and not units.RATE_HEADING.search(other)
    ]
    if others:
        remedy = (
            f"--percent would divide {others[0]!r} too, so if they are in percent, add (%) "
            "to the heading of each such column"
        )
    raise ValueError(
        f"the values in column {name!r} are too large for decimal returns (typically "
        f"{size:.3g}); {remedy}; if they are decimal, pass percent=False (--no-percent)"
    )


def refuse_basis_points(panel: Panel, values: np.ndarray) -> None:
    if (found := units.lose_more_than_all(values)).any():
        raise ValueError(
            f"the values in column {panel.names[np.argmax(found)]!r} are too large for "
            f"percent; if they are in basis points, pass {BASIS_POINTS} instead"
        )


def refuse_codes(panel: Panel, returns: np.ndarray | None) -> None:
    """Stop at values such as -99 or 9999, far beyond the rest of their column."""
    values = panel.values
    if np.fmin.reduce(values, None) > -9 and np.fmax.reduce(values, None) < 99:
        return
    found = np.isin(values, _CODES) & ~panel.percent_signs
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
        refuse_as_missing(panel, found, "price" if returns is None else "return")


def refuse_as_missing(panel: Panel, found: np.ndarray, kind: str) -> None:
    where, option = panel.place(found)
    raise ValueError(
        f"{where}, which cannot be a {kind}; if it marks a missing value, pass {option}"
    )
