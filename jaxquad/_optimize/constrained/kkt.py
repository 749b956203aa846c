"""A program's optimality conditions, and their Newton system.

The rows' unknowns are eliminated, which leaves a symmetric system in z and the
functions' multipliers. The bounds come first among the rows, and need no matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Points, Samples, Scalars, Squares
from jaxquad._numerics import lu
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.constrained.problem import epsilon, on_rows
from jaxquad._optimize.constrained.program import Curve, Program
from jaxquad._quadrangles.structure import Perspective


class Iterate(NamedTuple):
    """Each slack is complementary to a room.

    The slacks are the rows' negative parts, their positive parts, then the limits' own.
    The rooms are the masses' distances to their two ends, then the limits' multipliers.
    """

    z: Points
    masses: Samples
    multipliers: Samples  # of the functions; the objective's is 1
    slacks: Samples
    rooms: Samples


class Residuals(NamedTuple):
    """All are zero at a solution, but for the first function: the objective."""

    stationarity: Points
    rows: Samples
    functions: Samples


class Charge(NamedTuple):
    """For the rows of a curve: their densities, and the conjugate there with its derivatives."""

    density: Samples
    value: Samples
    slope: Samples
    curvature: Samples


def charge(
    curve: Curve, masses: Samples, multiplier: Scalars, arguments: Samples | None = None
) -> Charge:
    """`arguments` are the residuals over the temperature."""
    xp, whole = namespace(masses), multiplier * curve.p
    density = xp.where(whole > 0, masses, 0) / xp.where(whole > 0, whole, 1)
    arguments = xp.zeros_like(density) if arguments is None else arguments
    found = on_rows(_expansion, (curve.form,), (density, arguments))
    return Charge(*(part[: len(density)] for part in found))


def _expansion(form: Perspective, density: Samples, arguments: Samples) -> Charge:
    # At the ends of its domain a conjugate may have no derivative.
    inside, factor = 1 - 2 * epsilon(density), form.sign * form.factor
    at = jnp.clip(density / factor, -form.down * inside, form.up * inside)

    def with_slope(f: Callable, at: Samples) -> tuple[Samples, Samples]:
        return jax.jvp(lambda at: f(at), (at,), (jnp.ones_like(at),))

    (value, slope), (_, curvature) = with_slope(partial(with_slope, form.conjugate), at)
    if isinstance(form.down, float) and form.down == np.inf:
        # The curvature of a power is zero or infinite at zero. A secant's never is.
        distance = with_slope(form.loss, form.sign * arguments)[1] - at
        secant = (form.sign * arguments - slope) / distance
        is_far = (abs(distance) > epsilon(at) ** 0.3 * abs(at)) & (secant > 0)
        curvature = jnp.where(is_far, secant, curvature)
    parts = at * factor, value * form.factor, slope * form.sign, curvature / form.factor
    return Charge(*(part.astype(density.dtype) for part in parts))


# From the residuals and the wanted changes of slack times room, to a step.
Newton = Callable[[Residuals, Samples], Iterate]


class Conditions:
    def __init__(self, program: Program) -> None:
        self.program, self.xp = program, (xp := namespace(program.matrix))
        dtype, self.first = program.matrix.dtype, 2 * len(program.start)
        bounds = xp.concatenate([program.lower, -program.upper])
        is_set, zeros = bounds > -np.inf, xp.zeros_like(bounds)
        self.target = xp.concatenate([xp.where(is_set, bounds, 0), program.target])
        up = xp.concatenate([xp.where(is_set, np.inf, zeros), program.up])
        down = xp.concatenate([zeros, program.down])
        self.is_used = up + down > 0
        self.up, self.down = (xp.where(end < np.inf, end, 0) for end in (up, down))
        has_ends = [self.is_used & (end < np.inf) for end in (down, up)]
        # One for each slack that exists, and zero for the others.
        self.has = xp.concatenate([*has_ends, program.is_limit]).astype(dtype)
        self.sizes = xp.concatenate([program.units, program.units, program.sizes])
        self.owners = np.concatenate([np.zeros(self.first, int), program.owners])
        self.functions = np.arange(len(program.scales))
        is_own = self.functions[: 1 + program.limits, None] == self.owners[None]
        self.membership = is_own.astype(dtype)
        # A relaxed constraint gives way by so much for each unit of its multiplier.
        give = program.is_relaxed / program.scales[0]
        is_hard = np.concatenate([np.zeros(self.first, bool), program.parts < 0])
        self.row_give = give * is_hard * self.sizes**2
        self.give = give * (self.functions > 0) * program.scales**2

    def by_row(self, values: Samples) -> Samples:
        """Each row's function's entry."""
        return dot(values[: len(self.membership)], self.membership)

    def by_function(self, values: Samples) -> Samples:
        """The sum over each function's rows."""
        sums = dot(self.membership, values)
        rest = self.xp.zeros(len(self.functions) - len(sums), sums.dtype)
        return self.xp.concatenate([sums, rest])

    def split(self, pairs: Samples) -> tuple[Samples, Samples, Samples]:
        rows = len(self.target)
        return pairs[:rows], pairs[rows : 2 * rows], pairs[2 * rows :]

    def rooms(self, masses: Samples, multipliers: Samples) -> Samples:
        own = self.by_row(multipliers)
        rooms = [masses + own * self.down, own * self.up - masses, multipliers]
        return self.has * self.xp.concatenate(rooms)

    def apply(self, matrix: Samples, z: Points) -> Samples:
        return self.xp.concatenate([z, -z, dot(matrix, z)])

    def transpose(self, matrix: Samples, masses: Samples) -> Points:
        half, first = self.first // 2, self.first
        return masses[:half] - masses[half:first] + dot(masses[first:], matrix)

    def among_rows(self, curve: Curve, values: Samples) -> Samples:
        """Among all the rows."""
        before, after = self.first + curve.rows.start, self.first + curve.rows.stop
        zeros = self.xp.zeros(len(self.target), values.dtype)
        return self.xp.concatenate([zeros[:before], values, zeros[after:]])

    def _unit(self, index: int, size: int) -> np.ndarray:
        return (np.arange(size) == index).astype(self.target.dtype)

    def residuals(self, at: Iterate) -> tuple[Residuals, list[Charge]]:
        program, (z, masses, multipliers, _, _) = self.program, at
        below, above, slacks = self.split(self.has * at.slacks)
        stationarity = program.ridge * z + dot(multipliers, program.linear)
        stationarity -= self.transpose(program.matrix, masses)
        plain = self.target - self.apply(program.matrix, z)
        rows = plain - above + below
        values = dot(program.linear, z) + program.constants + slacks
        values += self.by_function(self.up * above + self.down * below)
        charges = []
        for curve in program.curves:
            t, multiplier = z[curve.column], multipliers[curve.owner]
            own = (values[self.first :][curve.rows] for values in (masses, plain / t))
            found = charge(curve, next(own), multiplier, next(own))
            spent = multiplier * (curve.p * found.value).sum()
            stationarity -= spent * self._unit(curve.column, len(z))
            rows -= t * self.among_rows(curve, found.slope)
            values += t * _loss(curve, found) * self._unit(curve.owner, len(values))
            charges.append(found)
        rows = self.xp.where(self.is_used, rows - self.row_give * masses, 0)
        return Residuals(stationarity, rows, values - self.give * multipliers), charges

    def newton(
        self,
        at: Iterate,
        charges: list[Charge],
        least_give: float = 0,
        hessian: Squares | None = None,
    ) -> Newton:
        """No row is stiffer than `least_give` allows, relative to its typical mass."""
        program, xp, size = self.program, self.xp, len(at.z)
        per_room = self.has / at.rooms
        ratios = at.slacks * per_room
        down_ratio, up_ratio, own_ratio = self.split(ratios)
        matrix, linear = program.matrix, program.linear
        bend, centre = self.row_give, xp.zeros_like(self.row_give)
        for curve, found in zip(program.curves, charges, strict=True):
            whole = at.multipliers[curve.owner] * xp.where(curve.p > 0, curve.p, 1)
            own = at.z[curve.column] * found.curvature / whole
            bend = bend + self.among_rows(curve, own)
            centre += self.among_rows(curve, curve.p * found.density)
            slopes = self.among_rows(curve, found.slope)[self.first :]
            matrix = _with_column(matrix, curve.column, slopes)
            cost = _loss(curve, found) * self._unit(curve.owner, len(linear))
            linear = linear + cost[:, None] * self._unit(curve.column, size)[None]
        floor = least_give * self.sizes**2 / program.scales[0]
        total = down_ratio + up_ratio + bend
        weights = self.is_used / xp.where(self.is_used, xp.maximum(total, floor), 1)
        # How a row's mass follows its function's multiplier, if its residual stays.
        shares = 1 / xp.where(total > 0, total, 1)
        up, down = self.up, self.down
        follows = shares * (up_ratio * up - down_ratio * down + bend * centre)
        spread = up_ratio * (up - follows) ** 2 + down_ratio * (down + follows) ** 2
        spread += bend * (centre - follows) ** 2

        first, half = self.first, self.first // 2
        scaled = matrix * xp.sqrt(weights[first:])[:, None]
        gram = dot(scaled.T, scaled)
        gram += xp.diag(weights[:half] + weights[half:first] + program.ridge)
        gram = gram if hessian is None else gram + hessian
        pulls = dot(self.membership[1:, first:] * follows[None, first:], matrix)
        others = xp.zeros((len(linear) - 1 - len(pulls), size), pulls.dtype)
        border = linear[1:] - xp.concatenate([pulls, others])
        corner = (own_ratio + self.give + self.by_function(spread))[1:]
        least = epsilon(at.z) * program.scales[0] / program.units**2
        solve = _factorised(gram, border, corner, least)

        def step(residuals: Residuals, changes: Samples) -> Iterate:
            moves = changes * per_room
            below, above, own = self.split(moves)
            pull = residuals.rows - above + below
            first = self.transpose(matrix, weights * pull) - residuals.stationarity
            second = self.by_function(up * above + down * below + follows * pull)
            both = solve(
                xp.concatenate([first, -(residuals.functions + own + second)[1:]])
            )
            z = both[:size]
            multipliers = xp.concatenate([xp.zeros_like(both[:1]), both[size:]])
            masses = weights * (pull - self.apply(matrix, z))
            masses += follows * self.by_row(multipliers)
            rooms = self.rooms(masses, multipliers)
            return Iterate(z, masses, multipliers, moves - ratios * rooms, rooms)

        return step


