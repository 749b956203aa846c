"""Quadrangles grown from one function of the user's."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics.ranking import ranks, sum_by_rank
from jaxquad._numerics.samples import mean, outcome, stored, with_value
from jaxquad._quadrangles.base import Quadrangle, describe
from jaxquad._quadrangles.functions import called, function, rank_of, stacking
from jaxquad._quadrangles.parameters import Interval
from jaxquad._quadrangles.projection import Projected, TradeOff

Functional = Callable[[Array, Array], Array]


class AboutTheMean(Quadrangle):
    """A deviation, completed by the error D(X) + `|EX|`, whose statistic is the mean."""

    def _error(self, x: Array, p: Array) -> Array:
        return self._deviation(x, p) + jnp.abs(mean(x, p))

    def _statistic(self, x: Array, p: Array) -> Array:
        return mean(x, p)

    def _statistic_name(self) -> str:
        return "mean"


class _UserDefined(Quadrangle):
    f: Functional
    is_homogeneous: bool = eqx.field(static=True)
    is_monotone: bool = eqx.field(static=True)
    _rank: int | None = eqx.field(static=True, default=None)

    def _ranges(self) -> Iterator[Interval]:
        yield stacking(self.f, self._rank)

    @property
    def homogeneous(self) -> bool:
        return self.is_homogeneous

    @property
    def monotone(self) -> bool:
        return self.is_monotone

    def _scales(self) -> bool:
        # A declaration is only a claim: `check` must be able to refute it.
        return False

    def _call(self, x: Array, p: Array) -> Array:
        value = jnp.asarray(called(self.f, _with_live_copies(x, p), p), x.dtype)
        if value.shape != ():
            raise ValueError(
                f"{describe(self.f)}(x, p) must return one number for the whole "
                f"sample, not an array of shape {value.shape}"
            )
        return value


class _FromError(_UserDefined, Projected):
    def _error_to_search(self) -> Functional:
        return self._call

    def _error(self, x: Array, p: Array) -> Array:
        return _fair_to_ties(self._error_to_search(), x, p)

    def _deviation(self, x: Array, p: Array) -> Array:
        return _fair_to_ties(super()._deviation, x, p)

    def __repr__(self) -> str:
        return f"from_error({describe(self.f)})"


class _FromRegret(_FromError):
    def _error_to_search(self) -> Functional:
        return lambda x, p: self._call(x, p) - mean(x, p)

    def _trade_off(self) -> TradeOff:
        return lambda x, c, p: c + self._call(x - c, p)

    def _risk(self, x: Array, p: Array) -> Array:
        return _fair_to_ties(super()._risk, x, p)

    def __repr__(self) -> str:
        return f"from_regret({describe(self.f)})"


class _FromDeviation(_UserDefined, AboutTheMean):
    def _deviation(self, x: Array, p: Array) -> Array:
        return _fair_to_ties(self._call, x, p)

    def __repr__(self) -> str:
        return f"from_deviation({describe(self.f)})"


def _with_live_copies(x: Array, p: Array) -> Array:
    """`x`, whose removed outcomes move with the outcome that they repeat.

    A `max` shares its gradient with them, and that share must not be lost.
    """
    x = stored(x)
    repeated = x[jnp.argmin(p)]
    has_original = jnp.any((x == repeated) & (p > 0)) & jnp.isfinite(repeated)
    copy = outcome(x, jnp.where(has_original, p, 1), repeated)
    return jnp.where((p == 0) & has_original, with_value(x, copy), x)


def _fair_to_ties(f: Functional, x: Array, p: Array) -> Array:
    """`f(x, p)`, with a gradient that tied outcomes share in proportion to weight.

    A `max` or a `sort` inside f shares otherwise. For a convex f that depends only on
    the distribution, the fair share of a subgradient is a subgradient too.
    """
    fixed, fixed_p = lax.stop_gradient((x, p))
    gradient = lax.stop_gradient(jax.grad(f)(fixed, fixed_p))
    # The square root of a zero variance has no gradient, but zero is a subgradient.
    singular = jnp.all(fixed == fixed[0]) & ~jnp.all(jnp.isfinite(gradient))
    gradient = jnp.where(singular, 0, gradient)
    rank = ranks(fixed)
    total, mass = sum_by_rank(gradient, rank)[rank], sum_by_rank(fixed_p, rank)[rank]
    correction = jnp.where(mass > fixed_p, total * fixed_p / mass - gradient, 0)
    value = f(jnp.where(singular, fixed, x), jnp.where(singular, fixed_p, p))
    return value + jnp.sum(jnp.nan_to_num(correction) * (x - fixed))


def from_error(
    f: Functional, *, homogeneous: bool = False, monotone: bool = False
) -> Quadrangle:
    """The quadrangle whose error is `f(x, p)`, for a sample and its probabilities.

    `f` is a convex JAX function or `equinox.Module`, zero at zero and positive
    elsewhere; it may have kinks. Declare what you know of the result with `homogeneous`
    and `monotone`, and let `check` test it all.

    Example:
        >>> q = jq.from_error(lambda x, p: p @ jnp.abs(x))
        >>> print(q.statistic([0, 1, 5]), q.risk([0, 1, 5]).round(6))
        1.0 3.666667
    """
    return _FromError(function(f, "f"), homogeneous, monotone, rank_of(f))


def from_regret(
    f: Functional, *, homogeneous: bool = False, monotone: bool = False
) -> Quadrangle:
    """The quadrangle whose regret is `f(x, p)`; otherwise as `from_error`.

    Example:
        >>> q = jq.from_regret(lambda x, p: 2 * p @ jnp.maximum(x, 0))
        >>> print(q.risk([0, 1, 2, 5]).round(9))  # CVaR at 0.5
        3.5
    """
    return _FromRegret(function(f, "f"), homogeneous, monotone, rank_of(f))


def from_deviation(
    f: Functional, *, homogeneous: bool = False, monotone: bool = False
) -> Quadrangle:
    """The quadrangle with deviation `f(x, p)`, error f + `|EX|`, and statistic EX.

    Example:
        >>> q = jq.from_deviation(lambda x, p: p @ jnp.abs(x - p @ x))
        >>> print(q.risk([0, 1, 2, 5]))
        3.5
    """
    return _FromDeviation(function(f, "f"), homogeneous, monotone, rank_of(f))
