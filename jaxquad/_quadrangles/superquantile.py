"""Regression for the conditional value at risk."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._numerics.convex import minimum
from jaxquad._numerics.isotonic import decreasing_pools
from jaxquad._numerics.order_statistics import Distortion
from jaxquad._numerics.ranking import Ranking, pooled, ranked
from jaxquad._numerics.samples import centre, mean, with_value
from jaxquad._numerics.selection import tail_mean, tail_mean_distortion
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, level, parameter


class Superquantile(Quadrangle):
    """The statistic is CVaR; the risk is the mean of the CVaRs from `alpha` up to 1.

    Example:
        >>> print(jq.Superquantile(0.5).statistic([0, 1, 2, 5]))
        3.5
    """

    alpha: Parameter

    def __init__(self, alpha: Parameter) -> None:
        self.alpha = parameter(alpha, "alpha")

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

    def _distortion(self) -> Distortion:
        cvar = self._statistic_distortion()

        def of_share(share: np.ndarray) -> np.ndarray:
            part = cvar.function(share)
            return part * (1 - np.log(part))

        return cvar._replace(function=of_share)

    def _statistic_distortion(self) -> Distortion:
        return tail_mean_distortion(1 - float(self.alpha))

    def _level(self) -> Parameter:
        return self.alpha

    def _statistic_name(self) -> str:
        return f"{100 * self.alpha:.10g}% CVaR"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return _RoundedSuperquantile(self.alpha, epsilon)


class _RoundedSuperquantile(Quadrangle):
    """The Moreau envelope. Outcomes too close for their densities are pooled."""

    alpha: Parameter
    epsilon: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def _pools(
        self, ranking: Ranking, x: Array, p: Array, tail: Array
    ) -> tuple[Array, Array]:
        """The mean density of each outcome's pool, and its distance from their mean."""

        def density(ranking: Ranking) -> Array:
            return _density(ranking, tail) * (tail / (1 - self.alpha))

        def by_rank(values: Array, rank: Array) -> Array:
            return (
                jnp.full_like(values, -jnp.inf).at[rank].max(lax.stop_gradient(values))
            )

        pulled = by_rank(x - self.epsilon * density(ranking), ranking.rank)
        pool = decreasing_pools(pulled, ranking.mass)[ranking.rank]
        # From the pool's top, so that a pool of one has a distance of exactly 0.
        drop = x - by_rank(x, pool)[pool]
        pools = pooled(drop, p, pool)
        level = density(pools)
        return level, jnp.where(level > 0, drop - pools.value[pool], 0)

    def _gain(
        self, ranking: Ranking, x: Array, p: Array, tail: Array, less: int = 1
    ) -> Array:
        """The largest E[(Q - less) X] - epsilon E[(Q - 1)^2] / 2 that `tail` allows."""
        level, distance = self._pools(ranking, x, p, tail)
        curvature = (
            distance * (distance / self.epsilon) - self.epsilon * (level - 1) ** 2
        )
        return mean((level - less) * x + curvature / 2, p)

    def _centred_gain(self, x: Array, p: Array, less: int) -> Array:
        gain = self._gain(ranked(x, p), x, p, 1 - self.alpha, less)
        return with_value(jnp.where(jnp.all(x == 0), 0, gain), gain)

    def _risk(self, x: Array, p: Array) -> Array:
        origin = centre(x, p)
        return origin + self._centred_gain(x - origin, p, less=0)

    def _deviation(self, x: Array, p: Array) -> Array:
        return self._centred_gain(x - centre(x, p), p, less=1)

    def _error(self, x: Array, p: Array) -> Array:
        ranking, tail = ranked(x, p), lax.stop_gradient(1 - self.alpha)
        limits = tail * jnp.finfo(x.dtype).eps, 1
        gain = -minimum(
            lambda tail: -self._gain(ranking, x, p, tail), tail, tail, limits=limits
        )
        return with_value(jnp.where(jnp.all(x == 0), 0, gain), gain)

    def _statistic(self, x: Array, p: Array) -> Array:
        level, distance = self._pools(ranked(x, p), x, p, 1 - self.alpha)
        return tail_mean(x - distance - self.epsilon * (level - 1), p, 1 - self.alpha)


def _density(ranking: Ranking, tail: Array) -> Array:
    """The mean of ln(tail / s)+ / tail over the masses s that each outcome spans."""
    above, tied = ranking.mass_above[ranking.rank], ranking.mass[ranking.rank]
    inside = above < tail
    width = jnp.where(inside, jnp.where(above + tied < tail, tied, tail - above), 1)
    first = above == 0
    growth = jnp.log1p(jnp.where(first, 0, width) / jnp.where(first, 1, above))
    integral = width * (1 + jnp.log(tail / (above + width))) - above * growth
    return jnp.where(inside, integral / tied / tail, 0)
