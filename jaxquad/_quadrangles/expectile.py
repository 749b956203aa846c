"""Asymmetric least squares."""

import math
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.samples import binary_unit
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, level, parameter
from jaxquad._quadrangles.projection import Projected
from jaxquad._quadrangles.structure import Perspective


class Expectile(Projected):
    """The error is E[q (X+)^2 + (1 - q) (X-)^2]; the statistic is the `q`-expectile.

    Example:
        >>> print(jq.Expectile(0.9).statistic([0, 1]).round(9))
        0.9
    """

    q: Parameter

    _always_homogeneous: ClassVar[bool] = False
    _strictly_convex: ClassVar[bool] = True

    def __init__(self, q: Parameter) -> None:
        self.q = parameter(q, "q")

    @property
    def monotone(self) -> bool:
        return False

    def _ranges(self) -> Iterator[Interval]:
        yield level(self.q, "the level q")

    def _error(self, x: Array, p: Array) -> Array:
        # The small factors first: a square may overflow where its share does not.
        return jnp.sum(p * jnp.where(x > 0, self.q, 1 - self.q) * x * x)

    def _rounded_width(self) -> float:
        return math.inf

    def _end(self, x: Array, p: Array, direction: Array | int) -> Array:
        # The expectile scales with x, though the squares may overflow.
        unit = binary_unit(x)
        return unit * super()._end(x / unit, p, direction)

    def _level(self) -> Parameter:
        return self.q

    def _statistic_name(self) -> str:
        return f"{100 * self.q:.10g}% expectile"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return self

    def _structure(self) -> Perspective:
        loss = eqx.Partial(_two_parabolas, self.q, 1 - self.q)
        conjugate = eqx.Partial(_two_parabolas, 0.25 / self.q, 0.25 / (1 - self.q))
        return Perspective(loss, conjugate, temperature=1.0)


def _two_parabolas(right: Array, left: Array, x: Array) -> Array:
    return jnp.where(x > 0, right, left) * x * x
