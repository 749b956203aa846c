"""A problem written out as rows, for the interior-point method, the certificate and derivatives.

The unknowns z are x, then a knot and a temperature for each term that has them. Row i
has the residual r = target - matrix @ z, and adds to the function that owns it

    the largest y r, over the duals y between -down and up.

That is a hinge or, with an infinite end, an inequality. The rows of a `Curve` add a smooth
loss instead. Function 0 is the objective, the next are the convex limits, which may be
at most zero, and the rest are the linear equalities.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._core.types import ColumnMask, Point, Points, RowMask, Rows, Scalar, Tall
from jaxquad._numerics.linalg import dot, total
from jaxquad._optimize.curves import Curve
from jaxquad._optimize.losses import Distance, Loss
from jaxquad._optimize.operators import (
    Dense,
    Diagonal,
    Operator,
    RankOne,
    Stacked,
    widened,
)
from jaxquad._optimize.problem import Problem
from jaxquad._quadrangles.structure import Perspective, Pinball

# In `Block.part`, the rows that belong to no part of the problem.
INEQUALITY, BOUND = -1, -2


class Planes(NamedTuple):
    """Affine functions that lie below a loss. Plane 0 is zero, as no loss is negative."""

    points: Tall  # Where they touch it.
    intercepts: Rows  # Minus infinity marks a place that is still empty.
    gradients: Tall


class Iterate(NamedTuple):
    """A primal and dual point of a program."""

    z: Point
    duals: Rows
    # The objective's is 1, or 0 in a proof that the constraints are infeasible.
    multipliers: Array


class Block(NamedTuple):
    """The rows of one term of a loss, of a distance, or of a kind of constraint."""

    start: int
    stop: int
    owner: int = 0
    part: int = INEQUALITY
    knot: int | None = None  # The unknown that is subtracted from all of these rows.
    curve: Curve | None = None

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


class Program(NamedTuple):
    matrix: (
        Stacked  # It has one matrix for each block, until a working set merges them.
    )
    target: Rows
    up: Rows
    down: Rows
    blocks: tuple[Block, ...]
    # The affine part of each function, and how many of the functions are convex limits.
    linear: Tall
    constants: Array
    limits: int
    ridge: Point | None
    logs: Point | None
    lower: Point
    upper: Point
    has_bounds: bool  # If not, each unknown is either free or fixed.

    @property
    def curves(self) -> list[tuple[Block, Curve]]:
        return [(a, a.curve) for a in self.blocks if a.curve is not None]

    @property
    def is_used(self) -> RowMask:
        return self.up + self.down > 0

    @property
    def is_fixed(self) -> ColumnMask:
        return self.lower == self.upper

    def residual(self, z: Point) -> Rows:
        return namespace(z).where(self.is_used, self.target - self.matrix.apply(z), 0)

    def by_block(self, field: str) -> np.ndarray:
        """Return a field of each row's block."""
        lengths = [block.stop - block.start for block in self.blocks]
        return np.repeat([getattr(block, field) for block in self.blocks], lengths)

    def by_row(self, multipliers: Array) -> Array:
        """Return the multiplier of each row's function, as one number if they share it."""
        return multipliers[self.by_block("owner")] if self.limits else multipliers[0]

    def by_function(self, values: Rows) -> Array:
        """Return the sum of `values` over each function's rows."""
        xp = namespace(values)
        if not self.limits:
            return widened(total(values)[None], len(self.constants))
        sums = [xp.zeros((), values.dtype)] * len(self.constants)
        for block in self.blocks:
            sums[block.owner] = sums[block.owner] + total(values[block.rows])
        return xp.stack(sums)

    def among_rows(self, block: Block, values: Rows) -> Rows:
        """Return `values` in the rows of `block`, and zeros in the others."""
        xp = namespace(values)
        zeros = xp.zeros(len(self.target), values.dtype)
        return xp.concatenate([zeros[: block.start], values, zeros[block.stop :]])

    def with_bounds_as_rows(self) -> "Program":
        """Append a block for the lower bounds and one for the upper, unless they are equal."""
        if not self.has_bounds:
            return self
        xp = namespace(self.lower, self.upper)
        ends = (xp.where(self.is_fixed, -np.inf, a) for a in (self.lower, -self.upper))
        return _with_bound_rows(self, *ends)


def unit_vector(index: int, like: Array) -> Array:
    return (np.arange(len(like)) == index).astype(like.dtype)


def finite(ends: Array) -> Array:
    """Replace infinite ends by zero."""
    return namespace(ends).where(ends < np.inf, ends, 0)


