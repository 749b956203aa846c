"""The base class: the public methods, and the identities between the members."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxquad._core.arrays import is_traced
from jaxquad._core.types import Either, Numbers, SameKind
from jaxquad._numerics.order_statistics import Distortion
from jaxquad._numerics.samples import binary_unit, centre, mean, on_support
from jaxquad._quadrangles.evaluation import Functional, evaluate
from jaxquad._quadrangles.parameters import Interval, Parameter
from jaxquad._quadrangles.structure import Structure


class Quadrangle(eqx.Module):
    """A risk, a deviation, a regret, an error and a statistic that belong together.

    Every method takes the same arguments:

    - `x`: losses, so large is bad. JAX arrays give JAX arrays of their own precision,
      with NaN for bad input. Anything else is checked and gives float64, with labels.
    - `weights`: non-negative, of any sum. An outcome of weight zero is removed.
    - `axis`: the axis of the observations, or `None` to pool all of `x`.
    - `where`: false for the outcomes to remove.

    `weights` and `where` have the shape of `x`, or one dimension, along `axis`.

    Example:
        >>> q = jq.Quantile(0.5)
        >>> isinstance(q, jq.Quadrangle), q.homogeneous, q.monotone
        (True, True, True)
        >>> print(q.risk([0, 1, 2, 5]), q.deviation([0, 1, 2, 5]))
        3.5 1.5
    """

    # A family overrides one of _risk and _deviation, one of _regret and _error, and
    # _statistic. Each takes one sample x and normalised weights p, and must have the
    # right derivatives: the identifier is read off them.

    # Whether all members scale with x, whatever the parameters.
    _always_homogeneous: ClassVar[bool] = True

    def risk(
        self,
        x: Numbers,
        weights: "Numbers | None" = None,
        *,
        axis: int | None = 0,
        where: "Numbers | None" = None,
    ) -> SameKind:
        """The risk: the least C + regret(x - C), or the mean plus the deviation."""
        return _evaluate_ranked(self, "_risk", x, weights, axis, where)

    def deviation(
        self,
        x: Numbers,
        weights: "Numbers | None" = None,
        *,
        axis: int | None = 0,
        where: "Numbers | None" = None,
    ) -> SameKind:
        """The deviation: the least error(x - C), which is zero on constants."""
        return _evaluate_ranked(self, "_deviation", x, weights, axis, where)

    def regret(
        self,
        x: Numbers,
        weights: "Numbers | None" = None,
        *,
        axis: int | None = 0,
        where: "Numbers | None" = None,
    ) -> SameKind:
        """The regret: the mean plus the error."""
        return self._evaluate(_member("_regret"), x, weights, axis, where)

    def error(
        self,
        x: Numbers,
        weights: "Numbers | None" = None,
        *,
        axis: int | None = 0,
        where: "Numbers | None" = None,
    ) -> SameKind:
        """The error: how far x is from zero. Regression minimises it."""
        return self._evaluate(_member("_error"), x, weights, axis, where)

    def statistic(
        self,
        x: Numbers,
        weights: "Numbers | None" = None,
        *,
        axis: int | None = 0,
        where: "Numbers | None" = None,
    ) -> SameKind:
        """The least constant C that minimises error(x - C)."""
        return _evaluate_ranked(self, "_statistic", x, weights, axis, where)

    def statistic_interval(
        self,
        x: Numbers,
        weights: "Numbers | None" = None,
        *,
        axis: int | None = 0,
        where: "Numbers | None" = None,
    ) -> tuple[SameKind, SameKind]:
        """The least and the largest constant C that minimise error(x - C)."""
        return self._evaluate(_member("_interval"), x, weights, axis, where)

    def identifier(
        self,
        x: Numbers,
        weights: "Numbers | None" = None,
        *,
        axis: int | None = 0,
        where: "Numbers | None" = None,
    ) -> SameKind:
        """The density Q of mean 1 such that the risk's gradient is Q times the weights.

        It has the shape of `x`, is equal on tied outcomes, and zero on removed ones.
        """
        return self._evaluate(_identifier, x, weights, axis, where)

    @property
    def homogeneous(self) -> bool:
        """Whether scaling the losses is known to scale every member alike."""
        return self._always_homogeneous

    @property
    def monotone(self) -> bool:
        """Whether larger losses are known never to have a smaller risk."""
        return True

    def _evaluate(self, functional: Functional, *arguments: SameKind) -> SameKind:
        return evaluate(functional, with_arrays(self), *arguments)

    def _risk(self, x: Array, p: Array) -> Array:
        return mean(x, p) + self._deviation(x, p)

    def _deviation(self, x: Array, p: Array) -> Array:
        x = x - centre(x, p)
        return self._risk(x, p) - mean(x, p)

    def _regret(self, x: Array, p: Array) -> Array:
        return mean(x, p) + self._error(x, p)

    def _error(self, x: Array, p: Array) -> Array:
        return self._regret(x, p) - mean(x, p)

    @abc.abstractmethod
    def _statistic(self, x: Array, p: Array) -> Array:
        """The lower end of the statistic."""

    def _upper_statistic(self, x: Array, p: Array) -> Array:
        return self._statistic(x, p)

    def _interval(self, x: Array, p: Array) -> tuple[Array, Array]:
        return self._statistic(x, p), self._upper_statistic(x, p)

    def _scales(self) -> bool:
        """Whether samples may be rescaled, whatever values the parameters take."""
        return self._always_homogeneous

    def _ranges(self) -> Iterator[Interval]:
        """The range of each parameter, those of any parts included."""
        yield from ()

    def _structure(self) -> Structure | None:
        """The shape that a solver may exploit, if there is one."""
        return None

    def _distortion(self) -> Distortion | None:
        """The risk's distortion, if it is spectral. The parameters are on the host."""
        return None

    def _statistic_distortion(self) -> Distortion | None:
        """Likewise for the statistic, if it is a weighted mean of quantiles."""
        return None

    def _summands(self) -> tuple[Structure, ...] | None:
        """Shapes whose deviations add up to this one's, if there are any."""
        structure = self._structure()
        return None if structure is None else (structure,)

    def _smoothed(self, epsilon: Parameter) -> "Quadrangle":
        """A neighbour whose risk has a continuous gradient."""
        raise ValueError(f"{self} cannot be smoothed: its kinks are unknown")

    def _level(self) -> Parameter | None:
        """The level with which the statistic rises, if there is one."""
        return None

    def _statistic_name(self) -> str:
        return f"{self} statistic"

    def __check_init__(self) -> None:
        for allowed in self._ranges():
            allowed.check(self._caller())

    def __setstate__(self, state: dict[str, object]) -> None:
        """Released pickles hold NumPy's scalars, which an optimiser would train."""

        def plain(value: object) -> object:
            if type(value) is tuple:
                return tuple(map(plain, value))
            return float(value) if isinstance(value, np.float64) else value

        vars(self).update({name: plain(value) for name, value in state.items()})

    def _caller(self) -> str:
        """What the user called to make this."""
        return type(self).__name__

    def __repr__(self) -> str:
        fields = [field for field in dataclasses.fields(self) if field.repr]
        shown = [f"{f.name}={describe(getattr(self, f.name))}" for f in fields]
        return f"{type(self).__name__}({', '.join(shown)})"


