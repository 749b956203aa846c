"""Quantile regression at speed: smooth to get close, then pivot to the exact vertex.

A few Newton steps on a smoothed loss, in float32, tell which rows lie near the optimal
line. The simplex method then runs on those rows alone. It is fast and can fail, on many
ties above all; the certificate sees every row, and says when it has.
"""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxquad._boundary import cast
from jaxquad._numerics import simplex
from jaxquad._numerics.linalg import dot, solve_whitened, times, whitener
from jaxquad._numerics.samples import mean
from jaxquad._quadrangles.base import normalised
from jaxquad._quadrangles.structure import PiecewiseLinear, Pinball
from jaxquad._regression.certificate import certify_pinballs, certify_vertex
from jaxquad._regression.problem import Problem
from jaxquad._regression.solver import Answer, Request, Solver, Stretch


class Pivoting(Solver):
    """For an error that is one pinball."""

    attempts: ClassVar[int] = 5
    follows: ClassVar[bool] = True

    def _step_limit(self, columns: int) -> int:
        return 30 + 8 * columns

    def _solve(self, problem: Problem, request: Request) -> Answer:
        term, width, tail = _pinball(problem)
        point, above, steps, unique = quantile_line(problem, tail, request)
        residual = problem.residual(point)
        objective = width * mean(jnp.maximum(residual, 0) - tail * residual, problem.p)
        dual = width * (above - tail)
        certificate = certify_pinballs(problem, (term,), point, residual, [dual])
        # If the statistic is an interval, a slower solver must find its lower end.
        objective = jnp.where(unique | (objective == 0), objective, jnp.inf)
        return Answer(point, objective, certificate, steps, provisional=True)

    def _follow(self, problem: Problem, stretch: Stretch) -> Answer:
        term, width, tail = _pinball(problem)
        count, planned = _schedule(problem)
        steps = jnp.minimum(stretch.max_steps, planned)
        zero = jnp.zeros_like(problem.transform[0])
        start = _smooth(problem, tail, zero, jnp.array(True), steps)
        residual = problem.y - problem.fitted(start)
        above = (residual > 0).astype(residual.dtype)

        # Near are the rows that the line may drift across, and every row to come.
        old = len(residual) - stretch.new_rows
        crossing = 5 * math.isqrt(stretch.new_rows * len(start))
        near, _ = _nearest(problem, residual, min(max(count, crossing), old))
        near = jnp.concatenate([near, jnp.arange(old, len(residual), dtype=near.dtype)])
        rows = dot(problem.basis.matrix[near], problem.transform)
        pulls = (tail - above.at[near].set(0))[:, None] * problem.basis.matrix
        owed = dot(dot(stretch.p, pulls), problem.transform)

        def slide(state: Any, window: tuple[Array, Array]) -> tuple[Any, Any]:
            vertex, limit = state
            vertex, *found = _descend(problem, tail, vertex, rows, *window, limit)
            # Ties that have used up one window's steps would do so in the next.
            limit = jnp.where(vertex.steps < limit, limit, 0)
            return (vertex, limit), (start + vertex.point, vertex.steps, *found)

        vertex = simplex.start(rows, residual[near], problem.kept, problem.p[near] > 0)
        windows = stretch.p[:, near], owed
        _, (points, pivots, *found) = lax.scan(
            slide, (vertex, stretch.max_steps), windows
        )
        place = jnp.full(len(residual), -1).at[near].set(jnp.arange(len(near)))

        def answer(
            p: Array, point: Array, steps: Array, shares: Array, unique: Array
        ) -> Answer:
            window = dataclasses.replace(problem, p=p)
            residual = problem.y - problem.fitted(point)
            objective = width * mean(jnp.maximum(residual, 0) - tail * residual, p)
            dual = width * (jnp.where(place >= 0, shares[place], above) - tail)
            certificate = certify_vertex(window, term, point, residual, dual)
            return Answer(
                point, jnp.where(unique, objective, jnp.inf), certificate, steps
            )

        return jax.vmap(answer)(stretch.p, points, pivots.at[0].add(steps), *found)


def quantile_line(
    problem: Problem, tail: Array, request: Request
) -> tuple[Array, Array, Array, Array]:
    """One attempt at the line with a share `tail` above it; see `_pivot`."""
    # A warm start is worth an attempt without smoothing. After one more with it,
    # smoothing would only lead back to the same rows.
    smooths = ~request.is_warm | (request.attempt == 1)
    steps = jnp.clip(request.max_steps, 0, smooths * _schedule(problem)[1])
    point = _smooth(problem, tail, request.point, ~request.is_warm, steps)
    point, above, pivots, unique = _pivot(
        problem, tail, point, request.max_steps - steps
    )
    return point, above, steps + pivots, unique


def _pinball(problem: Problem) -> tuple[Pinball, Array, Array]:
    """The error's one term, the sum of its slopes, and the share of rows above its line."""
    structure = problem.q._structure()
    assert isinstance(structure, PiecewiseLinear)
    (term,) = structure.terms
    width = jnp.asarray(term.up + term.down, problem.y.dtype)
    return term, width, term.down / width