class _Term(NamedTuple):
    """A block of rows over x, before the other unknowns are numbered."""

    matrix: Operator
    target: Rows
    up: Rows
    down: Rows
    knot_cost: float | None = None  # None if there is no knot.
    constant: Scalar | float = 0.0
    curve: Curve | None = None
    owner: int = 0
    part: int = INEQUALITY


def program_of(problem: Problem, planes: dict[int, Planes] | None = None) -> Program:
    """The losses that have `planes` are replaced by the largest of those."""
    planes, functions, like = planes or {}, problem.functions, problem.objective.linear
    terms = _terms(problem, planes)
    xp, count, dtype = namespace(like, *terms[0][1:4]), len(like), like.dtype

    def has_temperature(term: _Term) -> bool:
        return term.curve is not None and term.curve.form.temperature is None

    knots = sum(term.knot_cost is not None for term in terms)
    width = count + knots + sum(map(has_temperature, terms))
    knot_columns = iter(range(count, width))
    temperature_columns = iter(range(count + knots, width))
    knot_costs = np.zeros((len(functions), width), dtype)
    constants = [function.constant for function in functions]
    matrices, blocks, start = [], [], 0
    for term in terms:
        matrix, knot, curve = term.matrix, None, term.curve
        if term.knot_cost is not None:
            knot_costs[term.owner, knot := next(knot_columns)] = term.knot_cost
            ones = xp.ones_like(term.target)
            matrix = RankOne(matrix, ones, unit_vector(knot, knot_costs[0]))
        if curve is not None and has_temperature(term):
            curve = curve._replace(column=next(temperature_columns))
        stop = start + len(term.target)
        constants[term.owner] = constants[term.owner] + term.constant
        matrices.append(matrix)
        blocks.append(Block(start, stop, term.owner, term.part, knot, curve))
        start = stop

    linear = widened(xp.stack([f.linear for f in functions]), width) + knot_costs
    lower, upper = _bounds(problem, planes)
    extra_lower = np.where(np.arange(width - count) < knots, -np.inf, 0).astype(dtype)
    program = Program(
        matrix=Stacked(tuple(matrices), width),
        target=xp.concatenate([term.target for term in terms]),
        up=xp.concatenate([term.up for term in terms]),
        down=xp.concatenate([term.down for term in terms]),
        blocks=tuple(blocks),
        linear=linear,
        constants=xp.stack(constants).astype(dtype),
        limits=len(functions) - 1,
        ridge=None if problem.ridge is None else widened(problem.ridge, width),
        logs=None if problem.logs is None else widened(problem.logs, width),
        lower=xp.concatenate([lower, extra_lower]),
        upper=xp.concatenate([upper, np.full(width - count, np.inf, dtype)]),
        has_bounds=problem.constraints is not None or width > count + knots,
    )
    if problem.constraints is not None:
        rows, values = problem.constraints.equalities
        program = program._replace(
            linear=xp.concatenate([linear, widened(rows, width)]),
            constants=xp.concatenate([program.constants, -values]),
        )
    return program if problem.divisor is None else _homogenised(program)


def intercept_is_knot(problem: Problem, planes: dict[int, Planes] | None) -> bool:
    """An error is minimised over the intercept as well, and so needs no other knot."""
    return problem.has_intercept and problem.loss.family.is_error and not planes


def _bounds(problem: Problem, planes: dict[int, Planes]) -> tuple[Point, Point]:
    like, constraints = problem.objective.linear, problem.constraints
    endless: Points = np.full(len(like), np.inf, like.dtype)
    lower, upper = (-endless, endless) if constraints is None else constraints[:2]
    if problem.has_intercept and not intercept_is_knot(problem, planes):
        # A deviation ignores the intercept, so it is held at zero.
        xp, is_first = namespace(lower, upper), np.arange(len(like)) == 0
        return xp.where(is_first, 0, lower), xp.where(is_first, 0, upper)
    return lower, upper


def _terms(problem: Problem, planes: dict[int, Planes]) -> list[_Term]:
    """Return the terms of each part in turn, and then the linear inequalities."""
    terms = []
    owners = [k for k, f in enumerate(problem.functions) for _ in f.parts]
    for number, (owner, part) in enumerate(zip(owners, problem.parts, strict=True)):
        if isinstance(part, Distance):
            eye = Diagonal(namespace(part.centre).ones_like(part.centre))
            own = [_Term(eye, part.centre, up=part.weights, down=part.weights)]
        elif number in planes:
            own = [_largest_plane(planes[number])]
        else:
            is_shifted = number == 0 and intercept_is_knot(problem, planes)
            knot_cost = 0.0 if part.family.is_deviation and not is_shifted else None
            own = [_of_term(part, term, knot_cost) for term in part.family.terms]
        terms += [term._replace(owner=owner, part=number) for term in own]
    if problem.constraints is not None:
        matrix, limits = problem.constraints.inequalities
        terms.append(_inequalities(Dense.of(-matrix), -limits))
    return terms


