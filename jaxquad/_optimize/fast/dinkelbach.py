"""Exponential losses, by Dinkelbach's method on the cumulant function.

Problem: with the shift minimised out, the error is t (budget + ln E[exp(Z / t)]) for the
centred residual Z. That is a ratio whose numerator is convex in the natural parameters,
1 / t and x / t, and whose denominator is the first of them.
Method: Newton steps on the numerator less the value times the denominator, most of them
in float32. The derivatives are the moments of one tilted distribution, so a step costs
one exponential for each row.
Stops: when a step promises less than a set share of the digits, or t heads for zero.
Source: Dinkelbach (1967), "On nonlinear fractional programming".
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._core.arrays import cast
from jaxquad._core.types import Count, Flag, Point, Rows, Scalar
from jaxquad._numerics.linalg import dot, solve
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.solver import Candidate, Outline, Request, Solver, Stretch
from jaxquad._optimize.status import Method
from jaxquad._quadrangles.structure import Perspective

# The shares of float32's digits, and then the dtype's, to which the steps run.
_ROUGH_DIGITS, _DIGITS = 0.9, 0.7


class _Tilt(NamedTuple):
    """The distribution in proportion to p exp(natural @ features), and Newton's step."""

    natural: Point
    value: Scalar
    step: Point
    decrease: Scalar  # that the step promises

    def is_finished(self, digits: float) -> Flag:
        """Whether the step promises less than this share of the dtype's digits."""
        limit = jnp.finfo(self.value.dtype).eps ** digits
        return jnp.isfinite(self.value) & (self.decrease <= limit * self.value)


class _Exponential(NamedTuple):
    """The exponential family whose features are the columns and, in column 0, the response."""

    loss: Loss
    form: Perspective
    centre: Point

    @classmethod
    def of(cls, loss: Loss) -> "_Exponential":
        form = loss.family.perspective
        assert form is not None and form.tilt is not None
        centre = loss.matrix.transpose(loss.p).at[0].set(dot(loss.target, loss.p))
        return cls(loss, form, centre)

    def exponents(self, natural: Point, shift: Scalar | float) -> Rows:
        intercept = -jnp.sum(natural * self.centre) - shift
        fitted = self.loss.matrix.apply(natural.at[0].set(intercept))
        return natural[0] * self.loss.target + fitted

    def tilt(self, natural: Point, value: Scalar) -> _Tilt:
        """A guess at the `value` keeps the exponentials in range."""
        loss, form = self.loss, self.form
        rate, first = form.sign * natural[0], jnp.arange(len(natural)) == 0
        shift = rate * value - form.budget
        density = jnp.exp(self.exponents(natural, shift))
        tilted = jnp.where(loss.p > 0, loss.p * density, 0)
        weighted = tilted * loss.target

        gram, cross = loss.matrix.gram(tilted), loss.matrix.transpose(weighted)
        total = gram[0, 0]
        means = jnp.where(first, cross[0], gram[0]) / total
        cross = jnp.where(first, dot(weighted, loss.target), cross)
        squares = jnp.where(first[:, None], cross[None, :], gram)
        squares = jnp.where(first[None, :], cross[:, None], squares)
        covariance = squares / total - means[:, None] * means[None, :]
        means -= self.centre

        cumulant = shift + jnp.log(total)
        value = (form.budget + cumulant) / rate
        # Dinkelbach's step for a ratio: on the numerator less value times denominator.
        descent = jnp.where(first, form.sign * value, 0) - means
        step = solve(covariance, descent)
        decrease = jnp.sum(descent * step) / rate
        sound = (rate > 0) & (total > 1e-20) & jnp.isfinite(decrease)
        value = jnp.where(sound, value, jnp.inf)
        return _Tilt(natural, value, step, decrease)


