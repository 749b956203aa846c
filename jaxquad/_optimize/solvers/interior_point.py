"""Any sum of pinball terms, by an interior-point method. Ties do not trouble it.

Problem: minimise the sum over terms of E[up (r - knot)+ + down (r - knot)-], plus any
penalty, where r = y - A x. The unknowns are a knot for each term, then x.
Stops: when the complementarity is a few roundings of its first value.
Source: the Frisch-Newton method of Portnoy and Koenker (1997), with Mehrotra's steps.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._core.arrays import cast
from jaxquad._core.types import Rows, Scalar, TermRows
from jaxquad._numerics import mehrotra
from jaxquad._numerics.mehrotra import Matrix, Program
from jaxquad._numerics.samples import mean
from jaxquad._numerics.special import rough_normal_quantile
from jaxquad._optimize.problem import Problem, slopes
from jaxquad._optimize.solver import Candidate, Request, Solver
from jaxquad._optimize.status import Method


class InteriorPoint(Solver):
    method: ClassVar[Method] = Method.INTERIOR_POINT
    step_limit: ClassVar[tuple[int, int]] = 100, 0
    weight: ClassVar[int] = 8

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        # Near a vertex the normal equations outrun float32, so it is a last resort.
        wide = jax.dtypes.canonicalize_dtype(jnp.float64)
        return cast(self._follow_path(*cast((problem, request), wide)), problem.y.dtype)

    def _follow_path(self, problem: Problem, request: Request) -> Candidate:
        terms, p, dtype = problem.terms, problem.p, problem.p.dtype
        count, used, eps = len(terms), p[None, :] > 0, jnp.finfo(dtype).eps
        up = jnp.array([term.up for term in terms], dtype)
        down = jnp.array([term.down for term in terms], dtype)
        free = jnp.array([problem.is_deviation and term.pin is None for term in terms])
        pins = jnp.array([0 if term.pin is None else term.pin for term in terms], dtype)
        pins /= problem.scale

        def slopes_by_row(slope: Array, other: Array) -> Array:
            by_row = masses_by_row(p, slope, jnp.where(free, other, jnp.inf))
            return jnp.where(used, by_row, 1).ravel()

        point = slopes(request.point)
        residual = problem.residual(point)
        # An infinite slope weighs the largest residual, however light its row.
        largest = jnp.where(jnp.isinf(up + down).any(), abs(residual).max() / 4, 0)
        size = jnp.maximum(mean(jnp.abs(residual), p), largest) + jnp.max(jnp.abs(pins))
        size += eps * mean(jnp.abs(problem.y), p) + jnp.finfo(dtype).tiny
        program = Program(
            stacked_rows(problem, free),
            jnp.where(used, problem.y[None, :] - pins[:, None], 0).ravel(),
            slopes_by_row(up, down),
            slopes_by_row(down, up),
            jnp.zeros(count + len(point), dtype),
        )
        if problem.penalty is not None:
            l1, l2 = (jnp.pad(weights, (count, 0)) for weights in problem.penalty)
            program = program.with_lasso(l1, 0 * l1)._replace(quadratic=jnp.diag(l2))

        knots = jnp.where(free, _first_knots(residual, size, up, down), 0)
        width = jnp.where(jnp.isinf(up + down), 4 * jnp.minimum(up, down), up + down)
        barrier = size * jnp.sum(width) / (2 * jnp.sum(used).astype(dtype))
        least = 4 * eps * jnp.sum(jnp.minimum(up, down)) / jnp.sum(width)
        iterate, steps = mehrotra.solve(
            program,
            jnp.concatenate([knots, point]),
            barrier,
            goal=barrier * least,
            max_steps=request.max_steps,
        )

        point = iterate.x[count:]
        if problem.penalty is not None:
            is_zero = iterate.lasso_zeros(point) & (problem.penalty.l1 > 0)
            point = jnp.where(is_zero, 0, point)

        def by_term(values: Array) -> Array:
            return jnp.where(used, values[: count * len(p)].reshape(count, -1), 0)

        masses = by_term(iterate.room_down - program.down)
        duals = masses / jnp.where(used, p[None, :], 1)
        # The barrier's curvature: above 1 in these units on the active rows, and below on
        # the rest. Squaring it tells them apart further.
        _, room_down, room_up, below, above = iterate
        curvature = by_term(size**2 / barrier / (below / room_down + above / room_up))
        stiffness = jnp.minimum(eps * curvature * (1 + curvature), 1)
        return Candidate(point, duals, steps, stiffness=stiffness)


def _first_knots(residual: Rows, size: Scalar, up: Array, down: Array) -> Array:
    """Normal quantiles, and for an infinite slope a knot clear of every row."""
    knots = 1.25 * size * rough_normal_quantile(up / (up + down))
    knots = jnp.where(jnp.isinf(up), jnp.max(residual) + size, knots)
    return jnp.where(jnp.isinf(down), jnp.min(residual) - size, knots)


def masses_by_row(p: Rows, slope: Array, other: Array) -> TermRows:
    """No multiplier can exceed the other slope, so twice that is as good as infinity."""
    capped = jnp.minimum(slope[:, None] * p[None, :], 2 * other[:, None])
    return jnp.where(p[None, :] > 0, capped, 0)


def stacked_rows(problem: Problem, free: Array) -> Matrix:
    """A copy of the design for each term, with that term's knot for an intercept."""
    count, used = len(free), problem.p[None, :] > 0
    moves = jnp.concatenate([free, problem.kept.at[0].set(False)])

    def by_term(values: Array) -> Array:
        return jnp.where(used, values.reshape(count, -1), 0)

    def apply(x: Array) -> Array:
        x = jnp.where(moves, x, 0)
        return by_term(x[:count, None] + problem.fitted(x[count:])[None, :]).ravel()

    def transpose(masses: Array) -> Array:
        moments = jax.vmap(problem.moments)(by_term(masses))
        return jnp.where(moves, jnp.append(moments[:, 0], moments.sum(axis=0)), 0)

    def gram(weights: Array) -> Array:
        grams = jax.vmap(problem.gram)(by_term(weights))
        cross = grams[:, 0]
        full = jnp.block([[jnp.diag(cross[:, 0]), cross], [cross.T, grams.sum(axis=0)]])
        return jnp.where(moves[:, None] & moves[None, :], full, 0)

    return Matrix(apply, transpose, gram)