def _inequalities(matrix: Operator, target: Rows) -> _Term:
    """Require `target - matrix @ x <= 0`, in the rows whose target is finite."""
    xp = namespace(target)
    is_set, zeros = target > -np.inf, xp.zeros_like(target)
    up = xp.where(is_set, np.inf, zeros)
    return _Term(matrix, xp.where(is_set, target, 0), up=up, down=zeros)


def _with_bound_rows(program: Program, lower: Point, negated_upper: Point) -> Program:
    xp, count, first = namespace(lower), len(lower), len(program.target)
    ones = xp.ones_like(lower)
    below = _inequalities(Diagonal(ones), lower)
    above = _inequalities(Diagonal(-ones), negated_upper)
    starts = first, first + count
    return program._replace(
        matrix=Stacked((*program.matrix.blocks, below.matrix, above.matrix), count),
        target=xp.concatenate([program.target, below.target, above.target]),
        up=xp.concatenate([program.up, below.up, above.up]),
        down=xp.concatenate([program.down, below.down, above.down]),
        blocks=(*program.blocks, *(Block(a, a + count, part=BOUND) for a in starts)),
    )


def _largest_plane(planes: Planes) -> _Term:
    """The knot stands for the loss, and no plane may lie above it."""
    below_knot = _inequalities(Dense.of(-planes.gradients), planes.intercepts)
    return below_knot._replace(knot_cost=1.0)


def _of_term(loss: Loss, term: Pinball | Perspective, knot_cost: float | None) -> _Term:
    xp, matrix, target = namespace(loss.p, loss.target), loss.matrix, loss.target
    weights = loss.p * loss.weight

    def end(slope: Scalar | float) -> Rows:
        is_infinite = xp.isinf(slope)
        own = weights * xp.where(is_infinite, 0, slope).astype(weights.dtype)
        return xp.where(is_infinite & (weights > 0), np.inf, own)

    if isinstance(term, Perspective):
        weights = weights * term.factor
        up, down = (term.up, term.down) if term.sign > 0 else (term.down, term.up)
        factor = 1.0 if term.temperature is None else term.temperature / loss.scale
        curve = Curve(term, weights, factor, column=None)
        return _Term(matrix, target, end(up), end(down), knot_cost, curve=curve)
    if term.pin is None:
        return _Term(matrix, target, end(term.up), end(term.down), knot_cost)
    # The knot is the residual's mean plus the pin, and a constant costs nothing.
    pin = term.pin / loss.scale
    return _Term(
        RankOne(matrix, xp.ones_like(target), -matrix.transpose(loss.p)),
        target - dot(loss.p, target) - pin,
        up=end(term.up),
        down=end(term.down),
        constant=-loss.weight * xp.maximum(term.down * pin, -term.up * pin),
    )


def _homogenised(program: Program) -> Program:
    """Turn a ratio into a convex program, whose unknowns are s z and then s.

    Every constant is multiplied by s, and limit 1 holds the divisor at 1 or more.
    Source: Charnes and Cooper (1962), "Programming with linear fractional functionals".
    """
    xp, last = namespace(program.lower, program.target), len(program.lower)
    # A bound of zero stays a bound. Any other involves s, and becomes a row.
    is_zero = program.lower == 0, program.upper == 0
    rest = _with_bound_rows(
        program,
        xp.where(is_zero[0], -np.inf, program.lower),
        xp.where(is_zero[1], -np.inf, -program.upper),
    )

    def appended(values: Point, value: float) -> Point:
        return xp.concatenate([values, xp.full(1, value, values.dtype)])

    lower = appended(xp.where(is_zero[0], program.lower, -np.inf), 0)
    of_s, matrices, blocks = unit_vector(last, lower), [], []
    for matrix, block in zip(rest.matrix.blocks, rest.blocks, strict=True):
        matrices.append(RankOne(matrix, -rest.target[block.rows], of_s))
        if block.curve is not None and block.curve.column is None:
            block = block._replace(curve=block.curve._replace(column=last))
        blocks.append(block)
    return rest._replace(
        matrix=Stacked(tuple(matrices), last + 1),
        target=xp.zeros_like(rest.target),
        blocks=tuple(blocks),
        linear=xp.concatenate([program.linear, program.constants[:, None]], axis=1),
        constants=xp.asarray(unit_vector(1, program.constants)),
        lower=lower,
        upper=appended(xp.where(is_zero[1], program.upper, np.inf), np.inf),
    )
