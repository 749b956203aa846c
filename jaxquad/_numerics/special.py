"""Elementwise functions, written to stay accurate where their terms cancel."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    small = jnp.abs(x) < 0.1
    near = jnp.where(small, x, 0)
    series = jnp.zeros_like(x)
    for order in range(11, 1, -1):
        series = series * near + 1 / math.factorial(order)
    return jnp.where(small, series * near * near, jnp.expm1(x) - x)


# A finite stand-in for log 0: its exponential is zero, and its products are not NaN.
LOG_ZERO = -1e4


def box_cox(log_x: Array, power: Array | float) -> Array:
    """(x**power - 1) / power, continued through power = 0."""
    if isinstance(power, int | float):
        return jnp.expm1(power * log_x) / power if power else log_x
    zero = power == 0
    near = jnp.where(zero, log_x, 0)
    series = near * (1 + power * near / 2 + (power * near) ** 2 / 6)
    return jnp.where(zero, series, jnp.expm1(power * log_x) / jnp.where(zero, 1, power))


def inverse_box_cox(y: Array, power: Array | float) -> Array:
    """The log x with box_cox(log x, power) = y: LOG_ZERO or infinity past the ends."""
    if isinstance(power, int | float) and power == 0:
        return y
    zero, outside = power == 0, power * y <= -1
    product = power * jnp.where(outside, 0, y)
    near = jnp.where(zero, y, 0)
    series = near * (1 - power * near / 2 + (power * near) ** 2 / 3)
    value = jnp.where(zero, series, jnp.log1p(product) / jnp.where(zero, 1, power))
    return jnp.where(outside, jnp.where(y > 0, jnp.inf, LOG_ZERO), value)


def huber(
    x: Array, up: ArrayLike, down: Array | float, width: ArrayLike = 1.0
) -> Array:
    """x^2 / (2 width), continued by lines once its slope reaches `up` or `-down`."""
    slope = jnp.where(
        x > up * width, up, jnp.where(-x > down * width, -down, x / width)
    )
    return slope * (x - slope * width / 2)


def plus_huber(
    x: Array, shift: Array, up: ArrayLike, down: Array | float, width: ArrayLike
) -> Array:
    """x + huber(x - shift), in which a large gain cancels exactly if `down` is 1."""
    is_linear = shift - x > down * width
    fall = jnp.where(is_linear, down, 0)
    line = (1 - fall) * x + fall * (shift - fall * width / 2)
    return jnp.where(is_linear, line, x + huber(x - shift, up, down, width))


def huber_conjugate(slope: Array, up: ArrayLike, down: ArrayLike) -> Array:
    return jnp.where((slope <= up) & (-slope <= down), slope * slope / 2, jnp.inf)


def rough_normal_quantile(level: Array) -> Array:
    """Tukey's approximation, for a first guess: the exact one is slow to compile."""
    return 4.91 * (level**0.14 - (1 - level) ** 0.14)
