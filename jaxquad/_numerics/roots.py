"""Where a non-decreasing function of one variable crosses zero."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_MAX_STEPS = 300


class _Point(NamedTuple):
    x: Array
    value: Array


class _Search(NamedTuple):
    newest: _Point
    opposite: _Point  # across the root, or at infinity until one is found
    dropped: _Point
    trial: Array
    stride: Array
    steps: Array
    done: Array


def bracket(
    f: Callable[[Array], Array],
    start: Array,
    scale: ArrayLike,
    *,
    limits: tuple[ArrayLike, ArrayLike] = (-jnp.inf, jnp.inf),
    close_enough: ArrayLike = -1.0,
) -> tuple[Array, Array]:
    """Neighbours `low <= high` with f(low) < 0 <= f(high); `f` may jump.

    Strides outwards from `start`, then closes in by Chandrupatla's (1997) rule. The
    ends coincide at a limit, or where |f| <= `close_enough`, and are NaN if there is
    no crossing. A NaN from `f` counts as an overflow on its side of `start`.
    """
    eps = jnp.finfo(start.dtype).eps

    def advance(search: _Search) -> _Search:
        x, value = search.trial, f(search.trial)
        overflow = jnp.where(x > start, jnp.inf, -jnp.inf)
        new = _Point(x, jnp.where(jnp.isnan(value), overflow, value))
        crossed = (new.value < 0) != (search.newest.value < 0)
        outwards = jnp.where(new.value < 0, jnp.inf, -jnp.inf).astype(x.dtype)
        opposite = _choose(crossed, search.newest, search.opposite)
        dropped = _choose(crossed, search.opposite, search.newest)
        striding = jnp.isinf(opposite.x)

        width = jnp.abs(opposite.x - x)
        margin = eps * (jnp.abs(x) + scale) / width
        fraction = jnp.clip(_interpolate(new, opposite, dropped), margin, 1 - margin)
        trial = jnp.where(
            striding,
            jnp.clip(x + jnp.sign(outwards) * search.stride, *limits),
            x + fraction * (opposite.x - x),
        )
        hit = (striding & (trial == x) & jnp.isin(x, jnp.array(limits, x.dtype))) | (
            jnp.abs(value) <= close_enough
        )
        return _Search(
            new,
            _choose(hit, new, opposite),
            dropped,
            trial,
            search.stride * (2 + search.steps.astype(x.dtype)),
            search.steps + 1,
            hit | (margin >= 0.5) | ~jnp.isfinite(trial),
        )

    infinity = jnp.full_like(start, jnp.inf)
    right, left = _Point(infinity, infinity), _Point(-infinity, -infinity)
    stride = jnp.asarray(scale, start.dtype)
    search = lax.while_loop(
        lambda search: ~search.done & (search.steps < _MAX_STEPS),
        advance,
        _Search(right, left, right, start, stride, jnp.int32(0), jnp.bool_(False)),
    )
    ends = jnp.stack([search.newest.x, search.opposite.x])
    ends = jnp.where(jnp.all(jnp.isfinite(ends)), ends, jnp.nan)
    return jnp.min(ends), jnp.max(ends)


def _choose(condition: Array, a: _Point, b: _Point) -> _Point:
    return _Point(
        jnp.where(condition, a.x, b.x), jnp.where(condition, a.value, b.value)
    )


def _interpolate(a: _Point, b: _Point, c: _Point) -> Array:
    """How far to go from a to b: inverse quadratic where that is safe, else half."""
    position = (a.x - b.x) / (c.x - b.x)
    height = (a.value - b.value) / (c.value - b.value)
    safe = (height**2 < position) & ((1 - height) ** 2 < 1 - position)
    weight_b = a.value / (b.value - a.value) * c.value / (b.value - c.value)
    weight_c = a.value / (c.value - a.value) * b.value / (c.value - b.value)
    return jnp.where(safe, weight_b + weight_c * (c.x - a.x) / (b.x - a.x), 0.5)


def root(f: Callable[[Array], Array], start: Array, scale: ArrayLike = 1.0) -> Array:
    """The root of a smooth increasing `f` of order one, differentiated implicitly."""

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        rounding = 4 * jnp.finfo(start.dtype).eps
        return bracket(f, start, scale, close_enough=rounding)[1]

    def solve_linear(derivative: Callable[[Array], Array], change: Array) -> Array:
        slope = derivative(jnp.ones_like(change))
        return change / jnp.where(slope == 0, jnp.inf, slope)

    return lax.custom_root(f, lax.stop_gradient(start), solve, solve_linear)
