"""Exponential utility."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics.samples import centre, mean
from jaxquad._numerics.special import exp_remainder
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.structure import Perspective


class LogExp(Quadrangle):
    """The entropic risk, scale ln E[exp(X / scale)], which is its own statistic.

    Example:
        >>> print(jq.LogExp(1).risk([0, 1000]).round(6))
        999.306853
    """

    scale: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def __init__(self, scale: Parameter) -> None:
        self.scale = parameter(scale, "scale")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("scale", self.scale)

    def _narrow_deviation(self, x: Array, p: Array, is_narrow: Array) -> Array:
        """The deviation where it is too small to be a difference of two means."""
        x = jnp.where(is_narrow, x - centre(x, p), 0)
        return self.scale * jnp.log1p(self._error(x - mean(x, p), p) / self.scale)

    def _risk(self, x: Array, p: Array) -> Array:
        top = lax.stop_gradient(jnp.max(x))
        wide = top + self.scale * jnp.log(mean(jnp.exp((x - top) / self.scale), p))
        is_narrow = top - jnp.min(x) < self.scale
        narrow = mean(x, p) + self._narrow_deviation(x, p, is_narrow)
        return jnp.where(is_narrow, narrow, wide)

    def _deviation(self, x: Array, p: Array) -> Array:
        # Light outcomes may lie far out, and still leave a small deviation.
        wide = super()._deviation(x, p)
        is_narrow = wide < self.scale
        return jnp.where(is_narrow, self._narrow_deviation(x, p, is_narrow), wide)

    def _error(self, x: Array, p: Array) -> Array:
        ratio, mass = x / self.scale, self.scale * p
        # A large exponential may overflow where its weighted share does not.
        large = (ratio > 40) & (p > 0)
        shares = jnp.exp(
            jnp.where(large, ratio + jnp.log(jnp.where(large, mass, 1)), 0)
        )
        moderate = mass * exp_remainder(jnp.where(ratio > 40, 0, ratio))
        return jnp.sum(jnp.where(large, shares, moderate))

    def _statistic(self, x: Array, p: Array) -> Array:
        return self._risk(x, p)

    def _statistic_name(self) -> str:
        return "entropic risk"

    def _start(self, x: Array, p: Array, shift: bool) -> tuple[Array, Array]:
        return self._risk(x, p) * shift, self.scale

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return self

    def _structure(self) -> Perspective:
        return Perspective(
            exp_remainder, _conjugate, self._start, temperature=self.scale, down=1.0
        )


def _conjugate(slope: Array) -> Array:
    log_density = jnp.log1p(jnp.where(slope > -1, slope, 0))
    inside = (1 + slope) * exp_remainder(-log_density)
    return jnp.where(slope > -1, inside, jnp.where(slope == -1, 1, jnp.inf))
