"""Portfolios under any quadrangle, each with a proof of optimality.

Every goal takes `returns`, with a row for each date or scenario and a column for each
asset. The goals share the options of `min_risk`, and give a `Portfolio`.

Example:
    >>> from jaxquad import portfolio
    >>> returns = pd.DataFrame({"A": [0.04, -0.02], "B": [-0.01, 0.02]})
    >>> portfolio.min_risk(jq.Quantile(0.5), returns).positions.round(4).to_dict()
    {'A': 0.3333, 'B': 0.6667}
"""

from jaxquad.portfolio._constraints import Leverage, MinReturn, RiskLimit, Turnover
from jaxquad.portfolio._goals import (
    frontier,
    max_ratio,
    max_return,
    min_risk,
    risk_parity,
)
from jaxquad.portfolio._result import Portfolio
from jaxquad.portfolio._walk_forward import WalkForward, walk_forward

__all__ = [
    "Leverage",
    "MinReturn",
    "Portfolio",
    "RiskLimit",
    "Turnover",
    "WalkForward",
    "frontier",
    "max_ratio",
    "max_return",
    "min_risk",
    "risk_parity",
    "walk_forward",
]
