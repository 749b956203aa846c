"""Squares near zero, absolute values far from it."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
from jax import Array

from jaxquad._numerics.samples import mean
from jaxquad._numerics.special import huber, huber_conjugate, plus_huber
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.projection import Projected, TradeOff
from jaxquad._quadrangles.structure import Perspective


class Huber(Projected):
    """The error is Huber's loss divided by `delta`, which makes the risk monotone.

    Example:
        >>> print(jq.Huber(1).statistic([0, 0, 100]).round(9))
        0.5
    """

    delta: Parameter

    _always_homogeneous: ClassVar[bool] = False

    def __init__(self, delta: Parameter) -> None:
        self.delta = parameter(delta, "delta")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("delta", self.delta)

    def _error(self, x: Array, p: Array) -> Array:
        return mean(huber(x, 1.0, 1.0, self.delta), p)

    def _trade_off(self) -> TradeOff:
        return lambda x, c, p: mean(plus_huber(x, c, 1.0, 1.0, self.delta), p)

    def _rounded_width(self) -> Parameter:
        return self.delta

    def _statistic_name(self) -> str:
        return "Huber location"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return self

    def _structure(self) -> Perspective:
        loss = eqx.Partial(huber, up=1.0, down=1.0)
        conjugate = eqx.Partial(huber_conjugate, up=1.0, down=1.0)
        return Perspective(loss, conjugate, temperature=self.delta, up=1.0, down=1.0)
