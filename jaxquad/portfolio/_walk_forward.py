"""A strategy's record out of sample: decide on the past, hold, drift, pay to trade."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.checks import whole_number
from jaxquad._core.constraints import Variables
from jaxquad._core.labels import place
from jaxquad._core.panel import Panel
from jaxquad._core.summary import Summary
from jaxquad._core.types import Numbers, SameKind
from jaxquad._core.warnings import DataWarning, warn
from jaxquad._core.wealth import is_far_larger
from jaxquad._optimize.status import Infeasible
from jaxquad._quadrangles.quantile import Quantile
from jaxquad.portfolio._markets import (
    Market,
    date_of,
    in_walk_forward,
    labelled,
    markets,
)
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._scenarios import Sample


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

    An asset that has no return on the date before a rebalancing cannot be traded. If it
    has a later return it is halted, and its position stays. Otherwise it becomes cash.
    The strategy sees such an asset's column as empty, so that the goals do not hold it,
    and likewise until an asset has been listed for a whole window. A held asset's missing
    return counts as 0. Wealth that is all lost stays at 0. Each comes with a warning.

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
    panel = _checked(Panel.in_time_order(sample.returns), window, step)
    rates, held = assets.finite(costs, "costs", 0), assets.finite(initial, "initial", 0)
    if (rates < 0).any():
        raise ValueError(f"costs must not be negative: see {assets.named(rates < 0)}")
    _require_shares(held, "initial")

    values, starts = panel.values, np.arange(window, len(panel.values), step)
    net = np.zeros(len(values))
    positions, trades = np.zeros((2, len(starts), assets.count))
    hidden, absent = np.zeros((2, assets.count), bool)
    for number, market in enumerate(markets(panel, starts, window)):
        start = starts[number]
        period = values[start : start + step]
        held = np.where(market.has_ended, 0, held)
        new = _rebalanced(strategy, market, held, assets)
        positions[number], trades[number] = new, abs(new - held)
        earned, held = _held_through(np.nan_to_num(period), new, trades[number] @ rates)
        net[start : start + len(earned)] = np.maximum(earned, -1)
        hidden |= market.is_hidden
        absent |= np.isnan(period[~np.isnan(period).all(axis=1)]).any(axis=0) & (
            new != 0
        )
        if earned[-1] <= -1:
            warn(
                f"all the wealth is lost on {date_of(panel, start + len(earned) - 1)}, by a "
                f"return of {earned[-1]:.1%}, so nothing is held or earned after that",
                DataWarning,
            )
            break
    _warn_of_gaps(hidden, absent, assets)

    def dated(values: np.ndarray, rows: np.ndarray | slice) -> SameKind:
        labels = None if panel.rows is None else panel.rows[rows]
        return labelled(values, labels, assets.labels)

    return WalkForward(
        returns=dated(net[window:], slice(window, None)),
        positions=dated(positions, starts),
        turnover=dated(trades.sum(axis=1), starts),
        costs=dated(trades @ rates, starts),
    )


def _checked(panel: Panel, window: int, step: int) -> Panel:
    whole_number(step, "step")
    if whole_number(window, "window") >= len(panel.values):
        raise ValueError(
            f"a window of {window:,} rows leaves none of the {len(panel.values):,} to test on"
        )
    panel.warn_of_units()
    if (is_impossible := panel.values < -1).any():
        raise ValueError(
            f"returns is below -1 at {place(is_impossible, (panel.rows, panel.columns))}, so "
            "it cannot be compounded; give simple returns, and divide percent by 100"
        )
    return panel


def _require_shares(positions: np.ndarray, name: str) -> None:
    if is_far_larger(positions, 1):
        raise ValueError(
            f"{name} sums to {positions.sum():,.10g}, but positions here are shares of "
            "wealth; divide percent by 100, and money by its total"
        )


def _rebalanced(
    strategy: Callable, market: Market, held: np.ndarray, assets: Variables
) -> np.ndarray:
    """The strategy's positions, as far as the market lets it take them."""
    if market.is_hidden.all() and not held.any():
        return held
    token = in_walk_forward.set(True)
    try:
        wanted = _decided(strategy, market, held, assets)
    except Exception as error:
        error.add_note(f"This was in the rebalancing before {market.date}.")
        if market.is_hidden.any():
            error.add_note(
                f"The strategy saw no returns for {assets.named(market.is_hidden)}, being "
                "halted, delisted or too new."
            )
        raise
    finally:
        in_walk_forward.reset(token)
    return _beside_the_halted(wanted, held, market)


