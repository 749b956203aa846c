"""Exponential losses, by Newton's method on the cumulant function.

With the intercept minimised out, the error is t (budget + ln E[exp(Z / t)]) for the
centred residual Z. The logarithm is convex in the natural parameters, 1 / t and
slopes / t, and its derivatives are the moments of one tilted distribution. A step thus
costs one exponential for each row, and the certificate reuses the last step's moments.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._boundary import cast
from jaxquad._numerics.linalg import dot, solve_whitened, times, whitener
from jaxquad._quadrangles.structure import Perspective
from jaxquad._regression.certificate import Certificate, Minorant, least_value
from jaxquad._regression.problem import Problem
from jaxquad._regression.solver import Answer, Request, Solver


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
    centre: Array  # zero but for rounding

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
        cross = jnp.where(first, jnp.sum(weighted * problem.y), cross)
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

    def _step_limit(self, columns: int) -> int:
        return 30

    def _solve(self, problem: Problem, request: Request) -> Answer:
        form = problem.q._structure()
        assert isinstance(form, Perspective) and form.tilt is not None
        centre = problem.moments(problem.p).at[0].set(dot(problem.y, problem.p))
        family = _Family(problem, form, centre)
        rough, given = cast((family, request), jnp.float32)
        near, steps = _descend(rough, *_start(rough, given), request.max_steps - 1, 0.9)
        start = near.natural + jnp.where(near.is_finished(0.5), near.step, 0)
        start, guess = cast((start, near.value), centre.dtype)
        left = jnp.minimum(request.max_steps - steps, 4)
        tilt, more = _descend(family, start, guess, left, 0.65)

        finished = tilt.is_finished(0.65)
        natural = tilt.natural + jnp.where(finished, tilt.step, 0)
        value = tilt.value - tilt.decrease / 2
        offset = jnp.sum(natural * centre) - form.budget - form.tilt
        statistic = form.sign * value + offset / natural[0]
        point = (-natural / natural[0]).at[0].set(statistic)
        return Answer(
            jnp.where(jnp.isfinite(point), point, request.point),
            jnp.where(finished, form.factor * value, jnp.inf),
            _certify(family, tilt),
            steps + more,
            provisional=True,
            temperature=jnp.where(finished, form.sign / natural[0], 0),
        )


def _start(family: _Family, request: Request) -> tuple[Array, Array]:
    """The natural parameters to start from, and a value that they roughly have."""
    p, form, budget = family.problem.p, family.form, family.form.budget
    direction = form.sign * (-request.point).at[0].set(1)
    top = jnp.max(jnp.where(p > 0, family.exponents(direction, 0), 0))
    # The rate of a normal sample, or of one whose worst outcome stands alone.
    alone = jnp.log(3 + budget / (8 * jnp.sum(p * p))) / top
    rate = jnp.minimum(jnp.sqrt(2 * budget), alone)
    # An earlier fit's objective and intercept tell its rate, which serves unless a new
    # outcome would take all the mass.
    excess = request.objective / form.factor - form.sign * request.point[0]
    earlier = (budget + form.tilt) / excess
    capped = jnp.minimum(earlier, (budget - jnp.log(jnp.sum(p * p))) / top)
    rate = jnp.where(excess > 0, capped, rate)
    return rate * direction, budget / rate


def _descend(
    family: _Family, start: Array, guess: Array, max_steps: Array, digits: float
) -> tuple[_Tilt, Array]:
    """Damped steps; one that fails to descend is shortened and tried again."""
    slack = 1 + 64 * jnp.finfo(start.dtype).eps

    def unfinished(state: tuple[_Tilt, Array, Array]) -> Array:
        tilt, length, steps = state
        # As t -> 0 the error becomes a maximum, which has no curvature to follow.
        alive = (length > 1e-3) & (tilt.natural[0] / start[0] < 1e3)
        return alive & ~tilt.is_finished(digits) & (steps < max_steps)

    def advance(state: tuple[_Tilt, Array, Array]) -> tuple[_Tilt, Array, Array]:
        tilt, length, steps = state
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
        return tilt, jnp.where(better, longer, shorter), steps + 1

    zero, zeros = jnp.zeros_like(guess), jnp.zeros_like(start)
    first = _Tilt(start, zero, zeros, jnp.diag(zeros), zero + jnp.inf, zeros, zero)
    tilt, _, steps = lax.while_loop(
        unfinished, advance, (first, zero + 1, jnp.int32(0))
    )
    return tilt, steps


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
    largest_change = (
        jnp.abs(step[0]) * jnp.max(jnp.abs(problem.y))
        + jnp.sum(coefficients * jnp.max(jnp.abs(problem.basis.matrix), axis=0))
        + jnp.abs(jnp.sum(step * (tilt.means + family.centre)))
    )
    admitted = (largest_change <= 1) & jnp.isfinite(tilt.value)
    factor = jnp.where(admitted, form.factor * form.sign * shrink, 0)
    moments = factor * problem.slopes(means)
    minorant = Minorant(0 * step, factor * means[0], moments, jnp.abs(factor))
    bound, kept = least_value(problem, minorant)

    change = family.exponents(step, jnp.sum(step * tilt.means))
    density = jnp.exp(family.exponents(tilt.natural, tilt.cumulant)) * (1 + change)
    return Certificate(bound, jnp.where(kept > 0, factor * (density - 1), 0))
