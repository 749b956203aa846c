"""The standard problem, which every fit and every portfolio becomes.

    minimise    c'x + sum_j h_j(b_j - A_j x) + ridge'x^2 / 2 - logs'ln(x)
    subject to  bounds on x, linear equalities and inequalities,
                and f_k(x) <= 0 for functions f_k of the form c'x + sum_j h_j(b_j - A_j x)

Each h_j is a quadrangle's deviation or error, or a weighted sum of absolute values.
This code runs on NumPy's arrays and on JAX's alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._core.arrays import Tree, namespace
from jaxquad._core.types import Flag, Point, Rows, Scalar, Tall
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.losses import Distance, Family, Loss
from jaxquad._optimize.settings import settings


class Function(NamedTuple):
    """The function `linear @ x + constant`, plus the convex `parts`."""

    linear: Point
    constant: Scalar
    parts: tuple[Loss | Distance, ...] = ()

    @classmethod
    def of(cls, linear: Point, *parts: Loss | Distance) -> "Function":
        """Make one without a constant."""
        return cls(linear, namespace(linear).zeros((), linear.dtype), parts)

    def value(self, x: Point, parts: list[Scalar]) -> Scalar:
        return sum(parts, (self.linear * x).sum() + self.constant)

    def magnitude(self, x: Point, parts: list[Scalar]) -> Scalar:
        """Return the sum of the absolute values of the terms."""
        return sum(map(abs, parts), abs(self.linear * x).sum() + abs(self.constant))


class LinearLimits(NamedTuple):
    matrix: Tall
    limits: Rows

    def excess(self, x: Point) -> Rows:
        return dot(x, self.matrix.T) - _beside(self.limits, x)

    def terms(self, x: Point) -> Rows:
        """Return the sum of the absolute values of each row's terms."""
        return dot(abs(x), abs(self.matrix).T) + _beside(abs(self.limits), x)


class Constraints(NamedTuple):
    """Bounds and the limits of the inequalities may be infinite."""

    lower: Point
    upper: Point
    equalities: LinearLimits
    inequalities: LinearLimits  # These are upper limits.
    convex: tuple[Function, ...] = ()  # Each may be at most zero.

    @classmethod
    def box(cls, lower: Point, upper: Point) -> "Constraints":
        xp = namespace(lower, upper)
        none = LinearLimits(xp.zeros((0, len(lower)), lower.dtype), lower[:0])
        return cls(lower, upper, equalities=none, inequalities=none)

    @property
    def linear(self) -> LinearLimits:
        """The equalities and then the inequalities."""
        both = zip(self.equalities, self.inequalities, strict=True)
        return LinearLimits(*(namespace(*pair).concatenate(pair) for pair in both))

    def is_in_rows(self) -> Flag:
        """Return which coordinates appear in a linear constraint that has a limit."""
        matrix, limits = self.linear
        return ((matrix != 0) & (limits < np.inf)[:, None]).any(axis=0)

    def is_limited(self) -> Flag:
        return self.is_in_rows() | (self.lower > -np.inf) | (self.upper < np.inf)

    def are_valid(self) -> Flag:
        """Numbers from JAX have escaped the checks on input, and may be NaN."""
        xp, ends = namespace(*self[:2], *self.linear), [-self.lower, self.upper]
        holds = [(end > -np.inf).all() for end in (*ends, self.linear.limits)]
        holds += [xp.isfinite(a).all() for a in (*self.equalities, self.linear.matrix)]
        return xp.stack(holds).all()

    def are_met(self, x: Point) -> Flag:
        """Return whether the bounds and linear rows hold to the rounding of their terms.

        The points may have leading axes.
        """
        xp, tolerances = namespace(x, *self[:2], *self.linear), settings(x)
        excess = [abs(self.equalities.excess(x)), self.inequalities.excess(x)]
        # A row whose terms all vanish is allowed a trace of the other coordinates.
        trace = tolerances.eps**2 / tolerances.feasibility
        terms = self.linear.terms(abs(x) + trace * abs(x).max(axis=-1, keepdims=True))
        holds = xp.concatenate(excess, axis=-1) <= tolerances.feasibility * terms
        is_inside = (x >= _beside(self.lower, x)) & (x <= _beside(self.upper, x))
        return holds.all(axis=-1) & is_inside.all(axis=-1)


def _beside(vector: Array, points: Array) -> Array:
    """Give `vector` as many axes as `points`, since users may forbid rank promotion."""
    return vector.reshape(*[1] * (points.ndim - 1), len(vector))


class Rounding(NamedTuple):
    """How far the objective's residuals may be from those of the user's own data."""

    at_origin: Scalar
    per_unit: Point  # What each coordinate of a point adds to that.
    size: Scalar  # The size of the data, before anything was subtracted.
    excused: Scalar  # The part that the data's own precision accounts for.

    def at(self, point: Point) -> Scalar:
        return self.at_origin + (self.per_unit * abs(point)).sum()


