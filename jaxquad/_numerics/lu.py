"""Square linear systems by LU, for NumPy and JAX alike.

On a CPU, jaxlib 0.10 spreads a batch of LAPACK calls over the thread pool that it is
running on, and waits. Two such batches can deadlock, so `vmap` makes a loop here.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Point, Square


def solver(matrix: Square) -> Callable[[Point], Point]:
    """Return the function that solves `matrix @ x = side`. A singular matrix gives NaN."""
    if namespace(matrix) is np:
        # SciPy would keep the factors, but its threads fight NumPy's for the cores.
        return partial(_solve_in_numpy, matrix)
    factors, pivots = _unbatched(jax.scipy.linalg.lu_factor, matrix)
    order = lax.linalg.lu_pivots_to_permutation(pivots, len(matrix))
    return lambda side: _unbatched(_substituted, factors, side[order])


def _solve_in_numpy(matrix: Square, side: Point) -> Point:
    try:
        return namespace(matrix).linalg.solve(matrix, side)
    except np.linalg.LinAlgError:
        return np.nan * side


def _substituted(factors: Square, side: Point) -> Point:
    solve = partial(jax.scipy.linalg.solve_triangular, factors)
    return solve(solve(side, lower=True, unit_diagonal=True))


def _unbatched(function: Callable, *arrays: Array) -> Array:
    looped = sequential_vmap(lambda *arrays: function(*arrays))
    return lax.platform_dependent(*arrays, cpu=looped, default=function)