def _loss(curve: Curve, found: Charge) -> Scalars:
    """The mean loss where its slope is the density, by Fenchel's equality."""
    return (curve.p * (found.density * found.slope - found.value)).sum()


def _with_column(matrix: Samples, column: int, values: Samples) -> Samples:
    if isinstance(matrix, jax.Array):
        return matrix.at[:, column].set(values)
    matrix = matrix.copy()
    matrix[:, column] = values
    return matrix


def _factorised(
    gram: Squares, border: Samples, corner: Samples, least: Points
) -> Callable[[Points], Points]:
    """Solves with [[gram, border'], [border, -corner]], by LU.

    Near a solution the diagonal spans many orders, so it is scaled to 1. A few roundings
    added to it then keep collinear columns and repeated constraints harmless.
    """
    xp = namespace(gram)
    first = 1 / xp.sqrt(abs(gram.diagonal()) + least)
    squares = ((border * first[None]) ** 2).sum(axis=1) + corner
    factors = xp.concatenate([first, 1 / xp.sqrt(xp.where(squares > 0, squares, 1))])
    signs = np.where(np.arange(len(factors)) < len(gram), 1, -1).astype(gram.dtype)
    rows = [[gram, border.T], [border, -xp.diag(corner)]]
    whole = xp.concatenate([xp.concatenate(row, axis=1) for row in rows])
    whole *= factors[:, None]
    whole *= factors[None]
    if xp is jnp:
        scaled = lu.solver(whole + np.diag(4 * epsilon(gram) * signs))
        return lambda side: factors * scaled(factors * side)
    # SciPy would keep the factors, but its threads fight NumPy's for the cores.
    whole.flat[:: len(whole) + 1] += 4 * epsilon(gram) * signs

    def solve(side: Points) -> Points:
        try:
            return factors * np.linalg.solve(whole, factors * side)
        except (
            np.linalg.LinAlgError
        ):  # As in JAX: the method then keeps its best point.
            return np.nan * side

    return solve
