"""Exponential losses, by Newton's method on the cumulant function.

With the intercept minimised out, the error is t (budget + ln E[exp(Z / t)]) for the
centred residual Z. The logarithm is convex in the natural parameters, 1 / t and
slopes / t, and its derivatives are the moments of one tilted distribution. A step thus
costs one exponential for each row, and the certificate reuses the last step's moments.
"""

import dataclasses
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._boundary import cast
from jaxquad._numerics.linalg import dot, solve_whitened, times, whitener
from jaxquad._quadrangles.structure import Perspective
from jaxquad._regression.certificate import Certificate, Minorant, least_value
from jaxquad._regression.problem import Problem
from jaxquad._regression.solver import Answer, Request, Solver, Stretch

# The shares of float32's digits, and then the dtype's, to which Newton's method runs.
_ROUGH_DIGITS, _DIGITS = 0.9, 0.65


class _Tilt(NamedTuple):
    """The distribution in proportion to p exp(natural @ features), and Newton's step."""

    natural: Array
    cumulant: Array
    means: Array
    covariance: Array
    value: Array
    step: Array
    decrease: Array  # that the step promises

    def is_finished(self, digits: float) -> Array:
        """Whether the step promises less than this share of the dtype's digits."""
        limit = jnp.finfo(self.value.dtype).eps ** digits
        return jnp.isfinite(self.value) & (self.decrease <= limit * self.value)


class _Family(NamedTuple):
    """Its features are the problem's columns, with the response in column 0, centred."""

    problem: Problem
    form: Perspective
    centre: Array

    @classmethod
    def of(cls, problem: Problem) -> "_Family":
        form = problem.q._structure()
        assert isinstance(form, Perspective) and form.tilt is not None
        centre = problem.moments(problem.p).at[0].set(dot(problem.y, problem.p))
        return cls(problem, form, centre)

    def exponents(self, natural: Array, shift: Array | float) -> Array:
        intercept = -jnp.sum(natural * self.centre) - shift
        fitted = self.problem.fitted(natural.at[0].set(intercept))
        return natural[0] * self.problem.y + fitted

    def tilt(self, natural: Array, value: Array) -> _Tilt:
        """A guess at the `value` keeps the exponentials in range."""
        problem, form = self.problem, self.form
        rate, first = form.sign * natural[0], jnp.arange(len(natural)) == 0
        shift = rate * value - form.budget
        density = jnp.exp(self.exponents(natural, shift))
        masses = jnp.where(problem.p > 0, problem.p * density, 0)
        weighted = masses * problem.y

        gram, cross = problem.gram(masses), problem.moments(weighted)
        total = gram[0, 0]
        means = jnp.where(first, cross[0], gram[0]) / total
        cross = jnp.where(first, dot(weighted, problem.y), cross)
        squares = jnp.where(first[:, None], cross[None, :], gram)
        squares = jnp.where(first[None, :], cross[:, None], squares)
        covariance = squares / total - means[:, None] * means[None, :]
        means -= self.centre

        cumulant = shift + jnp.log(total)
        value = (form.budget + cumulant) / rate
        # Dinkelbach's step for a ratio: on the numerator less value times denominator.
        descent = jnp.where(first, form.sign * value, 0) - means
        step = solve_whitened(whitener(covariance), descent)
        decrease = jnp.sum(descent * step) / rate
        sound = (rate > 0) & (total > 1e-20) & jnp.isfinite(decrease)
        value = jnp.where(sound, value, jnp.inf)
        return _Tilt(natural, cumulant, means, covariance, value, step, decrease)


