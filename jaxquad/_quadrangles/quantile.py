"""Quantile regression and the conditional value at risk."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.order_statistics import Distortion
from jaxquad._numerics.samples import mean
from jaxquad._numerics.selection import (
    lower_quantile,
    lower_quantile_distortion,
    tail_mean,
    tail_mean_distortion,
    upper_quantile,
)
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, level, parameter
from jaxquad._quadrangles.rounded import RoundedPinball
from jaxquad._quadrangles.structure import PiecewiseLinear, Pinball


class Quantile(Quadrangle):
    """The risk is CVaR, the mean of the worst 1 - `alpha`; the statistic is VaR.

    Example:
        >>> losses = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
        >>> q = jq.Quantile(0.75)
        >>> print(q.risk(losses), q.statistic(losses))
        9.2 8.0
    """

    alpha: Parameter

    def __init__(self, alpha: Parameter) -> None:
        self.alpha = parameter(alpha, "alpha")

    def _ranges(self) -> Iterator[Interval]:
        yield level(self.alpha)

    def _risk(self, x: Array, p: Array) -> Array:
        return tail_mean(x, p, 1 - self.alpha)

    def _regret(self, x: Array, p: Array) -> Array:
        return mean(jnp.where(x > 0, x, 0), p) / (1 - self.alpha)

    def _error(self, x: Array, p: Array) -> Array:
        return mean(jnp.where(x > 0, self.alpha / (1 - self.alpha) * x, -x), p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return lower_quantile(x, p, 1 - self.alpha)

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return upper_quantile(x, p, 1 - self.alpha)

    def _distortion(self) -> Distortion:
        return tail_mean_distortion(1 - float(self.alpha))

    def _statistic_distortion(self) -> Distortion:
        return lower_quantile_distortion(1 - float(self.alpha))

    def _level(self) -> Parameter:
        return self.alpha

    def _statistic_name(self) -> str:
        return f"{100 * self.alpha:.10g}% quantile"

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return RoundedPinball(self.alpha / (1 - self.alpha), 1.0, epsilon)

    def _structure(self) -> PiecewiseLinear:
        pinball = Pinball(self.alpha / (1 - self.alpha), 1.0)
        return PiecewiseLinear((pinball,), is_error=True)


class Median(Quantile):
    """Least absolute deviations: `Quantile(0.5)`.

    Example:
        >>> print(*jq.Median().statistic_interval([0, 1, 2, 5]))
        1.0 2.0
    """

    alpha: Parameter = eqx.field(repr=False)

    def __init__(self) -> None:
        super().__init__(0.5)

    def _statistic_name(self) -> str:
        return "median"
