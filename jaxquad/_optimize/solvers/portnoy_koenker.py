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
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._core.arrays import cast
from jaxquad._core.types import Count, Flag, Point, Rows, Scalar, Tall
from jaxquad._numerics import barrodale_roberts as simplex
from jaxquad._numerics.linalg import dot, solve
from jaxquad._numerics.nearest import about_least, least
from jaxquad._numerics.special import rough_normal_quantile
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.solver import Candidate, Request, Solver, Stretch
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.base import normalised


class Simplex(Solver):
    method: ClassVar[Method] = Method.SIMPLEX
    step_limit: ClassVar[tuple[int, int]] = 30, 8
    attempts: ClassVar[int] = 6
    is_provisional: ClassVar[bool] = True
    follows: ClassVar[bool] = True

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        width, tail = _width_and_tail(problem)
        line = quantile_line(problem, tail, request)
        return line._replace(multipliers=width * (line.multipliers - tail))

    def _follow(self, problem: Problem, stretch: Stretch) -> Candidate:
        width, tail = _width_and_tail(problem)
        count, planned = schedule(problem)
        steps = jnp.minimum(stretch.max_steps, planned)
        zero = jnp.zeros(len(problem.kept), problem.y.dtype)
        start = _smooth(problem, tail, zero, jnp.array(True), steps)
        residual = problem.y - problem.fitted(start)
        above = (residual > 0).astype(residual.dtype)

        # Near are the rows that the line may drift across, and every row to come.
        old = len(residual) - stretch.new_rows
        crossing = 5 * math.isqrt(stretch.new_rows * len(start))
        count = min(max(count, crossing), old)
        near = least(_distances(problem, residual, tail), count)
        near = jnp.concatenate([near, jnp.arange(old, len(residual), dtype=near.dtype)])
        rows = problem.transformed(problem.columns.matrix[near])
        pulls = (tail - above.at[near].set(0))[:, None] * problem.columns.matrix
        owed = problem.transformed(dot(stretch.p, pulls))

        def slide(state: tuple, window: tuple[Rows, Point]) -> tuple[tuple, tuple]:
            vertex, limit = state
            vertex, *found = _descend(problem, tail, vertex, rows, *window, limit)
            # Ties that have used up one window's steps would do so in the next.
            limit = jnp.where(vertex.steps < limit, limit, 0)
            return (vertex, limit), (start + vertex.point, vertex.steps, *found)

        vertex = simplex.start(rows, residual[near], problem.kept, problem.p[near] > 0)
        first, windows = (vertex, stretch.max_steps), (stretch.p[:, near], owed)
        _, (points, pivots, shares, unique) = lax.scan(slide, first, windows)
        place = jnp.full(len(residual), -1).at[near].set(jnp.arange(len(near)))
        shares = jnp.where(place[None] >= 0, shares[:, place], above[None])
        duals = width * (shares[:, None] - tail)
        return Candidate(points, duals, pivots.at[0].add(steps), is_unique=unique)


def quantile_line(problem: Problem, tail: Scalar, request: Request) -> Candidate:
    """One attempt at the line with a share `tail` above it.

    The multipliers are each row's share above the line.
    """
    # A warm start is worth an attempt without smoothing. After one more with it,
    # smoothing would only lead back to the same rows.
    smooths = ~request.is_warm | (request.attempt == 1)
    steps = jnp.clip(request.max_steps, 0, smooths * schedule(problem)[1])
    point = _smooth(problem, tail, request.point, ~request.is_warm, steps)
    line = _pivot(problem, tail, point, request.max_steps - steps, request.attempt)
    return line._replace(steps=steps + line.steps)


def _width_and_tail(problem: Problem) -> tuple[Scalar, Scalar]:
    """The sum of the pinball's slopes, and the share of the rows above its line."""
    assert problem.pinball is not None
    width = problem.pinball.up + problem.pinball.down
    return width, problem.pinball.down / width


def schedule(problem: Problem) -> tuple[int, int]:
    """How many rows the simplex method sees, and how many Newton steps find them."""
    rows, columns = problem.columns.matrix.shape
    near = max(6 * columns + 12, math.ceil(math.sqrt(rows * columns / 6)) + 10)
    near += -near % 8  # to fill a CPU's vectors
    return min(near, rows), max(4, math.ceil(math.log(rows / near, 3)))


