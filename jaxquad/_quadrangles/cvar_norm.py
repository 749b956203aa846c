"""The quadrangle of support vector regression."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.selection import lower_quantile, tail_sum, upper_quantile
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.mixed_quantile import MixedQuantile
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.rounded import RoundedTube
from jaxquad._quadrangles.structure import PiecewiseLinear


class CVaRNorm(Quadrangle):
    """The error is (1 - alpha) `CVaR(|X|)`: nu-SVR's, with nu = 1 - `alpha`.

    Example:
        >>> print(jq.CVaRNorm(0.5).error([-5, 1, 2, 3]))
        2.0
    """

    alpha: Parameter

    def __init__(self, alpha: Parameter) -> None:
        self.alpha = parameter(alpha, "alpha")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("the level alpha", self.alpha, 0, 1, "[)")

    def _levels(self) -> tuple[Array, Array]:
        return (1 - self.alpha) / 2, (1 + self.alpha) / 2

    def _mixture(self) -> MixedQuantile:
        """A quadrangle with the same risk, but another error and statistic."""
        low, high = self._levels()
        return MixedQuantile([low, high], [high, low])

    def _error(self, x: Array, p: Array) -> Array:
        return tail_sum(jnp.abs(x), p, 1 - self.alpha)

    def _risk(self, x: Array, p: Array) -> Array:
        return self._mixture()._risk(x, p)

    def _statistic(self, x: Array, p: Array) -> Array:
        low, high = self._levels()
        return (lower_quantile(x, p, low) + lower_quantile(x, p, high)) / 2

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        low, high = self._levels()
        return (upper_quantile(x, p, low) + upper_quantile(x, p, high)) / 2

    def _statistic_name(self) -> str:
        low, high = self._levels()
        return f"midpoint of the {100 * low:.10g}% and {100 * high:.10g}% quantiles"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return RoundedTube(1.0, 1.0, 1 - self.alpha, epsilon)

    def _structure(self) -> PiecewiseLinear:
        return self._mixture()._structure()
