"""The user's own functions, as parts of a quadrangle."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxquad._core import arrays
from jaxquad._quadrangles.base import describe
from jaxquad._quadrangles.parameters import Interval

Function = TypeVar("Function")


def function(f: Function, name: str) -> Function:
    if not callable(f):
        raise ValueError(f"{name} must be a function or an equinox.Module, not {f!r}")
    return f


def called(f: Callable[..., Array], *arguments: Array) -> Array:
    """`f(*arguments)`, with the right advice if it is not written in JAX."""
    try:
        return f(*arguments)
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
        jax.errors.NonConcreteBooleanIndexError,
    ) as error:
        raise ValueError(
            f"{describe(f)} must be written with jax.numpy or jax.scipy. Use jax.numpy in "
            "place of NumPy, SciPy, math, min and max, and jnp.where in place of `if` or "
            "a mask"
        ) from error


def values_on(grid: np.ndarray, f: Callable[[Array], Array]) -> np.ndarray | None:
    """An elementwise function's values in float64, or None if they are traced."""
    if arrays.is_traced(f):
        return None
    jax.eval_shape(lambda z: called(f, z), grid[:1])
    with arrays.on_host():
        found = f(jax.numpy.asarray(grid))
    if arrays.is_traced(found):  # It closes over a traced number.
        return None
    if np.shape(found) != grid.shape:
        raise ValueError(f"{describe(f)} must act on each entry of an array")
    return np.asarray(found)


def rank_of(f: object) -> int | None:
    """The most axes that any array in a module has, or None if it holds no array."""
    return max((a.ndim for a in jax.tree.leaves(f) if eqx.is_array(a)), default=None)


def stacking(f: object, rank: int | None) -> Interval:
    """A range with the shape of any axes that `vmap` has added since `f` had this rank.

    A module's own arrays may have any shape, so only that tells a stack from one module.
    """
    shapes = [leaf.shape for leaf in jax.tree.leaves(f) if eqx.is_array(leaf)]
    shape = max(shapes, key=len, default=())
    added = () if rank is None else shape[: len(shape) - rank]
    return Interval("each parameter of the function", np.ones(added))
