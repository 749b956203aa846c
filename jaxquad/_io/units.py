"""Decide whether a file holds decimal returns, percent, prices or rates, and convert it."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxquad._core import units
from jaxquad._core.dates.compounding import accrued
from jaxquad._io import doubts
from jaxquad._io.doubts import BASIS_POINTS, PERCENT, PRICES
from jaxquad._io.header import Header
from jaxquad._io.panel import Panel

_PERCENT = re.compile(
    r"[(\[] *(?:%|percent|pct) *[)\]]|\bin (?:%|per ?cent\b|percentages?\b|prozent)"
    r"|\bpercent(?:age)? returns|(?<!\d)(?<!\d )%$|^%"
    r"|(?:_|[^\d] )(?:pct|percent)$|^percent$",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(r"^%+(.*?)(?:(?<!in )%+)?$", re.MULTILINE)
_PERCENT_TITLE = re.compile(
    r"^%.*(?:return|change|\bper )", re.IGNORECASE | re.MULTILINE
)
_FRENCH_PREAMBLE = re.compile(
    r"file was created .*(?:CRSP|Bloomberg)|Missing data are indicated by -99\.99"
)
_NOT_RETURNS = re.compile(
    r"Number of Firms|Firm Size|Market Cap|Sum of|Sum ?\[|Average (?:of|.*profitab)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Stated:
    """What the user says of the units. Each lifts its own stop and no other."""

    prices: bool | None
    percent: bool | None
    basis_points: bool
    yearly_rate: bool | str

    def __post_init__(self) -> None:
        options = (
            PRICES,
            PERCENT,
            BASIS_POINTS,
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


def as_prices(panel: Panel, stated: Stated, notes: list[str]) -> pd.DataFrame:
    if (is_rate := _rates(panel, stated.yearly_rate)).any():
        # Beside prices, a rate becomes the balance of an account that earns it.
        interest = pd.DataFrame(_interest(panel, is_rate, notes))
        values = panel.values.copy()
        values[:, is_rate] = (1 + interest).cumprod()
        panel = replace(
            panel, values=values, percent_signs=panel.percent_signs & ~is_rate
        )
    if panel.percent_signs.any():
        name = panel.names[np.argmax(panel.percent_signs)]
        raise ValueError(f"column {name!r} is in percent; leave out {PRICES}")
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
    doubts.refuse_codes(panel, None)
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
        values[:, is_rate] = _interest(panel, is_rate, notes)

    is_known = in_percent | is_rate | stated.basis_points
    if stated.prices is None:
        if not french:
            doubts.refuse_yearly_rates(panel, values, ~is_rate)
        doubts.refuse_prices(panel, is_known | (stated.percent is not None), ~is_rate)
    doubts.refuse_codes(panel, values)
    if stated.percent:
        doubts.refuse_basis_points(panel, values)
    elif stated.percent is None:
        doubts.refuse_percent(panel, values, ~is_known)
        if np.fmin.reduce(values, None) <= -9:
            doubts.refuse_as_missing(panel, values <= -9, "return")
    return panel.frame(values)


def _interest(panel: Panel, is_rate: np.ndarray, notes: list[str]) -> np.ndarray:
    notes.append("a yearly rate in percent turned into each period's interest")
    rates = panel.frame(panel.values / 100).loc[:, is_rate]
    return np.column_stack([accrued(rate, panel.dates) for _, rate in rates.items()])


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
        # A sign that starts a line is more often a comment's than a unit.
        is_said = says_percent(_COMMENT.sub(r"\1", header.remarks)) or (
            _PERCENT_TITLE.search(header.remarks) is not None
            and units.typical(panel.values) > 0.1
        )
        in_percent = in_percent | panel.percent_headings | (french or is_said)
        reason = " (French library)" if french else " (marked in the file)"
        if not french:
            doubts.refuse_small_percent(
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
