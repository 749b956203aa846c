"""Lower bounds on the optimum, from dual points that solvers propose.

A dual point is a density G = Q - 1 that the quadrangle admits. It gives the loss an
affine minorant, whose least value, with any penalty added, is the bound. A proposal is
repaired and then shrunk towards G = 0, which is always admitted and proves the bound 0.
Nothing here trusts the solver: a proposal that stays infeasible proves only that 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxquad._numerics.linalg import solve_whitened, whitener
from jaxquad._numerics.samples import mean
from jaxquad._quadrangles.structure import Perspective, Pinball
from jaxquad._regression.problem import Problem


class Certificate(NamedTuple):
    bound: Array
    dual: Array  # G, for each row


class Minorant(NamedTuple):
    """loss(point + step) >= value - moments @ step; `size` is that of the sums' terms."""

    point: Array
    value: Array
    moments: Array
    size: Array


def unpenalised(problem: Problem) -> Array:
    if problem.penalty is None:
        return problem.kept
    return problem.kept & (problem.penalty.l1 == 0) & (problem.penalty.l2 == 0)


def least_value(problem: Problem, minorant: Minorant) -> tuple[Array, Array]:
    """The bound that a minorant proves, and the factor by which its G had to shrink."""
    point, value, moments, size = minorant
    free = unpenalised(problem)
    imbalance = jnp.sum(jnp.where(free, jnp.abs(moments), 0))
    balanced = imbalance <= 64 * jnp.finfo(value.dtype).eps * size * len(point)
    # Charged as if the optimum were a whole standard deviation away.
    value -= imbalance
    shrink = jnp.ones_like(value)
    if problem.penalty is not None:
        l1, l2 = problem.penalty
        moments = jnp.where(problem.kept & ~free, moments, 0)
        over = (l2 == 0) & (jnp.abs(moments) > l1)
        shrink = jnp.min(jnp.where(over, l1 / jnp.abs(moments), 1))
        excess = jnp.maximum(shrink * jnp.abs(moments) - l1, 0)
        cost = jnp.sum(jnp.where(l2 > 0, excess**2 / (2 * l2), 0))
        value = shrink * (value + jnp.sum(moments * point)) - cost
    useful = balanced & (value > 0) & jnp.isfinite(value)
    return jnp.where(useful, value, 0), jnp.where(useful, shrink, 0)


def _certify(problem: Problem, point: Array, dual: Array, value: Array) -> Certificate:
    """For an admitted `dual`, whose minorant has `value` at `point`."""
    masses = problem.p * dual
    size = jnp.sqrt(jnp.sum(masses * dual))
    minorant = Minorant(point, value, problem.moments(masses), size)
    bound, shrink = least_value(problem, minorant)
    return Certificate(bound, jnp.where(shrink > 0, shrink * dual, 0))


def certify_pinballs(
    problem: Problem, terms: tuple[Pinball, ...], point: Array, duals: Array
) -> Certificate:
    """From a proposal for each term, in the rows of `duals`."""
    p, dtype = problem.p, problem.p.dtype
    up = jnp.array([term.up for term in terms], dtype)[:, None]
    down = jnp.array([term.down for term in terms], dtype)[:, None]
    duals = jnp.where(p[None, :] > 0, jnp.clip(duals, -down, up), 0)

    def means(duals: Array) -> Array:
        return jnp.sum(p[None, :] * duals, axis=1) * problem.has_intercept

    pinned = jnp.array([term.pin is not None for term in terms])
    duals -= jnp.where(pinned, 0, means(duals))[:, None]
    correction = _projection(problem, problem.moments(p * jnp.sum(duals, axis=0)))
    room = jnp.minimum(up, down)
    duals -= room / jnp.sum(room) * correction[None, :]
    stretch = jnp.where(p[None, :] > 0, jnp.maximum(duals / up, -duals / down), 0)
    duals /= jnp.maximum(jnp.max(stretch), 1)

    dual, price = jnp.sum(duals, axis=0), jnp.zeros((), dtype)
    for term, offset in zip(terms, means(duals), strict=True):
        if term.pin is not None:
            pin = term.pin / problem.scale
            dual -= offset
            price += offset * pin + jnp.maximum(term.down * pin, -term.up * pin)
    return _certify(
        problem, point, dual, mean(dual * problem.residual(point), p) - price
    )


def _projection(problem: Problem, moments: Array) -> Array:
    """The combination of the unpenalised factors that has these moments."""
    if problem.penalty is None:
        return problem.fitted(problem.slopes(moments))
    free = unpenalised(problem).at[0].set(False)
    gram = jnp.where(free[:, None] & free[None, :], problem.gram(problem.p), 0)
    return problem.fitted(solve_whitened(whitener(gram), moments))


def certify_perspective(
    problem: Problem, form: Perspective, point: Array, proposal: Array
) -> Certificate:
    """From a proposal for the slope of `form.loss` at each row."""
    p = problem.p
    proposal = jnp.where(p > 0, proposal, 0)
    spent = mean(form.conjugate(proposal), p)
    # The conjugate is convex and zero at zero, so it shrinks at least as G does.
    if form.temperature is None:
        shrink, price = form.budget / jnp.maximum(spent, form.budget), 0.0
    else:
        shrink, price = 1.0, spent * form.temperature / problem.scale
    dual = form.factor * form.sign * shrink * proposal
    value = mean(dual * problem.residual(point), p) - form.factor * price
    return _certify(problem, point, dual, value)
