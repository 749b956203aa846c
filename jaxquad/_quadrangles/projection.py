"""Quadrangles known by their error alone: the rest comes from a convex search."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.convex import minimiser, minimum
from jaxquad._numerics.samples import bulk_spread, centre, with_value
from jaxquad._numerics.selection import mass_tolerance
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Parameter

# (x, C, p) -> C + regret(x - C), whose least value over C is the risk
TradeOff = Callable[[Array, Array, Array], Array]


class Projected(Quadrangle):
    """The deviation is the least error(X - C), and the statistic is where it occurs."""

    _strictly_convex: ClassVar[bool] = False

    def _error_to_search(self) -> Callable[[Array, Array], Array]:
        """The error, without any work that need not be repeated at each trial."""
        return self._error

    def _trade_off(self) -> TradeOff | None:
        """A way to the risk that does not add the mean to the deviation, if there is one.

        A large gain that the risk ignores is in both, and their sum keeps its rounding.
        """
        return None

    def _rounded_width(self) -> Parameter | float:
        """How far from zero the error curves at least as a square does, if that is known.

        Within that distance every outcome pulls on the statistic, so none is an outlier.
        """
        return 0.0

    def _least(self, f: TradeOff, x: Array, p: Array) -> Array:
        """The least f(x, C, p) of a centred sample: exactly zero if it is constant."""
        scale = bulk_spread(x, p, self._rounded_width())
        least = minimum(lambda c: f(x, c, p), jnp.zeros((), x.dtype), scale)
        return with_value(jnp.where(jnp.all(x == 0), 0, least), least)

    def _deviation(self, x: Array, p: Array) -> Array:
        error = self._error_to_search()
        return self._least(lambda x, c, p: error(x - c, p), x - centre(x, p), p)

    def _risk(self, x: Array, p: Array) -> Array:
        if (trade_off := self._trade_off()) is None:
            return super()._risk(x, p)
        origin = centre(x, p)
        return origin + self._least(trade_off, x - origin, p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return self._end(x, p, 1)

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return self._end(x, p, 1 if self._strictly_convex else -1)

    def _interval(self, x: Array, p: Array) -> tuple[Array, Array]:
        if self._strictly_convex:
            return (self._statistic(x, p),) * 2
        directions = jnp.array([1, -1], x.dtype)
        lower, upper = jax.vmap(lambda way: self._end(x, p, way))(directions)
        # Around a single minimiser, the two searches may cross by their tolerance.
        return lower, with_value(jnp.maximum(lower, upper), upper)

    def _end(self, x: Array, p: Array, direction: Array | int) -> Array:
        """The first minimiser met when moving in `direction`."""
        origin = centre(x, p)
        centred = x - origin
        scale = bulk_spread(centred, p, self._rounded_width())
        flat = 0.0 if self._strictly_convex else mass_tolerance(x.dtype)
        error = self._error_to_search()

        def shifted_error(c: Array) -> Array:
            return error(centred - direction * c, p)

        def slope(c: Array) -> Array:
            value, gradient = jax.value_and_grad(error)(centred - direction * c, p)
            slope = -direction * jnp.sum(gradient)
            allowed = slope + flat * jnp.sum(jnp.abs(gradient))
            overflow = jnp.where(jnp.isinf(slope), slope, jnp.nan)
            return jnp.where(jnp.isfinite(value), allowed, overflow)

        shift = minimiser(shifted_error, slope, jnp.zeros_like(origin), scale)
        return _snapped(origin + direction * shift, x, jnp.abs(shift) + scale)


def _snapped(value: Array, x: Array, size: Array) -> Array:
    """`value`, or the outcome that only the search's rounding separates it from."""
    nearest = x[jnp.argmin(jnp.abs(x - value))]
    same = jnp.abs(nearest - value) <= 4 * jnp.finfo(x.dtype).eps * size
    constant = jnp.all(x == nearest)
    return with_value(jnp.where(same | constant, nearest, value), value)
