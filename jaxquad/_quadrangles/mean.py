"""Least squares."""

from collections.abc import Iterator

from jax import Array

from jaxquad._numerics.samples import centre, mean, root_mean_square, with_value
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar
from jaxquad._quadrangles.structure import Perspective


class Mean(Quadrangle):
    """Least squares: the risk is the mean plus `scale` standard deviations.

    Example:
        >>> print(jq.Mean(2).risk([1, 3]))
        4.0
    """

    scale: Parameter

    def __init__(self, scale: Parameter = 1) -> None:
        self.scale = scalar(scale, "scale")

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
        return with_value(centre(x, p), mean(x, p))

    def _statistic_name(self) -> str:
        return "mean"

    def _structure(self) -> Perspective:
        return Perspective(_half_square, _half_square, _start, 0.5, factor=self.scale)


def _half_square(x: Array) -> Array:
    return x * x / 2


def _start(x: Array, p: Array, shift: bool) -> tuple[Array, Array]:
    origin = mean(x, p) * shift
    return origin, root_mean_square(x - origin, p)