class Dinkelbach(Solver):
    method: ClassVar[Method] = Method.DINKELBACH
    step_limit: ClassVar[tuple[int, int]] = 30, 0
    is_provisional: ClassVar[bool] = True
    is_transcendental: ClassVar[bool] = True
    follows: ClassVar[bool] = True

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        form, is_deviation = outline.family.perspective, outline.family.is_deviation
        is_exponential = form is not None and form.tilt is not None
        return is_exponential and is_deviation and not outline.is_penalised

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        loss = problem.loss
        family = _Exponential.of(loss)
        rough, given = cast((family, request), jnp.float32)
        start, guess = _start(rough, given.point, given.objective)
        near, steps = _descend(rough, start, guess, given.max_steps - 1, _ROUGH_DIGITS)
        start = near.natural + jnp.where(near.is_finished(0.5), near.step, 0)
        start, guess = cast((start, near.value), loss.target.dtype)
        left = jnp.minimum(request.max_steps - steps, 4)
        tilt, more = _descend(family, start, guess, left, _DIGITS)
        return _candidate(family, tilt, steps + more, request.point)

    def _follow(self, problem: Problem, stretch: Stretch) -> Candidate:
        loss = problem.loss

        def window(p: Array) -> _Exponential:
            return _Exponential.of(loss._replace(p=p))

        centres = jax.vmap(lambda p: window(p).centre)(stretch.p)
        rough = cast((window(loss.p), stretch.p, centres), jnp.float32)
        found, steps = _walk(*rough, stretch.max_steps)

        def candidate(p: Array, found: Array, steps: Array) -> Candidate:
            tilt = window(p).tilt(found[1:], found[0])
            return _candidate(window(p), tilt, steps + 1, jnp.nan * found[1:])

        return jax.vmap(candidate)(stretch.p, found.astype(loss.target.dtype), steps)


# The window, the search in it, and what each window has found and how many steps it took.
_Walk = tuple[Count, "_Search", Array, Array]


def _walk(
    first: _Exponential, p: Array, centres: Array, max_steps: Count
) -> tuple[Array, Array]:
    """Each window's value beside its natural parameters, and the steps that it took.

    One loop runs over steps and windows alike, so no response waits for another's.
    """

    def advance(state: _Walk) -> _Walk:
        at, search, found, steps = state
        loss = first.loss._replace(p=p[at])
        search = _improved(_Exponential(loss, first.form, centres[at]), search)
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


def _candidate(
    family: _Exponential, tilt: _Tilt, steps: Count, fallback: Point
) -> Candidate:
    form, finished = family.form, tilt.is_finished(_DIGITS)
    natural = tilt.natural + jnp.where(finished, tilt.step, 0)
    offset = jnp.sum(natural * family.centre) - form.budget - form.tilt
    statistic = form.sign * (tilt.value - tilt.decrease / 2) + offset / natural[0]
    point = (-natural / natural[0]).at[0].set(statistic)
    point = jnp.where(jnp.isfinite(point), point, fallback)
    z = jnp.append(point, form.sign / natural[0])
    return Candidate.of_fit(z, None, steps, len(point), is_unique=finished)


def _start(
    family: _Exponential, point: Point, objective: Scalar | float
) -> tuple[Point, Scalar]:
    """The natural parameters to start from, and a value that they roughly have."""
    p, form, budget = family.loss.p, family.form, family.form.budget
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
    start: Point
    guess: Scalar  # at the value there
    tilt: _Tilt
    length: Scalar  # of the next step
    steps: Count

    @classmethod
    def begin(cls, start: Point, guess: Scalar) -> "_Search":
        zero, zeros = jnp.zeros_like(guess), jnp.zeros_like(start)
        tilt = _Tilt(start, zero + jnp.inf, zeros, zero)
        return cls(start, guess, tilt, zero + 1, jnp.int32(0))

    def goes_on(self, max_steps: Count, digits: float) -> Flag:
        # As t -> 0 the error becomes a maximum, which has no curvature to follow.
        alive = (self.length > 1e-3) & (self.tilt.natural[0] / self.start[0] < 1e3)
        return alive & ~self.tilt.is_finished(digits) & (self.steps < max_steps)


def _descend(
    family: _Exponential, start: Point, guess: Scalar, max_steps: Count, digits: float
) -> tuple[_Tilt, Array]:
    search = lax.while_loop(
        lambda search: search.goes_on(max_steps, digits),
        partial(_improved, family),
        _Search.begin(start, guess),
    )
    return search.tilt, search.steps


def _improved(family: _Exponential, search: _Search) -> _Search:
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
