"""The change of units that the general solvers work in, and the way back.

After it a typical coordinate, residual, constraint and objective all have the size 1.
The unit of the coordinates comes from the data, from the limits that exclude zero, or
else from the nearest limit. A limit far beyond that is left out, so its size cannot spoil
the answer. If the answer then breaks it, or has another size, `revised` tries again.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Flag, Point, Scalar
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.losses import Distance, Loss
from jaxquad._optimize.operators import Scaled
from jaxquad._optimize.problem import Constraints, Function, LinearLimits, Problem
from jaxquad._optimize.settings import settings
from jaxquad._quadrangles.structure import Pinball

# Solvers are not troubled by a unit that is wrong by less than this factor.
_LEAST_CHANGE = 16


class Guess(NamedTuple):
    """What the answer is taken to be like."""

    units: Point  # The size of each coordinate.
    horizon: Scalar  # A limit that binds only at larger coordinates is left out.

    @classmethod
    def first(cls, problem: Problem) -> "Guess":
        xp, distances = namespace(problem.objective.linear), _distances(problem)
        unit = xp.maximum(problem.unit, _forced(distances))
        nearest = _nearest_scale(problem, distances, 0 * unit)
        unit = xp.where(unit > 0, unit, xp.where(nearest < np.inf, nearest, 1))
        return cls(_units(problem, unit), horizon=unit * settings(unit).horizon)

    def revised(
        self, problem: Problem, x: Point, is_unbounded: Flag
    ) -> tuple["Guess", Flag]:
        """Return the guess to follow an unproven answer `x`, and whether it is new."""
        xp = namespace(x)
        distances = _distances(problem)
        beyond = _nearest_scale(problem, distances, self.horizon)
        size = abs(x).mean()
        size = xp.where((size > 0) & (size < np.inf), size, self.units.max())
        # An answer that ran away must end at the next limit, or at the data's next scale.
        unit = xp.where(is_unbounded, beyond, xp.minimum(size, beyond))
        units = _units(problem, xp.maximum(unit, _forced(distances)))

        # A row holds to the rounding of its own terms only if the units are as small.
        rows = _linear(problem)
        terms = xp.where(is_unbounded, np.inf, rows.terms(x))
        implied = xp.where(terms > 0, terms, np.inf)[:, None] / abs(rows.matrix)
        units = xp.fmin(units, power_of_two(implied.min(axis=0, initial=np.inf)))

        change = xp.maximum(units / self.units, self.units / units).max()
        is_new = (beyond < np.inf) | (~is_unbounded & (change > _LEAST_CHANGE))
        horizon = xp.where(beyond < np.inf, beyond, unit) * settings(x).horizon
        return Guess(units, xp.maximum(horizon, self.horizon)), is_new


class Scaling(NamedTuple):
    units: (
        Point  # They are powers of two, so a point on a bound comes back exactly on it.
    )
    residuals: Array  # The size of each part's residual.
    functions: Array  # The size of each function.
    rows: Array  # The size of each linear constraint.
    forced: Scalar  # The size that the limits force on the coordinates.
    is_far: Array  # For each of `_distances`, whether that limit is left out.

    @classmethod
    def identity(cls, problem: Problem) -> "Scaling":
        like = problem.objective.linear
        xp, rows = namespace(like), _linear(problem).limits
        return cls(
            units=xp.ones_like(like),
            residuals=xp.ones(len(problem.parts), like.dtype),
            functions=xp.ones(len(problem.functions), like.dtype),
            rows=xp.ones_like(rows),
            forced=xp.zeros((), like.dtype),
            is_far=xp.zeros(len(_distances(problem)), bool),
        )

    @classmethod
    def of(cls, problem: Problem, guess: Guess, start: Point) -> "Scaling":
        xp, units = namespace(start), guess.units
        one = xp.ones((), start.dtype)
        residuals = [
            _residual_size(part, units, start) if isinstance(part, Loss) else one
            for part in problem.parts
        ]
        functions: list[Scalar] = []
        rest = iter(residuals)
        for function in problem.functions:
            own = [(part, next(rest)) for part in function.parts]
            size = (abs(function.linear) * units).sum()
            size += sum(_typical(a, r) for a, r in own if isinstance(a, Loss))
            absolutes = [a for a, _ in own if isinstance(a, Distance)]
            kinks = sum(part.terms(units) for part in absolutes)
            if functions:
                functions.append(size + kinks + abs(function.constant))
                continue
            # A penalty so heavy that it holds x at zero must not drown out the loss.
            ridge = 0 * units if problem.ridge is None else problem.ridge
            at_start = sum(a(start) for a in absolutes) + (ridge * start**2).sum()
            most = xp.where(size > 0, size + at_start, np.inf)
            size += xp.minimum(kinks + (ridge * units**2).sum(), most)
            functions.append(size + (0 if problem.logs is None else problem.logs.sum()))

        rows, distances = _linear(problem), _distances(problem)
        return cls(
            units=units,
            residuals=xp.stack([*residuals, one])[:-1],
            functions=_positive(xp.stack(functions)),
            rows=power_of_two(_positive(rows.terms(units))),
            forced=_forced(distances),
            is_far=distances > guess.horizon,
        )

    def applied(self, problem: Problem) -> Problem:
        xp, units, count = namespace(self.units), self.units, len(self.units)
        limits = 0 if problem.constraints is None else len(problem.constraints.convex)
        first_limit = len(self.is_far) - limits
        is_dropped = [np.False_] * (len(self.functions) - limits)
        is_dropped += list(self.is_far[first_limit:])

        functions, residuals = [], iter(self.residuals)
        for k, function in enumerate(problem.functions):
            weight = xp.where(is_dropped[k], 0, 1 / self.functions[k])
            parts = (_scaled(a, units, next(residuals), weight) for a in function.parts)
            # A limit that is left out becomes -1 <= 0.
            constant = xp.where(is_dropped[k], -1, weight * function.constant)
            linear = weight * units * function.linear
            functions.append(Function(linear, constant, tuple(parts)))

        constraints = problem.constraints
        if constraints is not None:
            same = len(constraints.equalities.limits)
            matrix = constraints.linear.matrix * units[None] / self.rows[:, None]
            ends = constraints.linear.limits / self.rows
            is_far = self.is_far[2 * count + same : first_limit]
            constraints = Constraints(
                lower=xp.where(self.is_far[:count], -np.inf, constraints.lower / units),
                upper=xp.where(
                    self.is_far[count : 2 * count], np.inf, constraints.upper / units
                ),
                equalities=LinearLimits(matrix[:same], ends[:same]),
                inequalities=LinearLimits(
                    matrix[same:], xp.where(is_far, np.inf, ends[same:])
                ),
                convex=tuple(functions[len(functions) - limits :]),
            )
        size = self.functions[0]
        return problem._replace(
            objective=functions[0],
            constraints=constraints,
            ridge=None
            if problem.ridge is None
            else problem.ridge * units * (units / size),
            logs=None if problem.logs is None else problem.logs / size,
            divisor=None if problem.divisor is None else functions[1],
            rounding=None,
        )

    def reach(self, problem: Problem) -> Point:
        """Return how far each scaled coordinate may need to move, even if its unit is small."""
        xp = namespace(self.units)
        reach = xp.minimum(xp.maximum(problem.unit, self.forced), _widest(problem))
        return xp.maximum(reach / self.units, 1)

    def objective(self, problem: Problem, scaled: Scalar) -> Scalar:
        """Return a value of the scaled objective in the problem's own units."""
        value = scaled * self.functions[0]
        if problem.logs is not None:
            value -= (problem.logs * namespace(value).log(self.units)).sum()
        return value if problem.divisor is None else value / self.functions[1]


