"""Decide whether a file holds decimal returns, percent, prices or rates, and convert it."""

import re

import numpy as np
import pandas as pd

from jaxquad._core import units
from jaxquad._core.dates.compounding import accrued
from jaxquad._core.dates.periods import dates_of
from jaxquad._core.messages import option
from jaxquad._io import doubts
from jaxquad._io.assembler import Written
from jaxquad._io.doubts import NO_PRICES, PRICES
from jaxquad._io.header import Header, says_percent
from jaxquad._io.settings import Settings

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


def is_french(header: Header) -> bool:
    """Recognise the first table of a file from the French data library."""
    return not header.names[0] and _FRENCH_PREAMBLE.search(header.remarks) is not None


def refuse_other_tables(header: Header, is_later: bool, stated: Settings) -> None:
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
                "choose one that does, as with " + option("table", 1)
                if is_later
                else "download one that does"
            )
        )


def as_prices(written: Written, stated: Settings) -> pd.DataFrame:
    if (is_rate := _rates(written, stated.yearly_rate)).any():
        # Beside prices, a rate becomes the balance of an account that earns it.
        frame = written.frame.copy()
        frame.loc[:, is_rate] = (
            (1 + pd.DataFrame(_interest(written, is_rate))).cumprod().to_numpy()
        )
        written = written._replace(frame=frame)
    if (in_percent := written.percent_signs & ~is_rate).any():
        name = written.names[np.argmax(in_percent)]
        raise ValueError(f"column {name!r} is in percent; leave out " + PRICES)
    if (not_positive := written.values <= 0).any():
        where, as_missing = doubts.first_cell(written, not_positive)
        is_code = (
            len(np.unique(written.values[not_positive])) == 1
            and units.typical(written.values[~not_positive]) > units.LARGE
        )
        remedy = (
            "if it marks a missing price, pass " + as_missing
            if is_code
            else "if these are returns, pass " + NO_PRICES
        )
        raise ValueError(f"{where}, but prices must be positive; " + remedy)
    doubts.refuse_codes(written, None)
    return written.frame


def as_returns(written: Written, french: bool, stated: Settings) -> pd.DataFrame:
    """Convert to simple decimal returns, or stop if the units are in doubt."""
    is_rate = _rates(written, stated.yearly_rate)
    in_percent = _in_percent(written, french, stated, is_rate)
    values = written.values
    if in_percent.any():
        values = np.where(in_percent, _hundredths(values), values)
    if stated.basis_points:
        values = np.where(
            in_percent | is_rate, values, _hundredths(_hundredths(values))
        )
        written.notes.append("basis points divided by 10,000")
    if is_rate.any():
        values = values.copy()
        values[:, is_rate] = _interest(written, is_rate)

    is_known = in_percent | is_rate | bool(stated.basis_points)
    if stated.prices is None:
        if not french:
            doubts.refuse_yearly_rates(written, values, ~is_rate)
        doubts.refuse_prices(written, is_known | (stated.percent is not None), ~is_rate)
    doubts.refuse_codes(written, values)
    if stated.percent:
        doubts.refuse_basis_points(written, values)
    elif stated.percent is None:
        doubts.refuse_percent(written, values, ~is_known)
        if np.fmin.reduce(values, None) <= -9:
            doubts.refuse_as_missing(written, values <= -9, "return")
    is_log = written.log_headings | bool(
        units.LOG_HEADING.search(written.header.remarks)
    )
    is_log = (is_log if stated.log_returns is None else stated.log_returns) & ~is_rate
    if is_log.any():
        values = np.where(is_log, np.expm1(values), values)
        written.notes.append("log returns turned into simple ones")
    return pd.DataFrame(values, written.frame.index, written.names, copy=False)


def _interest(written: Written, is_rate: np.ndarray) -> np.ndarray:
    written.notes.append("a yearly rate in percent turned into each period's interest")
    rates = written.frame.loc[:, is_rate] / 100
    return np.column_stack(
        [accrued(rate, dates_of(written.frame)) for _, rate in rates.items()]
    )


def _rates(written: Written, yearly_rate: bool | str) -> np.ndarray:
    if not isinstance(yearly_rate, str):
        return np.full(len(written.names), bool(yearly_rate))
    if yearly_rate not in written.names:
        raise ValueError(f"there is no column {yearly_rate!r} to take as a yearly rate")
    return np.array(written.names) == yearly_rate


def _in_percent(
    written: Written,
    french: bool,
    stated: Settings,
    is_rate: np.ndarray,
) -> np.ndarray:
    in_percent, reason = written.percent_signs | bool(stated.percent), ""
    if stated.percent is None and not stated.basis_points:
        # A sign that starts a line is more often a comment's than a unit.
        is_said = says_percent(_COMMENT.sub(r"\1", written.header.remarks)) or (
            _PERCENT_TITLE.search(written.header.remarks) is not None
            and units.typical(written.values) > 0.1
        )
        in_percent = in_percent | written.percent_headings | (french or is_said)
        reason = " (French library)" if french else " (marked in the file)"
        if not french:
            doubts.refuse_small_percent(
                written, in_percent & ~written.percent_signs & ~is_rate
            )
    in_percent = in_percent & ~is_rate
    if in_percent.any():
        share = "" if in_percent.all() else f" in {in_percent.sum()} of the columns"
        written.notes.append(f"percent{share}{reason} divided by 100")
    elif not (stated.basis_points or is_rate.all()):
        written.notes.append("decimal returns")
    return in_percent


def _hundredths(values: np.ndarray) -> np.ndarray:
    """Divide by 100 so that 2.37 gives the very float that 0.0237 is read as."""
    with np.errstate(over="ignore"):
        digits = np.rint(values * 1e10)
    exact = (digits / 1e10 == values) & (np.abs(digits) < 2**53)
    return np.where(exact, digits / 1e12, values / 100)
