"""The factors, standardised once for all the responses that share them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._numerics.blocks import rewritten, summaries
from jaxquad._numerics.linalg import dot, times, whitener
from jaxquad._numerics.samples import binary_unit

# Above this many entries the row-wise products cost more in memory than they save.
_MOST_PRODUCTS = 2**22


class Columns(NamedTuple):
    """A tall matrix whose weighted Gram matrices are needed for many responses."""

    matrix: Array
    # Products of pairs of columns: a batch of Gram matrices is then one matrix product.
    products: Array | None

    @classmethod
    def of(cls, matrix: Array) -> "Columns":
        left, right = np.triu_indices(matrix.shape[1])
        small = len(matrix) * len(left) <= _MOST_PRODUCTS
        return cls(matrix, matrix[:, left] * matrix[:, right] if small else None)

    def combination(self, coefficients: Array) -> Array:
        if self.products is None:
            return dot(self.matrix, coefficients)
        # Spare entries keep XLA from overwriting the result in a slow, scalar loop.
        return dot(coefficients, jnp.pad(self.matrix.T, ((0, 0), (0, 8))))[:-8]

    def gram(self, weights: Array) -> Array:
        if self.products is None:
            return summaries(
                lambda rows, w: dot(rows.T, rows * w[:, None]), self.matrix, weights
            ).sum(axis=0)
        size = self.matrix.shape[1]
        left, right = np.triu_indices(size)
        position = np.empty((size, size), np.int32)
        position[left, right] = position[right, left] = np.arange(len(left))
        return dot(weights, self.products)[position]


class Design(NamedTuple):
    """Column 0 is the intercept's: ones, or zeros if there is none.

    The other columns, less `means`, are `basis @ coordinates`; a basis column's
    coefficients on them are a column of `transform`.
    """

    basis: Columns
    transform: Array
    coordinates: Array
    means: Array
    sizes: Array
    missing: Array  # rows with a NaN
    infinite: Array


def standardise(
    x: Any, weights: Any, intercept: bool, whiten: bool, *, vmapped: bool = False
) -> Design:
    """Centre and scale the columns, and with `whiten` make them orthonormal."""
    missing, infinite = jnp.isnan(x).any(axis=1), jnp.isinf(x).any(axis=1)
    used = ~missing & ~infinite & (weights > 0) & jnp.isfinite(weights)
    p = jnp.where(used, weights, 0)
    p /= binary_unit(p)
    p /= jnp.where(used.any(), jnp.sum(p), 1)

    def centred(x: Array, p: Array, means: Array) -> Array:
        first = jnp.full((len(x), 1), intercept, x.dtype)
        return jnp.where(p[:, None] > 0, jnp.hstack([first, x]) - means[None, :], 0)

    zeros = jnp.zeros(x.shape[1] + 1, x.dtype)
    sums = summaries(lambda x, p: dot(p, centred(x, p, zeros)), x, p)
    means = sums.sum(axis=0).at[0].set(0) * intercept
    extremes = summaries(lambda x, p: jnp.abs(centred(x, p, means)).max(axis=0), x, p)
    largest = jnp.where(extremes.max(axis=0) > 0, extremes.max(axis=0), 1)

    def scaled(x: Array, p: Array) -> Array:
        return jnp.sqrt(p)[:, None] * (centred(x, p, means) / largest[None, :])

    # A batched QR, from several threads, can deadlock.
    is_tall = x.size > 2**18 and not vmapped
    weighted = _shortened(scaled, x, p) if is_tall else scaled(x, p)
    sizes = largest * jnp.linalg.norm(weighted, axis=0)
    rounding = 4 * jnp.finfo(x.dtype).eps * (sizes + jnp.abs(means))
    if whiten:
        transform, coordinates = _orthonormalise(weighted, rounding / largest)
        transform /= largest[:, None]
        coordinates *= largest[None, :]
    else:
        inverse = jnp.where(sizes > rounding, 1 / sizes, 0)
        transform, coordinates = jnp.diag(inverse), jnp.diag(sizes)
    # The first column stays exactly as it is, whatever has been rounded.
    transform = transform.at[0, 0].set(float(intercept))

    def in_basis(x: Array, p: Array) -> Array:
        rows = centred(x, p, means)
        return dot(rows, transform) if whiten else rows * jnp.diag(transform)[None, :]

    basis = rewritten(in_basis, x, p, len(means))
    return Design(
        Columns.of(basis), transform, coordinates, means, sizes, missing, infinite
    )


def _shortened(rows_of: Callable[[Array, Array], Array], x: Array, p: Array) -> Array:
    """A square matrix whose columns have the same products as those of `rows_of(x, p)`."""
    gram = summaries(lambda x, p: dot((rows := rows_of(x, p)).T, rows), x, p).sum(
        axis=0
    )
    factor = whitener(gram, jnp.finfo(x.dtype).eps ** 0.25 * jnp.diag(gram))

    def by_qr() -> Array:
        parts = summaries(lambda x, p: jnp.linalg.qr(rows_of(x, p), mode="r"), x, p)
        triangle = jnp.linalg.qr(parts.reshape(-1, len(gram)), mode="r")
        return jnp.pad(triangle, ((0, len(gram) - len(triangle)), (0, 0)))

    # The Gram matrix is quicker, but cannot tell nearly dependent columns apart.
    distinct = jnp.all((jnp.diag(factor) != 0) | (jnp.diag(gram) == 0))
    return lax.cond(distinct, lambda: dot(factor.T, gram), by_qr)


def _orthonormalise(columns: Array, rounding: Array) -> tuple[Array, Array]:
    """Gram-Schmidt in the given order, leaving out columns that add nothing.

    A column adds nothing if what is new in it could be the `rounding` of the columns
    involved, or is too small a part of it for a coefficient to mean anything.
    """
    size = columns.shape[1]
    least_part = max(1e-8, 100 * float(jnp.finfo(columns.dtype).eps))
    identity = jnp.eye(size, dtype=columns.dtype)

    def add(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, transform = state
        new, recipe = columns[:, j], identity[j]
        for _ in range(2):
            overlap = times(basis.T, new)
            new, recipe = (
                new - times(basis, overlap),
                recipe - times(transform, overlap),
            )
        length = jnp.linalg.norm(new)
        noise = jnp.sum(jnp.abs(recipe) * rounding)
        adds = length > noise + least_part * jnp.linalg.norm(columns[:, j])
        factor = jnp.where(adds, 1 / length, 0)
        return basis.at[:, j].set(factor * new), transform.at[:, j].set(factor * recipe)

    basis, transform = lax.fori_loop(0, size, add, (0 * columns, 0 * identity))
    return transform, dot(basis.T, columns)
