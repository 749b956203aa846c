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
from jaxquad._quadrangles.structure import PiecewiseLinear
from jaxquad._regression.certificate import certify_pinballs
from jaxquad._regression.problem import Problem
from jaxquad._regression.solver import Answer, Request, Solver


class Pivoting(Solver):
    """For an error that is one pinball."""

    attempts: ClassVar[int] = 5

    def _step_limit(self, columns: int) -> int:
        return 30 + 8 * columns

    def _solve(self, problem: Problem, request: Request) -> Answer:
        structure = problem.q._structure()
        assert isinstance(structure, PiecewiseLinear)
        (term,) = structure.terms
        width = jnp.asarray(term.up + term.down, problem.y.dtype)
        tail = term.down / width

        # A warm start is worth an attempt without smoothing. After one more with it,
        # smoothing would only lead back to the same rows.
        smooths = ~request.is_warm | (request.attempt == 1)
        steps = jnp.clip(request.max_steps, 0, smooths * _schedule(problem)[1])
        point = _smooth(problem, tail, request.point, ~request.is_warm, steps)
        point, above, pivots, unique = _pivot(
            problem, tail, point, request.max_steps - steps
        )

        residual = problem.residual(point)
        objective = width * mean(jnp.maximum(residual, 0) - tail * residual, problem.p)
        dual = width * (above - tail)
        certificate = certify_pinballs(problem, (term,), point, residual, [dual])
        # If the statistic is an interval, a slower solver must find its lower end.
        objective = jnp.where(unique | (objective == 0), objective, jnp.inf)
        return Answer(point, objective, certificate, steps + pivots, provisional=True)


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
    p, basis = problem.p, problem.basis.matrix
    residual = problem.residual(point)
    leverage = lax.rsqrt(jnp.sum(basis * basis, axis=1) + 1e-30)
    closeness = jnp.where(p > 0, -jnp.abs(residual) * leverage, -jnp.inf)
    # Take no slice of these results: XLA would then sort every row.
    _, near = lax.top_k(closeness.astype(jnp.float32), _schedule(problem)[0])

    rows, weights = dot(basis[near], problem.transform), p[near]
    above = (residual > 0).astype(p.dtype)
    # What the near rows must balance if all the others keep their sides.
    owed = problem.moments(p * (tail - above)) + dot(weights * above[near], rows)
    rounding = 2 * jnp.finfo(p.dtype).eps * jnp.minimum(tail, 1 - tail)
    vertex = simplex.solve(
        rows, weights, residual[near], owed, problem.kept, rounding, max_steps
    )

    in_basis = vertex.basis[:, None] == jnp.arange(len(near))[None, :]
    shares = jnp.where(vertex.basis >= 0, vertex.multipliers / vertex.capacity, 0)
    near_above = jnp.where(
        vertex.side > 0, 1, times(in_basis.T.astype(p.dtype), shares)
    )
    inside = jnp.minimum(vertex.multipliers, vertex.capacity - vertex.multipliers)
    unique = jnp.any(inside > 1000 * rounding) | (not problem.has_intercept)
    above = above.at[near].set(near_above, unique_indices=True)
    # A search that found no vertex can be trusted only a little beyond the near rows.
    found = jnp.all(jnp.isfinite(vertex.multipliers))
    reach = jnp.max(jnp.abs(residual[near]) * leverage[near])
    share = jnp.minimum(2 * reach / jnp.linalg.norm(vertex.point), 1)
    move = jnp.nan_to_num(jnp.where(found, 1, share) * vertex.point)
    return point + move, above, vertex.steps, unique