class Tilting(Solver):
    """For an unpenalised fit with an intercept. Most steps are taken in float32."""

    is_transcendental: ClassVar[bool] = True
    follows: ClassVar[bool] = True

    def _step_limit(self, columns: int) -> int:
        return 30

    def _solve(self, problem: Problem, request: Request) -> Answer:
        family = _Family.of(problem)
        rough, given = cast((family, request), jnp.float32)
        start, guess = _start(rough, given.point, given.objective)
        near, steps = _descend(rough, start, guess, given.max_steps - 1, _ROUGH_DIGITS)
        start = near.natural + jnp.where(near.is_finished(0.5), near.step, 0)
        start, guess = cast((start, near.value), problem.y.dtype)
        left = jnp.minimum(request.max_steps - steps, 4)
        tilt, more = _descend(family, start, guess, left, _DIGITS)
        return _answer(family, tilt, steps + more, request.point)

    def _follow(self, problem: Problem, stretch: Stretch) -> Answer:
        def window(p: Array) -> _Family:
            return _Family.of(dataclasses.replace(problem, p=p))

        centres = jax.vmap(lambda p: window(p).centre)(stretch.p)
        rough = cast((window(problem.p), stretch.p, centres), jnp.float32)
        found, steps = _walk(*rough, stretch.max_steps)

        def answer(p: Array, found: Array, steps: Array) -> Answer:
            tilt = window(p).tilt(found[1:], found[0])
            return _answer(window(p), tilt, steps + 1, jnp.nan * found[1:])

        return jax.vmap(answer)(stretch.p, found.astype(problem.y.dtype), steps)


