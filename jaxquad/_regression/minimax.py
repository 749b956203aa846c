"""A divergence whose ball is so wide that the optimal risk is the worst loss.

The temperature is then zero, and Newton's method has no curvature to follow. But the
worst loss is a quantile, and its dual point proves the fit if it lies in the ball.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from jaxquad._numerics.samples import mean
from jaxquad._quadrangles.structure import Perspective
from jaxquad._regression.certificate import certify_perspective
from jaxquad._regression.pivoting import Pivoting, quantile_line
from jaxquad._regression.problem import Problem
from jaxquad._regression.solver import Answer, Request


class Minimax(Pivoting):
    """For an unpenalised fit with an intercept, on a short sample above all."""

    attempts: ClassVar[int] = 3
    follows: ClassVar[bool] = False

    def _solve(self, problem: Problem, request: Request) -> Answer:
        form, p = problem.q._structure(), problem.p
        assert isinstance(form, Perspective)
        upright = dataclasses.replace(problem, y=form.sign * problem.y)
        request = request._replace(point=form.sign * request.point)
        # No whole row fits into a tail this thin.
        tail = jnp.min(jnp.where(p > 0, p, 1)) / 2
        point, above, steps, _ = quantile_line(upright, tail, request)

        residual = upright.residual(point)
        worst = jnp.max(jnp.where(p > 0, residual, -jnp.inf))
        objective = form.factor * (worst - mean(residual, p))
        point = form.sign * point.at[0].add(worst)
        slope = jnp.maximum(above, 0) / tail - 1
        certificate = certify_perspective(problem, form, point, slope)
        return Answer(point, objective, certificate, steps, provisional=True)
