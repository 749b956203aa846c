"""Robustness to probability that may move anywhere."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._numerics.samples import centre, maximum, mean
from jaxquad._numerics.selection import lower_quantile, tail_sum, upper_quantile
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.rounded import RoundedTube
from jaxquad._quadrangles.structure import PiecewiseLinear, Pinball


class TotalVariation(Quadrangle):
    """The worst mean within E|Q - 1| <= `beta`: the best beta / 2 moves to the worst.

    Example:
        >>> print(jq.TotalVariation(0.5).risk([0, 1, 2, 5]))
        3.25
    """

    beta: Parameter

    def __init__(self, beta: Parameter) -> None:
        self.beta = parameter(beta, "beta")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("beta", self.beta)

    def _unmoved(self) -> Array:
        return namespace(self.beta).maximum(1 - self.beta / 2, 0)

    def _risk(self, x: Array, p: Array) -> Array:
        worst, unmoved, origin = maximum(x, p), self._unmoved(), centre(x, p)
        # Measured from the worst loss, the others would tie if that is an outlier.
        return worst + (tail_sum(x - origin, p, unmoved) - unmoved * (worst - origin))

    def _regret(self, x: Array, p: Array) -> Array:
        # The budget removes the gains beyond the worst loss, then adds to that loss.
        worst = maximum(x, p)
        worst = jnp.where(worst > 0, worst, 0)
        removed = x < -worst
        spare = self.beta - jnp.sum(jnp.where(removed, p, 0))
        with_spare = mean(jnp.where(removed, 0, x), p) + spare * worst
        without = tail_sum(x, p, jnp.maximum(1 - self.beta, 0))
        return jnp.where(spare >= 0, with_spare, without)

    def _statistic(self, x: Array, p: Array) -> Array:
        return (maximum(x, p) + lower_quantile(x, p, self._unmoved())) / 2

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return (maximum(x, p) + upper_quantile(x, p, self._unmoved())) / 2

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return RoundedTube(math.inf, 1.0, self.beta, epsilon)

    def _structure(self) -> PiecewiseLinear:
        # Once all mass has moved, both terms are the worst loss.
        xp, unmoved = namespace(self.beta), self._unmoved()
        moved = xp.where(unmoved > 0, self.beta / 2, 0.5)
        rest = Pinball(xp.where(unmoved > 0, moved, math.inf), 1 - moved)
        return PiecewiseLinear((Pinball(math.inf, moved), rest))