def _beside_the_halted(
    wanted: np.ndarray, held: np.ndarray, market: Market
) -> np.ndarray:
    """A halted position stays, so the others get less if the strategy wanted it smaller."""
    is_fixed = market.is_halted | market.has_ended
    if (wanted >= 0).all():
        left, planned = (1 - each[market.is_halted].sum() for each in (held, wanted))
        share = np.clip(left / planned, 0, 1) if planned > 0 else 1
        return np.where(is_fixed, held, share * wanted)
    # A book with short positions keeps its net, so only one side makes room.
    excess = (held - wanted)[market.is_halted].sum()
    is_alike = ~is_fixed & (wanted * excess > 0)
    room = wanted[is_alike].sum()
    if abs(excess) > abs(room) + 1e-12:
        warn(
            f"halted positions leave the net position {excess - room:+.1%} from the "
            f"strategy's before {market.date}",
            DataWarning,
        )
    share = max(1 - excess / room, 0) if room else 1
    return np.where(is_fixed, held, np.where(is_alike, share, 1) * wanted)


def _decided(
    strategy: Callable, market: Market, held: np.ndarray, assets: Variables
) -> np.ndarray:
    try:
        new = strategy(market.past, labelled(held.copy(), assets.labels))
    except Infeasible:
        # A forced sale is no choice of the strategy's, and must not use up its turnover.
        # So it is asked again, as if it held only the other assets, in the same proportions.
        others = np.where(market.is_hidden, 0, held)
        if not market.is_hidden.any() or others.sum() <= 0:
            raise
        new = strategy(market.past, labelled(others / others.sum(), assets.labels))
    new = new.positions if isinstance(new, Portfolio) else new
    if new is None:
        raise ValueError("the strategy returned None, not positions")
    name = "the strategy's result"
    new = assets.matched(new, name, 0)
    if new.shape == held.shape:  # Any formula gives NaN for an empty column.
        new = np.where(market.is_hidden & np.isnan(new), 0, new)
    new = assets.finite(new, name, 0)
    _require_shares(new, name)
    return new


def _held_through(
    returns: np.ndarray, positions: np.ndarray, cost: float
) -> tuple[np.ndarray, np.ndarray]:
    """The net returns up to any ruin, and the positions that they leave."""
    values = positions * np.cumprod(1 + returns, axis=0)
    wealth = np.r_[1, 1 - positions.sum() + values.sum(axis=1)]
    wealth[abs(wealth) < 1e-14 * abs(positions).sum()] = (
        0  # Weights sum to 1 only to rounding.
    )
    with np.errstate(all="ignore"):
        earned = wealth[1:] / wealth[:-1] - 1
        earned[0] -= cost
        last = np.append(earned <= -1, True).argmax()
        return earned[: last + 1], values[-1] / wealth[-1]


def _warn_of_gaps(hidden: np.ndarray, absent: np.ndarray, assets: Variables) -> None:
    if hidden.any():
        warn(
            f"the strategy saw no returns for {assets.named(hidden)} before a whole window "
            "of them, or while they could not be traded",
            DataWarning,
        )
    if absent.any():
        warn(
            f"missing returns of {assets.named(absent)} were counted as 0 while held; if "
            "one was delisted at a loss, enter that as its last return",
            DataWarning,
        )