def _walk(
    first: _Family, p: Array, centres: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Each window's value beside its natural parameters, and the steps that it took.

    One loop runs over steps and windows alike, so no response waits for another's.
    """

    def advance(state: Any) -> Any:
        at, search, found, steps = state
        problem = dataclasses.replace(first.problem, p=p[at])
        search = _improved(_Family(problem, first.form, centres[at]), search)
        tilt, stays = search.tilt, search.goes_on(max_steps, _ROUGH_DIGITS)
        ended = tilt.is_finished(0.5)
        start = jnp.where(ended, tilt.natural + tilt.step, search.start)
        guess = jnp.where(ended, tilt.value, search.guess)
        # A mask, since a batch of scatters becomes a loop.
        here = jnp.arange(len(p)) == at
        found = jnp.where(here[:, None], jnp.append(guess, start)[None, :], found)
        steps = jnp.where(here, search.steps, steps)
        onward = _Search.begin(start, guess)
        search = jax.tree.map(partial(jnp.where, stays), search, onward)
        return at + ~stays, search, found, steps

    zeros = jnp.zeros_like(first.centre)
    search = _Search.begin(*_start(first, zeros, jnp.nan))
    found = jnp.zeros((len(p), len(zeros) + 1), zeros.dtype)
    state = jnp.int32(0), search, found, jnp.zeros(len(p), jnp.int32)
    last = jnp.where(max_steps > 0, len(p), 0)
    return lax.while_loop(lambda state: state[0] < last, advance, state)[2:]


def _answer(family: _Family, tilt: _Tilt, steps: Array, fallback: Array) -> Answer:
    form, finished = family.form, tilt.is_finished(_DIGITS)
    natural = tilt.natural + jnp.where(finished, tilt.step, 0)
    value = tilt.value - tilt.decrease / 2
    offset = jnp.sum(natural * family.centre) - form.budget - form.tilt
    statistic = form.sign * value + offset / natural[0]
    point = (-natural / natural[0]).at[0].set(statistic)
    return Answer(
        jnp.where(jnp.isfinite(point), point, fallback),
        jnp.where(finished, form.factor * value, jnp.inf),
        _certify(family, tilt),
        steps,
        provisional=True,
        temperature=jnp.where(finished, form.sign / natural[0], 0),
    )


def _start(family: _Family, point: Array, objective: Any) -> tuple[Array, Array]:
    """The natural parameters to start from, and a value that they roughly have."""
    p, form, budget = family.problem.p, family.form, family.form.budget
    direction = form.sign * (-point).at[0].set(1)
    top = jnp.max(jnp.where(p > 0, family.exponents(direction, 0), 0))
    # The rate of a normal sample, or of one whose worst outcome stands alone.
    alone = jnp.log(3 + budget / (8 * jnp.sum(p * p))) / top
    rate = jnp.minimum(jnp.sqrt(2 * budget), alone)
    # An earlier fit's objective and intercept tell its rate, which serves unless a new
    # outcome would take all the mass.
    excess = objective / form.factor - form.sign * point[0]
    earlier = (budget + form.tilt) / excess
    capped = jnp.minimum(earlier, (budget - jnp.log(jnp.sum(p * p))) / top)
    rate = jnp.where(excess > 0, capped, rate)
    return rate * direction, budget / rate


class _Search(NamedTuple):
    start: Array
    guess: Array  # at the value there
    tilt: _Tilt
    length: Array  # of the next step
    steps: Array

    @classmethod
    def begin(cls, start: Array, guess: Array) -> "_Search":
        zero, zeros = jnp.zeros_like(guess), jnp.zeros_like(start)
        tilt = _Tilt(start, zero, zeros, jnp.diag(zeros), zero + jnp.inf, zeros, zero)
        return cls(start, guess, tilt, zero + 1, jnp.int32(0))

    def goes_on(self, max_steps: Array, digits: float) -> Array:
        # As t -> 0 the error becomes a maximum, which has no curvature to follow.
        alive = (self.length > 1e-3) & (self.tilt.natural[0] / self.start[0] < 1e3)
        return alive & ~self.tilt.is_finished(digits) & (self.steps < max_steps)


def _descend(
    family: _Family, start: Array, guess: Array, max_steps: Array, digits: float
) -> tuple[_Tilt, Array]:
    search = lax.while_loop(
        lambda search: search.goes_on(max_steps, digits),
        partial(_improved, family),
        _Search.begin(start, guess),
    )
    return search.tilt, search.steps


def _improved(family: _Family, search: _Search) -> _Search:
    """After one damped step; one that fails to descend is shortened for the next try."""
    _, guess, tilt, length, steps = search
    slack = 1 + 64 * jnp.finfo(guess.dtype).eps
    natural = tilt.natural + length * tilt.step
    trial = family.tilt(natural, jnp.where(steps == 0, guess, tilt.value))
    better = trial.value < slack * tilt.value
    tilt = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, tilt)
    # The step may not use up the rate, nor leave the tilted mass far behind.
    rate = jnp.abs(tilt.natural[0])
    reach = 1.1 * jnp.linalg.norm(tilt.step) / rate
    reach = jnp.maximum(reach, jnp.sqrt(jnp.abs(tilt.decrease) * rate) / 1.5)
    longer = jnp.minimum(3 * length, 1 / jnp.maximum(reach, 1))
    shorter = jnp.where(steps == 0, 0, length / 3)
    length = jnp.where(better, longer, shorter)
    return search._replace(tilt=tilt, length=length, steps=steps + 1)


def _certify(family: _Family, tilt: _Tilt) -> Certificate:
    """From the tilted density times 1 + step @ (features - means), which balances."""
    problem, form, step = family.problem, family.form, tilt.step
    moved = times(tilt.covariance, step)
    means = tilt.means + moved
    # An upper bound on the divergence, since ln(1 + change) <= change.
    terms = jnp.append(tilt.natural * means + step * moved, -tilt.cumulant)
    rounding = 4 * jnp.finfo(step.dtype).eps * (1 + jnp.sum(jnp.abs(terms)))
    shrink = form.budget / jnp.maximum(jnp.sum(terms) + rounding, form.budget)

    coefficients = jnp.abs(times(problem.transform, problem.slopes(step)))
    sizes = jnp.maximum(jnp.abs(problem.y), jnp.abs(problem.basis.matrix).max(axis=1))
    largest = jnp.max(jnp.where(problem.p > 0, sizes, 0))
    largest_change = largest * (jnp.abs(step[0]) + jnp.sum(coefficients))
    largest_change += jnp.abs(jnp.sum(step * (tilt.means + family.centre)))
    admitted = (largest_change <= 1) & jnp.isfinite(tilt.value)
    factor = jnp.where(admitted, form.factor * form.sign * shrink, 0)
    moments = factor * problem.slopes(means)
    minorant = Minorant(0 * step, factor * means[0], moments, jnp.abs(factor))
    bound, kept = least_value(problem, minorant)

    change = family.exponents(step, jnp.sum(step * tilt.means))
    density = jnp.exp(family.exponents(tilt.natural, tilt.cumulant)) * (1 + change)
    return Certificate(bound, jnp.where(kept > 0, factor * (density - 1), 0))
