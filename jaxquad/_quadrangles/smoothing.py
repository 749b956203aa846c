"""A quadrangle's smooth neighbour. Each family says how its own kinks are rounded."""

from collections.abc import Iterator
from typing import ClassVar

from jax import Array

from jaxquad._quadrangles.base import Quadrangle, describe, require_quadrangle
from jaxquad._quadrangles.parameters import Interval, Parameter, parameter
from jaxquad._quadrangles.structure import Structure


class _Smoothed(Quadrangle):
    q: Quadrangle
    epsilon: Parameter

    _always_homogeneous: ClassVar[bool] = False

    @property
    def monotone(self) -> bool:
        return self.q.monotone

    def _ranges(self) -> Iterator[Interval]:
        yield Interval("epsilon", self.epsilon)
        yield from self.q._ranges()

    def _rounded(self) -> Quadrangle:
        # Built at each use, so that every parameter stays a single leaf.
        return self.q._smoothed(self.epsilon)

    def _risk(self, x: Array, p: Array) -> Array:
        return self._rounded()._risk(x, p)

    def _deviation(self, x: Array, p: Array) -> Array:
        return self._rounded()._deviation(x, p)

    def _regret(self, x: Array, p: Array) -> Array:
        return self._rounded()._regret(x, p)

    def _error(self, x: Array, p: Array) -> Array:
        return self._rounded()._error(x, p)

    def _statistic(self, x: Array, p: Array) -> Array:
        return self._rounded()._statistic(x, p)

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return self._rounded()._upper_statistic(x, p)

    def _interval(self, x: Array, p: Array) -> tuple[Array, Array]:
        return self._rounded()._interval(x, p)

    def _level(self) -> Parameter:
        return self.q._level()

    def _statistic_name(self) -> str:
        return f"smoothed {self.q._statistic_name()}"

    def _structure(self) -> Structure | None:
        return self._rounded()._structure()

    def _summands(self) -> tuple[Structure, ...] | None:
        return self._rounded()._summands()

    def _smoothed(self, epsilon: Parameter) -> Quadrangle:
        return self

    def _caller(self) -> str:
        return "smooth"

    def __repr__(self) -> str:
        return f"smooth({self.q}, {describe(self.epsilon)})"


def smooth(q: Quadrangle, epsilon: Parameter) -> Quadrangle:
    """A quadrangle near `q` whose risk has a continuous gradient.

    `epsilon` is positive, in units of loss, and a leaf, so a schedule compiles nothing.
    The risk is never above that of `q`, and falls short by at most a multiple of
    `epsilon`: alpha / (2 (1 - alpha)) for `Quantile`, and beta for `KL`.
    `Quantile`'s corner is rounded from -`epsilon` to `epsilon` alpha / (1 - alpha), which is
    99 `epsilon` at 0.99, and that width must be small beside the spread of the losses.
    It stays convex, moves with a shift of the losses, and is monotone if `q` is; it is
    not homogeneous. A quadrangle that is smooth already keeps its values, and one made
    from your own function is refused.

    Example:
        >>> q = jq.smooth(jq.Quantile(0.5), 1.0)
        >>> print(q.identifier([0, 1, 2, 5]).round(6))
        [0.  0.5 1.5 2. ]
    """
    smoothed = _Smoothed(require_quadrangle(q), parameter(epsilon, "epsilon"))
    smoothed._rounded()  # Refuse now, and not at first use.
    return smoothed
