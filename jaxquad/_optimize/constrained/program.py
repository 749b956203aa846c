"""A constrained problem as one matrix of rows, which is what the solver works on.

Each row has a residual r = target - matrix @ z, and a mass g between -`down` and `up`.
It adds the largest g r to its function: a hinge, or with an infinite end a constraint.
Rows on a `Curve` are also charged for their density. The unknowns z are x, then a knot
and a temperature for each term that has them.
"""

from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import frozen, namespace
from jaxquad._core.types import Flags, Points, Samples, Scalars, Talls
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.constrained.problem import Distance, Loss, Problem, epsilon
from jaxquad._quadrangles.structure import Perspective, PiecewiseLinear, Pinball

# In `Program.parts`, the rows that belong to no part.
INEQUALITY, BOUND = -1, -2


class Planes(NamedTuple):
    """Affine functions that lie below a loss."""

    intercepts: Samples  # -inf in the rows still empty
    gradients: Talls


class Curve(NamedTuple):
    """Rows whose densities G = g / p cost t E[conjugate(G)], for the temperature t."""

    form: Perspective
    p: Samples
    rows: slice
    column: int  # of t
    owner: int


class Program(NamedTuple):
    """Minimise function 0, keep the limits at most 0, and the other functions at 0."""

    matrix: Talls
    target: Samples
    up: Samples
    down: Samples
    sizes: Samples  # of the residuals
    shares: Samples  # of the barrier
    owners: np.ndarray  # the function that each row adds to
    parts: np.ndarray  # and the part of the problem that it comes from
    curves: tuple[Curve, ...]
    terms: tuple[tuple[slice, int | None], ...]  # their rows and knots' columns
    # For each function: the objective, the limits, then the equalities.
    linear: Talls
    constants: Samples
    scales: Samples
    limits: int
    # For each unknown.
    ridge: Points
    logs: Points
    lower: Points
    upper: Points
    units: Points
    start: Points
    # If true, the squares of the constraints' violations are minimised instead.
    is_relaxed: Flags = np.False_

    @property
    def is_limit(self) -> np.ndarray:
        numbers = np.arange(len(self.scales))
        return (numbers > 0) & (numbers <= self.limits)

    def relaxed(self, condition: Flags = np.True_) -> "Program":
        """Without the objective, where `condition` holds: a test of feasibility."""
        xp = namespace(self.matrix)
        gone = condition & (self.owners == 0) & (self.parts >= 0)
        stays = ~(condition & (np.arange(len(self.scales)) == 0))
        return self._replace(
            up=xp.where(gone, 0, self.up),
            down=xp.where(gone, 0, self.down),
            curves=tuple(c._replace(p=c.p * ~gone[c.rows]) for c in self.curves),
            linear=self.linear * stays[:, None],
            constants=self.constants * stays,
            ridge=self.ridge * ~condition,
            logs=self.logs * ~condition,
            is_relaxed=condition,
        )


class _Term(NamedTuple):
    matrix: Talls
    target: Samples
    up: Samples
    down: Samples
    size: Scalars | Samples
    scale: Scalars  # of its value
    knot: Scalars | None = None  # where the knot starts, if there is one
    mass: float = 0  # that the knot makes the rows add up to
    constant: Scalars = 0
    form: Perspective | None = None
    p: Samples = None  # with a form
    owner: int = 0
    part: int = INEQUALITY


