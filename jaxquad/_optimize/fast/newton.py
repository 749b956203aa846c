"""Smooth errors, by Newton's method in the point and the temperature together.

Problem: minimise t (budget + E[loss((y - A x) / t)]) plus any ridge, over t too if it is free.
Method: damped steps, most of them in float32.
Stops: when a step promises less than the rounding of the objective.
Source: Boyd and Vandenberghe (2004), "Convex Optimization", 9.5.
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._core.arrays import cast
from jaxquad._core.types import Count, Flag, Point, Rows, Scalar, Square
from jaxquad._numerics.linalg import solve
from jaxquad._numerics.samples import mean, on_support
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.solver import Candidate, Outline, Request, Solver
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.parameters import Parameter
from jaxquad._quadrangles.structure import Perspective


class _Model(NamedTuple):
    """The objective at `x`, which is the point and then t, and Newton's step from there."""

    x: Point
    value: Scalar
    step: Point
    decrease: Scalar  # that the step promises


class Newton(Solver):
    method: ClassVar[Method] = Method.NEWTON
    step_limit: ClassVar[tuple[int, int]] = 60, 0
    is_provisional: ClassVar[bool] = True
    is_transcendental: ClassVar[bool] = True

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        return outline.family.perspective is not None and not outline.has_lasso

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        form = problem.loss.family.perspective
        assert form is not None
        start, steps = _approach(problem, form, request)
        if form.temperature is None:
            # A start at temperature zero has no curvature, but the optimum may have.
            largest = jnp.max(jnp.abs(problem.loss.residual(request.point)))
            hot = jnp.append(request.point, 4 * largest)
            is_usable = jnp.isfinite(start).all() & (start[-1] > 0)
            start = jnp.where(is_usable, start, hot)
        model, more = _descend(problem, form, start, request.max_steps - steps)

        # The slopes of the loss, linearised along the last step, balance exactly.
        v, change = jax.jvp(partial(_argument, problem, form), [model.x], [model.step])
        _, slope, curvature = _expansion(form, v)
        slope += curvature * change
        finished = (more > 0) & _is_finished(model, 1)
        x = model.x + jnp.where(finished, model.step, 0)
        duals = form.sign * form.factor * problem.loss.p * slope
        z = x if form.temperature is None else x[:-1]
        return Candidate.of_fit(z, duals, steps + more, len(x) - 1, is_unique=finished)


def _approach(
    problem: Problem, form: Perspective, request: Request
) -> tuple[Point, Count]:
    """Take most of the steps in float32, where they cost a third as much."""
    dtype = request.point.dtype
    if dtype == jnp.float32 or form.start is None:
        return _start(problem, form, request.point), jnp.int32(0)
    rough, rough_form, point = cast((problem, form, request.point), jnp.float32)
    start = _start(rough, rough_form, point)
    most = jnp.minimum(request.max_steps - 1, 30)
    model, steps = _descend(rough, rough_form, start, most, 0.8)
    x = (model.x + jnp.where(_is_finished(model, 0.8), model.step, 0)).astype(dtype)
    if form.temperature is not None:
        x = x.at[-1].set(form.temperature / problem.loss.scale)
    return x, steps


def _start(problem: Problem, form: Perspective, point: Point) -> Point:
    t: Parameter = form.temperature
    if form.start is not None:
        point = point.at[0].set(0)
        unit = 1.0 if t is None else problem.loss.scale
        sample = on_support(
            form.sign * unit * problem.loss.residual(point), problem.loss.p
        )
        shift, t = form.start(sample, problem.loss.p, problem.has_intercept)
        return jnp.append(point.at[0].set(form.sign * shift / unit), t / unit)
    return jnp.append(point, t / problem.loss.scale)


def _argument(problem: Problem, form: Perspective, x: Point) -> Rows:
    return problem.loss.residual(x[:-1]) * (form.sign / x[-1])


