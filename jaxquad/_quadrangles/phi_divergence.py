"""A divergence given by the user."""

import math
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._core.arrays import is_traced
from jaxquad._numerics.convex import minimum
from jaxquad._numerics.roots import bracket
from jaxquad._numerics.samples import bulk_spread, maximum, mean, spread, with_value
from jaxquad._quadrangles.functions import (
    called,
    function,
    rank_of,
    stacking,
    values_on,
)
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.projection import Projected, TradeOff


class PhiDivergence(Projected):
    """The worst mean within E[phi(Q)] <= `beta`, given the conjugate of phi.

    `conjugate` is an elementwise JAX function or `equinox.Module`: convex, possibly
    kinked, and touching the line z from above. The risk is monotone only if it never
    falls. `upper` is the end of its domain; give it unless the function itself returns
    infinity beyond.

    Example:
        >>> q = jq.PhiDivergence(lambda z: jnp.maximum(z, -1), 0.5, upper=1)
        >>> print(q.risk([0, 1, 2, 5]).round(9))  # TotalVariation(0.5)
        3.25
    """

    conjugate: Callable[[Array], Array]
    beta: Parameter
    upper: Parameter
    _rank: int | None = eqx.field(static=True, default=None, repr=False)

    def __init__(
        self,
        conjugate: Callable[[Array], Array],
        beta: Parameter,
        *,
        upper: Parameter = math.inf,
    ) -> None:
        self.conjugate = function(conjugate, "conjugate")
        self.beta, self.upper = parameter(beta, "beta"), parameter(upper, "upper")
        self._rank = rank_of(conjugate)
        self._check_conjugate()

    def _check_conjugate(self) -> None:
        if (sample := self._on_a_grid()) is not None:
            _require_a_conjugate(*sample)

    @property
    def monotone(self) -> bool:
        sample = self._on_a_grid()
        return sample is not None and bool((np.diff(sample[1]) >= -1e-9).all())

    def _on_a_grid(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Points below `upper` and the conjugate's values, unless those are traced."""
        if is_traced(self):
            return None
        sizes = np.geomspace(1e-4, 1e4, 2000)
        z = np.r_[-sizes[::-1], 0, sizes]
        values = values_on(np.where(z < self.upper, z, 0), self.conjugate)
        if values is None:
            return None
        is_inside = (z <= 0) | ((z < self.upper) & (values < np.inf))
        return z[is_inside], values[is_inside]

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("beta", self.beta)
        yield Interval("upper", self.upper, ends="(]")
        yield stacking(self.conjugate, self._rank)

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
            finite = jnp.isfinite(called(frozen.conjugate, z[None])[0])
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


def _require_a_conjugate(z: np.ndarray, values: np.ndarray) -> None:
    """Since phi(1) = 0, its conjugate lies above the line z and touches it."""
    z, values = z[values != np.inf], values[values != np.inf]
    with np.errstate(all="ignore"):
        slopes = np.diff(values) / np.diff(z)
        is_concave = np.diff(slopes) < -1e-6 * (1 + abs(slopes[1:]))
    excess = (values - z) / (1 + abs(z))
    for is_so, fault in (
        (np.isnan(values), "is NaN at {:.3g}"),
        (excess < -1e-6, "is below z at {:.3g}"),
        (np.r_[False, is_concave, False], "is not convex at {:.3g}"),
        ((excess == excess.min()) & (excess > 0.01), "stays above z even at {:.3g}"),
        ((z == 1e4) & (excess < 1e-6), "has only reached z at {:.3g}"),
    ):
        if is_so.any():
            raise ValueError(
                f"PhiDivergence: the function {fault.format(z[is_so.argmax()])}, so it is "
                "not the conjugate of a divergence. Give the largest z t - phi(t) over t, "
                "not phi: for phi(t) = t ln(t) - t + 1 that is jnp.expm1(z). If its domain "
                "ends, give the end as upper"
            )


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
