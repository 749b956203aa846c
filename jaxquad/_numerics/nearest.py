"""The places of the smallest distances, without a sort.

A threshold comes from bisection on the minima of small blocks. The entries below it are
marked in the bits of a few words, and counting bits then finds each one's place.
"""

import itertools
import math
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float32, Int32

from jaxquad._numerics.linalg import dot, fixed_loop
from jaxquad._numerics.selection import select_by_radix

_WORD = 32
# Those of the exponent and six more, which resolve a distance to under 2%.
_BISECTED_BITS = 14


def least(distance: Float32[Array, " rows"], count: int) -> Int32[Array, " count"]:
    """Exactly, in no order."""

    def by_heap(distance: Array) -> Array:
        # Take no slice of these results: XLA would then sort every row.
        return lax.top_k(-distance, count)[1]

    # On an accelerator, top_k is a sort.
    other = by_heap if len(distance) <= 1024 else partial(least_by_radix, count=count)
    return lax.platform_dependent(distance, cpu=by_heap, default=other)


def least_by_radix(distance: Array, count: int) -> Array:
    distance = jnp.where(jnp.isnan(distance), np.inf, distance)
    ones = jnp.ones(len(distance), np.int32)
    edge = -select_by_radix(-distance, ones, jnp.int32(count - 1))
    below, tied = distance < edge, distance == edge
    ties = jnp.minimum(jnp.cumsum(tied * ones), count - jnp.sum(below * ones))
    so_far = jnp.cumsum(below * ones) + ties
    return jnp.searchsorted(so_far, np.arange(1, count + 1), method="compare_all")


def about_least(
    distance: Float32[Array, " rows"], count: int
) -> Int32[Array, " count"]:
    """In no order, and followed by places past the end if a few are missing.

    Among many ties, any of the least may be left out.
    """
    marked = _columns(distance, _WORD, -(-len(distance) // _WORD))
    marked = marked < _threshold(distance, count)
    powers = (1 << np.arange(_WORD)).astype(np.uint32)[:, None]
    words = jnp.where(marked, powers, 0).sum(axis=0, dtype=np.uint32)

    counts = lax.population_count(words).astype(np.float32)
    ends = dot(counts, jnp.triu(jnp.ones((len(words),) * 2, np.float32)))
    slots = jnp.arange(count, dtype=np.float32)
    word = _total(ends[None, :] <= slots[:, None]).astype(np.int32)
    bits, rank = words[word], (slots - (ends - counts)[word]).astype(np.uint32)
    bit = jnp.zeros_like(rank)
    for step in 16, 8, 4, 2, 1:
        below = lax.population_count(bits & ((np.uint32(1) << (bit + step)) - 1))
        bit = jnp.where(below <= rank, bit + step, bit)
    places = bit.astype(np.int32) * len(words) + word
    return jnp.where(word < len(words), places, len(distance) + slots.astype(np.int32))


def _threshold(distance: Array, count: int) -> Array:
    """One that somewhat fewer than `count` distances lie below."""
    rows = len(distance)
    depth = min(max(rows // (6 * count), 1), _WORD)
    # A block's rows are a stride apart, which keeps clear of the calendar's cycles.
    strides = itertools.count(-(-rows // depth))
    blocks = next(n for n in strides if depth == 1 or math.gcd(n, 210) == 1)
    # A CPU is slow to reduce along a leading axis.
    minima = reduce(jnp.minimum, _columns(distance, depth, blocks))
    # Rows that share a block count once. The margin allows for chance in that.
    expected = blocks * (1 - (1 - count / (depth * blocks)) ** depth)
    wanted = expected + 0.5 - 3 * math.sqrt(max(count - expected, 0))

    def as_float(key: Array) -> Array:
        return lax.bitcast_convert_type(key, np.float32)

    def refine(done: Array, key: Array) -> Array:
        trial = key + (1 << (30 - done))
        fits = (_total(minima < as_float(trial)) < wanted) & (trial < 0x7F800000)
        return jnp.where(fits, trial, key)

    key = fixed_loop(_BISECTED_BITS, refine, jnp.int32(0))
    return jnp.maximum(as_float(key), 1e-30)  # Zeros count, however many.


def _columns(distance: Array, depth: int, width: int) -> Array:
    extra = depth * width - len(distance)
    return jnp.pad(distance, (0, extra), constant_values=np.inf).reshape(depth, width)


def _total(flags: Array) -> Array:
    """Along the last axis. A CPU takes a product much sooner than a sum."""
    return dot(flags.astype(np.float32), jnp.ones(flags.shape[-1], np.float32))
