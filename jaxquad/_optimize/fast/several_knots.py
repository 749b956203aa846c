"""A sum of pinballs with free knots, by the simplex method on the rows near each knot.

Problem: minimise the sum over terms of E[up (r - knot)+ + down (r - knot)-], where
r = y - A x. The unknowns are x, then a knot for each term.
Method: that of `simplex`, on a copy of the rows for each term. Near rows are chosen
again until all the others have kept their sides.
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
from jaxquad._numerics.linalg import dot, solve
from jaxquad._numerics.samples import on_support
from jaxquad._numerics.selection import lower_quantile
from jaxquad._optimize import working_set
from jaxquad._optimize.fast.simplex import Hinges, leverages, pivot, schedule
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import Stacked
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import program_of
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Outline, Request, Solver
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.structure import Pinball

# Tuned on heavy-tailed returns, where nine fits in ten need at most three rounds.
_ROUNDS, _SMOOTHING_STEPS = 12, 10


class _Search(NamedTuple):
    z: Point
    shares: TermRows  # Each row's share above each term's line.
    is_optimal: Flag
    steps: Count
    rounds_left: Count


class SeveralKnots(Solver):
    method: ClassVar[Method] = Method.SIMPLEX
    step_limit: ClassVar[tuple[int, int]] = 100, 30
    weight: ClassVar[int] = 4

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        family = outline.family
        are_free = [isinstance(a, Pinball) and a.pin is None for a in family.terms]
        return len(are_free) > 1 and all(are_free) and not outline.is_penalised

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        loss, matrix = problem.loss, program_of(problem).matrix
        p, terms, columns = loss.p, loss.family.terms, len(request.point)
        up, down = jnp.array([(term.up, term.down) for term in terms], p.dtype).T
        ends = _capped(p, up, down), _capped(p, down, up)
        start = jnp.concatenate([request.point.at[0].set(0), 0 * up])
        # Extremes need no smoothing, since the rows nearest to them are plain to see.
        if not all(map(_is_extreme, terms)):
            start = _smooth(*cast((loss, matrix, up, down, start), np.float32))

        def goes_on(at: _Search) -> Flag:
            has_time = (at.rounds_left > 0) & (at.steps < request.max_steps)
            return has_time & ~at.is_optimal

        def advance(at: _Search) -> _Search:
            residual = on_support(loss.residual(at.z[:columns]), p)
            knots = jnp.where(jnp.isinf(up), residual.max(), at.z[columns:])
            knots = jnp.where(jnp.isinf(down), residual.min(), knots)
            at = at._replace(z=at.z.at[columns:].set(knots))
            hinges = Hinges(residual[None, :] - knots[:, None], *ends)
            return _one_round(loss, matrix, hinges, at, request.max_steps)

        first = _Search(
            z=start.astype(p.dtype),
            shares=0 * ends[0],
            is_optimal=jnp.array(False),
            steps=jnp.int32(0),
            rounds_left=jnp.int32(_ROUNDS),
        )
        last = lax.while_loop(goes_on, advance, first)
        duals = last.shares * ends[0] - (1 - last.shares) * ends[1]
        z = jnp.where(last.is_optimal, last.z, last.z.at[:columns].set(request.point))
        return Candidate.of_fit(z.at[0].set(0), duals.ravel(), last.steps, columns)


def _is_extreme(term: object) -> bool:
    """A slope that is infinite for all parameters has stayed a Python float."""
    assert isinstance(term, Pinball)
    return any(isinstance(s, float) and math.isinf(s) for s in (term.up, term.down))


def _capped(p: Array, slope: Array, other: Array) -> TermRows:
    """No dual can exceed the other slope, so twice that is as good as infinity."""
    capped = jnp.minimum(slope[:, None] * p[None, :], 2 * other[:, None])
    return jnp.where(p[None, :] > 0, capped, 0)


def _smooth(loss: Loss, matrix: Stacked, up: Array, down: Array, start: Point) -> Point:
    """Smooth as `simplex` does, with an Epanechnikov kernel around each knot."""
    p, count = loss.p[None, :], len(up)
    size, moves = 1 / jnp.sum(p * p), np.arange(len(start)) > 0
    # An extreme has no curvature, so half a row stands in for it.
    tail = jnp.clip(1 / (1 + up / down), 0.5 / size, 1 - 0.5 / size)
    thinner = jnp.minimum(tail, 1 - tail)
    last_mass = jnp.minimum(jnp.minimum(schedule(loss)[0] / size, 0.9), 3 * thinner)
    weights = (jnp.minimum(up, down) / thinner)[:, None] * p
    narrowing = jnp.maximum(thinner / last_mass, 1.5)

    def advance(step: Count, state: tuple[Point, Array]) -> tuple[Point, Array]:
        z, width = state
        residual = loss.residual(z[:-count])[None, :] - z[-count:, None]
        u = jnp.clip(residual / width[:, None], -1, 1)
        kernel = 0.75 * (1 - u * u)
        half_mass = dot(kernel, loss.p)
        descent = weights * (0.5 - tail[:, None] + u * (0.75 - 0.25 * u * u))
        ridge = (0.5 / size + 0.02 * half_mass)[:, None]
        curvature = matrix.gram((weights * (kernel + ridge) / width[:, None]).ravel())
        change = solve(
            curvature * np.outer(moves, moves), matrix.transpose(descent.ravel())
        )
        remaining = 1 - (step + 2).astype(p.dtype) / _SMOOTHING_STEPS
        z += change / jnp.maximum((_lengths(change, count) / width).max(), 1)
        mass = last_mass * narrowing**remaining
        return z, width * jnp.clip(mass / (2 * half_mass), 0.3, 2)

    residual = on_support(loss.residual(start[:-count]), loss.p)
    knots = jax.vmap(lower_quantile, (None, None, 0))(residual, loss.p, tail)
    state = start.at[-count:].set(knots), jnp.full_like(up, loss.mean(abs(residual)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(_SMOOTHING_STEPS), advance, state)[0]


def _one_round(
    loss: Loss, matrix: Stacked, hinges: Hinges, at: _Search, max_steps: Count
) -> _Search:
    """Solve for the rows nearest each line. Here `hinges` has a row for each term."""
    (count, length), tolerances = hinges.residual.shape, settings(at.z)
    distances = abs(hinges.residual) * leverages(loss)[None, :]
    distances = jnp.where(loss.p[None, :] > 0, distances, jnp.inf)
    size = min(2 * schedule(loss)[0], length)
    by_term = jax.vmap(lambda own: working_set.nearest(own, size, True))(distances)
    # A place past a term's last row must lie past those of all the terms.
    firsts = length * np.arange(count, dtype=np.int32)[:, None]
    offsets = jnp.where(by_term < length, firsts, firsts + count * length)
    near = (by_term + offsets).ravel()

    kept = jnp.concatenate([loss.kept.at[0].set(False), jnp.ones(count, bool)])
    slopes = jnp.minimum(hinges.up.sum(1), hinges.down.sum(1)).sum()
    flat = Hinges(*(part.ravel() for part in hinges))
    limits = kept, 8 * tolerances.eps * slopes, max_steps - at.steps
    vertex, shares = pivot(
        flat, matrix.transpose, matrix.rows_by_block(list(by_term)), near, *limits
    )

    move = jnp.nan_to_num(vertex.point)
    moved = flat.residual - matrix.apply(move)
    held = working_set.ends(*flat)
    crossed = working_set.crossings(moved, held, flat.up, flat.down) > 0
    is_optimal = jnp.isfinite(vertex.multipliers).all()
    is_optimal &= ~crossed.at[near].set(False).any()
    # Any other answer can be trusted only a little beyond the near rows.
    own = jnp.take_along_axis(distances, by_term, 1, mode="fill", fill_value=np.inf)
    reach = jnp.where(own < np.inf, own, 0).max(axis=1)
    share = jnp.minimum(jnp.min(3 * reach / _lengths(move, count)), 1)
    on_line = (abs(vertex.residual) < tolerances.feasibility) & (own < np.inf).ravel()
    return _Search(
        z=at.z + jnp.where(is_optimal, 1, share) * move,
        shares=shares.reshape(count, length),
        is_optimal=is_optimal,
        steps=at.steps + vertex.steps,
        rounds_left=jnp.where(on_line.sum() > len(kept), 0, at.rounds_left - 1),
    )


def _lengths(move: Point, count: int) -> Array:
    """Return how far each term's line moves."""
    return jnp.hypot(move[-count:], jnp.linalg.norm(move[:-count]))
