"""The worst case over a ball of a power divergence: the one search over t.

phi is Cressie and Read's function of power k, which is Kullback-Leibler's at k = 1 and
Burg's at k = 0. The worst density is a deformed exponential of the outcomes, so one
increasing equation in its rate decides everything. Densities are held as logarithms.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics.convex import envelope
from jaxquad._numerics.roots import root
from jaxquad._numerics.samples import maximum, mean, outcome, spread, with_value
from jaxquad._numerics.selection import mass_tolerance
from jaxquad._numerics.special import LOG_ZERO, box_cox, inverse_box_cox
from jaxquad._quadrangles.parameters import Parameter
from jaxquad._quadrangles.structure import Perspective


class _Worst(NamedTuple):
    log_density: Array
    price: Array  # of the budget: t, less any floor under it
    shift: Array  # the multiplier of E[Q] = 1


class Ball(eqx.Module):
    """The densities Q with E[phi(Q) + tilt (Q - 1)] <= beta. A tilt needs k = 1.

    With a `floor`, each density is also charged floor E[phi(Q)], which keeps t above
    the floor. `slack` is the rounding that beta has suffered.
    """

    k: Parameter
    beta: Parameter
    tilt: int = eqx.field(static=True, default=0)
    slack: Parameter = 0.0
    floor: Parameter | None = None

    def risk(self, x: Array, p: Array) -> Array:
        top = lax.stop_gradient(jnp.max(x))

        def value(worst: _Worst) -> Array:
            # Measured from a far outlier of minute probability, the rest would lose digits.
            level = lax.stop_gradient(top + worst.shift)
            worst = worst._replace(shift=worst.shift + (top - level))
            return level + self._lagrangian(worst, x - level, p, tilt=0)

        return envelope(value, lambda: self._worst_distribution(x - top, p))

    def regret(self, x: Array, p: Array) -> Array:
        return envelope(
            lambda worst: self._lagrangian(worst, x, p, self.tilt),
            lambda: self._worst_measure(x, p),
        )

    def statistic(self, x: Array, p: Array) -> tuple[Array, Array]:
        top = lax.stop_gradient(jnp.max(x))
        worst = self._worst_distribution(x - top, p)
        upper = top + worst.shift - self.tilt * worst.price
        if self.floor is not None or self._is_exponential:
            return upper, upper
        # Exactly on the boundary, a phi with a finite slope at zero leaves an interval.
        mass = _mass(x == top, p)
        excess = self._cost_of_worst_outcome(mass) - self.beta
        flat = (self.k > 1) & (jnp.abs(excess) <= self._tolerance(x)) & jnp.any(x < top)
        second = outcome(x, p, jnp.max(jnp.where(flat & (x == top), -jnp.inf, x)))
        lower = second + mass ** (self.k - 1) * (maximum(x, p) - second)
        return jnp.where(flat, lower, upper), upper

    def perspective(self) -> Perspective:
        tilt = self.tilt if self._is_exponential else None
        return Perspective(
            self._loss,
            self._conjugate,
            self._start,
            self.beta,
            down=1.0,
            tilt=tilt,
            is_divergence=True,
        )

    @property
    def _is_exponential(self) -> bool:
        return isinstance(self.k, int) and self.k == 1

    def _phi(self, log_q: Array) -> Array:
        if self._is_exponential:
            return jnp.exp(log_q) * log_q - jnp.expm1(log_q)
        # (Q^k - Q) / (k - 1), factored by the larger of the two.
        swap = (self.k - 1) * log_q > 0
        larger = jnp.exp(jnp.where(swap, self.k * log_q, log_q))
        ratio = box_cox(log_q, jnp.where(swap, 1 - self.k, self.k - 1))
        return larger * ratio - box_cox(log_q, self.k)

    def _cost_of_dropping(self, mass: Array, tilt: int) -> Array:
        finite = self.k > 0
        cost = mass * (1 / jnp.where(finite, self.k, 1) - tilt)
        return jnp.where(finite | (mass <= 0), cost, jnp.inf)

    def _cost_of_worst_outcome(self, mass: Array) -> Array:
        """The divergence of the density that puts everything on an event of `mass`."""
        return mass * self._phi(-jnp.log(mass)) + self._cost_of_dropping(1 - mass, 0)

    def _tolerance(self, like: Array) -> Array:
        return 4 * mass_tolerance(like.dtype) * self.beta + self.slack

    def _is_boundary(self, least_cost: Array) -> Array:
        """Whether t = 0: the budget covers the density that t -> 0 leads to."""
        if self.floor is not None:
            return jnp.bool_(False)
        return least_cost <= self.beta + self._tolerance(least_cost)

    def _search(
        self,
        family: Callable[[Array], tuple[Array, Array, Array]],
        x: Array,
        p: Array,
        tilt: int,
        boundary: Array,
        limit: _Worst,
    ) -> _Worst:
        """Spend the budget. `family(rate)` gives a log density, its t and its shift."""
        start = lax.stop_gradient(jnp.log(jnp.sqrt(self.beta) / spread(x, p)))
        if self.floor is not None:
            start = jnp.minimum(start, -jnp.log(lax.stop_gradient(self.floor)))

        def overspend(log_rate: Array) -> Array:
            log_q, t, _ = family(jnp.exp(log_rate))
            excess = mean(self._phi(log_q) + tilt * jnp.expm1(log_q), p) / self.beta - 1
            # A power overflows only in a density far outside the ball.
            excess = jnp.where(jnp.isnan(excess), jnp.inf, excess)
            excess = jnp.where(excess > 0, jnp.log1p(jnp.maximum(excess, 0)), excess)
            if self.floor is not None:
                excess = jnp.maximum(excess, jnp.log(self.floor / t))
            return jnp.where(boundary, log_rate - start, excess)

        rate = jnp.exp(root(overspend, start))
        # To load a pole's outcome of minute probability, the rate may have overflowed.
        lost = (self.k < 1) & (rate > jnp.finfo(x.dtype).max ** 0.95)
        log_q, t, shift = family(jnp.where(lost, jnp.nan, rate))
        inside = _Worst(log_q, t if self.floor is None else t - self.floor, shift)
        return _Worst(
            *(jnp.where(boundary, *pair) for pair in zip(limit, inside, strict=True))
        )

    def _worst_distribution(self, x: Array, p: Array) -> _Worst:
        """The worst density of mean 1, for outcomes whose largest is zero."""
        k, top = self.k, x == 0
        mass = _mass(top, p)

        def family(rate: Array) -> tuple[Array, Array, Array]:
            log_weight = inverse_box_cox(rate * x, k - 1)
            log_total = _log_mean_exp(log_weight, p)
            t = jnp.exp((k - 1) * log_total) / rate
            return log_weight - log_total, t, box_cox(log_total, k - 1) / rate

        boundary = self._is_boundary(self._cost_of_worst_outcome(mass))
        log_q = jnp.where(top, -jnp.log(mass), LOG_ZERO)
        limit = _Worst(log_q, jnp.zeros_like(mass), maximum(x, p))
        worst = self._search(family, x - mean(x, p), p, 0, boundary, limit)
        may_jump = not isinstance(k, int | float) and self.floor is None
        return self._within_the_jump(worst, x, p) if may_jump else worst

    def _within_the_jump(self, worst: _Worst, x: Array, p: Array) -> _Worst:
        """Spend the budget exactly, where the search could not.

        For a large k, the least outcome that has any density gains much of it within
        one rounding of the rate. The budget then sets the others, and it takes the rest.
        """
        (log_q, t, shift), eps = worst, jnp.finfo(x.dtype).eps
        steep = (self.k > 2) & (t > 0)
        k = jnp.where(steep, self.k, 3)
        most = 1 + k * (k - 1) * self.beta  # of E[Q^k] within the ball
        cut = lax.stop_gradient(shift - t / (k - 1))
        least = x[jnp.argmin(jnp.abs(x - cut))]
        moment = mean(jnp.exp(k * jnp.where(steep, log_q, 0)), p)
        log_ratio = jnp.log(most / moment)
        jumps = steep & (jnp.abs(least - cut) < -cut * eps**0.5)
        jumps &= jnp.abs(log_ratio) > 100 * eps * k

        cut = with_value(cut, outcome(x, p, least))
        above = jumps & (x > least)
        log_weight = jnp.log(jnp.where(above, x - cut, 1)) / (k - 1)
        weight = jnp.where(above, jnp.exp(log_weight), 0)
        moment = jnp.where(jumps, mean(weight * (x - cut), p), 1)
        log_factor = jnp.log(most / moment) / k
        rest = (1 - jnp.exp(log_factor) * mean(weight, p)) / _mass(x == least, p)
        takes_rest = (x == least) & (rest > 0)
        log_rest = jnp.where(
            takes_rest, jnp.log(jnp.where(rest > 0, rest, 1)), LOG_ZERO
        )
        reach = jnp.exp((1 - k) * jnp.where(jumps, log_factor, 0))
        log_q = jnp.where(above, log_weight + log_factor, log_rest)
        # An outcome of minute probability cannot take the rest, and the search then stands.
        own = lax.stop_gradient(jnp.where(jumps, log_q, 0))
        spent = mean(jnp.exp(k * own), p) / most
        miss = jnp.abs(spent - 1) + jnp.abs(mean(jnp.expm1(own), p))
        jumps &= miss < jnp.abs(log_ratio)
        exact = _Worst(log_q, (k - 1) * reach, cut + reach)
        return jax.tree.map(partial(jnp.where, jumps), exact, worst)

    def _worst_measure(self, x: Array, p: Array) -> _Worst:
        """The worst density of any mean."""
        k, top = self.k, lax.stop_gradient(jnp.max(x))
        zero = jnp.zeros_like(top)
        # Below k = 1 the density has a pole; measuring from it keeps the root regular.
        anchor = jnp.where((k < 1) & (top > 0), top, 0)
        lifted = x if self.floor is None else x + self.tilt * self.floor

        def family(rate: Array) -> tuple[Array, Array, Array]:
            log_q = inverse_box_cox(rate * (lifted - anchor), k - 1)
            log_q -= inverse_box_cox(-rate * anchor, k - 1) + self.tilt
            return log_q, 1 / rate + (1 - k) * anchor, zero

        cost = self._cost_of_dropping(_mass(x < 0, p), self.tilt)
        boundary = self._is_boundary(jnp.where(top > 0, jnp.inf, cost))
        limit = _Worst(jnp.where(x < 0, LOG_ZERO, zero), zero, zero)
        return self._search(family, x, p, self.tilt, boundary, limit)

    def _lagrangian(self, worst: _Worst, x: Array, p: Array, tilt: int) -> Array:
        log_q, price, shift = worst
        divergence, surplus = mean(self._phi(log_q), p), mean(jnp.expm1(log_q), p)
        value = mean(jnp.exp(log_q) * x, p) - shift * surplus
        value += price * (self.beta - divergence - tilt * surplus)
        return value if self.floor is None else value - self.floor * divergence

    def _loss(self, v: Array) -> Array:
        if self._is_exponential:
            return jnp.exp(v - self.tilt) - (1 - self.tilt) - v
        log_q = inverse_box_cox(v, self.k - 1)
        return jnp.where(log_q == jnp.inf, jnp.inf, box_cox(log_q, self.k) - v)

    def _conjugate(self, slope: Array) -> Array:
        inside = slope > -1
        log_q = jnp.log1p(jnp.where(inside, slope, 0))
        dropped = self._cost_of_dropping(jnp.ones_like(slope), 0)
        phi = jnp.where(
            inside, self._phi(log_q), jnp.where(slope == -1, dropped, jnp.inf)
        )
        return phi + self.tilt * slope

    def _start(self, x: Array, p: Array, shift: bool) -> tuple[Array, Array]:
        if not shift:
            worst = self._worst_measure(x, p)
            return worst.shift, worst.price
        top = jnp.max(x)
        worst = self._worst_distribution(x - top, p)
        return top + worst.shift - self.tilt * worst.price, worst.price


def _mass(event: Array, p: Array) -> Array:
    """P(event), exactly 1 if it is certain."""
    return jnp.sum(jnp.where(event, p, 0)) / jnp.sum(p)


def _log_mean_exp(log_weight: Array, p: Array) -> Array:
    """For log weights <= 0, accurate when all are tiny and when most vanish."""
    shortfall = mean(jnp.expm1(log_weight), p)
    near_one = shortfall > -0.5
    total = jnp.where(near_one, 1, mean(jnp.exp(log_weight), p))
    return jnp.where(
        near_one, jnp.log1p(jnp.where(near_one, shortfall, 0)), jnp.log(total)
    )
