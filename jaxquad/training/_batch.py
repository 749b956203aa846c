"""From padded, sharded, half-precision arrays to one flat sample."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxquad._core import arrays

AxisName = Hashable | None
# Numbers without labels.
Plain: TypeAlias = ArrayLike | list | tuple


class Batch(NamedTuple):
    """The examples of all devices. Those that are removed are zero, of weight zero."""

    values: Array
    weights: Array

    @property
    def is_empty(self) -> Array:
        return jnp.all(self.weights == 0)

    def or_zeros(self) -> "Batch":
        """Zeros in place of an empty batch: their risk and their error are zero."""
        return Batch(self.values, jnp.where(self.is_empty, 1, self.weights))


def as_array(value: Plain, name: str) -> Array:
    is_table = arrays.is_labelled(value) or arrays.is_foreign(value)
    if is_table or isinstance(value, np.ma.MaskedArray):
        raise ValueError(
            f"{name} must be a plain array: training losses read neither labels nor "
            "NumPy masks, so convert it and mark missing values with `where`"
        )
    return jnp.asarray(value)


def as_floats(value: Plain, name: str) -> Array:
    array = as_array(value, name)
    if array.ndim == 0:
        raise ValueError(f"{name} must hold a value for each example, not one number")
    if array.size == 0:
        raise ValueError(f"{name} is empty; pad the batch and mask it with `where`")
    return array.astype(arrays.working_dtype(array))


def batch_of(
    values: Array, weights: Plain | None, where: Plain | None, axis_name: AxisName
) -> Batch:
    def flat(value: Plain, name: str) -> Array:
        return per_example(value, name, values.shape, axis_name)

    x = pooled(values, axis_name)
    if isinstance(weights, np.ndarray) and axis_name is None and weights.size:
        # Float64 weights of any size must survive the cast to float32.
        weights = np.ldexp(
            weights.astype(float), -np.frexp(np.nanmax(weights, initial=0))[1]
        )
    weights = jnp.ones_like(x) if weights is None else flat(weights, "weights")
    if where is not None:
        weights = jnp.where(flat(where, "where").astype(bool), weights, 0)
    return without_removed(x, weights.astype(x.dtype))


def without_removed(values: Array, weights: Array) -> Batch:
    return Batch(jnp.where(weights == 0, 0, values), weights)


def per_example(
    value: Plain, name: str, shape: tuple[int, ...], axis_name: AxisName
) -> Array:
    """`value`, repeated along the trailing axes of `shape` and then pooled."""
    array = as_array(value, name)
    if array.ndim == 0 or array.shape != shape[: array.ndim]:
        raise ValueError(
            f"{name} has shape {array.shape}, but needs the batch's shape {shape} "
            "or its leading axes"
        )
    trailing = tuple(range(array.ndim, len(shape)))
    array = jnp.expand_dims(_replicated(array), trailing)
    return pooled(jnp.broadcast_to(array, shape), axis_name)


def pooled(array: Array, axis_name: AxisName) -> Array:
    """The entries on all devices, as one vector."""
    array = _replicated(array).ravel()
    if axis_name is None:
        return array
    # Unlike all_gather, a psum gives the result and the gradients the conventions of
    # pmean, under shard_map, pmap and vmap alike.
    is_mine = jnp.arange(lax.axis_size(axis_name)) == lax.axis_index(axis_name)
    slots = jnp.where(is_mine[:, None], array[None, :], 0)
    return lax.psum(slots, axis_name).ravel()


def own_part(vector: Array, shape: tuple[int, ...], axis_name: AxisName) -> Array:
    """The inverse of `pooled`."""
    index = 0 if axis_name is None else lax.axis_index(axis_name)
    return vector.reshape(-1, *shape)[index]


def _replicated(array: Array) -> Array:
    """An explicitly sharded axis can be neither sorted nor scattered."""
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=jax.P()))
