"""A sum of pinballs with free knots, by the simplex method on the rows near each knot.

Problem: minimise the sum over terms of E[up (r - knot)+ + down (r - knot)-], where
r = y - A x. The unknowns are a knot for each term, then x.
Method: that of `portnoy_koenker`, on a copy of the rows for each term. Near rows are
chosen again until all the others have kept their sides.
Stops: then. On ties, or after many rounds, it leaves the fit to the interior-point method.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._core.arrays import cast
from jaxquad._core.types import Count, Flag, Point, TermRows
from jaxquad._numerics import barrodale_roberts as simplex
from jaxquad._numerics.linalg import dot, solve
from jaxquad._numerics.nearest import about_least, least
from jaxquad._numerics.samples import on_support
from jaxquad._numerics.selection import lower_quantile
from jaxquad._optimize.problem import Problem, slopes
from jaxquad._optimize.solver import Candidate, Request, Solver
from jaxquad._optimize.solvers.interior_point import masses_by_row, stacked_rows
from jaxquad._optimize.solvers.portnoy_koenker import leverages, schedule
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.structure import Pinball

# Tuned on heavy-tailed returns, where nine fits in ten need at most three rounds.
_ROUNDS, _SMOOTHING_STEPS = 12, 10


class _Search(NamedTuple):
    unknowns: Point
    shares: TermRows  # of each row, above each term's line
    is_optimal: Flag
    steps: Count
    rounds_left: Count


class SeveralKnots(Solver):
    """For a deviation with no penalty and no pin."""

    method: ClassVar[Method] = Method.SIMPLEX
    step_limit: ClassVar[tuple[int, int]] = 100, 30
    weight: ClassVar[int] = 4

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        p, count = problem.p, len(problem.terms)
        up, down = jnp.array([(t.up, t.down) for t in problem.terms], p.dtype).T
        masses = masses_by_row(p, up, down), masses_by_row(p, down, up)
        start = jnp.concatenate([0 * p[:count], slopes(request.point)])
        # Extremes need no smoothing: the rows nearest to them are plain to see.
        if not all(map(_is_extreme, problem.terms)):
            start = _smooth(*cast((problem, up, down, start), np.float32)).astype(
                p.dtype
            )

        def goes_on(at: _Search) -> Flag:
            has_time = (at.rounds_left > 0) & (at.steps < request.max_steps)
            return has_time & ~at.is_optimal

        def advance(at: _Search) -> _Search:
            residual = on_support(problem.residual(at.unknowns[count:]), p)
            knots = jnp.where(jnp.isinf(up), residual.max(), at.unknowns[:count])
            knots = jnp.where(jnp.isinf(down), residual.min(), knots)
            at = at._replace(unknowns=at.unknowns.at[:count].set(knots))
            offsets = residual[None, :] - knots[:, None]
            return _pivot(problem, *masses, offsets, at, request.max_steps)

        counts = jnp.int32(0), jnp.int32(_ROUNDS)
        first = _Search(start, 0 * masses[0], jnp.array(False), *counts)
        last = lax.while_loop(goes_on, advance, first)
        duals = last.shares * masses[0] - (1 - last.shares) * masses[1]
        duals /= jnp.where(p > 0, p, 1)[None, :]
        point = jnp.where(last.is_optimal, last.unknowns[count:], request.point)
        return Candidate(point, duals, last.steps)


def _is_extreme(term: Pinball) -> bool:
    """Whether a slope is infinite for all parameters, which leaves it a Python float."""
    return any(isinstance(s, float) and math.isinf(s) for s in (term.up, term.down))


def _smooth(problem: Problem, up: Array, down: Array, start: Point) -> Point:
    """`portnoy_koenker`'s smoothing, with an Epanechnikov kernel around each knot."""
    p, count = problem.p[None, :], len(up)
    rows, size = stacked_rows(problem, jnp.ones(count, bool)), 1 / jnp.sum(p * p)
    # An extreme has no curvature, so half a row stands in for it.
    tail = jnp.clip(1 / (1 + up / down), 0.5 / size, 1 - 0.5 / size)
    thinner = jnp.minimum(tail, 1 - tail)
    last_mass = jnp.minimum(jnp.minimum(schedule(problem)[0] / size, 0.9), 3 * thinner)
    weights = (jnp.minimum(up, down) / thinner)[:, None] * p
    narrowing = jnp.maximum(thinner / last_mass, 1.5)

    def advance(step: Count, state: tuple[Point, Array]) -> tuple[Point, Array]:
        unknowns, width = state
        residual = problem.y[None, :] - rows.apply(unknowns).reshape(count, -1)
        u = jnp.clip(residual / width[:, None], -1, 1)
        kernel = 0.75 * (1 - u * u)
        half_mass = dot(kernel, problem.p)
        descent = weights * (0.5 - tail[:, None] + u * (0.75 - 0.25 * u * u))
        ridge = (0.5 / size + 0.02 * half_mass)[:, None]
        curvature = rows.gram(weights * (kernel + ridge) / width[:, None])
        change = solve(curvature, rows.transpose(descent))
        moves = _lengths(change, count) / width
        remaining = 1 - (step + 2).astype(p.dtype) / _SMOOTHING_STEPS
        mass = last_mass * narrowing**remaining
        width *= jnp.clip(mass / (2 * half_mass), 0.3, 2)
        return unknowns + change / jnp.maximum(moves.max(), 1), width

    residual = on_support(problem.residual(start[count:]), problem.p)
    knots = jax.vmap(lower_quantile, (None, None, 0))(residual, problem.p, tail)
    state = start.at[:count].set(knots), jnp.full_like(up, problem.mean(abs(residual)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(_SMOOTHING_STEPS), advance, state)[0]


def _pivot(
    problem: Problem,
    up: TermRows,
    down: TermRows,
    offsets: TermRows,
    at: _Search,
    max_steps: Count,
) -> _Search:
    """Solve for the rows nearest each line, hoping that the others keep their sides.

    Here `up` and `down` are each term's slopes times each row's probability.
    """
    count, used = len(up), problem.p[None, :] > 0
    stacked = stacked_rows(problem, jnp.ones(count, bool))
    distances = jnp.where(used, abs(offsets) * leverages(problem)[None, :], jnp.inf)
    size = min(2 * schedule(problem)[0], len(problem.p))
    choose = about_least if size <= min(256, len(problem.p) // 2) else least
    near = jax.vmap(lambda d: choose(d, size))(distances.astype(np.float32)).ravel()
    term = np.repeat(np.arange(count), size)
    own = problem.transformed(problem.columns.matrix[near]).at[:, 0].set(0)
    rows = jnp.column_stack([np.eye(count, dtype=own.dtype)[term], own])
    kept = jnp.concatenate([jnp.ones(count, bool), problem.kept.at[0].set(False)])

    # A row on its line counts as being on its cheaper side.
    above = jnp.where(offsets == 0, up < down, offsets > 0)
    # What the near rows must balance.
    owed = stacked.transpose(jnp.where(above.at[term, near].set(False), -up, down))
    weights = jnp.where(near < len(problem.p), (up + down)[term, near], 0)
    rounding = 8 * jnp.finfo(own.dtype).eps * jnp.minimum(up.sum(1), down.sum(1)).sum()
    vertex = simplex.start(rows, offsets[term, near], kept, weights > 0)
    limit = max_steps - at.steps
    vertex = simplex.descend(vertex, rows, weights, owed, kept, rounding, limit)
    shares = above.astype(own.dtype).at[term, near].set(simplex.shares(vertex))

    move = jnp.nan_to_num(vertex.point)
    offsets -= stacked.apply(move).reshape(count, -1)
    crossed = (used & ((offsets > 0) != above)).at[term, near].set(False)
    is_optimal = jnp.all(jnp.isfinite(vertex.multipliers)) & ~crossed.any()
    # Any other answer can be trusted only a little beyond the near rows.
    reach = jnp.where(weights > 0, distances[term, near], 0).reshape(count, -1).max(1)
    length = jnp.minimum(jnp.min(3 * reach / _lengths(move, count)), 1)
    unknowns = at.unknowns + jnp.where(is_optimal, 1, length) * move
    on_line = abs(vertex.residual) < jnp.finfo(own.dtype).eps ** 0.75
    has_ties = jnp.sum(on_line & (weights > 0)) > len(kept)
    rounds_left = jnp.where(has_ties, 0, at.rounds_left - 1)
    return _Search(unknowns, shares, is_optimal, at.steps + vertex.steps, rounds_left)


def _lengths(move: Point, count: int) -> Array:
    """How far each term's line moves."""
    return jnp.hypot(move[:count], jnp.linalg.norm(move[count:]))
