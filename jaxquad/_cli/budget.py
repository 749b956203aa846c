"""The one unit of the positions, limits and trades of `jaxquad optimize`."""

import argparse
import math
from typing import NamedTuple

import pandas as pd

from jaxquad._cli import holdings, values
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._core.wealth import MOST_LEVERAGE, are_amounts


class Budget(NamedTuple):
    """A problem is solved in the unit of --budget, which by default is a share of wealth."""

    total: float | None  # of the positions, or None if it is free
    current: pd.Series | None
    wealth: float = 1  # the money that 1 stands for, if only the holdings are in money

    @classmethod
    def of(cls, arguments: argparse.Namespace, assets: pd.Index) -> "Budget":
        given = arguments.budget
        total = None if given == "none" else values.finite(given or "1", "--budget")
        if arguments.current in (None, "0"):
            return cls(total, pd.Series(0.0, assets) if arguments.current else None)
        held, left_out = holdings.holdings(
            arguments.current, "--current", assets, arguments
        )
        current = held.numbers.reindex(assets, fill_value=0)
        if cls(total, None).is_money:
            return cls(
                total, current * (abs(total or 1) if held.kind == "weights" else 1)
            )
        is_money = (
            held.kind == "amounts" if held.kind else are_amounts(current.to_numpy())
        )
        if not is_money:
            return cls(total if given else 1 - left_out, current)
        if not total:
            return cls(total, current, math.nan)
        wealth = current.sum() + held.cash
        if wealth * 2 * MOST_LEVERAGE < current.abs().sum():
            raise ValueError(
                f"--current is in money, and sums to only {wealth:,.10g}; give the money that "
                "the positions are to sum to as --budget, or add a row of cash"
            )
        return cls(total, current / wealth, wealth)

    @property
    def is_money(self) -> bool:
        return abs(self.total or 0) > MOST_LEVERAGE

    def size(self, text: str, flag: str) -> float:
        """A limit on positions or trades. A percentage is of the budget."""
        least = min(MOST_LEVERAGE, abs(self.total or 0) / 50)
        number = self._number(text, flag, least)
        if self.total == 1 and MOST_LEVERAGE <= number <= 100 and "%" not in text:
            warn(
                f"{flag} {text} is {number:g} times the wealth; for a percentage write {text}%",
                DataWarning,
            )
        return number

    def gain(self, text: str, flag: str) -> float:
        """A limit on a return or a risk, which is far smaller than the positions."""
        return self._number(text, flag, least=min(1, abs(self.total or 0) / 10_000))

    def _number(self, text: str, flag: str, least: float) -> float:
        number = values.number(text, flag)
        if text.strip().endswith("%"):
            if math.isnan(self.wealth):
                raise ValueError(
                    f"{flag} {text} is a share of no budget; give it as money"
                )
            return number * abs(self.total or 1)
        if self.is_money and 0 < abs(number) < least:
            raise ValueError(
                f"--budget is money, and so {flag} {text} would be too; write "
                f"{100 * number:g}% for a share of the budget"
            )
        if self.wealth > 1 and 2 * MOST_LEVERAGE < abs(number) < math.inf:
            raise ValueError(
                f"{flag} {text} would be a share of the holdings; write it as a percentage, "
                f"or for limits in money give --budget {self.wealth:.10g}"
            )
        return number
