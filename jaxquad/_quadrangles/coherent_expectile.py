"""The expectile as a coherent risk measure."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._core.arrays import frozen
from jaxquad._numerics.samples import centre, mean
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter


class CoherentExpectile(Quadrangle):
    """Both the risk and the statistic are the `q`-expectile, for `q` above 1/2.

    Example:
        >>> print(jq.CoherentExpectile(0.9).risk([0, 1]).round(9))
        0.9
    """

    q: Parameter

    def __init__(self, q: Parameter) -> None:
        self.q = parameter(q, "q")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("the level q", self.q, 0.5, 1)

    def _risk(self, x: Array, p: Array) -> Array:
        origin = centre(x, p)

        def tilted_mean(q: Array, x: Array, p: Array, knot: Array) -> Array:
            masses = p * jnp.where(x > knot, q, 1 - q)
            return jnp.sum(masses * x) / jnp.sum(masses)

        def newton(knots: tuple[Array, Array]) -> tuple[Array, Array]:
            return knots[1], tilted_mean(*frozen((self.q, x - origin, p)), knots[1])

        # The expectile is the largest tilted mean. From below, Newton's steps rise to it.
        start = newton((origin, lax.stop_gradient(jnp.min(x - origin))))
        knot, _ = lax.while_loop(lambda knots: knots[1] > knots[0], newton, start)
        return origin + tilted_mean(self.q, x - origin, p, knot)

    def _error(self, x: Array, p: Array) -> Array:
        excess = mean(jnp.where(x > 0, x, 0), p)
        return jnp.maximum(-mean(x, p), excess * (2 * self.q - 1) / (1 - self.q))

    def _statistic(self, x: Array, p: Array) -> Array:
        return self._risk(x, p)

    def _level(self) -> Parameter:
        return self.q

    def _statistic_name(self) -> str:
        return f"{100 * self.q:.10g}% expectile"
