"""One pinball: smooth to get close, then pivot to the exact vertex on the nearest rows.

Problem: minimise E[up r+ + down r-], where r = y - A x.
Method: a few Newton steps on a smoothed loss, in float32, tell which rows lie near the
optimal line. The simplex method runs on those alone, as if the others kept their sides.
Stops: when no edge descends. It can fail, on many ties above all; the certificate sees
every row, and says when it has.
Sources: Portnoy and Koenker (1997), "The Gaussian hare and the Laplacian tortoise", for
the reduction; He, Pan, Tan and Zhou (2023), "Smoothed quantile regression with
large-scale inference", for the smoothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxquad._core.arrays import cast
from jaxquad._core.types import (
    ColumnMask,
    Count,
    Flag,
    Indices,
    Point,
    Rows,
    Scalar,
    Tall,
)
from jaxquad._numerics import barrodale_roberts
from jaxquad._numerics.barrodale_roberts import Vertex
from jaxquad._numerics.linalg import dot, solve
from jaxquad._numerics.special import rough_normal_quantile
from jaxquad._optimize import working_set
from jaxquad._optimize.fast.exact_penalty import ExactPenalty
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import Dense
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Outline, Request, Solver, Stretch
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.base import normalised
from jaxquad._quadrangles.structure import Pinball


class Line(NamedTuple):
    point: Point
    shares: Rows  # Each row's share above the line.
    steps: Count
    is_unique: Flag


class Simplex(Solver):
    method: ClassVar[Method] = Method.SIMPLEX
    step_limit: ClassVar[tuple[int, int]] = 30, 8
    attempts: ClassVar[int] = 6
    is_provisional: ClassVar[bool] = True
    follows: ClassVar[bool] = True

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        return outline.family.pinball is not None and not outline.is_penalised

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        loss = problem.loss
        return _candidate(loss, loss.p, quantile_line(loss, tail_of(loss), request))

    def _follow(self, problem: Problem, stretch: Stretch) -> Candidate:
        loss, matrix, tail = problem.loss, dense(problem.loss), tail_of(problem.loss)
        count, planned = schedule(loss)
        steps = jnp.minimum(stretch.max_steps, planned)
        start = _smooth(loss, tail, 0 * loss.sizes, jnp.array(True), steps)
        residual = loss.target - matrix.apply(start)
        above = (residual > 0).astype(residual.dtype)

        # Near are the rows that the line may drift across, and every row to come.
        old = len(residual) - stretch.new_rows
        crossing = 5 * math.isqrt(stretch.new_rows * len(start))
        count = min(max(count, crossing), old)
        near = working_set.nearest(_distances(loss, residual, tail), count)
        near = jnp.concatenate([near, jnp.arange(old, len(residual), dtype=near.dtype)])
        rows = matrix.rows(near)
        slopes = (tail - above.at[near].set(0))[:, None] * matrix.columns.matrix
        costs = matrix.transformed(dot(stretch.p, slopes))

        def slide(state: tuple, window: tuple[Rows, Point]) -> tuple[tuple, Line]:
            vertex, limit = state
            settled = loss.kept, _rounding(tail), limit
            vertex = barrodale_roberts.descend(vertex, rows, *window, *settled)
            # Ties that have used up one window's steps would do so in the next.
            limit = jnp.where(vertex.steps < limit, limit, 0)
            shares = barrodale_roberts.shares(vertex)
            is_unique = _is_unique(loss, vertex, tail)
            return (vertex, limit), Line(
                start + vertex.point, shares, vertex.steps, is_unique
            )

        vertex = barrodale_roberts.start(
            rows, residual[near], loss.kept, loss.p[near] > 0
        )
        _, lines = lax.scan(
            slide, (vertex, stretch.max_steps), (stretch.p[:, near], costs)
        )
        place = jnp.full(len(residual), -1).at[near].set(jnp.arange(len(near)))
        shares = jnp.where(place[None] >= 0, lines.shares[:, place], above[None])
        lines = lines._replace(shares=shares, steps=lines.steps.at[0].add(steps))
        return jax.vmap(partial(_candidate, loss))(stretch.p, lines)


class PinnedKnot(Simplex):
    """For one pinball whose knot is the residual's mean plus a pin.

    The response and the slopes' columns have the mean zero, so this is a fit without an
    intercept.
    """

    is_provisional: ClassVar[bool] = False
    follows: ClassVar[bool] = False

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        pins = [getattr(term, "pin", None) for term in outline.family.terms]
        return len(pins) == 1 and pins[0] is not None and not outline.is_penalised

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        loss = problem.loss
        (term,) = problem.loss.family.terms
        matrix = dense(problem.loss)
        assert isinstance(term, Pinball) and term.pin is not None
        eye = jnp.eye(len(loss.sizes), dtype=loss.p.dtype)
        transform = eye if matrix.transform is None else matrix.transform
        error = loss._replace(
            family=loss.family._replace(is_deviation=False, is_error=True),
            matrix=matrix._replace(transform=transform.at[:, 0].set(0)),
            target=loss.target - term.pin / loss.scale,
            sizes=loss.sizes.at[0].set(0),
        )
        line = quantile_line(
            error, tail_of(error), request._replace(point=request.point.at[0].set(0))
        )
        return _candidate(error, loss.p, line._replace(point=line.point.at[0].set(0)))


def duals_of(shares: Rows, up: Rows | float, down: Rows | float) -> Rows:
    """Return the duals of hinges that have these shares above the line."""
    return shares * up - (1 - shares) * down


def _candidate(loss: Loss, p: Rows, line: Line) -> Candidate:
    term = loss.family.pinball
    assert term is not None
    duals = p * duals_of(line.shares, term.up, term.down)
    return Candidate.of_fit(
        line.point, duals, line.steps, len(line.point), line.is_unique
    )


def quantile_line(
    loss: Loss, tail: Scalar, request: Request, penalty: ExactPenalty | None = None
) -> Line:
    """Make one attempt at the line with a share `tail` above it.

    The shares of any penalty's rows follow those of the loss.
    """
    # A warm start is worth an attempt without smoothing. After one more with it,
    # smoothing would only lead back to the same rows.
    smooths = ~request.is_warm | (request.attempt == 1)
    steps = jnp.clip(request.max_steps, 0, smooths * schedule(loss)[1])
    point = _smooth(loss, tail, request.point, ~request.is_warm, steps, penalty)

    residual, matrix = loss.residual(point), dense(loss)
    # The rough search repays its compilation only on a batch, and may fail on ties.
    roughly = matrix.columns.products is not None and request.attempt < 2
    near = working_set.nearest(
        _distances(loss, residual, tail), schedule(loss)[0], roughly
    )
    hinges = Hinges(residual, up=(1 - tail) * loss.p, down=tail * loss.p)
    limits = loss.kept, _rounding(tail), request.max_steps - steps
    if penalty is None:
        vertex, shares = pivot(
            hinges, matrix.transpose, matrix.rows(near), near, *limits
        )
    else:
        own = penalty._replace(target=penalty.residual(point))
        vertex, shares = _pivot_with(own, hinges, matrix, near, *limits)

    # A search that found no vertex can be trusted only a little beyond the near rows.
    is_near = (near < len(residual)) & (loss.p[near] > 0)
    reach = jnp.max(jnp.where(is_near, abs(residual[near]) * leverages(loss)[near], 0))
    length = jnp.minimum(2 * reach / jnp.linalg.norm(vertex.point), 1)
    length = jnp.where(jnp.isfinite(vertex.multipliers).all(), 1, length)
    point += jnp.nan_to_num(length * vertex.point)
    if penalty is not None:
        # Only a row of the loss can pin the intercept.
        vertex = vertex._replace(
            capacity=jnp.where(vertex.basis < len(near), vertex.capacity, 0)
        )
    return Line(point, shares, steps + vertex.steps, _is_unique(loss, vertex, tail))


class Hinges(NamedTuple):
    """Rows whose duals lie between -`down` and `up`."""

    residual: Rows
    up: Rows
    down: Rows


def pivot(
    hinges: Hinges,
    transpose: Callable[[Rows], Point],
    rows: Tall,
    near: Indices,
    kept: ColumnMask,
    rounding: Scalar,
    max_steps: Count,
    typical: slice = slice(None),
) -> tuple[Vertex, Rows]:
    """Solve for the `rows` at the places `near`, as if all the others kept their sides.

    Returns the best vertex, and every row's share above it.
    """
    residual, up, down = hinges
    weights = jnp.where(near < len(residual), up[near] + down[near], 0)
    offsets = jnp.where(weights > 0, residual[near], 0)
    # This is the gradient with every near row counted as below the line.
    costs = dot(jnp.where(offsets > 0, weights, 0), rows)
    costs -= transpose(working_set.ends(residual, up, down))
    vertex = barrodale_roberts.start(
        rows, offsets, kept, (weights > 0) & (max_steps > 0)
    )
    vertex = barrodale_roberts.descend(
        vertex, rows, weights, costs, kept, rounding, max_steps, typical
    )
    shares = (residual > 0).astype(rows.dtype)
    return vertex, shares.at[near].set(
        barrodale_roberts.shares(vertex), unique_indices=True
    )


def _pivot_with(
    penalty: ExactPenalty,
    hinges: Hinges,
    matrix: Dense,
    near: Indices,
    kept: ColumnMask,
    rounding: Scalar,
    max_steps: Count,
) -> tuple[Vertex, Rows]:
    count, more = len(hinges.residual), len(penalty.target)

    def transpose(duals: Rows) -> Point:
        return matrix.transpose(duals[:count]) + dot(duals[count:], penalty.matrix)

    own = count + jnp.arange(more, dtype=near.dtype)
    return pivot(
        Hinges(*map(jnp.append, hinges, penalty[1:])),
        transpose,
        rows=jnp.concatenate([matrix.rows(near), penalty.matrix]),
        near=jnp.append(jnp.where(near < count, near, near + more), own),
        kept=kept,
        rounding=rounding + settings(rounding).eps * penalty.up.max(),
        max_steps=max_steps,
        typical=slice(len(near)),
    )


def dense(loss: Loss) -> Dense:
    assert isinstance(loss.matrix, Dense)
    return loss.matrix


def tail_of(loss: Loss) -> Scalar:
    """Return the share of the rows that lie above the pinball's line."""
    term = loss.family.pinball
    assert term is not None
    return term.down / (term.up + term.down)


