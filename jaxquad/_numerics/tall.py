"""Tall matrices: their weighted Gram matrices, and orthonormal bases of their columns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxquad._core.arrays import namespace
from jaxquad._core.types import (
    Count,
    Point,
    Points,
    Rows,
    Samples,
    Square,
    Squares,
    Tall,
    Talls,
)
from jaxquad._numerics.blocks import summaries
from jaxquad._numerics.linalg import (
    dot,
    fori_loop,
    identity,
    matvec,
    times,
    vecmat,
    whitener,
)


def keeps_products(rows: int, columns: int) -> bool:
    """Too many row-wise products of columns cost more in memory than they save."""
    return rows * columns * (columns + 1) <= 2**23


class Columns(NamedTuple):
    """A tall matrix, whose weighted Gram matrices many problems may need."""

    matrix: Tall
    # Products of pairs of columns: a batch of Gram matrices is then one matrix product.
    products: Float[Array, "rows pairs"] | None = None

    @classmethod
    def shared(cls, matrix: Tall) -> "Columns":
        if not keeps_products(*matrix.shape[-2:]):
            return cls(matrix)
        left, right = np.triu_indices(matrix.shape[-1])
        # Matrix products are quickest on multiples of eight columns.
        left, right = (np.resize(a, len(a) + -len(a) % 8) for a in (left, right))
        return cls(matrix, matrix.take(left, -1) * matrix.take(right, -1))

    def combination(self, coefficients: Point) -> Rows:
        if self.products is None:
            return dot(self.matrix, coefficients)

        def on_cpu(matrix: Tall, coefficients: Point) -> Rows:
            # Spare entries keep XLA from overwriting the result in a slow, scalar loop.
            return dot(coefficients, jnp.pad(matrix.T, ((0, 0), (0, 8))))[:-8]

        # An accelerator would rather repeat a few products than store their sums.
        fused = times if len(coefficients) < 8 else dot
        return lax.platform_dependent(
            self.matrix, coefficients, cpu=on_cpu, default=fused
        )

    def combinations(self, coefficients: Points) -> Samples:
        """For a batch, which may share one matrix."""
        if namespace(self.matrix, coefficients) is np or len(self.matrix) > 1:
            return vecmat(coefficients, self.matrix.mT)
        one = jax.tree.map(lambda array: array[0], self)
        if len(coefficients) == 1:
            return one.combination(coefficients[0])[None]  # or XLA copies the transpose
        return jax.vmap(one.combination)(coefficients)

    def moments(self, weights: Rows) -> Point:
        if self.products is None:
            return dot(weights, self.matrix)
        size = self.matrix.shape[-1]
        return dot(weights, jnp.pad(self.matrix, ((0, 0), (0, -size % 8))))[:size]

    def gram(self, weights: Rows) -> Square:
        if self.products is None and namespace(self.matrix, weights) is np:
            # BLAS halves the work of a matrix times its own transpose.
            rows = self.matrix * np.sqrt(weights)[..., None]
            return rows.mT @ rows
        if self.products is None:
            return summaries(
                lambda rows, w: dot(rows.mT, rows * w[..., None]), self.matrix, weights
            ).sum(axis=0)
        size = self.matrix.shape[-1]
        left, right = np.triu_indices(size)
        position = np.empty((size, size), np.int32)
        position[left, right] = position[right, left] = np.arange(len(left))
        return vecmat(weights, self.products)[..., position]


def shortened(
    rows_of: Callable[[Talls, Samples], Talls], x: Talls, p: Samples
) -> Talls:
    """Matrices whose columns have the same products as those of `rows_of(x, p)`."""
    if namespace(x) is np:
        return np.linalg.qr(rows_of(x, p), mode="r")
    if x.size <= 2**18 or len(x) > 1:
        return rows_of(x, p)  # A batched QR, from several threads, can deadlock.
    grams = summaries(lambda x, p: dot((rows := rows_of(x, p)).mT, rows), x, p)
    gram = grams.sum(axis=0)[0]
    factor = whitener(gram, jnp.finfo(x.dtype).eps ** 0.25 * jnp.diag(gram))

    def by_qr() -> Square:
        parts = summaries(lambda x, p: jnp.linalg.qr(rows_of(x, p)[0], mode="r"), x, p)
        triangle = jnp.linalg.qr(parts.reshape(-1, len(gram)), mode="r")
        return jnp.pad(triangle, ((0, len(gram) - len(triangle)), (0, 0)))

    # The Gram matrix is quicker, but cannot tell nearly dependent columns apart.
    distinct = jnp.all((jnp.diag(factor) != 0) | (jnp.diag(gram) == 0))
    return lax.cond(distinct, lambda: dot(factor.T, gram), by_qr)[None]


def gram_schmidt(columns: Talls, rounding: Points) -> tuple[Squares, Squares]:
    """The transform to an orthonormal basis, in the given order, and its inverse.

    A column is left out if what is new in it could be the `rounding` of the columns
    involved, or is too small a part of it for a coefficient to mean anything.
    """
    xp, (count, rows, size) = namespace(columns), columns.shape
    least_part = max(1e-8, 100 * float(jnp.finfo(columns.dtype).eps))
    least = least_part * xp.linalg.norm(columns, axis=1)
    # Below each column goes its recipe, which every step changes alike.
    recipes = xp.broadcast_to(identity(columns), (count, size, size))
    given, index = xp.concatenate([columns, recipes], 1), np.arange(size)[None, None]

    def add(j: Count, done: Talls) -> Talls:
        new = given[..., j]
        for _ in range(2):
            new = new - matvec(done, matvec(done[:, :rows].mT, new[:, :rows]))
        length = xp.linalg.norm(new[:, :rows], axis=1)
        adds = length > (abs(new[:, rows:]) * rounding).sum(axis=1) + least[:, j]
        new = xp.where(adds, 1 / length, 0)[:, None] * new
        return xp.where(index == j, new[..., None], done)

    done = fori_loop(size, add, 0 * given)
    return done[:, rows:], dot(done[:, :rows].mT, columns)
