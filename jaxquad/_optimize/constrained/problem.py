"""The constrained problem, and its value at a point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxquad._core.arrays import Tree, fetched, namespace
from jaxquad._core.types import Flags, Points, Samples, Scalars, Talls
from jaxquad._execute import programs, shapes
from jaxquad._numerics.linalg import dot
from jaxquad._quadrangles.base import Quadrangle, _in_a_safe_unit
from jaxquad._quadrangles.structure import PiecewiseLinear, Structure


class Loss(NamedTuple):
    """The deviation, or else the error, of `target - matrix @ x`."""

    q: Quadrangle
    matrix: Talls
    target: Samples
    p: Samples
    is_deviation: bool = True

    def summands(self) -> tuple[Structure, ...] | None:
        """Its shapes, or None if only values and subgradients are to be had."""
        if self.is_deviation:
            return self.q._summands()
        form = self.q._structure()
        is_unknown = isinstance(form, PiecewiseLinear) and not form.is_error
        return None if form is None or is_unknown else (form,)

    def __call__(self, x: Points) -> Scalars:
        return self._at(_in_a_safe_unit, x)

    def with_gradient(self, x: Points) -> tuple[Scalars, Points]:
        value, masses = self._at(_with_masses, x)
        return value, -dot(masses[: len(self.p)], self.matrix)

    def _at(self, member: Callable[..., Tree], x: Points) -> Tree:
        name = "_deviation" if self.is_deviation else "_error"
        rows = self.target - dot(self.matrix, x), self.p
        return on_rows(member, (name, self.q), rows, programs.is_own_code(self.q))


def _with_masses(
    name: str, q: Quadrangle, residual: Samples, p: Samples
) -> tuple[Scalars, Samples]:
    return jax.value_and_grad(_in_a_safe_unit, 2)(name, q, residual, p)


def on_rows(
    f: Callable[..., Tree], first: tuple, rows: tuple[Samples, ...], pads: bool = True
) -> Tree:
    """`f(*first, *rows)`, which is JAX code. NumPy's rows are padded with zeros for it."""
    if namespace(*rows) is not np:
        return f(*first, *rows)
    size = shapes.plan(len(rows[0]), 1, pads_rows=pads)
    rows = tuple(shapes.padded(row, (size.rows,), row.dtype) for row in rows)
    return fetched(programs.call(f, *first, *rows, effort=size.effort))


class Distance(NamedTuple):
    """The sum of `weights * |x - centre|`."""

    weights: Points
    centre: Points

    def __call__(self, x: Points) -> Scalars:
        return (self.weights * abs(x - self.centre)).sum()


class Function(NamedTuple):
    """`linear @ x + constant`, plus the convex `parts`."""

    linear: Points
    constant: Scalars
    parts: tuple[Loss | Distance, ...] = ()

    def value(self, x: Points, parts: list[Scalars]) -> Scalars:
        return sum(parts, (self.linear * x).sum() + self.constant)

    def magnitude(self, x: Points, parts: list[Scalars]) -> Scalars:
        """The same, with nothing cancelled."""
        return sum(map(abs, parts), abs(self.linear * x).sum() + abs(self.constant))


class Rows(NamedTuple):
    """Linear constraints."""

    matrix: Talls
    limits: Samples

    def excess(self, x: Points) -> Samples:
        return dot(self.matrix, x) - self.limits

    def magnitude(self, x: Points) -> Samples:
        return dot(abs(self.matrix), abs(x)) + abs(self.limits)


class Problem(NamedTuple):
    """Minimise `objective(x) + ridge @ x**2 / 2 - logs @ ln(x)` within the bounds.

    The `equalities` hold, the `inequalities` are upper limits, and each of the `limits`
    is at most 0. Bounds and the limits of inequalities may be infinite. With
    `is_ratio`, the first of the limits is no constraint: the objective is divided by
    its negative, which must be positive, and there is no ridge and no logarithm.
    """

    objective: Function
    ridge: Points
    logs: Points
    lower: Points
    upper: Points
    equalities: Rows
    inequalities: Rows
    limits: tuple[Function, ...]
    start: Points  # need not be feasible
    unit: Scalars  # the size of a typical coordinate
    is_ratio: bool = False
    is_warm: bool = False  # whether the start is near the solution

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.objective, *self.limits

    @property
    def parts(self) -> list[Loss | Distance]:
        return [part for function in self.functions for part in function.parts]

    def general(self) -> tuple[int, ...]:
        """Which of the parts have no shape that a solver knows."""
        parts = enumerate(self.parts)
        return tuple(i for i, a in parts if isinstance(a, Loss) and not a.summands())

    def penalty(self, x: Points) -> Scalars:
        xp = namespace(x, self.logs)
        logs = self.logs * xp.log(xp.where(self.logs > 0, x, 1))
        return (self.ridge * x * x / 2 - logs).sum()

    def evaluated(
        self, x: Points, scales: Samples, known: dict[int, Scalars] | None = None
    ) -> "Evaluation":
        """`scales` are the functions' typical sizes, and `known` the values of some parts."""
        xp, known = namespace(x), known or {}
        parts = [known[i] if i in known else a(x) for i, a in enumerate(self.parts)]
        values, sizes, rest = [], [], iter(parts)
        for function in self.functions:
            own = [next(rest) for _ in function.parts]
            values.append(function.value(x, own))
            sizes.append(function.magnitude(x, own))

        objective = values[0] + self.penalty(x)
        magnitude = sizes[0] + (self.ridge * x * x).sum() / 2
        # Rounding grows with the point, and remains where a function vanishes.
        reach = abs(x) + self.unit
        scales = scales * (reach.mean() / self.unit)
        scale, excesses = scales[0], []
        if self.is_ratio:
            per = xp.where(values[1] < 0, -values[1], np.nan)
            objective = objective / per
            magnitude = magnitude / per
            scale = (scale + abs(objective) * scales[1]) / per
        for k in range(1 + self.is_ratio, len(values)):
            excesses.append((values[k] / (sizes[k] + scales[k]))[None])
        for rows, side in (self.equalities, abs), (self.inequalities, lambda a: a):
            excess, size = side(rows.excess(x)), rows.magnitude(reach)
            excesses.append(xp.where(excess <= 0, 0, excess / size))
        excesses.append(xp.maximum(self.lower - x, x - self.upper) / reach)
        violation = xp.maximum(xp.concatenate(excesses).max(), 0)
        return Evaluation(objective, magnitude, scale, violation, parts)


class Prices(NamedTuple):
    """The optimum's derivative in each limit. If it is infeasible, the proof's weights."""

    bounds: Points  # in whichever of its bounds a coordinate is on
    equalities: Samples
    inequalities: Samples
    limits: Samples  # in the negative of each one's constant


class Evaluation(NamedTuple):
    objective: Scalars
    magnitude: Scalars  # of the objective's terms
    scale: Scalars  # what their rounding is relative to
    violation: Scalars  # of the worst constraint, relative to its terms
    parts: list[Scalars]

    @property
    def is_feasible(self) -> Flags:
        return self.violation <= epsilon(self.violation) ** 0.75


def epsilon(like: Samples) -> float:
    return float(np.finfo(like.dtype).eps)
