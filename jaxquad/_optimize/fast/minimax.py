"""A divergence whose ball is so wide that the optimal risk is the worst loss.

Problem: minimise max(r) - E[r], where r = y - A x. This is the limit of the error at
temperature zero, where Newton's method has no curvature to follow.
Method: the worst loss is a quantile, so the simplex method finds it. Its dual proves
the fit if it lies in the ball. Where many rows tie for the worst, the dual of greatest
entropy on them is likeliest to, and Newton's method finds that.
Stops: as the simplex method does; then when the dual balances to rounding.
Sources: Stiefel (1960), "Note on Jordan elimination, linear programming and Tchebycheff
approximation"; Csiszar (1975), "I-divergence geometry of probability distributions".
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from jaxquad._core.types import Count, Point, RowMask, Rows, Scalar
from jaxquad._numerics.linalg import solve
from jaxquad._optimize.fast.simplex import Simplex, quantile_line
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Outline, Request
from jaxquad._optimize.status import Method


class Minimax(Simplex):
    method: ClassVar[Method] = Method.MINIMAX
    follows: ClassVar[bool] = False

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        form, is_deviation = outline.family.perspective, outline.family.is_deviation
        is_divergence = form is not None and form.is_divergence
        return is_divergence and is_deviation and not outline.is_penalised

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        form, p = problem.loss.family.perspective, problem.loss.p
        assert form is not None and problem.rounding is not None
        upright = problem.loss._replace(target=form.sign * problem.loss.target)
        # No whole row fits into a tail this thin.
        tail = jnp.min(jnp.where(p > 0, p, 1)) / 2
        # The simplex method cannot resolve a tail below rounding, and would only cycle.
        request = request._replace(
            point=form.sign * request.point,
            max_steps=request.max_steps * (tail > settings(p).eps),
        )
        line = quantile_line(upright, tail, request)

        residual = jnp.where(p > 0, upright.residual(line.point), -jnp.inf)
        worst = jnp.max(residual)
        tied = residual >= worst - 16 * problem.rounding.at(line.point)
        left = jnp.minimum(request.max_steps - line.steps, 20)
        is_degenerate = (jnp.sum(tied) > jnp.sum(upright.kept)) & (left > 0)
        spread, steps = _most_even_density(upright, tied, is_degenerate * left)
        density = jnp.where(is_degenerate, spread, jnp.maximum(line.shares, 0) / tail)
        # A trace of weight on every row keeps a divergence such as Burg's finite.
        duals = form.sign * form.factor * p * (density - 1)
        duals *= 1 - settings(p).resolution
        z = jnp.append(form.sign * line.point.at[0].add(worst), 0)
        return Candidate.of_fit(z, duals, line.steps + steps, len(line.point))


def _most_even_density(
    loss: Loss, rows: RowMask, max_steps: Count
) -> tuple[Rows, Count]:
    """The density on `rows` nearest to uniform under which no column's mean changes."""
    target = loss.matrix.transpose(loss.p)
    # The step is linearised, so its square is the error, and half of the digits suffice.
    close_enough = settings(target).significant ** 0.5

    def advance(
        state: tuple[Point, Rows, Scalar, Count],
    ) -> tuple[Point, Rows, Scalar, Count]:
        natural, _, _, steps = state
        density = jnp.where(rows, jnp.exp(loss.matrix.apply(natural)), 0)
        gram = loss.matrix.gram(loss.p * density)
        step = solve(gram, target - gram[0])
        change = jnp.where(rows, loss.matrix.apply(step), 0)
        largest = jnp.max(jnp.abs(change))
        natural += step / jnp.maximum(jnp.max(change) / 2, 1)
        # Linearised along the step, the density balances exactly.
        return natural, density * (1 + change), largest, steps + 1

    mass = jnp.sum(jnp.where(rows, loss.p, 0))
    first = jnp.zeros_like(target).at[0].set(-jnp.log(mass))
    state = first, 0 * loss.p, jnp.ones_like(mass), jnp.int32(0)
    _, density, _, steps = lax.while_loop(
        lambda state: (state[2] > close_enough) & (state[3] < max_steps), advance, state
    )
    return density, steps
