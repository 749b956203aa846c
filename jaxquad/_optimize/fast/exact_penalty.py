"""A lasso and linear limits as a few more hinge rows, which the simplex method can take.

A limit becomes a hinge so steep that no optimum crosses it. If one does all the same,
the certificate refuses the point.
Source: Han and Mangasarian (1979), "Exact penalty functions in nonlinear programming".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxquad._core.types import Count, Point, Rows, Scalar, Square, Tall
from jaxquad._numerics.linalg import dot, times, whitener
from jaxquad._optimize.losses import Distance
from jaxquad._optimize.problem import Problem

# Each starts from the duals of the last Newton step, so few are needed.
_SWEEPS = 3


class ExactPenalty(NamedTuple):
    """The sum of `up r+ + down r-` over the rows of r = target - matrix @ x."""

    matrix: Tall
    target: Rows
    up: Rows
    down: Rows

    @classmethod
    def of(cls, problem: Problem) -> "ExactPenalty":
        """The rows are the lasso's, the inequalities, the equalities and then the bounds.

        A limit's slope is infinite, or zero if it is not set.
        """
        like = problem.objective.linear
        eye, blocks = jnp.eye(len(like), dtype=like.dtype), []
        for part in problem.objective.parts[1:]:
            assert isinstance(part, Distance)
            blocks.append((eye, part.centre, part.weights, part.weights))

        def at_least(matrix: Tall, limits: Rows, is_equality: bool = False) -> None:
            is_set = limits > -np.inf
            up = jnp.where(is_set, np.inf, jnp.zeros_like(limits))
            down = up if is_equality else jnp.zeros_like(up)
            blocks.append((matrix, jnp.where(is_set, limits, 0), up, down))

        if problem.constraints is not None:
            lower, upper, equalities, inequalities, _ = problem.constraints
            at_least(-inequalities.matrix, -inequalities.limits)
            at_least(-equalities.matrix, -equalities.limits, is_equality=True)
            # The intercept has no bounds.
            at_least(eye[1:], lower[1:])
            at_least(-eye[1:], -upper[1:])
        return cls(*map(jnp.concatenate, zip(*blocks, strict=True)))

    def residual(self, x: Point) -> Rows:
        return self.target - dot(self.matrix, x)

    def stepped(
        self, hessian: Square, descent: Point, duals: Rows
    ) -> tuple[Point, Rows]:
        """Roughly minimise `x'Hx / 2 - descent'x` plus this, by coordinate ascent on its duals."""
        root = whitener(hessian)
        rows = dot(self.matrix, root)
        squares = jnp.sum(rows * rows, axis=1)
        lengths = jnp.where(squares > 0, 1 / squares, 0)

        def update(count: Count, state: tuple[Point, Rows]) -> tuple[Point, Rows]:
            (x, duals), k = state, count % len(rows)
            miss: Scalar = self.target[k] - jnp.sum(rows[k] * x)
            dual = jnp.clip(duals[k] + lengths[k] * miss, -self.down[k], self.up[k])
            return x + (dual - duals[k]) * rows[k], duals.at[k].set(dual)

        x = times(root.T, descent) + dot(duals, rows)
        x, duals = lax.fori_loop(0, _SWEEPS * len(rows), update, (x, duals))
        return times(root, x), duals
