"""Regression for the mean plus a margin."""

import math
from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.samples import centre, maximum, mean
from jaxquad._numerics.special import huber
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.structure import PiecewiseLinear, Pinball


class BiasedMean(Quadrangle):
    """The statistic is the mean plus `bias`; the deviation is the mean excess over it.

    A bias beyond the spread of the outcomes gives a deviation of zero, and so leaves
    regression slopes undetermined.

    Example:
        >>> print(jq.BiasedMean(1).deviation([0, 1, 2, 5]))
        0.5
    """

    bias: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def __init__(self, bias: Parameter) -> None:
        self.bias = parameter(bias, "bias")

    @property
    def homogeneous(self) -> bool:
        return bool(self.bias == 0)

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("bias", self.bias, -math.inf)

    def _error(self, x: Array, p: Array) -> Array:
        above, below = _sides(x, p)
        positive = self.bias >= 0
        return jnp.maximum(
            below - jnp.where(positive, self.bias, 0),
            above + jnp.where(positive, 0, self.bias),
        )

    def _deviation(self, x: Array, p: Array) -> Array:
        x = x - centre(x, p)
        above, below = _sides(x - mean(x, p) - self.bias, p)
        return jnp.where(self.bias >= 0, above, below)

    def _statistic(self, x: Array, p: Array) -> Array:
        return jnp.minimum(mean(x, p) + self.bias, maximum(x, p))

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return jnp.maximum(mean(x, p) + self.bias, -maximum(-x, p))

    def _statistic_name(self) -> str:
        return f"mean plus {self.bias:g}"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return _RoundedBiasedMean(self.bias, epsilon)

    def _structure(self) -> PiecewiseLinear | None:
        return PiecewiseLinear((Pinball(0.5, 0.5, pin=self.bias),))


class _RoundedBiasedMean(BiasedMean):
    """Only the excess on the side of the bias is rounded, which keeps the statistic."""

    epsilon: Parameter

    def __init__(self, bias: Parameter, epsilon: Parameter) -> None:
        self.bias, self.epsilon = bias, epsilon

    def _outwards(self, x: Array) -> Array:
        return jnp.where(self.bias >= 0, x, -x)

    def _excess(self, x: Array, p: Array) -> Array:
        return mean(huber(self._outwards(x), 1.0, 0.0, self.epsilon), p)

    def _error(self, x: Array, p: Array) -> Array:
        overshoot = -self._outwards(mean(x, p) + self.bias)
        return self._excess(x, p) + jnp.maximum(overshoot, 0)

    def _deviation(self, x: Array, p: Array) -> Array:
        x = x - centre(x, p)
        return self._excess(x - mean(x, p) - self.bias, p)

    def _structure(self) -> None:
        return None


def _sides(x: Array, p: Array) -> tuple[Array, Array]:
    return mean(jnp.where(x > 0, x, 0), p), mean(jnp.where(x > 0, 0, -x), p)
