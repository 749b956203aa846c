"""Regression for the conditional value at risk."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.ranking import Ranking, ranked
from jaxquad._numerics.samples import centre, mean
from jaxquad._numerics.selection import tail_mean
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, level, scalar


class Superquantile(Quadrangle):
    """The statistic is CVaR; the risk is the mean of the CVaRs from `alpha` up to 1.

    Example:
        >>> print(jq.Superquantile(0.5).statistic([0, 1, 2, 5]))
        3.5
    """

    alpha: Parameter

    def __init__(self, alpha: Parameter) -> None:
        self.alpha = scalar(alpha, "alpha")

    def _ranges(self) -> Iterator[Interval]:
        yield level(self.alpha)

    def _risk(self, x: Array, p: Array) -> Array:
        origin = centre(x, p)
        density = _density(ranked(x, p), 1 - self.alpha)
        return origin + mean(density * (x - origin), p)

    def _regret(self, x: Array, p: Array) -> Array:
        ranking = ranked(x, p)
        # The sum over the top mass is concave; each negative value's line bounds the
        # mass at which it falls back to zero.
        falls = ranking.value < 0
        slope = jnp.where(falls, ranking.value, -1)
        crossings = ranking.mass_above - ranking.sum_above / slope
        tail = jnp.min(jnp.where(falls & (crossings < 1), crossings, 1))
        density = _density(ranking, jnp.where(tail > 0, tail, 1))
        return jnp.where(tail > 0, tail, 0) * mean(density * x, p) / (1 - self.alpha)

    def _statistic(self, x: Array, p: Array) -> Array:
        return tail_mean(x, p, 1 - self.alpha)

    def _statistic_name(self) -> str:
        return f"{100 * self.alpha:.10g}% CVaR"


def _density(ranking: Ranking, tail: Array) -> Array:
    """The mean of ln(tail / s)+ / tail over the masses s that each outcome spans."""
    above, tied = ranking.mass_above[ranking.rank], ranking.mass[ranking.rank]
    inside = above < tail
    width = jnp.where(inside, jnp.where(above + tied < tail, tied, tail - above), 1)
    first = above == 0
    growth = jnp.log1p(jnp.where(first, 0, width) / jnp.where(first, 1, above))
    integral = width * (1 + jnp.log(tail / (above + width))) - above * growth
    return jnp.where(inside, integral / tied / tail, 0)