def describe(value: SameKind) -> str:
    """A parameter, a part or a function, as a user would write it."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(describe, value))}]"
    is_array = isinstance(value, Array) and value.ndim == 0 and not is_traced(value)
    if is_array or isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return getattr(value, "__name__", None) or repr(value)


def require_quadrangle(q: object) -> Quadrangle:
    if not isinstance(q, Quadrangle):
        raise ValueError(f"expected a quadrangle such as Quantile(0.95), not {q!r}")
    return q


def with_arrays(q: object) -> Quadrangle:
    """`q` on its way into a program, in which a new value of a float compiles nothing.

    The fields of the user's own modules stay as they are.
    """

    def is_users(node: object) -> bool:
        return callable(node) and not isinstance(node, Quadrangle)

    def converted(leaf: SameKind) -> SameKind:
        is_known = isinstance(leaf, Array) and leaf.ndim == 0 and not is_traced(leaf)
        return np.float64(leaf) if is_known or type(leaf) is float else leaf

    return jax.tree.map(converted, require_quadrangle(q), is_leaf=is_users)


def in_range(q: Quadrangle) -> Bool[Either, ""]:
    """Whether the parameters are allowed: traced ones escape the first check."""
    holds = (allowed.holds() for allowed in type(q)._ranges(q))
    return functools.reduce(operator.and_, holds, np.True_)


def normalised(weights: Array) -> Array:
    # Dividing twice keeps the sum from overflowing.
    weights = jnp.where(weights == 0, 0, weights) / binary_unit(weights)
    total = jnp.sum(weights)
    return weights / jnp.where(total == 0, 1, total)


def _evaluate_ranked(q: Quadrangle, name: str, *arguments: SameKind) -> SameKind:
    """A member that may be a weighted sum of the sorted outcomes.

    Methods are taken from the class, since binding one takes as long as a short sort.
    """
    q, kind, distortion = with_arrays(q), type(q), None
    if not is_traced(q) and in_range(q):
        is_statistic = name == "_statistic"
        distortion = (kind._statistic_distortion if is_statistic else kind._distortion)(
            q
        )
    if distortion is not None and name == "_deviation":
        distortion = distortion._replace(less_mean=True)
    return evaluate(_member(name), q, *arguments, distortion=distortion)


def _prepared(q: Quadrangle, x: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The sample in a safe unit, its probabilities, and the unit: NaN for bad input."""
    p = normalised(weights)
    x = on_support(x, p)
    valid = jnp.all(jnp.isfinite(x) & jnp.isfinite(weights) & (weights >= 0))
    unit = binary_unit(x) if q._scales() else jnp.ones((), x.dtype)
    unit = jnp.where(valid & in_range(q), unit, jnp.nan)
    return x / unit, p, unit


@functools.cache
def _member(name: str) -> Functional:
    return eqx.Partial(_in_a_safe_unit, name)


def _in_a_safe_unit(
    name: str, q: Quadrangle, x: Array, weights: Array
) -> Array | tuple[Array, Array]:
    x, p, unit = _prepared(q, x, weights)
    return jax.tree.map(lambda value: value * unit, getattr(q, name)(x, p))


def _identifier(q: Quadrangle, x: Array, weights: Array) -> Array:
    x, p, unit = _prepared(q, x, weights)
    gradient = jax.grad(lambda x: q._risk(x, p))(x)
    density = jnp.where(jnp.isnan(unit), jnp.nan, gradient / jnp.where(p > 0, p, 1))
    return jnp.where(p == 0, 0, density)
