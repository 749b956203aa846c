"""Decide whether a file holds decimal returns, percent, prices or rates, and convert it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxquad._core import units
from jaxquad._core.dates.compounding import accrued
from jaxquad._core.dates.periods import date_text, frequency_name
from jaxquad._core.dates.spellings import Dates
from jaxquad._io.header import Header

_PERCENT = re.compile(
    r"[(\[] *(?:%|percent|pct) *[)\]]|\bin (?:%|per ?cent\b|percentages?\b|prozent)"
    r"|\bpercent(?:age)? returns|(?<!\d)(?<!\d )%$|^%"
    r"|(?:_|[^\d] )(?:pct|percent)$|^percent$",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(r"^%+|(?<=%)%+$", re.MULTILINE)
_FRENCH_PREAMBLE = re.compile(
    r"file was created .*(?:CRSP|Bloomberg)|Missing data are indicated by -99\.99"
)
_NOT_RETURNS = re.compile(
    r"Number of Firms|Firm Size|Market Cap|Sum of|Sum ?\[|Average of|profitab|BE/ME",
    re.IGNORECASE,
)
# Such as -99, -88 and 9999.
_CODES = [-9, *range(-99, -43, 11), -777, -888, 99, 999, 9999, 99999, 999999]

_PRICES = "prices=True (--prices)"
_PERCENT_OPTION = "percent=True (--percent)"
_BASIS_POINTS = "basis_points=True (--basis-points)"


@dataclass(frozen=True)
class Panel:
    """Values as written, oldest row first, and what the table says of each column."""

    values: np.ndarray
    dates: Dates
    names: list[str]
    percent_signs: np.ndarray
    percent_headings: np.ndarray
    marked_as_prices: bool

    def place(self, found: np.ndarray) -> tuple[str, str]:
        """Words for the first cell of a mask, and the option that makes it missing."""
        row, column = np.unravel_index(np.argmax(found), found.shape)
        value, date = f"{self.values[row, column]:g}", date_text(self.dates[int(row)])
        return (
            f"column {self.names[column]!r} has {value} on {date}",
            f"missing=[{value}] (--missing={value})",
        )

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.dates, self.names, copy=False)


@dataclass(frozen=True)
class Stated:
    """What the user says of the units. Each lifts its own stop and no other."""

    prices: bool | None
    percent: bool | None
    basis_points: bool
    yearly_rate: bool | str

    def __post_init__(self) -> None:
        options = (
            _PRICES,
            _PERCENT_OPTION,
            _BASIS_POINTS,
            "yearly_rate=True (--yearly-rate)",
        )
        flags = self.prices, self.percent, self.basis_points, self.yearly_rate is True
        given = [option for option, flag in zip(options, flags, strict=True) if flag]
        if len(given) > 1:
            raise ValueError(f"{given[0]} and {given[1]} exclude each other")

    def has_prices(self, panel: Panel) -> bool:
        is_open = self.prices is None and not self.basis_points
        return bool(
            self.prices or (is_open and panel.marked_as_prices and not self.yearly_rate)
        )


def says_percent(text: str) -> bool:
    return _PERCENT.search(text) is not None


def is_french(header: Header) -> bool:
    """Recognise the first table of a file from the French data library."""
    return not header.names[0] and _FRENCH_PREAMBLE.search(header.remarks) is not None


def refuse_other_tables(header: Header, is_later: bool, stated: Stated) -> None:
    """The French library stacks counts, sizes and ratios under its returns."""
    if header.names[0] or (stated.percent is False and stated.prices is False):
        return
    title = header.whole_title
    has_returns = re.search(r"return|factor", title, re.IGNORECASE) is not None
    if is_later:
        is_other = "Average of" in title or (bool(title) and not has_returns)
    else:
        is_other = not has_returns and _NOT_RETURNS.search(title) is not None
    if is_other:
        raise ValueError(
            f"the table {title[:80]!r} does not hold returns; "
            + (
                "choose one that does, as with table=1 (--table 1)"
                if is_later
                else "download one that does"
            )
        )


def as_prices(panel: Panel) -> pd.DataFrame:
    if panel.percent_signs.any():
        name = panel.names[np.argmax(panel.percent_signs)]
        raise ValueError(f"column {name!r} is in percent; leave out {_PRICES}")
    if (not_positive := panel.values <= 0).any():
        where, option = panel.place(not_positive)
        is_code = (
            len(np.unique(panel.values[not_positive])) == 1
            and units.typical(panel.values[~not_positive]) > units.LARGE
        )
        remedy = (
            f"if it marks a missing price, pass {option}"
            if is_code
            else "if these are returns, pass prices=False (--no-prices)"
        )
        raise ValueError(f"{where}, but prices must be positive; {remedy}")
    _refuse_codes(panel, "price")
    return panel.frame(panel.values)


def as_returns(
    panel: Panel, header: Header, french: bool, stated: Stated, notes: list[str]
) -> pd.DataFrame:
    """Convert a panel to decimal returns, or stop if its units are in doubt."""
    is_rate = _rates(panel, stated.yearly_rate)
    in_percent = _in_percent(panel, header, french, stated, is_rate, notes)
    values = panel.values
    if in_percent.any():
        values = np.where(in_percent, _hundredths(values), values)
    if stated.basis_points:
        values = np.where(
            in_percent | is_rate, values, _hundredths(_hundredths(values))
        )
        notes.append("basis points divided by 10,000")
    if is_rate.any():
        values = values.copy()
        for column in np.flatnonzero(is_rate):
            yearly = pd.Series(panel.values[:, column] / 100, panel.dates)
            values[:, column] = accrued(yearly, panel.dates)
        notes.append("a yearly rate in percent turned into each period's interest")

    is_known = in_percent | is_rate | stated.basis_points
    if stated.prices is None:
        _refuse_levels(panel, is_known | (stated.percent is not None), is_rate)
    _refuse_codes(panel, "return")
    if stated.percent is None:
        _refuse_percent(panel, values, ~is_known)
        if np.fmin.reduce(values, None) <= -9:
            where, option = panel.place(values <= -9)
            raise ValueError(
                f"{where}, which cannot be a return; if it marks a missing value, pass {option}"
            )
    elif stated.percent and (found := units.lose_more_than_all(values)).any():
        raise ValueError(
            f"the values in column {panel.names[np.argmax(found)]!r} are too large for "
            f"percent; if they are in basis points, pass {_BASIS_POINTS} instead"
        )
    return panel.frame(values)


def _rates(panel: Panel, yearly_rate: bool | str) -> np.ndarray:
    if not isinstance(yearly_rate, str):
        return np.full(len(panel.names), bool(yearly_rate))
    if yearly_rate not in panel.names:
        raise ValueError(f"there is no column {yearly_rate!r} to take as a yearly rate")
    return np.array(panel.names) == yearly_rate


def _in_percent(
    panel: Panel,
    header: Header,
    french: bool,
    stated: Stated,
    is_rate: np.ndarray,
    notes: list[str],
) -> np.ndarray:
    in_percent, reason = panel.percent_signs | bool(stated.percent), ""
    if stated.percent is None and not stated.basis_points:
        # A sign at the start of a line is a unit only if the values bear it out.
        is_said = says_percent(_COMMENT.sub("", header.remarks)) or (
            re.search(r"^% ?(?:ret|change|per |p\.)", header.remarks, re.I | re.M)
            is not None
            and units.typical(panel.values) > units.LARGE
        )
        in_percent = in_percent | panel.percent_headings | (french or is_said)
        reason = " (French library)" if french else " (marked in the file)"
        if not french:
            _refuse_doubtful_heading(
                panel, in_percent & ~panel.percent_signs & ~is_rate
            )
    in_percent = in_percent & ~is_rate
    if in_percent.any():
        share = "" if in_percent.all() else f" in {in_percent.sum()} of the columns"
        notes.append(f"percent{share}{reason} divided by 100")
    elif not (stated.basis_points or is_rate.all()):
        notes.append("decimal returns")
    return in_percent


def _hundredths(values: np.ndarray) -> np.ndarray:
    """Divide by 100 so that 2.37 gives the very float that 0.0237 is read as."""
    with np.errstate(over="ignore"):
        digits = np.rint(values * 1e10)
    exact = (digits / 1e10 == values) & (np.abs(digits) < 2**53)
    return np.where(exact, digits / 1e12, values / 100)


def _refuse_doubtful_heading(panel: Panel, headed: np.ndarray) -> None:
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
            f"are decimal, or {_PERCENT_OPTION} if they are in percent"
        )


def _refuse_levels(panel: Panel, units_stated: np.ndarray, is_rate: np.ndarray) -> None:
    """Stop at prices and yearly rates."""
    found = units.like_prices(panel.values, panel.names, units_stated)
    found = [c for c in found if not (panel.percent_signs[c] or is_rate[c])]
    if not found:
        return
    name, size = panel.names[found[0]], units.typical(panel.values[:, found[0]])
    is_alone = len(panel.names) == 1
    sign = f"(never negative, typically {size:g})"
    as_rate = f"yearly_rate={is_alone or name!r} (--yearly-rate, with --risk-free)"
    if units.RATE_HEADING.search(name) and size < 25:
        raise ValueError(
            f"column {name!r} looks like an interest rate {sign}; if it is yearly and "
            f"in percent, pass {as_rate}" + _as_returns_remedy(size, most=1.2)
        )
    if (panel.values < 0).any(axis=0).any() and len(found) < len(panel.names):
        raise ValueError(
            f"column {name!r} looks like prices {sign}, but others are returns; name the "
            "columns of one kind with columns= (--columns)" + _as_returns_remedy(size)
        )
    raise ValueError(
        f"column {name!r} looks like prices, not returns {sign}; pass {_PRICES} to "
        "turn prices into returns"
        + f"; if it is a yearly rate in percent, pass {as_rate}"
        * (is_alone and size < 20)
        + _as_returns_remedy(size)
    )


def _as_returns_remedy(size: float, most: float = 25) -> str:
    in_percent = f" and {_PERCENT_OPTION}" * (size > units.LARGE)
    remedy = f"; if these are returns, pass prices=False (--no-prices){in_percent}"
    return remedy * (size < most)


def _refuse_percent(panel: Panel, values: np.ndarray, unmarked: np.ndarray) -> None:
    frequency = frequency_name(panel.dates)
    suspects = units.too_large(values, frequency, unmarked)
    if not suspects.any():
        return
    column = int(np.argmax(suspects))
    name, size = panel.names[column], units.typical(values[:, column])
    remedy = f"if they are in percent, pass {_PERCENT_OPTION}"
    if units.like_basis_points(values[:, column], frequency):
        remedy = f"if they are in basis points, pass {_BASIS_POINTS}"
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


def _refuse_codes(panel: Panel, kind: str) -> None:
    """Stop at values such as -99 or 9999, far beyond the rest of their column."""
    values = panel.values
    if np.fmin.reduce(values, None) > -9 and np.fmax.reduce(values, None) < 99:
        return
    found = np.isin(values, _CODES[-4:] if kind == "price" else _CODES)
    for column in np.flatnonzero(found.any(axis=0)):
        rest = np.abs(values[~found[:, column], column])
        if not (rest > 0).any():
            rest = np.abs(values[~found])
        largest = np.nanmax(rest, initial=0)
        ratio = 3 if kind == "price" or largest < 3 else 1.5
        is_beyond = np.abs(values[:, column]) > ratio * largest
        found[:, column] &= (
            is_beyond & (largest > 0) & ((values[:, column] != -9) | (largest < 1))
        )
    if found.any():
        where, option = panel.place(found)
        raise ValueError(
            f"{where}, which cannot be a {kind}; if it marks a missing value, pass {option}"
        )
