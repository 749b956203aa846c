"""Errors with their corners rounded: the pieces that `smooth` is made of."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics.convex import minimum
from jaxquad._numerics.samples import binary_unit, bulk_spread, mean
from jaxquad._numerics.special import huber, huber_conjugate, plus_huber
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Parameter
from jaxquad._quadrangles.projection import Projected, TradeOff
from jaxquad._quadrangles.structure import Perspective


class RoundedPinball(Projected):
    """The largest E[GX] - epsilon E[G^2] / 2 over -down <= G <= up."""

    up: Parameter
    down: Parameter
    epsilon: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def _error(self, x: Array, p: Array) -> Array:
        return mean(huber(x, self.up, self.down, self.epsilon), p)

    def _trade_off(self) -> TradeOff:
        shape = self.up, self.down, self.epsilon
        return lambda x, c, p: mean(plus_huber(x, c, *shape), p)

    def _rounded_width(self) -> Parameter:
        return self.epsilon

    def _start(self, x: Array, p: Array, shift: bool) -> tuple[Array, Array]:
        return self._statistic(x, p) * shift, self.epsilon

    def _structure(self) -> Perspective:
        loss = eqx.Partial(huber, up=self.up, down=self.down)
        conjugate = eqx.Partial(huber_conjugate, up=self.up, down=self.down)
        ends = {"up": self.up, "down": self.down}
        return Perspective(
            loss, conjugate, self._start, temperature=self.epsilon, **ends
        )


class RoundedTube(Projected):
    """As `RoundedPinball`, with E[G+ / a + G- / b] <= budget besides.

    The price of the budget is the width of a tube in which outcomes cost nothing.
    """

    up: Parameter
    down: Parameter
    budget: Parameter
    epsilon: Parameter
    a: Parameter = 1.0
    b: Parameter = 1.0

    _always_homogeneous: ClassVar[bool] = False

    def _error(self, x: Array, p: Array) -> Array:
        def loss(x: Array, edge: Array, epsilon: Array) -> Array:
            return huber(x - edge, self.up, self.down, epsilon)

        return self._in_best_tube(loss, x, jnp.zeros((), x.dtype), p)

    def _trade_off(self) -> TradeOff:
        def loss(x: Array, edge: Array, epsilon: Array) -> Array:
            return plus_huber(x, edge, self.up, self.down, epsilon)

        return lambda x, c, p: self._in_best_tube(loss, x, c, p)

    def _rounded_width(self) -> Parameter:
        return self.epsilon

    def _in_best_tube(
        self, loss: Callable[[Array, Array, Array], Array], x: Array, c: Array, p: Array
    ) -> Array:
        """The least cost of a tube around `c`. `loss` is given its nearest point."""
        # In this unit no square overflows.
        unit = jnp.maximum(binary_unit(x - c), 1)
        x, c, epsilon = x / unit, c / unit, self.epsilon / unit

        def cost(width: Array) -> Array:
            top, bottom = c + width / self.a, c - width / self.b
            edge = jnp.where(x >= top, top, jnp.where(x < bottom, bottom, x))
            return self.budget * width + mean(loss(x, edge, epsilon), p)

        scale = bulk_spread(x - c, p, epsilon) + jnp.abs(lax.stop_gradient(c))
        return unit * minimum(cost, jnp.zeros_like(scale), scale, limits=(0, jnp.inf))


class RoundedNorm(Quadrangle):
    """Huber's function of an error whose only kink is at zero."""

    q: Quadrangle
    epsilon: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def _error(self, x: Array, p: Array) -> Array:
        return huber(self.q._error(x, p), 1.0, 1.0, self.epsilon)

    def _deviation(self, x: Array, p: Array) -> Array:
        return huber(self.q._deviation(x, p), 1.0, 1.0, self.epsilon)

    def _statistic(self, x: Array, p: Array) -> Array:
        return self.q._statistic(x, p)

    def _interval(self, x: Array, p: Array) -> tuple[Array, Array]:
        return (self._statistic(x, p),) * 2
