"""Derivatives of a fit, by the implicit function theorem.

Near the optimum the slopes are the stationary point of a smooth stand-in for the
objective: the objective itself, a stiff spring on each row that a vertex holds, or
springs on the planes that proved a general fit. The intercept and the objective follow
from the slopes. No solver step is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics.linalg import dot, solve_whitened, times, whitener
from jaxquad._numerics.samples import mean, on_support, with_value
from jaxquad._numerics.selection import lower_quantile
from jaxquad._quadrangles.base import normalised
from jaxquad._quadrangles.structure import PiecewiseLinear
from jaxquad._regression.design import Design
from jaxquad._regression.problem import pose
from jaxquad._regression.solver import Cloud
from jaxquad._regression.stages import Progress, Task, usable_structure, usable_weights

# The task, the factors, and a chunk's responses and weights.
Inputs = tuple[Task, Array, Array, Array]


def frozen(tree: Any) -> Any:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def attach(inputs: Inputs, design: Design, progress: Progress) -> Progress:
    """`progress`, with the derivatives of its numbers in `inputs`."""
    coefficients, mean_offset, objective = _reported(inputs, design, progress)
    return progress._replace(
        coefficients=coefficients, mean_offset=mean_offset, objective=objective
    )


@eqx.filter_custom_jvp  # So that a fit that is not differentiated traces none of this.
def _reported(inputs: Inputs, design: Design, progress: Progress) -> Any:
    return progress.coefficients, progress.mean_offset, progress.objective


@_reported.def_jvp
def _reported_jvp(primals: Any, tangents: Any) -> Any:
    inputs, design, progress = primals
    values = progress.coefficients, progress.mean_offset, progress.objective

    def recomputed(inputs: Inputs) -> Any:
        return jax.tree.map(with_value, values, _recompute(inputs, design, progress))

    return eqx.filter_jvp(recomputed, (inputs,), (tangents[0],))


class _Local(NamedTuple):
    """One response's problem, as a function of a standardised move from the optimum."""

    task: Task
    x: Array
    y: Array
    p: Array
    coef: Array
    to_user: Array
    scale: Array
    precision: Array  # the relative gap

    def origin(self, extra: int = 0) -> Array:
        # A custom derivative needs its value to be as batched as its tangent.
        return jnp.zeros(len(self.to_user) + extra, self.y.dtype) * self.scale

    def slopes(self, move: Array) -> Array:
        moving = (
            True
            if self.task.penalty is None
            else (self.coef != 0) | (self.task.penalty.l1 == 0)
        )
        return self.coef + jnp.where(moving, times(self.to_user, move)[1:], 0)

    def residual(self, move: Array) -> Array:
        return on_support(self.y - dot(self.x, self.slopes(move)), self.p)

    def loss(self, move: Array) -> Array:
        q = self.task.q
        loss = q._deviation if self.task.has_intercept else q._error
        return loss(self.residual(move), self.p) / self.scale

    def penalty(self, move: Array) -> Array:
        penalty = self.task.penalty
        return (
            0 * self.scale
            if penalty is None
            else penalty(self.slopes(move)) / self.scale
        )


def _recompute(inputs: Inputs, design: Design, progress: Progress) -> Any:
    task, x, y, weights = inputs
    x = jnp.where(jnp.isfinite(x), x - design.means[None, 1:], 0)
    weights = jnp.broadcast_to(jnp.atleast_2d(weights), y.shape)
    cloud = progress.cloud
    assert cloud is not None

    def each(function: Callable[..., Any], *more: Any) -> Any:
        def one(y: Array, weights: Array, progress: Progress, *more: Any) -> Any:
            return function(_localise(task, design, x, y, weights, progress), *more)

        return jax.vmap(one)(y, weights, progress, *more)

    structure = usable_structure(task.q, task.has_intercept)
    if structure is None or task.solver is not None:
        moves = each(_move_of_planes, cloud)
    else:
        by_planes = jnp.any(cloud.weights > 0, axis=1)
        vertex = isinstance(structure, PiecewiseLinear)
        usual = each(_move_of_vertex if vertex else _move_of_smooth)
        moves = lax.cond(
            by_planes.any(),
            lambda: jnp.where(by_planes[:, None], each(_move_of_planes, cloud), usual),
            lambda: usual,
        )

    def report(local: _Local, move: Array) -> tuple[Array, Array, Array]:
        move = with_value(jnp.zeros_like(move), move)
        residual, slopes = local.residual(move), local.slopes(move)
        statistic = (
            task.q._statistic(residual, local.p)
            if task.has_intercept
            else 0 * local.scale
        )
        intercept = statistic - jnp.sum(design.means[1:] * slopes)
        objective = local.scale * (local.loss(move) + local.penalty(move))
        coefficients = jnp.concatenate([intercept[None], slopes])
        return coefficients, mean(residual, local.p) - statistic, objective

    return each(report, moves)


