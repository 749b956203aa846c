"""Linear algebra on small matrices, written to vectorise over thousands of them.

A batched LAPACK call pays its overhead for every matrix and stops at a zero pivot.
The routines are jitted only so that each is traced once for each shape.
"""

import operator
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def dot(a: Array, b: Array) -> Array:
    """A matrix product that an accelerator may not round to a shorter format."""
    return jnp.matmul(a, b, precision="highest")


@jax.jit
def times(matrix: Array, vector: Array) -> Array:
    """The product of a small matrix and a vector, fused into the work around it."""
    if 0 < len(vector) <= 8:
        # A reduction over so few terms costs more to set up than to do.
        return reduce(
            operator.add, (matrix[:, j] * vector[j] for j in range(len(vector)))
        )
    return jnp.sum(matrix * vector[None, :], axis=1)


@jax.jit
def whitener(gram: Array, negligible: ArrayLike | None = None) -> Array:
    """The upper triangular T with T' gram T = I: the inverse Cholesky factor.

    A column that adds no more than `negligible` to those before it is left out, and
    is zero in T.
    """
    size = len(gram)
    index = jnp.arange(size)
    if negligible is None:
        negligible = 4 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram)
    floors = jnp.broadcast_to(negligible, (size,))

    def eliminate(j: Array, stacked: Array) -> Array:
        column = lax.dynamic_index_in_dim(stacked, j, axis=1, keepdims=False)
        adds = column[j] > floors[j]
        column *= jnp.where(adds, lax.rsqrt(jnp.where(adds, column[j], 1)), 0)
        later = jnp.where(index > j, column[:size], 0)
        updated = stacked - column[:, None] * later[None, :]
        return jnp.where((index == j)[None, :], column[:, None], updated)

    stacked = jnp.concatenate([gram, jnp.eye(size, dtype=gram.dtype)])
    return lax.fori_loop(0, size, eliminate, stacked)[size:]


@jax.jit
def solve_whitened(whitener: Array, right_side: Array) -> Array:
    """Solve gram @ x = right_side, given the whitener of gram."""
    return times(whitener, times(whitener.T, right_side))


@jax.jit
def first_minimum(values: Array) -> tuple[Array, Array]:
    """The least value, and a mask of its first place."""
    # Not `values == min(values)`: XLA may compute `values` twice, and round differently.
    place = lax.argmin(values, 0, jnp.int32)
    return values[place], jnp.arange(len(values), dtype=jnp.int32) == place
