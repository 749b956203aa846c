"""Smooth errors, by Newton's method in the coefficients and the temperature together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics import hinge_program
from jaxquad._numerics.hinge_program import Program, Rows
from jaxquad._numerics.linalg import solve_whitened, times, whitener
from jaxquad._numerics.samples import mean, on_support
from jaxquad._quadrangles.structure import Perspective
from jaxquad._regression.certificate import certify_perspective
from jaxquad._regression.problem import Problem
from jaxquad._regression.solver import Answer, Request, Solver


class _Model(NamedTuple):
    """The objective at `x`, which is the point and then t, and Newton's step from there."""

    x: Array
    value: Array
    step: Array
    decrease: Array  # that the step promises


class Newton(Solver):
    def _step_limit(self, columns: int) -> int:
        return 60

    def _solve(self, problem: Problem, request: Request) -> Answer:
        form = problem.q._structure()
        assert isinstance(form, Perspective)
        start = _start(problem, form, request.point)
        model, steps = _descend(problem, form, start, request.max_steps)

        # The slopes of the loss, linearised along the last step, balance exactly.
        v, change = jax.jvp(
            lambda x: _argument(problem, form, x), (model.x,), (model.step,)
        )
        _, slope, curvature = _expansion(form, v)
        x = model.x + model.step
        certificate = certify_perspective(
            problem, form, x[:-1], slope + curvature * change
        )
        value = _value(problem, form, x, form.loss(_argument(problem, form, x)))
        finished = _is_finished(model)
        return Answer(
            jnp.where(finished, x, model.x)[:-1],
            jnp.where(finished, value, jnp.inf),
            certificate,
            steps,
            provisional=True,
        )


def _start(problem: Problem, form: Perspective, point: Array) -> Array:
    t = form.temperature
    if form.start is not None:
        point = problem.slopes(point)
        unit = 1.0 if t is None else problem.scale
        sample = on_support(form.sign * unit * problem.residual(point), problem.p)
        shift, t = form.start(sample, problem.p, problem.has_intercept)
        return jnp.append(point.at[0].set(form.sign * shift / unit), t / unit)
    return jnp.append(point, t / problem.scale)


def _argument(problem: Problem, form: Perspective, x: Array) -> Array:
    return problem.residual(x[:-1]) * (form.sign / x[-1])


def _expansion(form: Perspective, v: Array) -> tuple[Array, Array, Array]:
    """The loss and its first two derivatives."""
    ones = jnp.ones_like(v)
    (loss, slope), (_, curvature) = jax.jvp(
        lambda v: jax.jvp(lambda v: form.loss(v), (v,), (ones,)), (v,), (ones,)
    )
    return loss, slope, jnp.where(jnp.isfinite(curvature), curvature, 0)


def _value(problem: Problem, form: Perspective, x: Array, losses: Array) -> Array:
    error = form.factor * x[-1] * (form.budget + mean(losses, problem.p))
    return error + problem.penalty_of(x[:-1])


def _model(problem: Problem, form: Perspective, x: Array) -> _Model:
    p, t = problem.p, x[-1]
    v = _argument(problem, form, x)
    loss, slope, curvature = _expansion(form, v)
    value = _value(problem, form, x, loss)
    gradient = -form.sign * problem.moments(p * slope)
    hessian = problem.gram(p * curvature)
    if form.temperature is None:
        cross = form.sign * problem.moments(p * curvature * v)
        gradient = jnp.append(gradient, form.budget + mean(loss - v * slope, p))
        corner = jnp.append(cross, mean(curvature * v * v, p))
        hessian = jnp.vstack([jnp.column_stack([hessian, cross]), corner])
    else:
        gradient, hessian = jnp.pad(gradient, (0, 1)), jnp.pad(hessian, (0, 1))
    gradient, hessian = form.factor * gradient, form.factor / t * hessian

    if problem.penalty is not None:
        return _Model(x, value, *_penalised_step(problem, x, value, gradient, hessian))
    # This ridge bounds the step where the loss is flat, and fades fast near the optimum.
    ridge = 0.01 * jnp.sum(gradient**2) / value * jnp.eye(len(x), dtype=x.dtype)
    step = -solve_whitened(whitener(hessian + ridge), gradient)
    return _Model(x, value, step, -jnp.sum(gradient * step))


def _penalised_step(
    problem: Problem, x: Array, value: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    """Minimise the quadratic model plus the exact penalty."""
    assert problem.penalty is not None
    l1, l2 = (jnp.pad(weights, (0, 1)) for weights in problem.penalty)
    gradient, hessian = gradient + l2 * x, hessian + jnp.diag(l2)
    nothing = jnp.zeros(0, x.dtype)
    rows = Rows.dense(jnp.zeros((0, len(x)), x.dtype))
    program = Program(rows, nothing, nothing, nothing, gradient, hessian).with_lasso(
        l1, x
    )
    barrier = value / len(x)
    goal = barrier * jnp.finfo(x.dtype).eps
    iterate, _ = hinge_program.solve(program, 0 * x, barrier, goal=goal, max_steps=50)
    step = jnp.where(iterate.lasso_zeros(x + iterate.x) & (l1 > 0), -x, iterate.x)
    change = gradient * step + l1 * (jnp.abs(x + step) - jnp.abs(x))
    return step, jnp.maximum(-jnp.sum(change), jnp.sum(step * times(hessian, step)))


def _is_finished(model: _Model) -> Array:
    """Whether the next step, which squares the error, reaches rounding level."""
    return model.decrease <= jnp.finfo(model.x.dtype).eps * model.value


def _descend(
    problem: Problem, form: Perspective, start: Array, max_steps: Array
) -> tuple[_Model, Array]:
    """Damped steps; one that fails to descend is shortened and tried again."""
    eps = jnp.finfo(start.dtype).eps

    def unfinished(state: tuple[_Model, Array, Array]) -> Array:
        model, length, steps = state
        # As t -> 0 the error becomes a maximum, which has no curvature to follow.
        alive = (length > 1e-6) & (model.x[-1] > 1e-6 * start[-1])
        return alive & ((steps == 0) | ~_is_finished(model)) & (steps < max_steps)

    def advance(state: tuple[_Model, Array, Array]) -> tuple[_Model, Array, Array]:
        model, length, steps = state
        trial = _model(problem, form, model.x + length * model.step)
        allowed = model.value * (1 + 16 * eps) - 1e-4 * length * model.decrease
        better = (trial.value <= allowed) & jnp.isfinite(trial.value + trial.decrease)
        model = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, model)
        longest = 1 / jnp.maximum(-1.5 * model.step[-1] / model.x[-1], 1)
        shorter = jnp.where(steps == 0, 0, length / 3)
        return (
            model,
            jnp.where(better, jnp.minimum(3 * length, longest), shorter),
            steps + 1,
        )

    one = jnp.ones((), start.dtype)
    first = _Model(start, jnp.inf * one, 0 * start, 0 * one), one, jnp.int32(0)
    model, _, steps = lax.while_loop(unfinished, advance, first)
    return model, steps
