"""Weighted isotonic regression, by pooling adjacent violators."""

import jax.numpy as jnp
from jax import Array, lax


def decreasing_pools(values: Array, masses: Array) -> Array:
    """Number the runs on which the nearest decreasing sequence is constant.

    Entries without mass must come last.
    """
    values, masses = lax.stop_gradient((values, masses))
    count = len(values)
    index = jnp.arange(count, dtype=jnp.int32)

    # A stack of pools. Each step merges the top two or pushes the next entry, and the
    # number of steps is fixed, since a batched `while` would copy the stack at each.
    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        pools, starts, top, unread = state
        (below, mass_below), (above, mass_above) = pools[top - 1], pools[top]
        merge = (top > 0) & (mass_above > 0) & (below < above)
        push = ~merge & (unread < count)
        mass = mass_below + mass_above
        merged = jnp.stack([below + (above - below) * (mass_above / mass), mass])
        entry = jnp.stack([values[unread], masses[unread]])
        top += push.astype(top.dtype) - merge.astype(top.dtype)
        pool = jnp.where(merge, merged, entry)
        pools = pools.at[jnp.where(merge | push, top, count)].set(pool, mode="drop")
        starts = starts.at[jnp.where(push, top, count)].set(unread, mode="drop")
        return pools, starts, top, unread + push

    first = jnp.stack([values, masses], axis=1), index, jnp.int32(0), jnp.int32(1)
    _, starts, top, _ = lax.fori_loop(0, 2 * count, step, first)
    is_start = ((index > 0) & (index <= top)).astype(index.dtype)
    opens = jnp.zeros_like(index).at[starts].add(is_start)
    return jnp.cumsum(opens, dtype=index.dtype)