def program_of(problem: Problem, planes: dict[int, Planes] | None = None) -> Program:
    """The parts that have `planes` are replaced by their maximum."""
    xp, functions = namespace(problem.start), problem.functions
    count, dtype = len(problem.start), problem.start.dtype
    terms = _terms(problem, planes or {})

    def vector(values: list) -> Samples:
        return xp.array(values, dtype)

    def joined(field: str) -> Samples:
        own = (xp.broadcast_to(getattr(t, field), t.target.shape) for t in terms)
        return xp.concatenate([values.astype(dtype) for values in own])

    ends = np.cumsum([0] + [len(term.target) for term in terms]).tolist()
    lengths = np.diff(ends)
    # For each new unknown: its term, cost, start, unit and lower bound.
    extra: list[tuple] = []
    curves, fixed, shares = [], [], []
    for i, term in enumerate(terms):
        shares.append(xp.ones_like(term.target))
        if term.knot is not None:
            extra.append((i, term.mass, term.knot, term.size, -np.inf))
    knots = len(extra)
    for i, term in enumerate(terms):
        if (form := term.form) is not None:
            column, t = count + len(extra), form.temperature
            rows = slice(ends[i], ends[i + 1])
            curves.append(Curve(form, term.p, rows, column, term.owner))
            fixed += [] if t is None else [(column, t)]
            t = term.size if t is None else frozen_like(t, term.size)
            extra.append((i, form.factor * form.budget, t, t, 0))
            shares[i] = frozen_like(term.p * (term.p > 0).sum().astype(dtype), term.p)
    homes, costs, starts, units, lowers = ([a[i] for a in extra] for i in range(5))
    size = count + len(extra)

    is_knot = np.arange(len(extra))[None] < knots
    columns = (np.arange(len(terms))[:, None] == np.array(homes)[None]) & is_knot
    matrix = _stacked([t.matrix for t in terms], np.repeat(columns, lengths, axis=0))
    is_own = np.arange(len(functions))[:, None] == [[terms[i].owner for i in homes]]
    linear = [xp.stack([f.linear for f in functions]), is_own * vector(costs)[None]]
    equalities = problem.equalities
    constants, scales = [], []
    for k, f in enumerate(functions):
        own = [term for term in terms if term.owner == k and term.part >= 0]
        constants.append(sum((term.constant for term in own), f.constant))
        scales.append(sum((t.scale for t in own), abs(f.linear).sum() * problem.unit))
    scales[0] += problem.ridge.sum() * problem.unit**2 + problem.logs.sum()
    scales += [t for _, t in fixed]

    def extended(values: Points, more: list | float) -> Points:
        more = more if isinstance(more, list) else [more] * len(extra)
        return xp.concatenate([values, vector(more)])

    blocks = [
        xp.concatenate(linear, axis=1),
        np.eye(size, dtype=dtype)[[column for column, _ in fixed]]
        if fixed
        else np.zeros((0, size), dtype),
        xp.pad(equalities.matrix, ((0, 0), (0, len(extra)))),
    ]
    scales = xp.concatenate(
        [vector(scales), abs(equalities.matrix).sum(axis=1) * problem.unit]
    )
    constants = vector(constants + [-t for _, t in fixed])
    program = Program(
        matrix,
        target=joined("target"),
        up=joined("up"),
        down=joined("down"),
        sizes=frozen_like(joined("size"), matrix),
        shares=xp.concatenate(shares),
        owners=np.repeat([term.owner for term in terms], lengths),
        parts=np.repeat([term.part for term in terms], lengths),
        curves=tuple(curves),
        terms=tuple(
            (
                slice(*ends[i : i + 2]),
                count + homes.index(i) if i in homes[:knots] else None,
            )
            for i in range(len(terms) - 1)
        ),
        linear=xp.concatenate(blocks),
        constants=xp.concatenate([constants, -equalities.limits]),
        scales=frozen_like(xp.where(scales > 0, scales, 1), matrix),
        limits=len(problem.limits),
        ridge=extended(problem.ridge, 0.0),
        logs=extended(problem.logs, 0.0),
        lower=extended(problem.lower, lowers),
        upper=extended(problem.upper, np.inf),
        units=extended(xp.full(count, problem.unit, dtype), units),
        start=extended(problem.start, starts),
    )
    return _homogenised(program, count) if problem.is_ratio else program


def frozen_like(value: Samples, like: Samples) -> Samples:
    """Without derivatives. A scale only guides the solver."""
    return value if namespace(like) is np else frozen(value)


def _stacked(matrices: list[Talls], columns: np.ndarray) -> Talls:
    """The matrices one above the other, with `columns` to their right."""
    xp, (_, count), dtype = namespace(*matrices), matrices[0].shape, matrices[0].dtype
    if xp is not np:
        return xp.concatenate([xp.concatenate(matrices), columns.astype(dtype)], axis=1)
    whole = np.empty((len(columns), count + columns.shape[1]), dtype)  # One copy.
    np.concatenate(matrices, out=whole[:, :count])
    whole[:, count:] = columns
    return whole


def _terms(problem: Problem, planes: dict[int, Planes]) -> list[_Term]:
    """Curves come first and the inequalities last."""
    xp, terms = namespace(problem.start), list[_Term]()
    owners = [k for k, f in enumerate(problem.functions) for _ in f.parts]
    for number, (owner, part) in enumerate(zip(owners, problem.parts, strict=True)):
        if isinstance(part, Distance):
            eye, w = xp.eye(len(part.centre), dtype=part.centre.dtype), part.weights
            own = [_Term(eye, part.centre, w, w, problem.unit, w.sum() * problem.unit)]
        elif number in planes:
            own = [_of_planes(planes[number], problem)]
        else:
            own = _of_loss(part, problem)
        terms += [term._replace(owner=owner, part=number) for term in own]

    matrix, limits = problem.inequalities
    is_set, size = limits < np.inf, abs(matrix).sum(axis=1) * problem.unit
    up, target = xp.where(is_set, np.inf, 0), -xp.where(is_set, limits, 0)
    last = _Term(-matrix, target, up, 0 * target, xp.where(size > 0, size, 1), 0)
    return [*sorted(terms, key=lambda term: term.form is None), last]


