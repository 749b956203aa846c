"""The convex parts of a problem's functions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxquad._core.arrays import Tree, cast, fetched, namespace
from jaxquad._core.types import ColumnMask, Point, Rows, Scalar, Tall
from jaxquad._execute import programs, shapes
from jaxquad._numerics.linalg import dot, total
from jaxquad._numerics.samples import binary_unit, on_support
from jaxquad._numerics.selection import lower_quantile
from jaxquad._optimize.operators import Dense, Operator
from jaxquad._quadrangles.base import Quadrangle
from jaxquad._quadrangles.structure import Perspective, PiecewiseLinear, Pinball


class Family(NamedTuple):
    """A quadrangle's deviation or error, and what solvers know of its structure."""

    q: Quadrangle | None  # A compiled program that reads only the terms is given None.
    is_deviation: bool
    terms: tuple[Pinball | Perspective, ...]  # Empty if the structure is unknown.
    is_error: bool  # Whether there is one term, which with its knot at 0 is the error.

    @classmethod
    def of(cls, q: Quadrangle, is_deviation: bool, dtype: DTypeLike) -> "Family":
        structure = q._structure()
        is_error = structure is not None and getattr(structure, "is_error", True)
        summands = (q._summands() or ()) if structure is None else (structure,)
        terms: list[Pinball | Perspective] = []
        for summand in summands if is_deviation or is_error else ():
            if isinstance(summand, PiecewiseLinear):
                terms += jax.tree.map(partial(_as_array, dtype), summand.terms)
            else:
                terms.append(cast(summand, dtype))
        return cls(q, is_deviation, tuple(terms), is_error)

    @property
    def pinball(self) -> Pinball | None:
        """The error's one term, if it is a pinball."""
        first = self.terms[0] if self.is_error else None
        return first if isinstance(first, Pinball) else None

    @property
    def perspective(self) -> Perspective | None:
        """The error's one term, if it is smooth."""
        first = self.terms[0] if self.is_error else None
        return first if isinstance(first, Perspective) else None


def _as_array(dtype: DTypeLike, slope: Scalar | float) -> object:
    """Families then share compiled programs. An infinity stays a constant."""
    if isinstance(slope, int | float) and np.isinf(slope):
        return slope
    return namespace(slope).asarray(slope, dtype)


class Loss(NamedTuple):
    """`weight` times the deviation or error of `target - matrix @ x`.

    The residual and the value are both in units of `scale`, which matters to a
    quadrangle that is not homogeneous.
    """

    family: Family
    matrix: Operator
    target: Rows
    p: Rows
    sizes: Point  # Each column's root mean square, which is 0 if it was dropped.
    scale: Scalar | float = 1.0
    weight: Scalar | float = 1.0

    @classmethod
    def of(cls, q: Quadrangle, matrix: Tall, target: Rows, p: Rows) -> "Loss":
        """Make the deviation of a dense matrix, in the user's units."""
        if namespace(matrix, p) is np:
            squares = np.einsum("i,ij,ij->j", p, matrix, matrix)  # This makes no copy.
        else:
            squares = dot(p, matrix**2)
        family = Family.of(q, True, matrix.dtype)
        return cls(family, Dense.of(matrix), target, p, sizes=squares**0.5)

    @property
    def kept(self) -> ColumnMask:
        return self.sizes > 0

    def residual(self, x: Point) -> Rows:
        """The rows of weight zero get a residual of zero."""
        return namespace(x).where(self.p > 0, self.target - self.matrix.apply(x), 0)

    def mean(self, values: Rows) -> Scalar:
        return total(self.p * values)

    def __call__(self, x: Point) -> Scalar:
        return self.value(self.residual(x))

    def value(self, residual: Rows) -> Scalar:
        term = self.family.pinball
        if term is None:
            return self.weight * self._of_quadrangle(_value, residual)
        if self.family.is_deviation:
            return self.statistic_and_value(residual)[1]
        return self.weight * _pinball_error(term, residual, self.p)

    def value_and_slopes(self, residual: Rows) -> tuple[Scalar, Rows]:
        """The slopes are a subgradient in the residual."""
        value, slopes = self._of_quadrangle(_value_and_slopes, residual)
        return self.weight * value, self.weight * slopes[: len(residual)]

    def statistic_and_value(self, residual: Rows) -> tuple[Scalar, Scalar]:
        term, p = self.family.pinball, self.p
        if term is None:
            statistic, value = self._of_quadrangle(_statistic_and_value, residual)
            return statistic, self.weight * value
        # One pinball needs no quadrangle, so NumPy has nothing to compile for it.
        outcomes = residual if namespace(residual) is np else on_support(residual, p)
        statistic = lower_quantile(outcomes, p, term.down / (term.up + term.down))
        return statistic, self.weight * _pinball_error(term, residual - statistic, p)

    def slope(self, size: Scalar) -> Scalar:
        """Estimate the loss per unit of a residual of this size; 1 if that is unknown."""
        xp, slope = namespace(size), 0 * size + (not self.family.terms)
        for term in self.family.terms:
            least = xp.minimum(term.up, term.down)
            if isinstance(term, Pinball):
                slope += least
            elif term.temperature is None:
                slope += term.factor
            else:
                quadratic = size * self.scale / term.temperature
                slope += term.factor * xp.minimum(quadratic, least)
        return self.weight * slope

    def terms(self, x: Point) -> Scalar:
        """Return the size of the terms that cancel in the residual, as a loss."""
        size = (self.p * abs(self.target)).sum() + (self.sizes * abs(x)).sum()
        return size * self.slope(size)

    def _of_quadrangle(self, f: Callable[..., Tree], residual: Rows) -> Tree:
        family = self.family._replace(terms=(), is_error=False)  # `f` reads only q.
        scale = namespace(residual).asarray(self.scale, residual.dtype)
        return on_rows(f, (family, scale), (residual, self.p))


