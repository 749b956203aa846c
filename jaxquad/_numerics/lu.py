"""Square linear systems by LU, in JAX.

On a CPU, jaxlib 0.10 spreads a batch of LAPACK calls over the thread pool that it is
running on, and waits. Two such batches can deadlock, so `vmap` makes a loop here.
"""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxquad._core.types import Point, Square
from jaxquad._numerics.linalg import dot


def solver(matrix: Square) -> Callable[[Point], Point]:
    """The function that solves `matrix @ x = side`, for a symmetric matrix."""
    factors, pivots = _unbatched(jax.scipy.linalg.lu_factor, lax.stop_gradient(matrix))
    order = lax.linalg.lu_pivots_to_permutation(pivots, len(matrix))

    def solve(_: Callable, side: Point) -> Point:
        return _unbatched(_substituted, factors, side[order])

    product = partial(dot, matrix)
    return partial(lax.custom_linear_solve, product, solve=solve, symmetric=True)


def _substituted(factors: Square, side: Point) -> Point:
    solve = partial(jax.scipy.linalg.solve_triangular, factors)
    return solve(solve(side, lower=True, unit_diagonal=True))


def _unbatched(function: Callable, *arrays: Array) -> Array:
    looped = sequential_vmap(lambda *arrays: function(*arrays))
    return lax.platform_dependent(*arrays, cpu=looped, default=function)
