"""The data of a command: returns in excess of the risk-free rate, and factors."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from jaxquad._cli import tables, values
from jaxquad._core.dates import comparable
from jaxquad._core.dates.compounding import accrued
from jaxquad._core.dates.periods import (
    PER_YEAR,
    daily_dates,
    date_text,
    dates_of,
    frequency_name,
)
from jaxquad._core.dates.spans import over_same_spans
from jaxquad._core.labels import listing
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._io.example import read_example


def excess_returns_and_factors(
    arguments: argparse.Namespace,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The returns in the chosen dates, less any risk-free rate, and the chosen factors."""
    _check_rate(arguments)
    returns, available = tables.read_assets_and_factors(arguments)
    source = listing(arguments.factor_files) or "the example"
    rate = arguments.risk_free or ("RF" if arguments.example else None)
    factors = tables.chosen_factors(returns, available, rate, arguments)
    returns = tables.in_range(returns, arguments, factors)
    if rate is None:
        return returns, factors
    return _less_rate(returns, rate, available, source, arguments), factors


def excess_returns(arguments: argparse.Namespace, others: list[str]) -> pd.DataFrame:
    """The same without factors. `others` are columns to read beside the assets."""
    _check_rate(arguments)
    rate = arguments.risk_free
    if rate and not arguments.example and tables.may_be_column(rate):
        others = [*others, rate]
    returns = tables.in_range(tables.read_assets(arguments, others), arguments)
    if rate is None:
        return returns
    available = read_example()[1] if arguments.example else returns
    source = listing(arguments.returns) or "the example"
    return _less_rate(returns, rate, available, source, arguments)


def _check_rate(arguments: argparse.Namespace) -> None:
    if arguments.yearly_rate and arguments.risk_free is None:
        raise ValueError(
            "--yearly-rate needs --risk-free, with the rate's file, column or number"
        )


def _less_rate(
    returns: pd.DataFrame,
    rate: str,
    available: pd.DataFrame,
    source: str,
    arguments: argparse.Namespace,
) -> pd.DataFrame:
    """`rate` is a column of either table, a file, or a number."""
    if rate not in available and rate not in returns and values.is_number(rate):
        interest = _constant(rate, returns, arguments.yearly_rate)
    elif rate not in available and Path(rate).is_file():
        interest = tables.read_rate(arguments)
        if arguments.yearly_rate:
            interest = pd.Series(accrued(interest, dates_of(returns)), returns.index)
    else:
        holder = returns if rate in returns and rate not in available else available
        interest = tables.pick(holder, [rate], source)[rate]
        returns = returns.drop(columns=rate, errors="ignore")
    return _in_excess(returns, interest, available)


def _constant(text: str, returns: pd.DataFrame, is_yearly: bool) -> pd.Series:
    written = f"{text.removesuffix('%')}%" if is_yearly else text
    rate = values.finite(written, "--risk-free")
    rates, dates = pd.Series(rate, returns.index), dates_of(returns)
    if is_yearly:
        return pd.Series(accrued(rates, dates), dates)
    yearly = rate * PER_YEAR.get(frequency_name(dates).split()[0], 0)
    doubt = (
        f"--risk-free {text} is for each row's period, so about {yearly:.0%} a year; "
        "for 4% a year write --risk-free 4% --yearly-rate"
    )
    if yearly > 1:
        raise ValueError(doubt)
    if yearly > 0.2:
        warn(doubt, DataWarning)
    return rates


def _in_excess(
    returns: pd.DataFrame, rate: pd.Series, factors: pd.DataFrame
) -> pd.DataFrame:
    """The rate is compounded to the returns' spans. A weekend's is part of Monday's."""
    own, others = comparable(
        {"returns": returns.index, "factors": factors.index}
    ).values()
    is_fitted = own.isin(others)
    own, theirs = comparable(
        {"returns": returns.index, "the rate": rate.index}
    ).values()
    rate = rate.set_axis(theirs)
    if daily_dates(own) is not None and daily_dates(theirs) is not None:
        both = {"returns": returns.set_axis(own), "rate": rate.to_frame()}
        compounded, closed = over_same_spans(both)
        rate = compounded["rate"].iloc[:, 0].reindex(own).mask(own.isin(closed), 0)
    interest = rate.reindex(own).to_numpy()
    lacking = np.isnan(interest) & is_fitted
    if lacking.any():
        message = (
            f"the risk-free rate is missing on {lacking.sum():,} of {is_fitted.sum():,} "
            f"dates, such as {date_text(returns.index[lacking][0])}"
        )
        if lacking.sum() == is_fitted.sum():
            raise ValueError(f"{message}; give a rate for the dates of the returns")
        warn(f"{message}, so they are left out", DataWarning)
    excess = returns.sub(interest, axis=0)
    excess.attrs = returns.attrs
    return excess
