"""Elementary functionals of one sample `x` with normalised weights `p`.

Outcomes of weight zero must repeat a value of the support (see `on_support`), so that
maxima and minima need no mask.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def mean(x: Array, p: Array) -> Array:
    # Unlike a dot product, a sum is added up pairwise: float32 needs that.
    return jnp.sum(p * x)


@jax.custom_jvp
def stored(x: Array) -> Array:
    """`x`, computed once, so that it can be compared with its own maximum.

    XLA may repeat a computation for each use, fusing a multiply and an add in only some.
    """

    def through_a_loop(x: Array) -> Array:
        # A CPU ignores barriers, but not a loop. This one runs only on a NaN.
        state = jnp.isnan(x[0]), x
        return lax.while_loop(lambda s: s[0], lambda s: (~s[0], s[1] + x[0]), state)[1]

    return lax.platform_dependent(
        x, cpu=through_a_loop, default=lax.optimization_barrier
    )


stored.defjvp(lambda primals, tangents: (stored(primals[0]), tangents[0]))


@jax.jit
def on_support(x: Array, p: Array) -> Array:
    """Replace the outcomes of weight zero by the largest of the others."""
    # Stored first: a largest that was rounded apart could exceed every real outcome.
    x = stored(jnp.where(p > 0, x, -jnp.inf))
    return jnp.where(p > 0, x, jnp.max(lax.stop_gradient(x)))


@jax.jit
def outcome(x: Array, p: Array, value: Array) -> Array:
    """`value`, one of the outcomes, as a function of all those tied with it."""
    value = lax.stop_gradient(value)
    tied = lax.stop_gradient(jnp.where(x == value, p, 0))
    return value + jnp.sum(tied * (x - value)) / jnp.sum(tied)


def maximum(x: Array, p: Array) -> Array:
    return outcome(x, p, jnp.max(x))


def _bulk(x: Array, p: Array) -> Array:
    """The probabilities, given that an outcome is within twice the mean magnitude.

    That keeps at least half the mass, and drops a lone outlier however large it is.
    """
    kept = jnp.where(jnp.abs(x) / 2 <= mean(jnp.abs(x), p), p, 0)
    mass = jnp.sum(kept)
    return jnp.where(mass > 0, kept / mass, p)


@jax.jit
def centre(x: Array, p: Array) -> Array:
    """A constant among the bulk of the outcomes, and exactly their value if they tie.

    It is not the mean. An outlier would drag that away, and subtracting it would then
    round off the digits that tell the other outcomes apart.
    """
    x, p = lax.stop_gradient((x, p))
    bulk = _bulk(x, p)
    least = jnp.min(jnp.where(bulk > 0, x, jnp.inf))
    most = jnp.max(jnp.where(bulk > 0, x, -jnp.inf))
    return jnp.clip(mean(x, bulk), least, most)


def spread(x: Array, p: Array) -> Array:
    """A positive constant of the size of the outcomes."""
    size = lax.stop_gradient(mean(jnp.abs(x), p))
    return jnp.where(size == 0, 1, size)


@jax.jit
def bulk_spread(x: Array, p: Array, least: ArrayLike = 0.0) -> Array:
    """As `spread`, but without the outliers, as far as that leaves it above `least`.

    A search among the outcomes must resolve the rounding of this size.
    """
    x, p, least = lax.stop_gradient((x, p, least))
    size, whole = jnp.maximum(mean(jnp.abs(x), _bulk(x, p)), least), spread(x, p)
    return jnp.where(size > 0, jnp.minimum(size, whole), whole)


@jax.jit
def binary_unit(x: Array) -> Array:
    """A power of two near the largest magnitude: dividing by it rounds nothing."""
    info, largest = jnp.finfo(x.dtype), jnp.max(jnp.abs(lax.stop_gradient(x)))
    bits = lax.bitcast_convert_type(largest, jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type(bits & -(1 << info.nmant), x.dtype)
    limit = 2.0 ** (info.maxexp - 3)
    usable = (largest > 0) & (largest < jnp.inf)
    return jnp.where(usable, jnp.clip(2 * power, 1 / limit, limit), 1)


def with_value(value: Array, expression: Array) -> Array:
    """`value`, with the derivatives of an `expression` that equals it to rounding."""
    return lax.stop_gradient(value) + (expression - lax.stop_gradient(expression))


@jax.custom_jvp
def with_tangent(value: Array, expression: Array) -> Array:
    """As `with_value`, but `expression` is computed only as far as derivatives need it."""
    return value


with_tangent.defjvp(lambda primals, tangents: (with_tangent(*primals), tangents[1]))


def root_mean_square(x: Array, p: Array) -> Array:
    """The 2-norm, with gradient zero at zero."""
    unit = binary_unit(x)
    square = mean(jnp.square(x / unit), p)
    return jnp.where(square == 0, 0, unit * jnp.sqrt(jnp.where(square == 0, 1, square)))