def first_point(problem: Problem, guess: Guess, given: Point) -> Point:
    """Return `given` if it is usable, or else the least point that meets any budget."""
    xp, cold = namespace(given), 0 * guess.units
    is_usable = (abs(given) <= guess.horizon).all()
    if problem.constraints is None:
        return xp.where(is_usable, given, cold)
    matrix, values = problem.constraints.equalities
    if len(values):
        row = matrix[0] * guess.units / _positive(dot(abs(matrix[0]), guess.units))
        spent = _positive(dot(row * matrix[0], guess.units))
        cold = row * guess.units * values[0] / spent
    return xp.clip(xp.where(is_usable, given, cold), *problem.constraints[:2])


def _linear(problem: Problem) -> LinearLimits:
    like = problem.objective.linear
    return (problem.constraints or Constraints.box(like, like)).linear


def _distances(problem: Problem) -> Array:
    """Return about how large the coordinates must be for each limit to bind.

    The order is lower bounds, upper bounds, linear rows and convex limits. A limit that
    excludes zero gets a negative distance.
    """
    like, constraints = problem.objective.linear, problem.constraints
    xp = namespace(like)
    if constraints is None:
        return like[:0]
    (matrix, limits), same = constraints.linear, len(constraints.equalities.limits)
    slacks = [-constraints.lower, constraints.upper, -abs(limits[:same]), limits[same:]]
    norms = [xp.ones_like(like), xp.ones_like(like), _norm(matrix)]
    for function in constraints.convex:
        slack, slopes = -function.constant, abs(function.linear)
        for part in function.parts:
            slack -= part.terms(0 * like)
            slopes = slopes + (part.sizes if isinstance(part, Loss) else part.weights)
        slacks.append(slack[None])
        norms.append(_norm(slopes)[None])
    whole = xp.concatenate(norms) * len(like) ** 0.5
    return xp.where(whole > 0, xp.concatenate(slacks) / _positive(whole), 0)


def _forced(distances: Array) -> Scalar:
    """Return the size below which the coordinates cannot meet the limits."""
    return (-distances).max(initial=0)


