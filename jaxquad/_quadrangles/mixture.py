"""Weighted means of quadrangles."""

from collections.abc import Callable, Iterable, Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._core.types import Numbers
from jaxquad._numerics.convex import minimum
from jaxquad._numerics.samples import spread, stored, with_value
from jaxquad._quadrangles.base import Quadrangle, describe, require_quadrangle
from jaxquad._quadrangles.combinators import reflect
from jaxquad._quadrangles.parameters import Interval, Parameter, parameters, shares
from jaxquad._quadrangles.structure import PiecewiseLinear, Pinball, Structure


class _Mixture(Quadrangle):
    quadrangles: tuple[Quadrangle, ...]
    weights: tuple[Parameter, ...]

    @property
    def homogeneous(self) -> bool:
        return all(q.homogeneous for q in self.quadrangles)

    @property
    def monotone(self) -> bool:
        return all(q.monotone for q in self.quadrangles)

    def _scales(self) -> bool:
        return all(q._scales() for q in self.quadrangles)

    def _ranges(self) -> Iterator[Interval]:
        for q, weight in zip(self.quadrangles, self.weights, strict=True):
            yield Interval("each of the weights", weight)
            yield from q._ranges()

    def _parts(self) -> list[tuple[Quadrangle, Parameter]]:
        return list(zip(self.quadrangles, shares(self.weights), strict=True))

    def _blend(self, member: Callable[[Quadrangle], Array]) -> Array:
        return jnp.sum(jnp.stack([weight * member(q) for q, weight in self._parts()]))

    def _risk(self, x: Array, p: Array) -> Array:
        return self._blend(lambda q: q._risk(x, p))

    def _deviation(self, x: Array, p: Array) -> Array:
        return self._blend(lambda q: q._deviation(x, p))

    def _statistic(self, x: Array, p: Array) -> Array:
        return self._blend(lambda q: q._statistic(x, p))

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return self._blend(lambda q: q._upper_statistic(x, p))

    def _error(self, x: Array, p: Array) -> Array:
        """The least weighted sum of the errors of X - B_k, over B_k of mean zero."""
        if len(self.quadrangles) == 1:
            return self.quadrangles[0]._error(x, p)
        search = self._error_of_two if len(self.quadrangles) == 2 else self._dual_error
        least = search(x, p)
        return with_value(jnp.where(jnp.all(x == 0), 0, least), least)

    def _error_of_two(self, x: Array, p: Array) -> Array:
        (first, u), (second, v) = self._parts()
        # An even split of the statistics' sum: near the answer, and clear of overflow.
        apart = lax.stop_gradient(first._statistic(x, p) - second._statistic(x, p))

        def total(b: Array) -> Array:
            return u * first._error(stored(x - v * b), p) + v * second._error(
                stored(x + u * b), p
            )

        return minimum(total, apart, spread(x, p))

    def _dual_error(self, x: Array, p: Array) -> Array:
        """Price the constraint, so that the searches nest two deep for any number."""
        parts = self._parts()
        statistics = [lax.stop_gradient(q._statistic(x, p)) for q, _ in parts]
        total = sum(w * s for (_, w), s in zip(parts, statistics, strict=True))
        scale = spread(x, p)

        def priced(q: Quadrangle, weight: Array, start: Array, price: Array) -> Array:
            # All B_k leave their statistics in one direction, so none goes this far.
            reach = lax.stop_gradient(2 * jnp.abs(total) / weight + scale)
            limits = start - reach, start + reach
            return weight * minimum(
                lambda b: q._error(x - b, p) + price * b, start, scale, limits=limits
            )

        def negated(price: Array) -> Array:
            terms = zip(parts, statistics, strict=True)
            return -jnp.sum(jnp.stack([priced(*part, s, price) for part, s in terms]))

        return -minimum(negated, jnp.zeros_like(scale), jnp.ones_like(scale))

    def _structure(self) -> PiecewiseLinear | None:
        terms: list[Pinball] = []
        for q, weight in self._parts():
            structure = q._structure()
            if not isinstance(structure, PiecewiseLinear):
                return None
            terms += structure.scaled(weight).terms
        return PiecewiseLinear(tuple(terms))

    def _summands(self) -> tuple[Structure, ...] | None:
        found: list[Structure] = []
        for q, weight in self._parts():
            if (summands := q._summands()) is None:
                return None
            found += [summand.scaled(weight) for summand in summands]
        return tuple(found)

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        parts = tuple(q._smoothed(epsilon) for q in self.quadrangles)
        return _Mixture(parts, self.weights)

    def _caller(self) -> str:
        return "mix"

    def __repr__(self) -> str:
        return f"mix({describe(self.quadrangles)}, {describe(self.weights)})"


def mix(quadrangles: Iterable[Quadrangle], weights: Numbers) -> Quadrangle:
    """The quadrangle whose risk, deviation and statistic are weighted means.

    The weights are positive, and are divided by their sum. The error is not the mean of
    the errors, but the one that projects onto that deviation.

    Example:
        >>> q = jq.mix([jq.Median(), jq.Quantile(0.75)], [0.5, 0.5])
        >>> print(q.risk([0, 1, 2, 5]))
        4.25
    """
    parts = tuple(map(require_quadrangle, quadrangles))
    if not parts:
        raise ValueError("mix needs at least one quadrangle")
    return _Mixture(parts, parameters(weights, "weights", len(parts)))


def symmetrize(q: Quadrangle) -> Quadrangle:
    """The equal mixture of `q` and its reflection: it counts both tails alike.

    Example:
        >>> print(jq.symmetrize(jq.Quantile(0.75)).deviation([0, 1, 2, 5]))
        2.5
    """
    return mix([q, reflect(q)], [0.5, 0.5])