def _of_sample(name: str, family: Family, scale: Scalar, r: Rows, p: Rows) -> Scalar:
    assert family.q is not None
    # A homogeneous quadrangle gets a residual whose powers cannot overflow.
    unit = 1 / binary_unit(r) if family.q._scales() else scale
    return getattr(family.q, name)(on_support(r * unit, p), p) / unit


def _value(family: Family, scale: Scalar, residual: Rows, p: Rows) -> Scalar:
    name = "_deviation" if family.is_deviation else "_error"
    return _of_sample(name, family, scale, residual, p)


def _value_and_slopes(
    family: Family, scale: Scalar, residual: Rows, p: Rows
) -> tuple[Scalar, Rows]:
    return jax.value_and_grad(partial(_value, family, scale))(residual, p)


def _statistic_and_value(
    family: Family, scale: Scalar, residual: Rows, p: Rows
) -> tuple[Scalar, Scalar]:
    statistic = _of_sample("_statistic", family, scale, residual, p)
    return statistic, _value(family, scale, residual, p)


def _pinball_error(term: Pinball, residual: Rows, p: Rows) -> Scalar:
    losses = namespace(residual).maximum(term.up * residual, -term.down * residual)
    return (p * losses).sum()


def on_rows(f: Callable[..., Tree], first: tuple, rows: tuple[Rows, ...]) -> Tree:
    """Call `f(*first, *rows)`, which is JAX code.

    NumPy's rows are padded with zeros, so that a few compiled programs serve all lengths.
    A user's function may have been written for equal weights, and gets no padding.
    """
    if namespace(*rows) is not np:
        return f(*first, *rows)
    quadrangles = [each.q for each in first if isinstance(each, Family)]
    size = shapes.plan(len(rows[0]), 1, pads_rows=programs.is_own_code(quadrangles))
    rows = tuple(shapes.padded(row, (size.rows,), row.dtype) for row in rows)
    return fetched(programs.call(f, *first, *rows, effort=size.effort))


class Distance(NamedTuple):
    """The sum of `weights * |x - centre|`: a lasso, a cost of trading, or a leverage."""

    weights: Point
    centre: Point

    def __call__(self, x: Point) -> Scalar:
        return (self.weights * abs(x - self.centre)).sum()

    def terms(self, x: Point) -> Scalar:
        return (self.weights * (abs(x) + abs(self.centre))).sum()