def _expansion(form: Perspective, v: Rows) -> tuple[Rows, Rows, Rows]:
    """The loss and its first two derivatives."""
    ones = jnp.ones_like(v)
    (loss, slope), (_, curvature) = jax.jvp(
        lambda v: jax.jvp(lambda v: form.loss(v), (v,), (ones,)), (v,), (ones,)
    )
    return loss, slope, jnp.where(jnp.isfinite(curvature), curvature, 0)


def _quadratic(
    problem: Problem, form: Perspective, x: Point
) -> tuple[Scalar, Point, Square]:
    """Return the objective at the point and t, with its gradient and Hessian."""
    matrix, p, t = problem.loss.matrix, problem.loss.p, x[-1]
    v = _argument(problem, form, x)
    loss, slope, curvature = _expansion(form, v)
    value = form.factor * t * (form.budget + mean(loss, p)) + problem.penalty(x[:-1])
    gradient = -form.sign * matrix.transpose(p * slope)
    hessian = matrix.gram(p * curvature)
    if form.temperature is None:
        cross = form.sign * matrix.transpose(p * curvature * v)
        gradient = jnp.append(gradient, form.budget + mean(loss - v * slope, p))
        corner = jnp.append(cross, mean(curvature * v * v, p))
        hessian = jnp.vstack([jnp.column_stack([hessian, cross]), corner])
    else:
        gradient, hessian = jnp.pad(gradient, (0, 1)), jnp.pad(hessian, (0, 1))
    gradient, hessian = form.factor * gradient, form.factor / t * hessian
    if problem.ridge is None:
        return value, gradient, hessian
    ridge = jnp.pad(problem.ridge, (0, 1))
    return value, gradient + ridge * x, hessian + jnp.diag(ridge)


def _model(problem: Problem, form: Perspective, x: Point) -> _Model:
    value, gradient, hessian = _quadratic(problem, form, x)
    # This damping bounds the step where the loss is flat, and fades fast near the optimum.
    damping = 0.01 * jnp.sum(gradient**2) / value * jnp.eye(len(x), dtype=x.dtype)
    step = -solve(hessian + damping, gradient)
    return _Model(x, value, step, -jnp.sum(gradient * step))


def _is_finished(model: _Model, digits: float) -> Flag:
    """Whether the next step promises less than this share of the dtype's digits."""
    limit = jnp.finfo(model.x.dtype).eps ** digits
    return jnp.isfinite(model.value) & (model.decrease <= limit * model.value)


def _descend(
    problem: Problem,
    form: Perspective,
    start: Point,
    max_steps: Count,
    digits: float = 1,
) -> tuple[_Model, Array]:
    """Damped steps; one that fails to descend is shortened and tried again."""
    eps = jnp.finfo(start.dtype).eps

    def unfinished(state: tuple[_Model, Array, Array]) -> Array:
        model, length, steps = state
        # As t -> 0 the error becomes a maximum, which has no curvature to follow.
        alive = (length > 1e-6) & (model.x[-1] > 1e-6 * start[-1])
        return alive & ~_is_finished(model, digits) & (steps < max_steps)

    def advance(state: tuple[_Model, Array, Array]) -> tuple[_Model, Array, Array]:
        model, length, steps = state
        trial = _model(problem, form, model.x + length * model.step)
        # Around a zero of a power below 2, full steps leap to and fro and gain nothing.
        gain, promise = model.value - trial.value, length * model.decrease
        is_level = gain >= -16 * eps * model.value
        settles = is_level & (trial.decrease < model.decrease / 2)
        better = (gain >= 0.02 * promise) | settles
        better &= jnp.isfinite(trial.value + trial.decrease)
        model = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, model)
        longest = 1 / jnp.maximum(-1.5 * model.step[-1] / model.x[-1], 1)
        shorter = jnp.where(steps == 0, 0, length / jnp.where(gain > -promise, 2, 3))
        longer = jnp.minimum(3 * length, longest)
        return model, jnp.where(better, longer, shorter), steps + 1

    one = jnp.ones((), start.dtype)
    first = _Model(start, jnp.inf * one, 0 * start, 0 * one), one, jnp.int32(0)
    model, _, steps = lax.while_loop(unfinished, advance, first)
    return model, steps
