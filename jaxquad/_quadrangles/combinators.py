"""Quadrangles made from one other."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.special import huber
from jaxquad._quadrangles.base import Quadrangle, describe, require_quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.structure import Structure
from jaxquad._quadrangles.user_defined import AboutTheMean


class _Derived(Quadrangle):
    q: Quadrangle

    @property
    def homogeneous(self) -> bool:
        return self.q.homogeneous

    @property
    def monotone(self) -> bool:
        return False

    def _scales(self) -> bool:
        return self.q._scales()

    def _ranges(self) -> Iterator[Interval]:
        return self.q._ranges()


class _Reflected(_Derived):
    def _error(self, x: Array, p: Array) -> Array:
        return self.q._error(-x, p)

    def _deviation(self, x: Array, p: Array) -> Array:
        return self.q._deviation(-x, p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return -self.q._upper_statistic(-x, p)

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return -self.q._statistic(-x, p)

    def _structure(self) -> Structure | None:
        structure = self.q._structure()
        return None if structure is None else structure.reflected()

    def _summands(self) -> tuple[Structure, ...] | None:
        summands = self.q._summands()
        return summands and tuple(summand.reflected() for summand in summands)

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return _Reflected(self.q._smoothed(epsilon))

    def __repr__(self) -> str:
        return f"reflect({self.q})"


class _Scaled(_Derived):
    s: Parameter

    @property
    def monotone(self) -> bool:
        return self.q.monotone and bool(self.s <= 1)

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("the factor s", self.s)
        yield from self.q._ranges()

    def _error(self, x: Array, p: Array) -> Array:
        return self.s * self.q._error(x, p)

    def _deviation(self, x: Array, p: Array) -> Array:
        return self.s * self.q._deviation(x, p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return self.q._statistic(x, p)

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return self.q._upper_statistic(x, p)

    def _statistic_name(self) -> str:
        return self.q._statistic_name()

    def _structure(self) -> Structure | None:
        structure = self.q._structure()
        return None if structure is None else structure.scaled(self.s)

    def _summands(self) -> tuple[Structure, ...] | None:
        summands = self.q._summands()
        return summands and tuple(summand.scaled(self.s) for summand in summands)

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return _Scaled(self.q._smoothed(epsilon), self.s)

    def _caller(self) -> str:
        return "scale"

    def __repr__(self) -> str:
        return f"scale({self.q}, {describe(self.s)})"


class _SymmetricMax(_Derived, AboutTheMean):
    def _deviation(self, x: Array, p: Array) -> Array:
        return jnp.max(_both_ways(self.q, x, p))

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return _RoundedMax(self.q._smoothed(epsilon), epsilon)

    def __repr__(self) -> str:
        return f"symmetric_max({self.q})"


class _RoundedMax(_Derived, AboutTheMean):
    epsilon: Parameter

    def _deviation(self, x: Array, p: Array) -> Array:
        up, down = _both_ways(self.q, x, p)
        return (up + down + huber(up - down, 1.0, 1.0, self.epsilon)) / 2


def _both_ways(q: Quadrangle, x: Array, p: Array) -> Array:
    """D(X) and D(-X), from one trace of D."""
    return jax.vmap(lambda x: q._deviation(x, p))(jnp.stack([x, -x]))


def reflect(q: Quadrangle) -> Quadrangle:
    """The quadrangle that judges gains as `q` judges losses: its error is error(-X).

    Example:
        >>> print(jq.reflect(jq.Quantile(0.8)).statistic([0, 1, 2, 5]))
        0.0
    """
    return _Reflected(require_quadrangle(q))


def scale(q: Quadrangle, s: Parameter) -> Quadrangle:
    """The quadrangle with `s` times the error and deviation, and the same statistic.

    Example:
        >>> print(jq.scale(jq.Median(), 2).deviation([0, 1, 2, 5]))
        3.0
    """
    return _Scaled(require_quadrangle(q), parameter(s, "s"))


def symmetric_max(q: Quadrangle) -> Quadrangle:
    """The quadrangle with deviation max(D(X), D(-X)), whose statistic is the mean.

    Example:
        >>> print(jq.symmetric_max(jq.Quantile(0.75)).deviation([-5, -2, -1, 0]))
        3.0
    """
    return _SymmetricMax(require_quadrangle(q))
