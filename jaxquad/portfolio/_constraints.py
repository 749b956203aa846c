"""The constraints that only portfolios have."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx

from jaxquad._core.constraints import ByLabel, Linear
from jaxquad._core.types import Numbers
from jaxquad._quadrangles.base import Quadrangle, require_quadrangle
from jaxquad._quadrangles.parameters import Parameter, parameter

_number = functools.partial(parameter, name="a constraint's limit")


class MinReturn(eqx.Module):
    """The expected return, before costs, is at least `value` for each period.

    Example:
        >>> returns, floor = [[0.04, -0.01], [-0.02, 0.02]], jq.portfolio.MinReturn(0.009)
        >>> best = jq.portfolio.min_risk(jq.Median(), returns, constraints=[floor])
        >>> print(best.positions.round(6), best.shadow_prices["min_return"].round(6))
        [0.8 0.2] 8.0
    """

    value: Parameter = eqx.field(converter=_number)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)


class Turnover(eqx.Module):
    """The absolute trades from `current`, purchases and sales, sum to at most `limit`.

    Example:
        >>> limits = [jq.portfolio.Turnover(0.5)]
        >>> best = jq.portfolio.max_return([[0, 0.01]], current=[1, 0], constraints=limits)
        >>> print(best.positions.round(6))
        [0.75 0.25]
    """

    limit: Parameter = eqx.field(converter=_number)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)


class Leverage(eqx.Module):
    """The absolute positions sum to at most `limit`.

    Example:
        >>> limits = [jq.portfolio.Leverage(1.6)]
        >>> best = jq.portfolio.max_return([[0, 0.01]], bounds=None, constraints=limits)
        >>> print(best.positions.round(6))
        [-0.3  1.3]
    """

    limit: Parameter = eqx.field(converter=_number)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)


class RiskLimit(eqx.Module):
    """The risk of the portfolio's loss under `q` is at most `limit`.

    Args:
        of: `"risk"` or `"deviation"`.
        returns: scenarios of its own, such as a crisis. By default the goal's.
        benchmark: as in `min_risk`. The goal's benchmark does not apply here.
        weights: the probabilities of its own scenarios, equal by default.

    Example:
        >>> limit = jq.portfolio.RiskLimit(jq.Quantile(0.5), 0.012)
        >>> best = jq.portfolio.max_return([[0.04, -0.01], [-0.02, 0.02]], constraints=[limit])
        >>> print(best.positions.round(6))
        [0.8 0.2]
    """

    q: Quadrangle = eqx.field(converter=require_quadrangle)
    limit: Parameter = eqx.field(converter=_number)
    of: str = eqx.field(static=True, default="risk", kw_only=True)
    returns: "Numbers | None" = eqx.field(default=None, kw_only=True)
    benchmark: "ByLabel | None" = eqx.field(default=None, kw_only=True)
    weights: "Numbers | None" = eqx.field(default=None, kw_only=True)
    name: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.returns is None and self.weights is not None:
            raise ValueError(
                "a RiskLimit's weights are those of its own returns; give it returns too"
            )


Constraint: TypeAlias = Linear | MinReturn | Turnover | Leverage | RiskLimit
PortfolioConstraints: TypeAlias = Sequence[Constraint] | Constraint | None