def _nearest_scale(problem: Problem, distances: Array, beyond: Scalar) -> Scalar:
    """Return the least size above `beyond` at which the problem changes its character."""
    xp, scales = namespace(distances), [distances]
    slope = abs(problem.objective.linear).mean()
    for loss in problem.losses.values():
        slope += loss.sizes.mean()
        for knee in _knees(loss):
            scales.append((knee / loss.scale / loss.sizes.sum())[None])
    if problem.ridge is not None:
        scales.append((slope / problem.ridge.mean())[None])
    every = xp.concatenate(scales)
    return xp.where(every > beyond, every, np.inf).min(initial=np.inf)


def _knees(loss: Loss) -> list[Scalar | float]:
    """Return the residuals at which a loss that is not homogeneous bends."""
    q, terms = loss.family.q, loss.family.terms
    if not terms:
        return [] if q is None or q._scales() else [1.0]
    knees = (a.pin if isinstance(a, Pinball) else a.temperature for a in terms)
    return [abs(knee) for knee in knees if knee is not None]


def _units(problem: Problem, unit: Scalar) -> Point:
    xp, like = namespace(unit), problem.objective.linear
    units = unit * xp.ones_like(like)
    if problem.logs is not None:
        # A logarithm balances its coordinate's part in the objective.
        slopes = problem.loss.sizes + abs(problem.objective.linear)
        units = xp.where(problem.logs * slopes > 0, problem.logs / slopes, units)
    if problem.constraints is not None:
        units = _with_small_columns_stretched(problem, units)
        widest = _widest(problem)
        units = xp.where(widest > 0, xp.minimum(units, widest), units)
    return power_of_two(units)


def _widest(problem: Problem) -> Point | float:
    """Return the largest size that each coordinate's bounds allow."""
    if problem.constraints is None:
        return np.inf
    lower, upper = problem.constraints[:2]
    return namespace(lower, upper).maximum(abs(lower), abs(upper))


def _with_small_columns_stretched(problem: Problem, units: Point) -> Point:
    """Enlarge the units of coordinates that are tiny both in a loss and in the equalities.

    Assets in different units, such as shares and contracts, give such columns.
    """
    assert problem.constraints is not None
    xp, (matrix, limits) = namespace(units), problem.constraints.equalities
    if problem.has_intercept or not (problem.losses and len(limits)):
        return units
    sizes = next(iter(problem.losses.values())).sizes
    alone = xp.where(limits != 0, abs(limits), np.inf)[:, None] / abs(matrix)
    own = xp.minimum(alone.min(axis=0) / len(units), (sizes * units).max() / sizes)
    is_tiny = (own > settings(units).horizon * units) & (alone < np.inf).any(axis=0)
    return xp.where(is_tiny, own, units)


def _residual_size(loss: Loss, units: Point, start: Point) -> Scalar:
    xp, residual = namespace(start), loss.residual(start)
    level = loss.mean(residual)
    spread = abs(residual - loss.family.is_deviation * level)
    size = loss.mean(spread) + _norm(loss.sizes * units)
    size += settings(start).significant * abs(level)
    for term in loss.family.terms:
        if isinstance(term, Pinball):
            # An infinite slope weighs the largest residual, however light its row.
            largest = xp.where(loss.p > 0, spread, 0).max() / 4
            size = xp.maximum(size, xp.isinf(term.up + term.down) * largest)
    return _positive(size)


def _typical(loss: Loss, size: Scalar) -> Scalar:
    """Return about the loss of a residual of this size."""
    if loss.family.terms:
        return size * loss.slope(size)
    value = loss.value(size * np.cos(np.arange(len(loss.p), dtype=size.dtype)))
    return namespace(value).where((value > 0) & (value < np.inf), value, size)


def _scaled(
    part: Loss | Distance, units: Point, size: Scalar, weight: Scalar
) -> Loss | Distance:
    if isinstance(part, Distance):
        return Distance(weight * units * part.weights, part.centre / units)
    return part._replace(
        matrix=Scaled(part.matrix, units / size),
        target=part.target / size,
        sizes=part.sizes * (units / size),
        scale=part.scale * size,
        weight=part.weight * size * weight,
    )


def _norm(values: Array) -> Array:
    """Return the Euclidean norm along the last axis, without overflow."""
    largest = _positive(abs(values).max(axis=-1, keepdims=True))
    return largest[..., 0] * (((values / largest) ** 2).sum(axis=-1)) ** 0.5


def _positive(sizes: Array) -> Array:
    return namespace(sizes).where((sizes > 0) & (sizes < np.inf), sizes, 1)


def power_of_two(values: Point) -> Point:
    """Round down to a power of two. An infinity stays as it is."""
    xp = namespace(values)
    powers = xp.ldexp(xp.ones_like(values), xp.frexp(values)[1] - 1)
    return xp.where(values < np.inf, powers, values)