class Evaluation(NamedTuple):
    objective: Scalar
    magnitude: Scalar  # The objective with nothing cancelled.
    divisor: Scalar | float  # Both have been divided by this.
    parts: list[Scalar]
    excess: Scalar  # The most by which a convex limit is missed, relative to its terms.
    is_feasible: Flag


class Problem(NamedTuple):
    """In a batch every array has a leading axis, of length 1 if the problems share it.

    The methods are those of one problem, and `each` maps a function over a batch.
    """

    objective: Function
    constraints: Constraints | None
    # The size at which a coordinate starts to matter to the objective, or zero if the
    # objective is the same at every scale.
    unit: Scalar
    ridge: Point | None = None
    logs: Point | None = None
    # If given, the objective is divided by the negative of this convex function, which
    # must be positive. There is then no ridge and no logarithm.
    divisor: Function | None = None
    # If true, column 0 of the first loss is constant, and x[0] is to be its statistic.
    has_intercept: bool = False
    rounding: Rounding | None = None
    radius: float = np.inf  # A start farther than this from the origin is ignored.

    @property
    def loss(self) -> Loss:
        """The objective's first part, which for a regression is its only loss."""
        first = self.objective.parts[0]
        assert isinstance(first, Loss)
        return first

    def with_loss(self, loss: Loss) -> "Problem":
        parts = loss, *self.objective.parts[1:]
        return self._replace(objective=self.objective._replace(parts=parts))

    @property
    def functions(self) -> tuple[Function, ...]:
        """The objective, any divisor, and the convex limits."""
        divisors = () if self.divisor is None else (self.divisor,)
        limits = () if self.constraints is None else self.constraints.convex
        return self.objective, *divisors, *limits

    @property
    def parts(self) -> list[Loss | Distance]:
        return [part for function in self.functions for part in function.parts]

    @property
    def losses(self) -> dict[int, Loss]:
        """The losses, by their place among the parts."""
        return {i: a for i, a in enumerate(self.parts) if isinstance(a, Loss)}

    def penalty(self, x: Point) -> Scalar | float:
        return penalty(self.ridge, self.logs, x)

    def evaluated(self, x: Point, known: dict[int, Scalar] | None = None) -> Evaluation:
        """`known` holds the values of any parts that the caller has already."""
        xp, known = namespace(x), known or {}
        parts = [known[i] if i in known else a(x) for i, a in enumerate(self.parts)]
        values, magnitudes, rest = [], [], iter(parts)
        for function in self.functions:
            own = [next(rest) for _ in function.parts]
            values.append(function.value(x, own))
            magnitudes.append(function.magnitude(x, own))

        objective = values[0] + self.penalty(x)
        magnitude = magnitudes[0] + penalty(self.ridge, None, x)
        divisor: Scalar | float = 1.0
        if self.divisor is not None:
            divisor = xp.where(values[1] < 0, -values[1], np.nan)
            objective, magnitude = objective / divisor, magnitude / divisor

        excess, is_feasible = xp.zeros((), x.dtype), xp.ones((), bool)
        if self.constraints is not None:
            first = len(values) - len(self.constraints.convex)
            for k, function in enumerate(self.constraints.convex, first):
                terms = sum((part.terms(x) for part in function.parts), magnitudes[k])
                excess = xp.maximum(excess, values[k] / xp.where(terms > 0, terms, 1))
            is_feasible = self.constraints.are_met(x)
            is_feasible &= excess <= settings(x).feasibility
        return Evaluation(
            objective=objective,
            magnitude=magnitude,
            divisor=divisor,
            parts=parts,
            excess=excess,
            is_feasible=is_feasible,
        )


def penalty(ridge: Point | None, logs: Point | None, x: Point) -> Scalar | float:
    total: Scalar | float = 0.0
    if ridge is not None:
        total += (ridge * x * x).sum() / 2
    if logs is not None:
        xp = namespace(x, logs)
        total -= (logs * xp.log(xp.where(logs > 0, x, 1))).sum()
    return total


def each(f: Callable[..., Tree], problems: Problem, *arguments: object) -> Tree:
    """Call `f(problem, *arguments)` for each of a batch.

    The arguments have the batch's axis too. A `Family` and any scalar are shared.
    NumPy's batches hold one problem.
    """
    leaves, tree = jax.tree.flatten(
        (problems, *arguments), lambda node: isinstance(node, Family)
    )
    has_axis = [eqx.is_array(leaf) and leaf.ndim > 0 for leaf in leaves]
    mapped = [i for i, a in enumerate(leaves) if has_axis[i] and len(a) > 1]

    def one(*own: Array) -> Tree:
        given = dict(zip(mapped, own, strict=True))
        single = (
            given[i] if i in given else leaf[0] if has_axis[i] else leaf
            for i, leaf in enumerate(leaves)
        )
        return f(*jax.tree.unflatten(tree, single))

    if mapped:
        return jax.vmap(one)(*(leaves[i] for i in mapped))
    # Without vmap, the loops of a single problem compile to far less code.
    xp = jnp if namespace(*leaves) is jnp else np
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[None], one())
