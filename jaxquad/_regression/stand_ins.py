"""Smooth stand-ins for the objective, whose stationary points move as the optimum does.

A stand-in is the objective itself, a stiff spring on each row that a vertex holds, or
springs on the planes that proved a general fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._boundary import frozen
from jaxquad._numerics.linalg import dot, solve_whitened, times, whitener
from jaxquad._numerics.samples import mean, on_support, with_value
from jaxquad._numerics.selection import lower_quantile
from jaxquad._quadrangles.structure import Perspective, PiecewiseLinear
from jaxquad._regression.newton import quadratic
from jaxquad._regression.problem import Problem, Units
from jaxquad._regression.stages import Progress, Task

# The coefficients, the residual's mean less its statistic, and the objective.
Reported = tuple[Array, Array, Array]


class Optimum(NamedTuple):
    """One response's fit, as a function of a standardised move away from it.

    The first four fields carry derivatives; `x` and `y` are centred.
    """

    task: Task
    x: Array
    y: Array
    p: Array
    problem: Problem
    units: Units
    found: Progress

    @property
    def scale(self) -> Array:
        return self.problem.scale

    @property
    def moving(self) -> Array:
        """Which coefficients no lasso holds at zero."""
        l1 = 0 if self.task.penalty is None else self.task.penalty.l1
        return ((self.found.coefficients != 0) | (l1 == 0)).at[0].set(True)

    def origin(self, extra: int = 0) -> Array:
        # A custom derivative needs its value to be as batched as its tangent.
        return jnp.zeros(len(self.units.origin) + extra, self.y.dtype) * self.scale

    def _change(self, move: Array) -> Array:
        return times(self.units.to_user, jnp.where(self.moving, move, 0))

    def slopes(self, move: Array) -> Array:
        return (self.found.coefficients + self._change(move))[1:]

    def knot(self, move: Array) -> Array:
        """The intercept, for the centred data."""
        found, units = self.found.coefficients, self.units
        knot = found[0] + jnp.sum(units.means * found) - units.origin[0]
        return (knot + self._change(move)[0]) * self.task.has_intercept

    def before_knot(self, move: Array) -> Array:
        return self.y - dot(self.x, self.slopes(move))

    def residual(self, move: Array) -> Array:
        return on_support(self.before_knot(move), self.p)

    def loss(self, move: Array) -> Array:
        q = self.task.q
        loss = q._deviation if self.task.has_intercept else q._error
        return loss(self.residual(move), self.p) / self.scale

    def penalty(self, move: Array) -> Array:
        if self.task.penalty is None:
            return 0 * self.scale
        return self.task.penalty(self.slopes(move)) / self.scale

    def report(self, move: Array, knot: Array, loss: Array) -> Reported:
        slopes = self.slopes(move)
        intercept = knot - jnp.sum(self.units.means[1:] * slopes)
        return (
            jnp.concatenate([intercept[None], slopes]),
            mean(self.before_knot(move), self.p) - knot,
            self.scale * (loss + self.penalty(move)),
        )

    def from_slopes(self, move: Array) -> Reported:
        """With the quadrangle's own statistic and deviation at the moved slopes."""
        move, knot = with_value(jnp.zeros_like(move), move), 0 * self.scale
        if self.task.has_intercept:
            knot = self.task.q._statistic(self.residual(move), self.p)
        return self.report(move, knot, self.loss(move))


def _stationary(
    f: Callable[[Array], Array],
    start: Array,
    *,
    hessian: Array | None = None,
    step: bool = False,
) -> Array:
    """Where the gradient of `f` vanishes: at `start`, or one Newton `step` from it.

    A known `hessian` spares a pass over the rows for each unknown.
    """

    def invert(hessian: Array, right_side: Array) -> Array:
        negligible = 64 * jnp.finfo(start.dtype).eps * jnp.max(jnp.diag(hessian))
        return solve_whitened(whitener(hessian, negligible), right_side)

    def solve_linear(product: Callable[[Array], Array], right_side: Array) -> Array:
        if hessian is None:
            identity = jnp.eye(len(start), dtype=start.dtype)
            return invert(jax.vmap(product)(identity), right_side)
        return lax.custom_linear_solve(
            product, right_side, lambda _, b: invert(hessian, b), symmetric=True
        )

    def solve(gradient: Callable[[Array], Array], start: Array) -> Array:
        if not step:
            return start
        value, product = jax.linearize(gradient, start)
        return start - solve_linear(product, value)

    return lax.custom_root(jax.grad(f), start, solve, solve_linear)