def _rounding(tail: Scalar) -> Scalar:
    """Return the rounding of a multiplier, when the rows' weights add up to 1."""
    return 2 * settings(tail).eps * jnp.minimum(tail, 1 - tail)


def _is_unique(loss: Loss, vertex: Vertex, tail: Scalar) -> Flag:
    """If the statistic is an interval, a slower solver must find its lower end."""
    inside = jnp.minimum(vertex.multipliers, vertex.capacity - vertex.multipliers)
    return jnp.any(inside > 1000 * _rounding(tail)) | (not loss.family.is_deviation)


def schedule(loss: Loss) -> tuple[int, int]:
    """How many rows the simplex method sees, and how many Newton steps find them."""
    rows, columns = loss.matrix.shape
    near = max(6 * columns + 12, math.ceil(math.sqrt(rows * columns / 6)) + 10)
    near += -near % 8  # to fill a CPU's vectors
    return min(near, rows), max(4, math.ceil(math.log(rows / near, 3)))


def _smooth(
    loss: Loss,
    tail: Scalar,
    start: Point,
    cold: Flag,
    steps: Count,
    penalty: ExactPenalty | None = None,
) -> Point:
    """Newton's method under an Epanechnikov kernel that narrows to the nearest rows."""
    near, planned = schedule(loss)
    rough, tail, point, penalty = cast((loss, tail, start, penalty), jnp.float32)
    p = rough.p
    count = 1 / jnp.sum(p * p)
    last_mass = jnp.minimum(near / count, 0.9)
    narrowing = jnp.maximum(jnp.minimum(tail, 1 - tail) / last_mass, 1.5)
    width = dot(jnp.abs(rough.target), p)
    normal_quantile = -1.25 * width * rough_normal_quantile(tail)
    point = jnp.where(cold, point.at[0].set(normal_quantile), point)
    identity = jnp.eye(len(point), dtype=p.dtype)

    def advance(rough: Loss, step: Count, state: tuple) -> tuple:
        (point, width, duals), p = state, rough.p
        u = jnp.clip((rough.target - rough.matrix.apply(point)) / width, -1, 1)
        kernel = 0.75 * p * (1 - u * u)
        descent = rough.matrix.transpose(p * (0.5 - tail + u * (0.75 - 0.25 * u * u)))
        curvature = rough.matrix.gram(kernel)
        half_mass = curvature[0, 0] if rough.family.is_deviation else jnp.sum(kernel)
        ridge = 0.5 / count + 0.02 * half_mass
        if penalty is None:
            change = solve(curvature + ridge * identity, descent)
        else:
            own = penalty._replace(target=penalty.residual(point) / width)
            change, duals = own.stepped(curvature + ridge * identity, descent, duals)
        # The kernel knows nothing of what lies beyond its width.
        change *= width / jnp.maximum(jnp.linalg.norm(change), 1)
        remaining = (planned - 2 - step).astype(p.dtype) / (planned - 1)
        mass = last_mass * narrowing**remaining
        return point + change, width * jnp.clip(mass / (2 * half_mass), 0.3, 2), duals

    duals = None if penalty is None else jnp.zeros_like(penalty.up)
    state, done = (point, width, duals), jnp.zeros_like(steps)
    if len(p) > 10**5:
        # While the kernel is wide, a sample of the rows steers as well as all of them.
        done = jnp.where(cold, jnp.minimum(steps, planned - 3), 0)
        state = lax.fori_loop(0, done, partial(advance, _sample(rough)), state)
    point, width, _ = lax.fori_loop(done, steps, partial(advance, rough), state)
    # A start that hardly moves is likely a vertex, and better than its blur.
    moves = jnp.linalg.norm(point - start) > jnp.where(cold, 0, width / 4)
    usable = (steps > 0) & moves & jnp.all(jnp.isfinite(point))
    return jnp.where(usable, point.astype(start.dtype), start)


def _sample(loss: Loss) -> Loss:
    """Take every 17th row, since a prime keeps clear of most cycles in the data."""
    columns, target = jax.tree.map(
        lambda a: a[::17], (dense(loss).columns, loss.target)
    )
    matrix = dense(loss)._replace(columns=columns)
    return loss._replace(matrix=matrix, target=target, p=normalised(loss.p[::17]))


def leverages(loss: Loss) -> Rows:
    """Return how far the point must move for each row's residual to change by one."""
    basis = dense(loss).columns.matrix
    return lax.rsqrt(jnp.sum(basis * basis, axis=1) + 1e-30)


def _distances(loss: Loss, residual: Rows, tail: Scalar) -> Rows:
    """Return about how far the line must move to reach each row."""
    # Light rows give way to heavy ones.
    weights = jnp.clip(loss.p / jnp.minimum(tail, 1 - tail), 1e-36, 1)
    lightness = lax.rsqrt(jnp.sqrt(weights.astype(jnp.float32)))
    distance = (abs(residual) * leverages(loss)).astype(jnp.float32) * lightness
    return jnp.where(loss.p > 0, distance, jnp.inf)
