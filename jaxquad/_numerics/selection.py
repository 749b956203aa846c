"""Exact weighted quantiles and tails."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._core.arrays import cast, namespace
from jaxquad._core.types import SameKind
from jaxquad._numerics.order_statistics import Distortion
from jaxquad._numerics.samples import outcome, with_value


def mass_tolerance(dtype: jnp.dtype) -> float:
    """The relative distance within which two probabilities count as equal."""
    return max(1e-12, 4 * float(jnp.finfo(dtype).eps))


def mass_slack(tail: SameKind) -> SameKind:
    """The distance within which a mass counts as equal to `tail`."""
    # The second term is the rounding of a level near 1, which 1 - level inherits.
    return mass_tolerance(tail.dtype) * tail + jnp.finfo(tail.dtype).eps / 2


def lower_quantile(x: Array, p: Array, tail: Array) -> Array:
    """The least outcome with at most the mass `tail` above it. It takes NumPy's arrays too."""
    if namespace(x, p) is np:
        x, weights = x[p > 0], p[p > 0] / p.max()
        return select_by_sorting(x, weights, (tail + mass_slack(tail)) * weights.sum())
    return outcome(x, p, _select(x, p, tail + mass_slack(tail)))


def upper_quantile(x: Array, p: Array, tail: Array) -> Array:
    """The least outcome with less than the mass `tail` above it."""
    return outcome(x, p, _select(x, p, jnp.maximum(tail - mass_slack(tail), 0)))


@jax.jit
def _select(x: Array, p: Array, tail: Array) -> Array:
    x, p, tail = lax.stop_gradient((x, p, tail))
    # Equal weights become ones, whose sums are exact.
    weights = p / jnp.max(p)
    limit = tail * jnp.sum(weights)
    # An accelerator sorts a short sample in one launch.
    other = select_by_sorting if len(x) <= 1024 else select_by_radix
    return lax.platform_dependent(
        x, weights, limit, cpu=select_by_bisection, default=other
    )


def select_by_sorting(x: Array, weights: Array, limit: Array) -> Array:
    """The least outcome with at most the weight `limit` above it."""
    if (xp := namespace(x)) is np:
        negated, weights = -x[order := np.argsort(-x)], weights[order]
    else:
        negated, weights = lax.sort_key_val(-x, weights, is_stable=False)
    is_reached = xp.cumsum(weights) - weights <= limit
    return xp.min(-negated, where=is_reached, initial=np.inf)


def select_by_radix(x: Array, weights: Array, limit: Array) -> Array:
    """The same, two bits a pass. An accelerator need not be asked when to stop."""
    bits = 8 * x.dtype.itemsize
    unsigned = jnp.dtype(f"uint{bits}").type
    sign, keys = unsigned(1 << bits - 1), lax.bitcast_convert_type(x, unsigned)
    keys = jnp.where(keys >= sign, ~keys, keys | sign)

    def refine(prefix: Array, shift: Array) -> tuple[Array, None]:
        trials = (prefix + (unsigned(digit) << shift) for digit in (1, 2, 3))
        masses = [jnp.sum(jnp.where(keys >= trial, weights, 0)) for trial in trials]
        digit = sum((mass > limit).astype(unsigned) for mass in masses)
        return prefix + (digit << shift), None

    shifts = jnp.arange(0, bits, 2, unsigned)
    prefix, _ = lax.scan(refine, unsigned(0), shifts, reverse=True, unroll=2)
    return jnp.max(jnp.where(keys <= prefix, x, jnp.min(x)))


def select_by_bisection(x: Array, weights: Array, limit: Array) -> Array:
    """Bisect on the floats' bit patterns: at most one counting pass for each bit."""
    integer = jnp.dtype(f"int{8 * x.dtype.itemsize}")
    lightest = jnp.min(jnp.where(weights > 0, weights, jnp.inf))

    def reorder(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    def to_key(value: Array) -> Array:
        return reorder(lax.bitcast_convert_type(value, integer))

    def to_float(key: Array) -> Array:
        return lax.bitcast_convert_type(reorder(key), x.dtype)

    def holds_several(bracket: tuple[Array, ...]) -> Array:
        low, high, mass_from_low, mass_above_high = bracket
        return (low < high) & (mass_from_low - mass_above_high > 1.5 * lightest)

    def halve(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = bracket[:2]
        return split(bracket, (low & high) + ((low ^ high) >> 1))

    def split(bracket: tuple[Array, ...], middle: Array) -> tuple[Array, ...]:
        low, high, mass_from_low, mass_above_high = bracket
        mass = jnp.sum(jnp.where(x > to_float(middle), weights, 0))
        below = mass > limit
        return (
            jnp.where(below, middle + 1, low),
            jnp.where(below, high, middle),
            jnp.where(below, mass, mass_from_low),
            jnp.where(below, mass_above_high, mass),
        )

    total = jnp.sum(weights)
    bracket: tuple[Array, ...] = (
        to_key(jnp.min(x)),
        to_key(jnp.max(x)),
        total,
        0 * total,
    )
    if x.dtype == jnp.float64 and len(x) > 2**15:
        # Passes in float32 are much cheaper, and nearly always find the right outcome.
        hint = select_by_bisection(*cast((x, weights, limit), jnp.float32))
        for side in (-jnp.inf, jnp.inf):
            key = to_key(jnp.nextafter(hint, jnp.float32(side)).astype(x.dtype))
            bracket = split(bracket, jnp.clip(key, *bracket[:2]))
        first = jnp.min(jnp.where(x >= to_float(bracket[0]), x, jnp.inf))
        last = jnp.max(jnp.where(x <= to_float(bracket[1]), x, -jnp.inf))
        bracket = to_key(first), to_key(last), *bracket[2:]
    _, high, _, _ = lax.while_loop(holds_several, halve, bracket)
    return jnp.max(jnp.where(x <= to_float(high), x, -jnp.inf))


def _tail_weights(x: Array, p: Array, tail: Array) -> tuple[Array, Array]:
    """The weights of the top mass `tail`, ties alike, and its lowest outcome."""
    edge = _select(x, p, tail + mass_slack(tail))
    above, tied = x > edge, x == edge
    share = (tail - jnp.sum(jnp.where(above, p, 0))) / jnp.sum(jnp.where(tied, p, 0))
    share = with_value(jnp.clip(share, 0, 1), share)
    return p * jnp.where(above, 1, jnp.where(tied, share, 0)), edge


def tail_mean(x: Array, p: Array, tail: Array) -> Array:
    """The mean of the top mass `tail`: the conditional value at risk."""
    weights, edge = _tail_weights(x, p, tail)
    return edge + jnp.sum(weights * (x - edge)) / jnp.sum(weights)


def tail_sum(x: Array, p: Array, tail: Array) -> Array:
    """The weighted sum over the top mass `tail`, which may be zero."""
    return jnp.sum(_tail_weights(x, p, tail)[0] * x)


def tail_mean_distortion(tail: float) -> Distortion:
    return Distortion(lambda share: np.minimum(share / tail, 1), tail)


def lower_quantile_distortion(tail: float) -> Distortion:
    limit = tail + mass_slack(np.float64(tail))
    return Distortion(lambda share: share > limit, limit)
