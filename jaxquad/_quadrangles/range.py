"""Minimax."""

import math

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.samples import maximum
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Parameter
from jaxquad._quadrangles.rounded import RoundedTube
from jaxquad._quadrangles.structure import PiecewiseLinear, Pinball


class Range(Quadrangle):
    """Minimax: the error is the largest magnitude, the deviation half the range.

    Example:
        >>> print(jq.Range().deviation([0, 1, 2, 5]))
        2.5
    """

    @property
    def monotone(self) -> bool:
        return False

    def _error(self, x: Array, p: Array) -> Array:
        return maximum(jnp.abs(x), p)

    def _deviation(self, x: Array, p: Array) -> Array:
        return (maximum(x, p) + maximum(-x, p)) / 2

    def _statistic(self, x: Array, p: Array) -> Array:
        return (maximum(x, p) - maximum(-x, p)) / 2

    def _statistic_name(self) -> str:
        return "midrange"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return RoundedTube(math.inf, math.inf, 1.0, epsilon)

    def _structure(self) -> PiecewiseLinear:
        return PiecewiseLinear((Pinball(math.inf, 0.5), Pinball(0.5, math.inf)))
