"""Linear algebra on small matrices, written to vectorise over thousands of them.

A batched LAPACK call pays its overhead for every matrix and stops at a zero pivot.
The routines are jitted only so that each is traced once for each shape.
Those that take leading axes also take NumPy arrays, and then compile nothing.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxquad._core.arrays import Tree, namespace
from jaxquad._core.types import Count, Counts, Flags, Point, Square, Squares


def dot(a: Array, b: Array) -> Array:
    """A matrix product that an accelerator may not round to a shorter format."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def total(values: Array) -> Array:
    """Sum a long vector. A product is quicker on a CPU, but float32 needs a sum's accuracy."""
    if values.dtype == np.float32 or namespace(values) is np:
        return values.sum()
    return dot(values, jnp.ones_like(values))


def matvec(matrices: Array, vectors: Array) -> Array:
    """Each small matrix times its vector."""
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def vecmat(vectors: Array, matrices: Array) -> Array:
    """Each vector times its tall or wide matrix."""
    if matrices.shape[:-2] == (1,):
        return dot(vectors, matrices[0])
    return dot(vectors[..., None, :], matrices)[..., 0, :]


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)


def identity(like: Array) -> Array:
    """One with as many columns and axes as `like`."""
    size = like.shape[-1]
    eye = namespace(like).eye(size, dtype=like.dtype)
    return eye.reshape(*[1] * (like.ndim - 2), size, size)


def fori_loop(
    count: int | Counts, body: Callable[[Count, Tree], Tree], state: Tree
) -> Tree:
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.fori_loop(0, count, body, state)
    steps: Counts = np.arange(count)
    return reduce(lambda state, j: body(j, state), steps, state)


def while_loop(
    goes_on: Callable[[Tree], Flags], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    if namespace(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def select(condition: Flags, first: Tree, second: Tree) -> Tree:
    """One of two trees, by one flag."""
    if namespace(condition) is np:
        return first if condition else second
    return jax.tree.map(partial(jnp.where, condition), first, second)


def fixed_loop(count: int, body: Callable[[Count, Tree], Tree], state: Tree) -> Tree:
    """A few steps are unrolled on an accelerator, which can then launch them together."""
    if count > 16 or namespace(*jax.tree.leaves(state)) is np:
        return fori_loop(count, body, state)
    ends = np.int32(0), np.int32(count)
    loop = partial(lax.fori_loop, *ends, jax.jit(body))
    return lax.platform_dependent(state, cpu=loop, default=partial(loop, unroll=True))


def times(matrix: Array, vector: Array) -> Array:
    """The product of a small matrix and a vector, fused into the work around it."""
    return (
        matrix @ vector if namespace(matrix, vector) is np else _times(matrix, vector)
    )


@jax.jit
def _times(matrix: Array, vector: Array) -> Array:
    if 0 < len(vector) < 8:
        # A reduction over so few terms costs more to set up than to do. Small jobs are
        # padded to eight, and would rather compile quickly.
        return reduce(
            operator.add, (matrix[:, j] * vector[j] for j in range(len(vector)))
        )
    return matvec(matrix, vector)


def product(a: Array, b: Array) -> Array:
    """The same for two matrices. A batch of tiny matrix products is slow."""
    is_tiny = 0 < len(b) < 8 and namespace(a, b) is jnp
    return jax.vmap(times, (None, 1), 1)(a, b) if is_tiny else dot(a, b)


def whitener(gram: Squares, negligible: ArrayLike | None = None) -> Squares:
    """The upper triangular T with T' gram T = I: the inverse Cholesky factor.

    A column that adds no more than `negligible` to those before it is left out, and
    is zero in T.
    """
    xp, size = namespace(gram), gram.shape[-1]
    if negligible is None:
        negligible = 4 * jnp.finfo(gram.dtype).eps * diagonal(gram)
    floors = xp.broadcast_to(negligible, gram.shape[:-1])[..., None, :]
    index = np.arange(size).reshape(*[1] * (gram.ndim - 1), size)

    def inverse(pivots: Array, floors: Array) -> Array:
        adds = pivots > floors
        return xp.where(adds, 1 / xp.where(adds, pivots, 1), 0)

    def eliminate(j: Count, stacked: Array) -> Array:
        column = stacked[..., j, None]
        row = column.mT[..., :size] * inverse(
            column[..., j, None, :], floors[..., j, None]
        )
        return stacked - column * xp.where(index > j, row, 0)

    # The square roots wait until the end: in the loop XLA takes one for every entry.
    stacked = xp.concatenate([gram, xp.broadcast_to(identity(gram), gram.shape)], -2)
    stacked = fixed_loop(size, eliminate, stacked)
    pivots = diagonal(stacked[..., :size, :])[..., None, :]
    adds = pivots > floors
    return xp.where(
        adds, stacked[..., size:, :] / xp.sqrt(xp.where(adds, pivots, 1)), 0
    )


@jax.jit
def solve(gram: Square, right_side: Point) -> Point:
    """By Gauss-Jordan elimination. A column that adds only rounding gets zero."""
    size, floors = len(gram), 4 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)

    def eliminate(j: Count, both: Array) -> Array:
        row, is_own = both[j], np.arange(size) == j
        shares = jnp.where(row[j] > floors[j], (both[:, j] - is_own) / row[j], is_own)
        return both - shares[:, None] * row[None, :]

    # Rows of whole vectors take half the time.
    both = jnp.pad(jnp.column_stack([gram, right_side]), ((0, 0), (0, -(size + 1) % 8)))
    return fixed_loop(size, eliminate, both)[:, size]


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
