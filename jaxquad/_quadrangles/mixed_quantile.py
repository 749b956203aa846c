"""Several tails at once."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._core.types import Numbers, Rows, Scalar
from jaxquad._numerics.convex import minimum
from jaxquad._numerics.order_statistics import Distortion
from jaxquad._numerics.ranking import ranked
from jaxquad._numerics.samples import mean
from jaxquad._numerics.selection import (
    lower_quantile,
    tail_mean,
    tail_mean_distortion,
    upper_quantile,
)
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.mixture import mix
from jaxquad._quadrangles.parameters import (
    Interval,
    Parameter,
    level,
    parameters,
    shares,
)
from jaxquad._quadrangles.quantile import Quantile
from jaxquad._quadrangles.structure import PiecewiseLinear, Pinball


class MixedQuantile(Quadrangle):
    """A weighted mean of CVaRs; the statistic is the same mean of their quantiles.

    The weights are positive, and are divided by their sum.

    Example:
        >>> print(jq.MixedQuantile([0.5, 0.75], [0.5, 0.5]).risk([0, 1, 2, 5]))
        4.25
    """

    alphas: tuple[Parameter, ...]
    weights: tuple[Parameter, ...]

    def __init__(self, alphas: Numbers, weights: Numbers) -> None:
        self.alphas = parameters(alphas, "alphas")
        self.weights = parameters(weights, "weights", len(self.alphas))

    def _ranges(self) -> Iterator[Interval]:
        yield from (level(alpha, "each level in alphas") for alpha in self.alphas)
        yield from (Interval("each of the weights", w) for w in self.weights)

    def _tails(self) -> tuple[Array, Array]:
        return 1 - jnp.stack(self.alphas), jnp.stack(shares(self.weights))

    def _blend(
        self, of_tail: Callable[[Rows, Rows, Scalar], Scalar], x: Array, p: Array
    ) -> Array:
        tails, weights = self._tails()
        return mean(jax.vmap(of_tail, (None, None, 0))(x, p, tails), weights)

    def _risk(self, x: Array, p: Array) -> Array:
        return self._blend(tail_mean, x, p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return self._blend(lower_quantile, x, p)

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return self._blend(upper_quantile, x, p)

    def _regret(self, x: Array, p: Array) -> Array:
        # The dual form: all tails stretch by one factor, until the widest is 1.
        tails, weights = self._tails()
        ranking = ranked(x, p)

        def gain(stretch: Array) -> Array:
            sums = jax.vmap(ranking.tail_sum)(stretch * tails / jnp.max(tails))
            return mean(sums / tails, weights)

        half = jnp.full((), 0.5, x.dtype)
        return -minimum(lambda stretch: -gain(stretch), half, half, limits=(0, 1))

    def _distortion(self) -> Distortion:
        parts = [tail_mean_distortion(1 - float(alpha)) for alpha in self.alphas]

        def of_share(share: np.ndarray) -> np.ndarray:
            values = [part.function(share) for part in parts]
            return np.average(values, axis=0, weights=np.array(self.weights))

        return Distortion(of_share, max(part.reach for part in parts))

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return mix(map(Quantile, self.alphas), self.weights)._smoothed(epsilon)

    def _structure(self) -> PiecewiseLinear:
        terms = [
            Pinball(alpha / (1 - alpha), 1.0).scaled(weight)
            for alpha, weight in zip(self.alphas, shares(self.weights), strict=True)
        ]
        return PiecewiseLinear(tuple(terms), is_error=len(terms) == 1)