def _schedule(problem: Problem) -> tuple[int, int]:
    """How many rows the simplex method sees, and how many Newton steps find them."""
    rows, columns = problem.basis.matrix.shape
    near = max(6 * columns + 12, math.ceil(math.sqrt(rows * columns / 6)))
    return min(near, rows), max(4, math.ceil(math.log(rows / near, 3)))


def _smooth(
    problem: Problem, tail: Array, start: Array, cold: Array, steps: Array
) -> Array:
    """Newton's method under an Epanechnikov kernel that narrows to the nearest rows."""
    near, planned = _schedule(problem)
    rough, tail, point = cast((problem, tail, start), jnp.float32)
    p = rough.p
    count = 1 / jnp.sum(p * p)
    last_mass = jnp.minimum(near / count, 0.9)
    narrowing = jnp.maximum(jnp.minimum(tail, 1 - tail) / last_mass, 1.5)
    width = dot(jnp.abs(rough.y), p)
    normal_quantile = -1.25 * width * ndtri(tail)
    point = jnp.where(cold, point.at[0].set(normal_quantile), point)
    identity = jnp.eye(len(point), dtype=p.dtype)

    def advance(rough: Problem, step: Array, state: Any) -> tuple[Array, Array]:
        (point, width), p = state, rough.p
        u = jnp.clip((rough.y - rough.fitted(point)) / width, -1, 1)
        kernel = 0.75 * p * (1 - u * u)
        descent = rough.moments(p * (0.5 - tail + u * (0.75 - 0.25 * u * u)))
        curvature = rough.gram(kernel)
        half_mass = curvature[0, 0] if rough.has_intercept else jnp.sum(kernel)
        ridge = 0.5 / count + 0.02 * half_mass
        change = solve_whitened(whitener(curvature + ridge * identity), descent)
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
    point, _ = lax.fori_loop(done, steps, partial(advance, rough), state)
    usable = (steps > 0) & jnp.all(jnp.isfinite(point))
    return jnp.where(usable, point.astype(start.dtype), start)


def _sample(problem: Problem) -> Problem:
    """Every 17th row: a prime keeps clear of most cycles in the data."""
    basis, y, p = jax.tree.map(lambda a: a[::17], (problem.basis, problem.y, problem.p))
    return dataclasses.replace(problem, basis=basis, y=y, p=normalised(p))


def _pivot(
    problem: Problem, tail: Array, point: Array, max_steps: Array
) -> tuple[Array, Array, Array, Array]:
    """Solve for the rows nearest `point`, hoping that the others keep their sides.

    Returns the vertex, each row's share above it, the steps, and whether no other
    intercept is as good.
    """
    residual = problem.residual(point)
    near, distance = _nearest(problem, residual, _schedule(problem)[0])
    rows = dot(problem.basis.matrix[near], problem.transform)
    may_seat = (problem.p[near] > 0) & (max_steps > 0)
    vertex = simplex.start(rows, residual[near], problem.kept, may_seat)
    above, weights = (residual > 0).astype(rows.dtype), problem.p[near]
    # What the near rows must balance if all the others keep their sides.
    owed = problem.moments(problem.p * (tail - above)) + dot(
        weights * above[near], rows
    )
    vertex, near_above, unique = _descend(
        problem, tail, vertex, rows, weights, owed, max_steps
    )
    above = above.at[near].set(near_above, unique_indices=True)
    # A search that found no vertex can be trusted only a little beyond the near rows.
    found = jnp.all(jnp.isfinite(vertex.multipliers))
    reach = jnp.max(distance)
    share = jnp.minimum(2 * reach / jnp.linalg.norm(vertex.point), 1)
    move = jnp.nan_to_num(jnp.where(found, 1, share) * vertex.point)
    return point + move, above, vertex.steps, unique


def _nearest(problem: Problem, residual: Array, count: int) -> tuple[Array, Array]:
    """The rows that the least move would bring onto the line, and its length for each."""
    basis = problem.basis.matrix
    leverage = lax.rsqrt(jnp.sum(basis * basis, axis=1) + 1e-30)
    closeness = jnp.where(problem.p > 0, -jnp.abs(residual) * leverage, -jnp.inf)
    # Take no slice of these results: XLA would then sort every row.
    _, near = lax.top_k(closeness.astype(jnp.float32), count)
    return near, jnp.abs(residual[near]) * leverage[near]


def _descend(
    problem: Problem,
    tail: Array,
    vertex: simplex.Vertex,
    rows: Array,
    weights: Array,
    owed: Array,
    max_steps: Array,
) -> tuple[simplex.Vertex, Array, Array]:
    """The best vertex of the near rows, each one's share above it, and its uniqueness."""
    rounding = 2 * jnp.finfo(rows.dtype).eps * jnp.minimum(tail, 1 - tail)
    vertex = simplex.descend(
        vertex, rows, weights, owed, problem.kept, rounding, max_steps
    )

    in_basis = vertex.basis[:, None] == jnp.arange(len(rows))[None, :]
    shares = jnp.where(vertex.basis >= 0, vertex.multipliers / vertex.capacity, 0)
    near_above = jnp.where(
        vertex.side > 0, 1, times(in_basis.T.astype(rows.dtype), shares)
    )
    inside = jnp.minimum(vertex.multipliers, vertex.capacity - vertex.multipliers)
    unique = jnp.any(inside > 1000 * rounding) | (not problem.has_intercept)
    return vertex, near_above, unique
