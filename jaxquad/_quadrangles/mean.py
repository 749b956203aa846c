"""Least squares."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.samples import centre, mean, root_mean_square, with_value
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.structure import Perspective


class Mean(Quadrangle):
    """Least squares: the risk is the mean plus `scale` standard deviations.

    Example:
        >>> print(jq.Mean(2).risk([1, 3]))
        4.0
    """

    scale: Parameter

    def __init__(self, scale: Parameter = 1) -> None:
        self.scale = parameter(scale, "scale")

    @property
    def monotone(self) -> bool:
        return False

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("scale", self.scale)

    def _error(self, x: Array, p: Array) -> Array:
        return self.scale * root_mean_square(x, p)

    def _deviation(self, x: Array, p: Array) -> Array:
        x = x - centre(x, p)
        return self._error(x - mean(x, p), p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return with_value(jnp.clip(mean(x, p), jnp.min(x), jnp.max(x)), mean(x, p))

    def _statistic_name(self) -> str:
        return "mean"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return _RoundedMean(self.scale, epsilon)

    def _structure(self) -> Perspective | None:
        return Perspective(_half_square, _half_square, _start, 0.5, factor=self.scale)


class _RoundedMean(Mean):
    epsilon: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def __init__(self, scale: Parameter, epsilon: Parameter) -> None:
        self.scale, self.epsilon = scale, epsilon

    def _error(self, x: Array, p: Array) -> Array:
        # The parabola avoids the root, and so has its curvature on constants too.
        norm = super()._error(x, p)
        near = norm < self.epsilon
        ratio = jnp.where(near, x, 0) * (self.scale / self.epsilon)
        parabola = self.epsilon * mean(_half_square(ratio), p)
        return jnp.where(near, parabola, norm - self.epsilon / 2)

    def _structure(self) -> None:
        return None


def _half_square(x: Array) -> Array:
    return x * x / 2


def _start(x: Array, p: Array, shift: bool) -> tuple[Array, Array]:
    origin = mean(x, p) * shift
    return origin, root_mean_square(x - origin, p)
