"""A program's optimality conditions, and their Newton system.

Write A for the matrix, L for the functions' linear parts, y for the rows' duals and m for
the functions' multipliers. Split each residual into two parts, r = above - below. Then

    ridge z + L'm - A'y = 0                                   (stationarity)
    target - A z - above + below = 0                          (for each row)
    L z + constants + sum(up above + down below) + slack = 0  (for each constraint)

and each of three kinds of slack is complementary to a dual slack:

    below with y + m down,    above with m up - y,    a limit's slack with its m.

A row with an infinite end lacks that pair. A row on a curve has the further term
t conjugate'(G) in its residual, and its loss is added to its function.

Newton's method eliminates the slacks and the duals, row by row. That leaves

    [ A'WA + ridge    B' ] [dz]
    [ B              -C  ] [dm]

where W is diagonal, B holds the constraints' gradients, and C is diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Flag, Point, Rows, Square, Tall
from jaxquad._numerics import lu
from jaxquad._numerics.linalg import dot, solve_whitened, whitener
from jaxquad._optimize.curves import Conjugate
from jaxquad._optimize.operators import Operator, RankOne, widened
from jaxquad._optimize.program import Program, finite, unit_vector
from jaxquad._optimize.settings import settings

# One array for the rows' `below`, one for their `above`, and one for any convex limits.
Pairs = tuple[Array, ...]


class Interior(NamedTuple):
    """An iterate with its slacks, or a step in all of them."""

    z: Point
    duals: Rows
    multipliers: Array
    slacks: Pairs
    dual_slacks: Pairs

    def products(self) -> Pairs:
        return tuple(a * b for a, b in zip(self.slacks, self.dual_slacks, strict=True))

    def price(self, program: Program) -> Array:
        """Return the largest multiplier of the objective and the convex limits."""
        return self.multipliers[: 1 + program.limits].max()


class Residuals(NamedTuple):
    """All are zero at a solution, but for the first function, which is the objective."""

    stationarity: Point
    rows: Rows
    functions: Array
    conjugates: list[Conjugate]  # The expansion of each curve.


# From the wanted changes of slack times dual slack, to a step.
Newton = Callable[[Pairs], Interior]


class Conditions:
    """The conditions of a program whose bounds have been made rows.

    If `is_elastic`, a constraint gives way by its multiplier. The solution then has the
    least sum of squared violations.
    """

    def __init__(self, program: Program, is_elastic: Flag | None = None) -> None:
        self.program, self.xp = program, (xp := namespace(program.target))
        self.is_used, self.is_free = program.is_used, ~program.is_fixed
        self.up, self.down = finite(program.up), finite(program.down)
        dtype = program.target.dtype
        # This is 1 for each pair that exists, and 0 for the others.
        self.exists: Pairs = tuple(
            (self.is_used & (end < np.inf)).astype(dtype)
            for end in (program.down, program.up)
        )
        if program.limits:
            self.exists += (xp.ones(program.limits, dtype),)
        self.is_elastic = np.False_ if is_elastic is None else is_elastic
        self.elasticity = self.row_elasticity = None
        if is_elastic is not None:
            is_constraint = np.arange(len(program.constants)) > 0
            self.elasticity = (is_elastic & is_constraint).astype(dtype)
            is_hard = program.by_block("part") < 0
            # Bounds always hold.
            is_hard[len(is_hard) - 2 * len(program.lower) :] = False
            self.row_elasticity = (is_elastic & is_hard).astype(dtype)

    def dual_slacks(self, duals: Rows, multipliers: Array) -> Pairs:
        """These are linear in their arguments, so they serve for steps too."""
        own, limits = self.program.by_row(multipliers), self.program.limits
        every = (
            duals + own * self.down,
            own * self.up - duals,
            multipliers[1 : 1 + limits],
        )
        return tuple(a * b for a, b in zip(self.exists, every, strict=False))

    def among_functions(self, pairs: Pairs) -> Array | float:
        """Return the limits' entries of `pairs`, with zeros for the other functions."""
        if not self.program.limits:
            return 0.0
        first = self.xp.concatenate([0 * pairs[2][:1], pairs[2]])
        return widened(first, len(self.program.constants))

    def residuals(self, at: Interior) -> Residuals:
        program, z = self.program, at.z
        below, above = (a * b for a, b in zip(self.exists[:2], at.slacks, strict=False))
        plain = program.target - program.matrix.apply(z)
        rows = plain - above + below
        stationarity = dot(at.multipliers, program.linear)
        stationarity -= program.matrix.transpose(at.duals)
        if program.ridge is not None:
            stationarity += program.ridge * z
        functions = dot(program.linear, z) + program.constants
        functions += program.by_function(self.up * above + self.down * below)
        functions += self.among_functions(at.slacks)

        conjugates = []
        for block, curve in program.curves:
            t, multiplier = curve.temperature(z), at.multipliers[block.owner]
            own = curve.expansion(
                at.duals[block.rows], multiplier, plain[block.rows] / t
            )
            rows -= t * program.among_rows(block, own.slope)
            of_owner = unit_vector(block.owner, functions)
            functions += t * _loss(curve.weights, own) * of_owner
            if curve.column is not None:
                spent = multiplier * curve.factor * (curve.weights * own.value).sum()
                stationarity -= spent * unit_vector(curve.column, z)
            conjugates.append(own)
        if self.elasticity is not None and self.row_elasticity is not None:
            rows -= self.row_elasticity * at.duals
            functions -= self.elasticity * at.multipliers
        return Residuals(
            stationarity=self.is_free * stationarity,
            rows=self.xp.where(self.is_used, rows, 0),
            functions=functions,
            conjugates=conjugates,
        )

    def newton(self, at: Interior, residuals: Residuals) -> Newton:
        program, xp, up, down = self.program, self.xp, self.up, self.down
        inverses = [a / b for a, b in zip(self.exists, at.dual_slacks, strict=True)]
        ratios = tuple(a * b for a, b in zip(at.slacks, inverses, strict=True))
        matrix, linear, curvature, centre = self._linearised(at, residuals)
        # The compliance is how far a row's residual moves for a unit of its dual.
        compliance = ratios[0] + ratios[1] + curvature
        # Stiffer rows would round the other directions out of A'WA. The next step mends
        # what this leaves of their residuals.
        stiffest = xp.maximum(
            compliance, settings(at.z).least_compliance / at.price(program)
        )
        weights = self.is_used / stiffest

        border = linear[1:]
        corner = 0 * residuals.functions + self.among_functions(ratios)
        if self.elasticity is not None:
            corner += self.elasticity
        if program.limits:
            # While a row's residual stays, its dual follows its function's multiplier.
            follows = ratios[1] * up - ratios[0] * down + curvature * centre
            follows /= xp.where(compliance > 0, compliance, 1)
            spread = ratios[1] * (up - follows) ** 2 + ratios[0] * (down + follows) ** 2
            corner += program.by_function(spread + curvature * (centre - follows) ** 2)
            owners, limits = program.by_block("owner"), range(1, 1 + program.limits)
            pulls = xp.stack(
                [matrix.transpose(follows * (owners == k)) for k in limits]
            )
            border = border - widened(pulls.T, len(border)).T
        gram = matrix.gram(weights)
        if program.ridge is not None:
            gram += xp.diag(program.ridge)
        solve = _factorised(gram, border, corner[1:], self.is_free)

        def step(changes: Pairs) -> Interior:
            moves = tuple(a * b for a, b in zip(changes, inverses, strict=True))
            pull = residuals.rows - moves[1] + moves[0]
            first = matrix.transpose(weights * pull) - residuals.stationarity
            second = residuals.functions + self.among_functions(moves)
            if program.limits:
                second += program.by_function(
                    up * moves[1] + down * moves[0] + follows * pull
                )
            both = solve(xp.concatenate([first, -second[1:]]))
            z = both[: len(first)]
            multipliers = xp.concatenate([xp.zeros_like(z[:1]), both[len(z) :]])
            duals = weights * (pull - matrix.apply(z))
            if program.limits:
                duals += follows * program.by_row(multipliers)
            dual_slacks = self.dual_slacks(duals, multipliers)
            slacks = zip(moves, ratios, dual_slacks, strict=True)
            return Interior(
                z=z,
                duals=duals,
                multipliers=multipliers,
                slacks=tuple(move - ratio * dual for move, ratio, dual in slacks),
                dual_slacks=dual_slacks,
            )

        return step

    def _linearised(
        self, at: Interior, residuals: Residuals
    ) -> tuple[Operator, Tall, Rows | float, Rows | float]:
        """Return A and L with the temperatures' columns filled in. Also return each row's
        compliance that is due to a curve, and its dual per unit of multiplier there."""
        program, xp = self.program, self.xp
        matrix: Operator = program.matrix
        centre: Rows | float = 0.0
        linear = program.linear
        curvature = 0.0 if self.row_elasticity is None else self.row_elasticity
        for (block, curve), own in zip(
            program.curves, residuals.conjugates, strict=True
        ):
            whole = at.multipliers[block.owner] * xp.where(
                curve.weights > 0, curve.weights, 1
            )
            bend = curve.temperature(at.z) * own.curvature / whole
            curvature = curvature + program.among_rows(block, bend)
            centre = centre + program.among_rows(block, curve.weights * own.density)
            if curve.column is not None:
                of_t = curve.factor * unit_vector(curve.column, at.z)
                matrix = RankOne(matrix, program.among_rows(block, own.slope), of_t)
                of_owner = unit_vector(block.owner, at.multipliers)
                cost = _loss(curve.weights, own) * of_owner
                linear = linear + cost[:, None] * of_t[None]
        return matrix, linear, curvature, centre


