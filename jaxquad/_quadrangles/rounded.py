"""Errors with their corners rounded: the pieces that `smooth` is made of."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.convex import minimum
from jaxquad._numerics.samples import binary_unit, mean, spread
from jaxquad._numerics.special import huber, huber_conjugate
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Parameter
from jaxquad._quadrangles.projection import Projected
from jaxquad._quadrangles.structure import Perspective


class RoundedPinball(Projected):
    """The largest E[GX] - epsilon E[G^2] / 2 over -down <= G <= up."""

    up: Parameter
    down: Parameter
    epsilon: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def _error(self, x: Array, p: Array) -> Array:
        return mean(huber(x, self.up, self.down, self.epsilon), p)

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
        # In this unit no square overflows.
        unit = jnp.maximum(binary_unit(x), 1)
        x, epsilon = x / unit, self.epsilon / unit

        def cost(width: Array) -> Array:
            above, below = x - width / self.a, x + width / self.b
            outside = jnp.where(above >= 0, above, jnp.where(below < 0, below, 0))
            losses = huber(outside, self.up, self.down, epsilon)
            return self.budget * width + mean(losses, p)

        scale = spread(x, p)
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
