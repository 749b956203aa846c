"""Norms that weigh the two sides differently."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxquad._core.arrays import is_traced, namespace
from jaxquad._numerics.samples import bulk_spread, maximum, mean, with_value
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.projection import Projected, TradeOff
from jaxquad._quadrangles.rounded import RoundedNorm, RoundedPinball, RoundedTube
from jaxquad._quadrangles.structure import (
    Perspective,
    PiecewiseLinear,
    Pinball,
    Structure,
)


class AsymmetricLp(Projected):
    """The error is the `p`-norm of a X+ + b X-, for `p` from 1 to infinity.

    Example:
        >>> print(jq.AsymmetricLp(3, 1, float("inf")).statistic([0, 1, 2, 4]).round(9))
        3.0
    """

    a: Parameter
    b: Parameter
    p: Parameter
    # 1 or infinity, if p is known to be there: a solver is chosen before p is read.
    _end_of_p: float | None = eqx.field(static=True, repr=False)

    def __init__(self, a: Parameter, b: Parameter, p: Parameter) -> None:
        self.a, self.b, self.p = parameter(a, "a"), parameter(b, "b"), parameter(p, "p")
        at_end = not is_traced(p) and self.p in (1, math.inf)
        self._end_of_p = float(self.p) if at_end else None

    @property
    def monotone(self) -> bool:
        return bool(self.p == 1 and self.b <= 1)

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("a", self.a)
        yield Interval("b", self.b)
        yield Interval("p", self.p, 1, ends="[]")

    def _error(self, x: Array, p: Array) -> Array:
        size = _weighted_size(self.a, self.b, x)
        largest = maximum(size, p)
        zero, infinite = largest == 0, jnp.isinf(self.p)
        power = jnp.where(infinite, 2, self.p)
        unit = jnp.where(zero, 1, lax.stop_gradient(largest))
        usual = bulk_spread(size / unit, p)
        moment = jnp.where(zero, 1, mean(_raised(size / unit, power, usual), p))
        norm = jnp.where(infinite, largest, unit * moment ** (1 / power))
        return jnp.where(zero, 0, norm)

    def _deviation(self, x: Array, p: Array) -> Array:
        least = super()._deviation(x, p)
        if self._end_of_p != math.inf:
            return least
        # Measured from midway to an outlier, the outcomes at the other end would tie.
        width = maximum(x, p) + maximum(-x, p)
        closed_form = self.a * self.b / (self.a + self.b) * width
        return jnp.where(jnp.isinf(self.p), closed_form, least)

    def _trade_off(self) -> TradeOff | None:
        def trade_off(x: Array, c: Array, p: Array) -> Array:
            slope = jnp.where(x > c, self.a, -self.b)
            exact = mean((1 + slope) * x - slope * c, p)
            value = mean(x, p) + self._error(x - c, p)
            return with_value(jnp.where(self.p == 1, exact, value), value)

        return trade_off if self._end_of_p == 1 else None

    def _rounded_width(self) -> Array:
        return jnp.where(self.p >= 2, jnp.inf, 0.0)

    def _start(self, x: Array, p: Array, shift: bool) -> tuple[Array, Array]:
        origin = self._statistic(x, p) if shift else jnp.zeros((), x.dtype)
        return origin, self._error(x - origin, p)

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        if self._end_of_p is None:
            return RoundedNorm(self, epsilon)
        # If p was replaced since, the result must fail and not mislead.
        if is_traced(self.p) or self.p != self._end_of_p:
            epsilon = epsilon * jnp.where(self.p == self._end_of_p, 1, jnp.nan)
        if self._end_of_p == 1:
            return RoundedPinball(self.a, self.b, epsilon)
        return RoundedTube(math.inf, math.inf, 1.0, epsilon, self.a, self.b)

    def _structure(self) -> Structure:
        a, b = self.a, self.b
        if self._end_of_p is None:
            inverse, dual = (1 / a, 1 / b), self.p / (self.p - 1)
            loss = eqx.Partial(_power, a, b, self.p)
            conjugate = eqx.Partial(_power, *inverse, dual)
            return Perspective(loss, conjugate, self._start, 1 / dual)
        # If p was replaced since, the structure must fail and not mislead.
        a = a * namespace(self.p).where(self.p == self._end_of_p, 1, jnp.nan)
        if self._end_of_p == 1:
            return PiecewiseLinear((Pinball(a, b),), is_error=True)
        slope = a * b / (a + b)
        return PiecewiseLinear((Pinball(math.inf, slope), Pinball(slope, math.inf)))


def _weighted_size(a: Array, b: Array, x: Array) -> Array:
    return jnp.where(x > 0, a * x, -b * x)


def _power(a: Array, b: Array, power: Array, x: Array) -> Array:
    return _raised(_weighted_size(a, b, x), power) / power


def _raised(size: Array, power: Array, usual: ArrayLike = 1.0) -> Array:
    """`size ** power`, but a parabola near zero, where the curvature may be infinite.

    Near means within the rounding of a `usual` size, unless the curvature would overflow.
    """
    info = jnp.finfo(size.dtype)
    tiny = jnp.maximum(info.eps * usual, float(info.tiny) ** 0.45)
    near = size < tiny
    ratio = jnp.where(near, size, tiny) / tiny
    return jnp.where(near, tiny, size) ** power * ratio**2