def perspective(local: Optimum) -> Reported:
    """The error is smooth in the coefficients and the temperature, the last unknown."""
    form, problem, scale = local.task.q._structure(), local.problem, local.scale
    assert isinstance(form, Perspective)
    # An exact fit moves as least squares does, and any temperature will do for it.
    found_t = jnp.where(local.found.temperature > 0, local.found.temperature, scale)
    is_exact = local.found.objective == 0

    def error(unknowns: Array) -> Array:
        move, t = unknowns[:-1], form.temperature
        t = found_t + scale * unknowns[-1] if t is None else t
        v = form.sign / t * (local.before_knot(move) - local.knot(move))
        # Every loss is smooth at -1/2, where the unused rows may wait.
        losses = form.loss(jnp.where((local.p > 0) & ~is_exact, v, -0.5))
        losses = jnp.where(is_exact, v**2 / 2, losses)
        return form.factor * t / scale * (form.budget + mean(losses, local.p))

    t = found_t if form.temperature is None else frozen(form.temperature)
    at = jnp.append(local.units.point(local.found.coefficients), t / scale)
    hessian = quadratic(problem, frozen(form), at)[2]
    squares = frozen(form.factor) / at[-1] * jnp.pad(problem.gram(problem.p), (0, 1))
    hessian = jnp.where(is_exact, squares, hessian)
    if problem.penalty is not None:
        hessian += jnp.diag(jnp.pad(problem.penalty.l2, (0, 1)))
    moving = jnp.append(local.moving, ~is_exact)
    unknowns = _stationary(
        lambda unknowns: error(unknowns) + local.penalty(unknowns[:-1]),
        local.origin(1),
        hessian=jnp.where(moving[:, None] & moving[None, :], hessian, 0),
    )
    move = unknowns[:-1]
    return local.report(move, local.knot(move), jnp.where(is_exact, 0, error(unknowns)))


def _is_held(offsets: Array, p: Array) -> Array:
    return (jnp.abs(offsets) <= max(1e-9, 64 * jnp.finfo(p.dtype).eps)) & (p > 0)


def pinball(local: Optimum) -> Reported:
    """The rows on the fitted line stay on it. For one term and no penalty."""
    structure, p, origin = local.task.q._structure(), local.p, local.origin()
    assert isinstance(structure, PiecewiseLinear)
    (term,) = structure.terms

    def offsets(move: Array) -> Array:
        return (local.before_knot(move) - local.knot(move)) / local.scale

    start = frozen(offsets(origin))
    # The intercept passes through a row, but was rounded in the user's units.
    nearest = start[jnp.argmin(jnp.where(p > 0, jnp.abs(start), jnp.inf))]
    held = _is_held(start - nearest * local.task.has_intercept, p)
    move = _stationary(
        lambda move: jnp.sum(jnp.where(held, offsets(move) - start, 0) ** 2) / 2,
        origin,
        hessian=local.problem.gram(held.astype(p.dtype)),
    )
    slope = jnp.where(held, 0, jnp.where(start > 0, term.up, -term.down))
    return local.report(move, local.knot(move), mean(slope * offsets(move), p))


def vertex(local: Optimum) -> Reported:
    """The rows at a knot stay there; the unknowns are the move, then each term's knot."""
    structure = local.task.q._structure()
    assert isinstance(structure, PiecewiseLinear)
    terms, p, size = structure.terms, local.p, len(local.units.origin)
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
    held = [_is_held(row, p) for row in at_optimum]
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

    return local.from_slopes(_stationary(stand_in, origin, step=penalised)[:size])


def planes(local: Optimum) -> Reported:
    """The planes that carry the proof keep meeting; their height takes unknown 0."""
    cloud = local.found.cloud
    assert cloud is not None
    precision = jnp.nan_to_num(local.found.gap / local.found.objective)
    softness = jnp.maximum(precision, jnp.finfo(local.y.dtype).eps ** 0.7)
    points = jnp.where(cloud.weights[:, None] > 0, cloud.points, 0)
    # A flat piece may have been met far away, where it turns differently with the
    # inputs. It reaches the optimum, so look at it from close by.
    reach = jnp.maximum(100 * precision, jnp.finfo(points.dtype).eps ** 0.4)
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

    return local.from_slopes(_stationary(stand_in, origin) * is_slope)
