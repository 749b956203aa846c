"""A strategy's record out of sample: decide on the past, hold, drift, pay to trade."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.ages import in_time_order
from jaxquad._core.constraints import Variables, numbers
from jaxquad._core.labels import place
from jaxquad._core.summary import Summary
from jaxquad._core.types import Labels, Numbers, SameKind
from jaxquad._core.units import warn_of_units
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._quadrangles.quantile import Quantile
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._scenarios import Sample

if TYPE_CHECKING:
    import pandas as pd

# An asset with no return in so many of the last rows is taken to be delisted.
_SILENT_ROWS = 5


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class WalkForward:
    """What `walk_forward` returns, labelled if the returns were.

    Attributes:
        returns: the portfolio's return on each date after the first window, net of costs.
        positions: a row for each rebalancing, dated by the first return that it earns.
        turnover: the sum of the absolute trades at each rebalancing.
        costs: what each rebalancing cost, as a share of wealth.

    Example:
        >>> test = jq.portfolio.walk_forward(lambda *_: 1, [[0.1]] * 3, window=1, step=1)
        >>> isinstance(test, jq.portfolio.WalkForward), test.wealth().round(6)
        (True, array([1.1 , 1.21]))
    """

    returns: SameKind
    positions: SameKind
    turnover: SameKind
    costs: SameKind

    def wealth(self) -> SameKind:
        """What 1 has grown to at the end of each date."""
        return (1 + self.returns).cumprod()

    def summary(self) -> Summary:
        """The record in figures, none of them annualised."""
        import pandas as pd

        returns, wealth = np.asarray(self.returns), np.r_[1, np.asarray(self.wealth())]
        figures = {
            "mean return": returns.mean(),
            "standard deviation": returns.std(),
            "CVaR at 0.95": Quantile(0.95).risk(-returns),
            "worst return": returns.min(),
            "greatest drawdown": (1 - wealth / np.maximum.accumulate(wealth)).max(),
            "final wealth": wealth[-1],
            "mean turnover": np.mean(self.turnover),
            "sum of costs": np.sum(self.costs),
        }
        facts = {"Periods": f"{len(returns):,}", "Rebalancings": f"{len(self.costs):,}"}
        table = pd.Series(figures).to_frame("value")
        return Summary(
            "Walk-forward test, net of costs", facts, table, {"value": "{:.5g}"}
        )


def walk_forward(
    strategy: Callable[[SameKind, SameKind], SameKind],
    returns: Numbers,
    *,
    window: int,
    step: int,
    costs: SameKind = 0,
    initial: SameKind = 0,
) -> WalkForward:
    """Rebalance every `step` rows to what `strategy` makes of the `window` rows before.

    Positions are shares of wealth, and drift with the returns between rebalancings. What
    is not invested earns nothing. Costs come off the first return after each trade.

    The strategy sees an asset's column as empty, so that the goals do not hold it, until
    the asset has been listed for a whole window, and once its last five returns are
    missing. A held asset's missing return counts as 0. Both come with a warning.

    Args:
        strategy: `strategy(past_returns, drifted_positions)` gives the new positions, or
            a goal's result.
        returns: simple returns, of shape (dates, assets).
        window, step: in rows.
        costs: for each unit traded, one number or one for each asset.
        initial: the positions before the first rebalancing; by default, cash.

    Example:
        >>> def least_cvar(past, held):
        ...     return jq.portfolio.min_risk(jq.Quantile(0.5), past)
        >>> returns = [[0.01, -0.01], [0.02, 0.0], [0.03, 0.01]]
        >>> test = jq.portfolio.walk_forward(least_cvar, returns, window=1, step=1, costs=0.001)
        >>> print(test.returns, test.turnover)
        [0.019 0.03 ] [1. 0.]
    """
    if arrays.is_traced((returns, costs, initial)):
        raise ValueError(
            "walk_forward is a Python loop: call it outside jit, vmap and grad"
        )
    sample, assets = Sample(returns).tabled()
    values, dates = _in_time_order(sample.returns, assets)
    for name, rows in ("window", window), ("step", step):
        if not isinstance(rows, int | np.integer) or rows < 1:
            raise ValueError(
                f"{name} must be a whole number of rows, 1 or more, not {rows!r}"
            )
    if window >= len(values):
        raise ValueError(
            f"a window of {window:,} rows leaves none of the {len(values):,} to test on"
        )
    rates, held = assets.finite(costs, "costs", 0), assets.finite(initial, "initial", 0)
    if (rates < 0).any():
        raise ValueError(f"costs must not be negative: see {assets.named(rates < 0)}")

    is_missing, starts = np.isnan(values), np.arange(window, len(values), step)
    listed = is_missing.argmin(axis=0)
    hidden, absent = np.zeros((2, assets.count), bool)
    net, positions, trades = [], [], []
    for start in starts.tolist():
        is_silent = is_missing[max(start - _SILENT_ROWS, 0) : start].all(axis=0)
        is_hidden = (listed > start - window) | is_silent
        past = np.where(is_hidden, np.nan, values[start - window : start])
        if dates is not None:
            past = _labelled(past, dates[start - window : start], assets.labels)
        when = f"row {start if dates is None else dates[start]}"
        new = _decided(strategy, past, held, assets, is_hidden, when)
        hidden |= is_hidden
        absent |= is_missing[start : start + step].any(axis=0) & (new != 0)
        positions.append(new)
        trades.append(abs(new - held))
        period = np.nan_to_num(values[start : start + step])
        earned, held = _held_through(period, new, trades[-1] @ rates, when)
        net.append(earned)
    _warn_of_gaps(hidden, absent, assets)

    traded = np.array(trades)
    by_rebalancing = np.array(positions), traded.sum(axis=1), traded @ rates
    fields = [np.concatenate(net), *by_rebalancing]
    if dates is not None:
        labels = dates[window:], *[dates[starts]] * 3
        fields = [
            _labelled(a, b, assets.labels) for a, b in zip(fields, labels, strict=True)
        ]
    return WalkForward(
        returns=fields[0], positions=fields[1], turnover=fields[2], costs=fields[3]
    )


def _in_time_order(returns: SameKind, assets: Variables) -> tuple[np.ndarray, Labels]:
    values, dates = numbers(returns, "returns"), None
    if assets.labels is not None:
        order = in_time_order(returns.index)
        values, dates = values[order], returns.index[order]
    warn_of_units(values, dates, assets.labels, "returns")
    if np.isinf(values).any():
        where = place(np.isinf(values), (dates, assets.labels))
        raise ValueError(f"returns has an infinite value at {where}")
    return values, dates


def _labelled(values: np.ndarray, rows: "pd.Index", columns: Labels = None) -> SameKind:
    import pandas as pd

    return (
        pd.Series(values, rows)
        if values.ndim == 1
        else pd.DataFrame(values, rows, columns)
    )


def _decided(
    strategy: Callable,
    past: SameKind,
    held: np.ndarray,
    assets: Variables,
    is_hidden: np.ndarray,
    when: str,
) -> np.ndarray:
    drifted = (
        held.copy() if assets.labels is None else _labelled(held.copy(), assets.labels)
    )
    try:
        new = strategy(past, drifted)
        new = new.positions if isinstance(new, Portfolio) else new
        if new is None:
            raise ValueError("the strategy returned None, not positions")
        name = "the strategy's result"
        new = assets.matched(new, name, 0)
        if new.shape == is_hidden.shape:  # Any formula gives NaN for an empty column.
            new = np.where(is_hidden & np.isnan(new), 0, new)
        return assets.finite(new, name, 0).copy()
    except Exception as error:
        error.add_note(f"This was in the rebalancing before {when}.")
        raise


def _held_through(
    returns: np.ndarray, positions: np.ndarray, cost: float, when: str
) -> tuple[np.ndarray, np.ndarray]:
    """The net returns, and the positions that they leave."""
    values = positions * np.cumprod(1 + returns, axis=0)
    wealth = np.r_[1, 1 - positions.sum() + values.sum(axis=1)]
    earned = wealth[1:] / wealth[:-1] - 1
    earned[0] -= cost
    if (earned <= -1).any():
        raise ValueError(
            f"the positions taken before {when} lose all the wealth; if returns or costs "
            "are in percent, divide them by 100, and give positions as shares of wealth"
        )
    return earned, values[-1] / wealth[-1]


def _warn_of_gaps(hidden: np.ndarray, absent: np.ndarray, assets: Variables) -> None:
    if hidden.any():
        warn(
            f"the strategy saw no returns for {assets.named(hidden)} before a whole window "
            "of them, or after they had ceased",
            DataWarning,
        )
    if absent.any():
        warn(
            f"missing returns of {assets.named(absent)} were counted as 0 while held; if "
            "one was delisted at a loss, enter that as its last return",
            DataWarning,
        )