def _loss(weights: Rows, at: Conjugate) -> Array:
    """Return the loss per unit of temperature where its slope is the density (Fenchel)."""
    return (weights * (at.density * at.slope - at.value)).sum()


def _factorised(
    gram: Square, border: Tall, corner: Array, is_free: Array
) -> Callable[[Array], Array]:
    """Return a solver for [[gram, border'], [border, -corner]]. Fixed unknowns get zero."""
    xp, eps = namespace(gram), settings(gram).eps
    if xp is jnp and not len(border):
        # Cholesky's method vectorises over a batch, where LAPACK would loop.
        factor = whitener(xp.where(is_free[:, None] & is_free[None], gram, 0))
        return lambda side: solve_whitened(factor, side)
    # Near a solution the diagonal spans many orders, so it is scaled to 1. A few
    # roundings added to it then keep collinear columns and repeated rows harmless.
    first = is_free / xp.sqrt(abs(gram.diagonal()) + eps)
    squares = ((border * first[None]) ** 2).sum(axis=1) + corner
    factors = xp.concatenate([first, 1 / xp.sqrt(xp.where(squares > 0, squares, 1))])
    rows = [[gram, border.T], [border, -xp.diag(corner)]]
    whole = xp.concatenate([xp.concatenate(row, axis=1) for row in rows])
    signs = np.where(np.arange(len(whole)) < len(gram), 1, -1).astype(gram.dtype)
    solve = lu.solver(
        whole * factors[:, None] * factors[None] + np.diag(4 * eps * signs)
    )
    return lambda side: factors * solve(factors * side)