def _smooth(
    problem: Problem, tail: Scalar, start: Point, cold: Flag, steps: Count
) -> Point:
    """Newton's method under an Epanechnikov kernel that narrows to the nearest rows."""
    near, planned = schedule(problem)
    rough, tail, point = cast((problem, tail, start), jnp.float32)
    p = rough.p
    count = 1 / jnp.sum(p * p)
    last_mass = jnp.minimum(near / count, 0.9)
    narrowing = jnp.maximum(jnp.minimum(tail, 1 - tail) / last_mass, 1.5)
    width = dot(jnp.abs(rough.y), p)
    normal_quantile = -1.25 * width * rough_normal_quantile(tail)
    point = jnp.where(cold, point.at[0].set(normal_quantile), point)
    identity = jnp.eye(len(point), dtype=p.dtype)

    def advance(
        rough: Problem, step: Count, state: tuple[Point, Scalar]
    ) -> tuple[Point, Scalar]:
        (point, width), p = state, rough.p
        u = jnp.clip((rough.y - rough.fitted(point)) / width, -1, 1)
        kernel = 0.75 * p * (1 - u * u)
        descent = rough.moments(p * (0.5 - tail + u * (0.75 - 0.25 * u * u)))
        curvature = rough.gram(kernel)
        half_mass = curvature[0, 0] if rough.is_deviation else jnp.sum(kernel)
        ridge = 0.5 / count + 0.02 * half_mass
        change = solve(curvature + ridge * identity, descent)
        # The kernel knows nothing of what lies beyond its width.
        change *= width / jnp.maximum(jnp.linalg.norm(change), 1)
        remaining = (planned - 2 - step).astype(p.dtype) / (planned - 1)
        mass = last_mass * narrowing**remaining
        return point + change, width * jnp.clip(mass / (2 * half_mass), 0.3, 2)

    state, done = (point, width), jnp.zeros_like(steps)
    if len(p) > 10**5:
        # While the kernel is wide, a sample of the rows steers as well as all of them.
        done = jnp.where(cold, jnp.minimum(steps, planned - 3), 0)
        state = lax.fori_loop(0, done, partial(advance, _sample(rough)), state)
    point, width = lax.fori_loop(done, steps, partial(advance, rough), state)
    # A start that hardly moves is likely a vertex, and better than its blur.
    moves = jnp.linalg.norm(point - start) > jnp.where(cold, 0, width / 4)
    usable = (steps > 0) & moves & jnp.all(jnp.isfinite(point))
    return jnp.where(usable, point.astype(start.dtype), start)


def _sample(problem: Problem) -> Problem:
    """Every 17th row: a prime keeps clear of most cycles in the data."""
    basis, y = jax.tree.map(lambda a: a[::17], (problem.columns, problem.y))
    return problem._replace(columns=basis, y=y, p=normalised(problem.p[::17]))


def _pivot(
    problem: Problem, tail: Scalar, point: Point, limit: Count, attempt: Count
) -> Candidate:
    """Solve for the rows nearest `point`, hoping that the others keep their sides."""
    residual = problem.residual(point)
    near = _nearest(problem, _distances(problem, residual, tail), attempt)
    rows = problem.transformed(problem.columns.matrix[near])
    weights = jnp.where(near < len(residual), problem.p[near], 0)
    offsets = jnp.where(weights > 0, residual[near], 0)
    vertex = simplex.start(rows, offsets, problem.kept, (weights > 0) & (limit > 0))
    above = (residual > 0).astype(rows.dtype)
    # What the near rows must balance if all the others keep their sides.
    owed = problem.moments(problem.p * (tail - above))
    owed += dot(jnp.where(offsets > 0, weights, 0), rows)
    vertex, shares, unique = _descend(problem, tail, vertex, rows, weights, owed, limit)
    above = above.at[near].set(shares, unique_indices=True)
    # A search that found no vertex can be trusted only a little beyond the near rows.
    found = jnp.all(jnp.isfinite(vertex.multipliers))
    reach = jnp.max(abs(offsets) * leverages(problem)[near])
    share = jnp.minimum(2 * reach / jnp.linalg.norm(vertex.point), 1)
    move = jnp.nan_to_num(jnp.where(found, 1, share) * vertex.point)
    held = jnp.zeros_like(above).at[near].set(1 - vertex.side**2, unique_indices=True)
    # If the statistic is an interval, a slower solver must find its lower end.
    return Candidate(point + move, above[None], vertex.steps, None, held[None], unique)


def leverages(problem: Problem) -> Rows:
    """How far the point must move for each row's residual to change by one."""
    basis = problem.columns.matrix
    return lax.rsqrt(jnp.sum(basis * basis, axis=1) + 1e-30)


def _distances(problem: Problem, residual: Rows, tail: Scalar) -> Rows:
    """About how far the line must move to reach each row."""
    # Light rows give way to heavy ones.
    weights = jnp.clip(problem.p / jnp.minimum(tail, 1 - tail), 1e-36, 1)
    lightness = lax.rsqrt(jnp.sqrt(weights.astype(jnp.float32)))
    distance = (abs(residual) * leverages(problem)).astype(jnp.float32) * lightness
    return jnp.where(problem.p > 0, distance, jnp.inf)


def _nearest(problem: Problem, distance: Rows, attempt: Count) -> Array:
    count = schedule(problem)[0]
    exactly, roughly = (partial(f, count=count) for f in (least, about_least))
    # The quick way repays its compilation only on a batch, and may fail on ties.
    if problem.columns.products is None or count > min(256, len(distance) // 2):
        return exactly(distance)
    return lax.cond(attempt < 2, roughly, exactly, distance)


def _descend(
    problem: Problem,
    tail: Scalar,
    vertex: simplex.Vertex,
    rows: Tall,
    weights: Rows,
    owed: Point,
    limit: Count,
) -> tuple[simplex.Vertex, Rows, Flag]:
    """The best vertex of the near rows, each one's share above it, and its uniqueness."""
    rounding = 2 * jnp.finfo(rows.dtype).eps * jnp.minimum(tail, 1 - tail)
    vertex = simplex.descend(vertex, rows, weights, owed, problem.kept, rounding, limit)
    inside = jnp.minimum(vertex.multipliers, vertex.capacity - vertex.multipliers)
    unique = jnp.any(inside > 1000 * rounding) | (not problem.is_deviation)
    return vertex, simplex.shares(vertex), unique