def _of_planes(planes: Planes, problem: Problem) -> _Term:
    xp, is_filled = namespace(problem.start), planes.intercepts > -np.inf
    target = xp.where(is_filled, planes.intercepts, 0)
    top = (planes.intercepts + dot(planes.gradients, problem.start)).max()
    slopes = xp.where(is_filled, abs(planes.gradients).sum(axis=1), 0)
    size = slopes.sum() / is_filled.sum().astype(top.dtype) * problem.unit + abs(top)
    size = xp.where(size > 0, size, 1)
    up = xp.where(is_filled, np.inf, 0)
    return _Term(-planes.gradients, target, up, 0 * target, size, size, top + size, 1)


def _of_loss(loss: Loss, problem: Problem) -> list[_Term]:
    xp, (_, matrix, target, p, has_knot) = namespace(loss.p), loss
    residual = target - dot(matrix, problem.start)
    level = (p * residual).sum()
    squares = xp.einsum("ij,ij->i", matrix, matrix)
    size = (p * (abs(residual - has_knot * level) + problem.unit * squares**0.5)).sum()
    size = frozen_like(size + epsilon(p) ** 0.5 * abs(level), p)
    size = xp.where(size > 0, size, 1)

    def masses(slope: Scalars, factor: Scalars = 1) -> Samples:
        is_infinite = xp.isinf(slope)
        finite = p * factor * xp.where(is_infinite, 0, slope)
        return xp.where(is_infinite & (p > 0), np.inf, finite)

    def of_pinball(term: Pinball) -> _Term:
        up, down, pin = term.up, term.down, term.pin
        ends = masses(up), masses(down), size, size * xp.minimum(up, down)
        if pin is not None:
            centred = matrix - dot(p, matrix)[None], target - (p * target).sum() - pin
            return _Term(*centred, *ends, constant=-xp.maximum(down * pin, -up * pin))
        # An infinite slope needs a knot that is clear of every row.
        far = size + xp.where(p > 0, abs(residual - level), 0).max()
        knot = level + far * xp.isinf(up) - far * xp.isinf(down)
        return _Term(matrix, target, *ends, knot if has_knot else None)

    def of_perspective(form: Perspective) -> _Term:
        up, down = (masses(a, form.factor) for a in (form.up, form.down)[:: form.sign])
        t = form.temperature
        scale = size * form.factor * (1 if t is None else xp.minimum(size / t, 1))
        knot = level if has_knot else None
        return _Term(matrix, target, up, down, size, scale, knot, form=form, p=p)

    terms: list[_Term] = []
    for form in loss.summands() or ():
        is_linear = isinstance(form, PiecewiseLinear)
        terms += map(of_pinball, form.terms) if is_linear else [of_perspective(form)]  # type: ignore[union-attr, arg-type]
    return terms


def _homogenised(program: Program, count: int) -> Program:
    """For a ratio: the unknowns become s z and then s, and limit 1 sets the divisor.

    Source: Charnes and Cooper (1962), "Programming with linear fractional functionals".
    """
    xp, dtype = namespace(program.matrix), program.matrix.dtype
    lower, upper = program.lower[:count], program.upper[:count]
    # Bounds become rows, but zero remains a bound as it is.
    limits = xp.concatenate([-lower, upper])
    is_set = (limits < np.inf) & ((limits != 0) | (xp is not np))
    kept = np.flatnonzero(is_set) if xp is np else np.arange(2 * count)
    signs, places = np.where(kept < count, 1, -1), kept % count
    rows = (places[:, None] == np.arange(len(program.start))[None]) * signs[:, None]
    limits, is_set = xp.where(is_set, limits, 0)[kept], is_set[kept]

    def below(values: Samples, more: Samples | float) -> Samples:
        more = namespace(values).broadcast_to(more, kept.shape)
        return namespace(values).concatenate([values, more.astype(values.dtype)])

    def beside(values: Points, more: float) -> Points:
        return xp.concatenate([values, xp.full(1, more, dtype)])

    matrix = xp.concatenate([program.matrix, rows.astype(dtype)])
    last = below(-program.target, limits)
    keeps_zero = np.arange(len(program.start)) >= count if xp is not np else True
    return program._replace(
        matrix=xp.concatenate([matrix, last[:, None]], axis=1),
        target=xp.zeros_like(last),
        up=below(program.up, xp.where(is_set, np.inf, 0)),
        down=below(program.down, 0.0),
        sizes=below(program.sizes, program.units[0]),
        shares=below(program.shares, 1.0),
        owners=below(program.owners, 0),
        parts=below(program.parts, BOUND),
        linear=xp.concatenate([program.linear, program.constants[:, None]], axis=1),
        constants=program.scales * (np.arange(len(program.scales)) == 1),
        ridge=beside(program.ridge, 0),
        logs=beside(program.logs, 0),
        lower=beside(xp.where((program.lower == 0) & keeps_zero, 0, -np.inf), 0),
        upper=beside(xp.where((program.upper == 0) & keeps_zero, 0, np.inf), np.inf),
        units=beside(program.units, 1),
        start=beside(program.start, 1),
    )
