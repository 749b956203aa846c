"""One pinball with a lasso, linear limits or both, by the simplex method.

Problem: minimise E[up r+ + down r-] plus an exact penalty, where r = y - A x.
Method: start from least squares under the same penalty, whiten the coordinates, and then
go on as `Simplex` does, with the penalty's rows always among the near ones.
Stops: as `Simplex` does. It fails on collinear factors, and on limits that conflict.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxquad._core.types import Flag, Point, Rows, Scalar, Square
from jaxquad._numerics.linalg import diagonal, dot, identity, times, total, whitener
from jaxquad._numerics.selection import mass_slack
from jaxquad._optimize.fast.exact_penalty import ExactPenalty
from jaxquad._optimize.fast.simplex import (
    Simplex,
    dense,
    duals_of,
    quantile_line,
    tail_of,
)
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import Iterate
from jaxquad._optimize.projection import projected
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Outline, Request

# A limit's hinge is this many times as steep as the loss can be near its best intercept.
_STEEPNESS = 32
# With fewer rows for each column, there is no working set to gain from.
_ROWS_FOR_A_COLUMN = 8


class PenalisedSimplex(Simplex):
    step_limit: ClassVar[tuple[int, int]] = 40, 10
    attempts: ClassVar[int] = 4
    follows: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = True

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        has_rows = outline.has_lasso or outline.is_constrained
        is_long = outline.rows >= _ROWS_FOR_A_COLUMN * outline.columns
        is_pinball = outline.family.pinball is not None and not outline.has_ridge
        return is_pinball and has_rows and is_long

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        loss, given = problem.loss, ExactPenalty.of(problem)
        term, tail, matrix = loss.family.pinball, tail_of(loss), dense(loss)
        root = whitener(matrix.gram(loss.p))
        assert term is not None and matrix.transform is not None
        # `quantile_line` takes the loss's two slopes to add up to 1.
        slope = term.up + term.down
        penalty, lengths = _whitened(given, root, tail, slope)
        white = loss._replace(
            matrix=matrix._replace(transform=dot(matrix.transform, root)),
            sizes=(diagonal(root) != 0).astype(root.dtype),
        )
        cold = times(root, _least_squares(white, _within_reach(penalty), tail))
        start = jnp.where(request.is_warm, request.point, cold)

        penalty = _within_reach(
            penalty._replace(target=given.residual(start) / lengths)
        )
        white = white._replace(target=loss.residual(start))
        line = quantile_line(white, tail, request._replace(point=0 * start), penalty)
        shares, own = jnp.split(line.shares, [len(loss.p)])
        point = projected(problem, start + times(root, line.point), 0.0)
        is_unique = line.is_unique
        if problem.has_intercept:
            point, is_lowest = _with_lowest_intercept(loss, point, shares, tail)
            is_unique |= is_lowest

        # With nearly collinear factors its point would only mislead the next solver.
        inflation = diagonal(root) * loss.sizes
        is_sound = (inflation > 0) & (inflation < settings(root).significant ** -0.5)
        point = jnp.where((is_sound | ~loss.kept).all(), point, np.nan)

        duals = loss.p * duals_of(shares, term.up, term.down)
        own = slope * duals_of(own, penalty.up, penalty.down) / lengths
        iterate = _iterate(problem, point, duals, own)
        return Candidate(point, iterate, line.steps, is_unique=is_unique)


def _iterate(problem: Problem, point: Point, duals: Rows, of_penalty: Rows) -> Iterate:
    """In the program, equalities have multipliers, and bounds need no duals."""
    first = last = len(of_penalty)
    if problem.constraints is not None:
        last -= 2 * (len(point) - 1)
        first = last - len(problem.constraints.equalities.limits)
    return Iterate(
        z=point,
        duals=jnp.concatenate([duals, of_penalty[:first]]),
        multipliers=jnp.append(jnp.ones(1, point.dtype), of_penalty[first:last]),
    )


def _with_lowest_intercept(
    loss: Loss, point: Point, shares: Rows, tail: Scalar
) -> tuple[Point, Flag]:
    """If whole rows make up the tail, the statistic is the highest row below them.

    That is common here, since the penalty may hold every slope.
    """
    is_above = shares > 0.5
    is_whole = abs(total(jnp.where(is_above, loss.p, 0)) - tail) <= mass_slack(tail)
    highest = jnp.where(is_above | (loss.p == 0), -np.inf, loss.residual(point)).max()
    is_whole &= highest > -np.inf
    return point.at[0].add(jnp.where(is_whole, highest, 0)), is_whole


def _whitened(
    penalty: ExactPenalty, root: Square, tail: Scalar, slope: Scalar
) -> tuple[ExactPenalty, Point]:
    """Return it with rows of length 1 and finite slopes, and the rows' old lengths."""
    matrix = dot(penalty.matrix, root)
    lengths = jnp.sqrt(jnp.sum(matrix * matrix, axis=1))
    is_used, lengths = lengths > 0, jnp.where(lengths > 0, lengths, 1)
    steepest = _STEEPNESS * jnp.sqrt(tail * (1 - tail))
    up, down = (
        jnp.minimum(side * lengths / slope, steepest) * is_used
        for side in (penalty.up, penalty.down)
    )
    return ExactPenalty(
        matrix / lengths[:, None], penalty.target / lengths, up, down
    ), lengths


def _within_reach(penalty: ExactPenalty) -> ExactPenalty:
    """Leave out the limits that are too far away to bind, whose size would only cost digits."""
    is_far = (penalty.target < -settings(penalty.target).horizon) & (penalty.down == 0)
    return penalty._replace(
        target=jnp.where(is_far, 0, penalty.target), up=jnp.where(is_far, 0, penalty.up)
    )


def _least_squares(loss: Loss, penalty: ExactPenalty, tail: Scalar) -> Point:
    """Near its optimum the pinball is about a square, times the residual's density."""
    free = loss.matrix.transpose(loss.p * loss.target)
    spread = jnp.sqrt(jnp.maximum(dot(loss.p, loss.target**2) - jnp.sum(free**2), 1e-6))
    density = np.float32(1.3) * (tail * (1 - tail)) ** 0.85 / spread
    hessian = density * identity(jnp.diag(free))
    return penalty.stepped(hessian, density * free, jnp.zeros_like(penalty.up))[0]
