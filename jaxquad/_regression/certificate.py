"""Lower bounds on the optimum, from dual points that solvers propose.

A dual point is a density G = Q - 1 that the quadrangle admits. It gives the loss an
affine minorant, whose least value, with any penalty added, is the bound. A proposal is
repaired and then shrunk towards G = 0, which is always admitted and proves the bound 0.
Nothing here trusts the solver: a proposal that stays infeasible proves only that 0.
"""

from collections.abc import Sequence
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


def _certify(
    problem: Problem, point: Array, dual: Array, value: Array, projected: bool = False
) -> Certificate:
    """For an admitted `dual`, whose minorant has `value` at `point`."""
    masses = problem.p * dual
    minorant = Minorant(point, value, 0 * point, 0 * value)
    if not projected or problem.penalty is not None:
        size = jnp.sqrt(jnp.sum(masses * dual))
        minorant = Minorant(point, value, problem.moments(masses), size)
    bound, shrink = least_value(problem, minorant)
    return Certificate(bound, jnp.where(shrink > 0, shrink * dual, 0))


def certify_pinballs(
    problem: Problem,
    terms: tuple[Pinball, ...],
    point: Array,
    residual: Array,
    proposals: Sequence[Array],
) -> Certificate:
    """From a proposal for each term; `residual` is that of `point`."""
    p = problem.p
    duals = [jnp.clip(g, -t.down, t.up) for t, g in zip(terms, proposals, strict=True)]
    moments = [problem.moments(p * dual) for dual in duals]
    imbalance = _projection(problem, problem.slopes(sum(moments[1:], moments[0])))
    rooms = [jnp.minimum(term.up, term.down) for term in terms]

    total, price, stretch = 0 * p, 0 * problem.scale, 1 + 0 * problem.scale
    for term, dual, moment, room in zip(terms, duals, moments, rooms, strict=True):
        correction = (room / sum(rooms) * imbalance).at[0].set(moment[0])
        dual -= problem.fitted(correction)
        total += dual
        if term.pin is not None:
            # A pinned knot puts no condition on the mean, but charges for it.
            dual += moment[0]
            price += moment[0] * term.pin / problem.scale
        reach = jnp.maximum(dual * (1 / term.up), dual * (-1 / term.down))
        stretch = jnp.maximum(stretch, jnp.max(jnp.where(p > 0, reach, 0)))

    value = (mean(total * residual, p) - price) / stretch
    for term in terms:
        if term.pin is not None:
            value -= (
                jnp.maximum(term.down * term.pin, -term.up * term.pin) / problem.scale
            )
    return _certify(problem, point, total / stretch, value, projected=True)


def certify_vertex(
    problem: Problem, term: Pinball, point: Array, residual: Array, proposal: Array
) -> Certificate:
    """From a proposal that balances already, for columns that are only roughly white."""
    dual = jnp.clip(proposal, -term.down, term.up)
    return _certify(problem, point, dual, mean(dual * residual, problem.p))


def _projection(problem: Problem, moments: Array) -> Array:
    """The combination of the unpenalised factors that has these moments."""
    if problem.penalty is None:
        return moments
    free = unpenalised(problem).at[0].set(False)
    gram = jnp.where(free[:, None] & free[None, :], problem.gram(problem.p), 0)
    return solve_whitened(whitener(gram), moments)


def certify_perspective(
    problem: Problem, form: Perspective, point: Array, slope: Array
) -> Certificate:
    """From a slope of `form.loss` for each row."""
    spent = mean(jnp.where(problem.p > 0, form.conjugate(slope), 0), problem.p)
    # The conjugate is convex and zero at zero, so it shrinks at least as G does.
    if form.temperature is None:
        shrink, price = form.budget / jnp.maximum(spent, form.budget), 0.0
    else:
        shrink, price = 1.0, spent * form.temperature / problem.scale
    dual = form.factor * form.sign * shrink * slope
    value = mean(dual * problem.residual(point), problem.p) - form.factor * price
    return _certify(problem, point, dual, value)
