"""A divergence given by the user."""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics.convex import minimum
from jaxquad._numerics.roots import bracket
from jaxquad._numerics.samples import bulk_spread, maximum, mean, spread, with_value
from jaxquad._quadrangles.parameters import Interval, Parameter, function, scalar
from jaxquad._quadrangles.projection import Projected, TradeOff


class PhiDivergence(Projected):
    """The worst mean within E[phi(Q)] <= `beta`, given the conjugate of phi.

    `conjugate` is an elementwise JAX function or `equinox.Module`: convex,
    non-decreasing, and possibly kinked. `upper` is the end of its domain; give it
    unless the function itself returns infinity beyond.

    Example:
        >>> q = jq.PhiDivergence(lambda z: jnp.maximum(z, -1), 0.5, upper=1)
        >>> print(q.risk([0, 1, 2, 5]).round(9))  # TotalVariation(0.5)
        3.25
    """

    conjugate: Callable[[Array], Array]
    beta: Parameter
    upper: Parameter

    def __init__(
        self,
        conjugate: Callable[[Array], Array],
        beta: Parameter,
        *,
        upper: Parameter = math.inf,
    ) -> None:
        self.conjugate = function(conjugate, "conjugate")
        self.beta, self.upper = scalar(beta, "beta"), scalar(upper, "upper")

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("beta", self.beta)
        yield Interval("upper", self.upper, ends="(]")

    def _error(self, x: Array, p: Array) -> Array:
        return self._error_to_search()(x, p)

    def _error_to_search(self) -> Callable[[Array, Array], Array]:
        end = self._end_of_domain()
        return lambda x, p: self._regret_below(end, x, p) - mean(x, p)

    def _trade_off(self) -> TradeOff:
        end = self._end_of_domain()
        return lambda x, c, p: c + self._regret_below(end, x - c, p)

    def _end_of_domain(self) -> Array:
        frozen = jax.tree.map(
            lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, Array) else leaf,
            self,
        )

        def beyond(z: Array) -> Array:
            finite = jnp.isfinite(frozen.conjugate(z[None])[0])
            return jnp.where(finite, -1, 1).astype(z.dtype)

        limits = 0, jnp.minimum(frozen.upper, 1e6)
        last, first_beyond = bracket(beyond, 0 * frozen.beta, 1.0, limits=limits)
        return jnp.where(last == first_beyond, self.upper, last)

    def _regret_below(self, end: Array, x: Array, p: Array) -> Array:
        worst = maximum(x, p)
        least_t = jnp.where(worst > 0, worst, 0) / end

        def bound(log_surplus: Array) -> Array:
            t = least_t + jnp.exp(log_surplus)
            z = with_value(jnp.minimum(x / t, end), x / t)
            return t * (self.beta + mean(self.conjugate(z), p))

        start = jnp.log(spread(x, p) + lax.stop_gradient(least_t))
        limits = _log_negligible(x, p, least_t), jnp.inf
        least = minimum(bound, start, jnp.ones_like(start), limits=limits)
        return with_value(jnp.where(jnp.all(x == 0), 0, least), least)


def _log_negligible(x: Array, p: Array, least_t: Array) -> Array:
    """The logarithm of a surplus that stands in for 0: what it adds is below rounding.

    That is the rounding of the bulk, unless a derivative, x / t^2, would then overflow.
    """
    x, least_t = lax.stop_gradient((x, least_t))
    info = jnp.finfo(x.dtype)
    usual, whole = (
        jnp.log(size(x, p) + least_t) + math.log(info.eps / 1024)
        for size in (bulk_spread, spread)
    )
    safe = 0.45 * math.log(info.tiny) + jnp.log1p(jnp.max(jnp.abs(x))) / 2
    return jnp.clip(safe, usual, whole)