def _localise(
    task: Task, design: Design, x: Array, y: Array, weights: Array, progress: Progress
) -> _Local:
    # A refused response becomes a harmless one that depends on nothing.
    fitted = jnp.all(jnp.isfinite(progress.coefficients))
    weights = jnp.where(fitted, usable_weights(design, y, weights)[0], 1)
    y = jnp.where(fitted & (weights > 0), y, 0)
    arguments = frozen((task.q, design, y, weights, task.penalty, task.has_intercept))
    problem, units = pose(*arguments)
    coef = jnp.where(fitted, progress.coefficients[1:], 0)
    precision = jnp.nan_to_num(progress.gap / progress.objective)
    to_user = jnp.where(fitted, units.to_user, 0)
    y -= units.origin[0]
    return _Local(
        task, x, y, normalised(weights), coef, to_user, problem.scale, precision
    )


def _stationary(
    f: Callable[[Array], Array], start: Array, *, step: bool = False
) -> Array:
    """Where the gradient of `f` vanishes: at `start`, or one Newton `step` from it."""

    def solve_linear(
        hessian_times: Callable[[Array], Array], right_side: Array
    ) -> Array:
        hessian = jax.vmap(hessian_times)(jnp.eye(len(start), dtype=start.dtype))
        negligible = 64 * jnp.finfo(start.dtype).eps * jnp.max(jnp.diag(hessian))
        return solve_whitened(whitener(hessian, negligible), right_side)

    def solve(gradient: Callable[[Array], Array], start: Array) -> Array:
        if not step:
            return start
        value, hessian_times = jax.linearize(gradient, start)
        return start - solve_linear(hessian_times, value)

    return lax.custom_root(jax.grad(f), start, solve, solve_linear)


def _move_of_smooth(local: _Local) -> Array:
    origin = local.origin()
    return _stationary(lambda move: local.loss(move) + local.penalty(move), origin)


def _move_of_vertex(local: _Local) -> Array:
    """The rows at a knot stay there; the unknowns are the move, then each term's knot."""
    structure = local.task.q._structure()
    assert isinstance(structure, PiecewiseLinear)
    terms, p, size = structure.terms, local.p, len(local.to_user)
    eps, penalised = jnp.finfo(p.dtype).eps, local.task.penalty is not None
    origin = local.origin(len(terms))

    def offsets(unknowns: Array) -> list[Array]:
        residual, rows = local.residual(unknowns[:size]), []
        for term, shift in zip(terms, unknowns[size:], strict=True):
            knot = 0 * shift
            if term.pin is not None:
                knot = mean(residual, p) + term.pin
            elif local.task.has_intercept:
                fixed = frozen(
                    (local.residual(origin[:size]), p, 1 / (1 + term.up / term.down))
                )
                knot = (
                    lower_quantile(fixed[0], fixed[1], jnp.asarray(fixed[2], p.dtype))
                    + shift * local.scale
                )
            rows.append((residual - knot) / local.scale)
        return rows

    at_optimum = frozen(offsets(origin))
    held = [(jnp.abs(row) <= max(1e-9, 64 * eps)) & (p > 0) for row in at_optimum]
    stiffness = eps**-0.5 if penalised else 1

    def stand_in(unknowns: Array) -> Array:
        total = local.penalty(unknowns[:size])
        for term, row, start, holds in zip(
            terms, offsets(unknowns), at_optimum, held, strict=True
        ):
            total += stiffness / 2 * jnp.sum(jnp.where(holds, row - start, 0) ** 2)
            if penalised:
                # A ridge curves the face between vertices, so the other rows pull too.
                slope = jnp.where(
                    holds | (p == 0), 0, jnp.where(start > 0, term.up, -term.down)
                )
                total += mean(slope * row, p)
        return total

    return _stationary(stand_in, origin, step=penalised)[:size]


def _move_of_planes(local: _Local, cloud: Cloud) -> Array:
    """The planes that carry the proof keep meeting; their height takes unknown 0."""
    softness = jnp.maximum(local.precision, jnp.finfo(local.y.dtype).eps ** 0.7)
    points = jnp.where(cloud.weights[:, None] > 0, cloud.points, 0)
    # A flat piece may have been met far away, where it turns differently with the
    # inputs. It reaches the optimum, so look at it from close by.
    reach = jnp.maximum(100 * local.precision, jnp.finfo(points.dtype).eps ** 0.4)
    points *= reach / jnp.maximum(jnp.linalg.norm(points, axis=1, keepdims=True), reach)
    origin = local.origin()

    is_slope = jnp.arange(len(origin)) > 0

    def heights(move: Array) -> Array:
        return jax.vmap(lambda point: local.loss(point + move))(points)

    at_optimum = frozen(heights(origin))
    softness *= jnp.maximum(
        jnp.sum(cloud.weights * at_optimum), jnp.finfo(origin.dtype).eps
    )

    def stand_in(unknowns: Array) -> Array:
        move = unknowns * is_slope
        rises = cloud.weights * (heights(move) - at_optimum - unknowns[0])
        return jnp.sum(rises + rises**2 / (2 * softness)) + local.penalty(move)

    return _stationary(stand_in, origin) * is_slope
