"""From padded, sharded, half-precision arrays to a flat sample for each output."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.lib.array_utils import normalize_axis_tuple

from jaxquad._core import arrays

Axis: TypeAlias = int | Sequence[int] | None
AxisName = Hashable | None
# Numbers without labels.
Plain: TypeAlias = ArrayLike | list | tuple


class Batch(NamedTuple):
    """All devices' examples, on the last axis. Removed ones are zero, of weight zero."""

    values: Array
    weights: Array

    def or_zeros(self) -> "Batch":
        """Zeros in place of an empty batch: their risk and their error are zero."""
        is_empty = jnp.all(self.weights == 0, axis=-1, keepdims=True)
        return Batch(self.values, jnp.where(is_empty, 1, self.weights))


class Layout(NamedTuple):
    """Which axes of an array hold examples, and which hold outputs and levels."""

    shape: tuple[int, ...]
    examples: tuple[int, ...]
    axis_name: AxisName
    given: tuple[int, ...] | None = (
        None  # the shape before a column is shared by levels
    )

    @property
    def kept(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.shape)) if i not in self.examples)

    @property
    def outputs(self) -> tuple[int, ...]:
        return tuple(self.shape[i] for i in self.kept)

    def pooled(self, array: Array) -> Array:
        """`array` on all devices, as a vector for each output."""
        array = _replicated(array)
        array = jnp.expand_dims(array, tuple(range(array.ndim, len(self.shape))))
        array = jnp.broadcast_to(array, self.shape).transpose(self.kept + self.examples)
        if self.axis_name is not None:
            # Unlike all_gather, a psum gives the result and the gradients the
            # conventions of pmean, under shard_map, pmap and vmap alike.
            array = array.reshape(*self.outputs, 1, -1)
            devices = lax.broadcasted_iota(
                int, (*self.outputs, lax.axis_size(self.axis_name), 1), len(self.kept)
            )
            is_mine = devices == lax.axis_index(self.axis_name)
            array = lax.psum(jnp.where(is_mine, array, 0), self.axis_name)
        return array.reshape(*self.outputs, -1)

    def own_part(self, pooled: Array) -> Array:
        """The inverse of `pooled`."""
        index = 0 if self.axis_name is None else lax.axis_index(self.axis_name)
        sizes = [self.shape[i] for i in self.examples]
        parts = jnp.moveaxis(
            pooled.reshape(*self.outputs, -1, *sizes), len(self.kept), 0
        )
        return parts[index].transpose(np.argsort(self.kept + self.examples).tolist())

    def per_example(self, value: Plain, name: str) -> Array:
        """`value`, repeated along the trailing axes and then pooled."""
        array = as_array(value, name)
        if array.ndim == 0 or array.shape not in (self.shape[: array.ndim], self.given):
            raise ValueError(
                f"{name} has shape {array.shape}, but needs the batch's shape "
                f"{self.shape} or its leading axes"
            )
        if array.ndim <= self.examples[0]:
            raise ValueError(
                f"{name} has shape {array.shape}, which stops before the examples on "
                f"axis {self.examples[0]}; broadcast it to {self.shape}"
            )
        return self.pooled(array)


def layout_of(
    shape: tuple[int, ...], levels: tuple[int, ...], axis: Axis, axis_name: AxisName
) -> Layout:
    """The layout of `shape`, whose last axis belongs to any `levels`."""
    rank = len(shape) - len(levels)
    if axis is None:
        return Layout(shape, tuple(range(rank)), axis_name)
    examples = tuple(sorted(normalize_axis_tuple(axis, len(shape), "axis")))
    if not examples or examples[-1] >= rank:
        raise ValueError(
            f"axis={axis} must name the examples' axes in the shape {shape}"
            + (", whose last axis holds the levels" if levels else "")
        )
    return Layout(shape, examples, axis_name)


def laid_out(
    losses: Plain, levels: tuple[int, ...], axis: Axis, axis_name: AxisName
) -> tuple[Array, Layout]:
    array = as_floats(losses, "losses")
    if levels and (array.ndim < 2 or array.shape[-1] not in (1, *levels)):
        raise ValueError(
            f"losses has shape {array.shape}, but {levels[0]} quadrangles need the "
            f"examples and then a last axis of {levels[0]}; to give them all the same "
            "losses, pass losses[..., None]"
        )
    shape = array.shape[: array.ndim - len(levels)] + levels
    return array, layout_of(shape, levels, axis, axis_name)._replace(given=array.shape)


def reduced(values: Array, axis: Axis) -> Array:
    """Without an axis, the mean over any levels."""
    return jnp.mean(values) if axis is None and values.ndim else values


def as_array(value: Plain, name: str) -> Array:
    _require_plain(value, name)
    return jnp.asarray(value)


def _require_plain(value: Plain, name: str) -> None:
    arrays.refuse_torch_gradients(value, name)
    is_table = arrays.is_labelled(value) or arrays.is_foreign(value)
    if is_table or isinstance(value, np.ma.MaskedArray):
        raise ValueError(
            f"{name} must be a plain array: training losses read neither labels nor "
            "NumPy masks, so convert it and mark missing values with `where`"
        )


def as_floats(value: Plain, name: str) -> Array:
    array = as_array(value, name)
    if array.ndim == 0:
        raise ValueError(f"{name} must hold a value for each example, not one number")
    if array.size == 0:
        raise ValueError(f"{name} is empty; pad the batch and mask it with `where`")
    return array.astype(arrays.working_dtype(array))


def batch_of(
    values: Array, layout: Layout, weights: Plain | None, where: Plain | None
) -> Batch:
    x, flat = layout.pooled(values), layout.per_example
    is_kept = True if where is None else flat(where, "where").astype(bool)
    if weights is None:
        # Always 1. XLA would spend seconds summing a constant that it could see through.
        return without_removed(x, jnp.where(is_kept, 1 + (x < x), 0).astype(x.dtype))
    # Weights of any size must survive the cast to float32, so they are taken relative to
    # the largest that the mask keeps. The mask may be traced, and the weights float64.
    _require_plain(weights, "weights")
    if arrays.stays_in_jax(None, weights):
        pooled = jnp.where(is_kept, flat(weights, "weights"), 0)
    else:
        parts = np.frexp(arrays.as_numbers(weights, "weights"))
        fractions, powers = (flat(part, "weights") for part in parts)
        is_kept &= fractions != 0
        largest = jnp.max(powers, -1, keepdims=True, where=is_kept, initial=-2048)
        pooled = jnp.where(is_kept, jnp.ldexp(fractions, powers - largest), 0)
    return without_removed(x, pooled.astype(x.dtype))


def without_removed(values: Array, weights: Array) -> Batch:
    return Batch(jnp.where(weights == 0, 0, values), weights)


def _replicated(array: Array) -> Array:
    """An explicitly sharded axis can be neither sorted nor scattered."""
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=jax.P()))
