"""The unit of positions: shares of wealth, or amounts of money.

Positions, their limits and their trades are all in the unit of the budget.
"""

import numpy as np

from jaxquad._core.messages import option

# Sizes that add up to more are no ordinary shares of wealth.
MOST_LEVERAGE = 5
# Even a hedged book that is fully invested stays below this leverage.
_MOST_HEDGED = 100
# From this budget on, not even a small share of wealth can pass for an amount.
MONEY = 1000


def are_amounts(positions: np.ndarray) -> bool:
    """Whether positions in no stated unit are money. If they may be either, refuse."""
    net, gross = abs(positions.sum()), abs(positions).sum()
    if gross <= MOST_LEVERAGE or (abs(net - 1) <= 0.1 and gross <= _MOST_HEDGED):
        return False
    if net > MOST_LEVERAGE or gross > _MOST_HEDGED:
        return True
    raise ValueError(
        f"the positions sum to {positions.sum():g} and their sizes to {gross:g}, so they may "
        "be money or leveraged shares of wealth; pass "
        + option("amounts", True)
        + " or "
        + option("amounts", False)
    )


def is_far_larger(positions: np.ndarray, wealth: float) -> bool:
    """Whether no leverage could account for the positions."""
    net, gross = abs(positions.sum()), abs(positions).sum()
    return bool(net > 2 * MOST_LEVERAGE * wealth or gross > _MOST_HEDGED * wealth)


def require_unit_of(budget: float, positions: np.ndarray, name: str) -> None:
    """Refuse positions that are plainly in another unit than the budget."""
    gross, size = abs(positions).sum(), abs(budget)
    is_larger = size > 0 and is_far_larger(positions, size)
    is_smaller = 0 < gross <= MOST_LEVERAGE < size and 50 * gross < size
    if is_larger or is_smaller:
        raise ValueError(
            option(name)
            + f" sums to {positions.sum():,.10g}, but "
            + option("budget")
            + f" is {budget:,.10g}, and both must be in one unit. Give both as shares of "
            "wealth, such as 0.2, or both as money"
        )
