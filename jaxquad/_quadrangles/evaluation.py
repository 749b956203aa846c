"""From the arguments of a public method to clean samples, and back to labels."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.lib.array_utils import normalize_axis_index

from jaxquad._core import arrays
from jaxquad._core.frames import as_tables, unstacked
from jaxquad._core.labels import aligned, check_weights, place
from jaxquad._core.types import Either, Flags, Labelled, SameKind, Samples
from jaxquad._execute import programs, shapes
from jaxquad._execute.devices import accelerators, in_threads, mesh_of, put_beside
from jaxquad._execute.memory import room_for
from jaxquad._numerics.order_statistics import Distortion, distorted_means

if TYPE_CHECKING:
    import pandas as pd

# (parameters, outcomes, weights) -> a number, a pair, or a value for each outcome
Functional = Callable[[PyTree, Array, Array], Array | tuple[Array, Array]]
# A risk and its gradient keep at most so many arrays of the size of the outcomes.
_COPIES = 16


class _Sample(NamedTuple):
    x: Samples
    weights: Samples | None  # these and the masks broadcast against x
    masks: list[Flags]
    axis: int | None

    def masked(self, weights: Samples) -> Samples:
        xp = arrays.namespace(self.x)
        for mask in self.masks:
            weights = xp.where(mask.astype(bool), weights, 0)
        return weights


def evaluate(
    functional: Functional,
    q: PyTree,
    x: SameKind,
    weights: SameKind,
    axis: int | None,
    where: SameKind,
    *,
    distortion: Distortion | None = None,
) -> SameKind:
    """Apply `functional` to every sample along `axis` of `x`. `q` are its parameters.

    If it has a `distortion`, NumPy sorts equally likely outcomes that are on the host.
    """
    x, weights, where = as_tables({"x": x, "weights": weights, "where": where})
    if axis is not None and arrays.is_labelled(x) and x.index.nlevels == 2:
        x, weights, where = _by_asset(x, weights, where)
    in_jax = arrays.stays_in_jax(q, x, weights, where)
    values = arrays.as_array(x, "x")
    if values.ndim == 0:
        raise ValueError("x must be a sample of outcomes, not a single number")
    if axis is not None:
        axis = normalize_axis_index(axis, values.ndim)
    if (values.size if axis is None else values.shape[axis]) == 0:
        raise ValueError("x is empty: a risk needs at least one outcome")

    axes = x.axes if arrays.is_labelled(x) else None
    dtype = arrays.working_dtype(values) if in_jax else np.dtype(np.float64)
    are_alike = weights is None and where is None and values.size > 0
    if distortion and are_alike and (not in_jax or _is_at_hand(None, values)):
        found = _by_sorting(distortion, np.asarray(values), axis, axes is not None)
        # The general way names what is wrong with the input, and never overflows.
        if np.isfinite(found).all():
            if in_jax:
                return put_beside(found.astype(dtype), values)
            return _labelled(found, x, axis)
    if axes is None and arrays.is_labelled(weights):
        where = aligned(where, weights.index, "where")
    weights = _shaped(weights, "weights", values.shape, axes, axis)
    where = _shaped(where, "where", values.shape, axes, axis)
    present = None
    if axes is not None or isinstance(x, np.ma.MaskedArray):
        present = ~np.isnan(values) if axes else ~np.ma.getmaskarray(x)
    masks = [mask for mask in (where, present) if mask is not None]

    sample = _Sample(values, weights, masks, axis)
    if not in_jax:
        _check(values, weights, where, present, axes, axis)
        with arrays.on_host():
            result = _padded(functional, q, sample, dtype)
        return jax.tree.map(lambda part: _labelled(part, x, axis), result)
    if arrays.is_staged() or mesh_of(values) is not None:
        sample = sample._replace(x=jnp.asarray(values, dtype))
        return programs.traced(_apply, functional, q, sample)
    if not _is_at_hand(q, sample):
        return _padded(functional, q, sample._replace(x=jnp.asarray(values)), dtype)
    result = _padded(functional, q, arrays.fetched(sample), dtype)
    return put_beside(result, values)


def _is_at_hand(q: PyTree, data: PyTree) -> bool:
    """Whether NumPy can read the data now. A user's function may close over a traced value."""
    is_concrete = arrays.is_on_host(q, data) and not arrays.is_staged()
    return is_concrete and programs.is_own_code(q)


def _by_sorting(
    distortion: Distortion, x: np.ndarray, axis: int | None, skips_nan: bool
) -> np.ndarray:
    x = x.ravel("K") if axis is None or x.ndim == 1 else np.moveaxis(x, axis, -1)
    if x.dtype not in (np.float32, np.float64):
        x = x.astype(np.float64)
    samples = x.reshape(-1, x.shape[-1])
    return distorted_means(samples, distortion, skips_nan).reshape(x.shape[:-1])


def _by_asset(x: SameKind, *vectors: SameKind) -> list[SameKind]:
    """Losses indexed by date and asset have a risk for each asset, as their wide table has."""
    import pandas as pd

    wide = unstacked(x, "x") if x.size == len(x) else x
    if wide is x:
        return [x, *vectors]

    def like_wide(vector: SameKind, name: str) -> SameKind:
        if not arrays.is_labelled(vector) and np.shape(vector) == (len(x),):
            vector = pd.Series(np.asarray(vector), x.index)
        if not arrays.is_labelled(vector) or vector.index.nlevels != 2:
            return vector
        return unstacked(aligned(vector, x.index, name) * 1.0, name).mask(
            wide.isna(), 0
        )

    return [wide, *map(like_wide, vectors, ("weights", "where"))]


def _shaped(
    value: SameKind,
    name: str,
    shape: tuple[int, ...],
    axes: "list[pd.Index] | None",
    axis: int | None,
) -> Float[Either, "..."] | None:
    """`weights` or `where`, aligned with x and ready to broadcast against it."""
    if value is None:
        return None
    if axes is not None and arrays.is_labelled(value):
        along = [axes[axis or 0]] if value.ndim == 1 else axes
        for dimension, labels in enumerate(along):
            if dimension == 0 and not value.index.isin(labels).all():
                from jaxquad._core.dates import comparable

                labels, own = comparable({"x": labels, name: value.index}).values()
                value = value.set_axis(own)
            value = aligned(value, labels, name, dimension)
    value = arrays.as_array(value, name)
    if value.shape == shape:
        return value
    if axis is not None and value.shape == (shape[axis],):
        return value.reshape([-1 if i == axis else 1 for i in range(len(shape))])
    expected = str(shape) if axis is None else f"{shape} or {(shape[axis],)}"
    raise ValueError(
        f"{name} has shape {value.shape}, but x of shape {shape} with axis={axis} "
        f"needs {expected}"
    )


def _check(
    x: np.ndarray,
    weights: np.ndarray | None,
    where: np.ndarray | None,
    present: np.ndarray | None,
    axes: "list[pd.Index] | None",
    axis: int | None,
) -> None:
    kept = np.ones(x.shape, bool)
    if where is not None:
        if not np.isin(where, (0, 1)).all():
            raise ValueError("where must hold only True and False")
        kept &= where != 0
    if weights is not None:
        weights = np.where(kept if present is None else kept & present, weights, 1)
        check_weights(weights, axes)
        kept &= weights > 0
    if not kept.any(axis).all():
        raise ValueError(
            "a sample has no outcome left: all are masked or of zero weight"
        )
    infinite = kept & np.isinf(x)
    if infinite.any():
        raise ValueError(f"x has an infinite value at {place(infinite, axes)}")


def _padded(
    functional: Functional, q: PyTree, sample: _Sample, dtype: np.dtype
) -> PyTree[Either]:
    """`_apply`, on the samples as the rows of matrices of one of few shapes."""
    x, xp, axis = sample.x, arrays.namespace(sample.x), sample.axis
    weights = sample.masked(
        np.ones((), dtype) if sample.weights is None else sample.weights
    )
    rows = x.size if axis is None else x.shape[axis]
    others = () if axis is None else x.shape[:axis] + x.shape[axis + 1 :]
    count = math.prod(others)

    def as_rows(array: Samples) -> Samples:
        """A row for each sample, or just one if the samples share it."""
        shape = x.shape
        if axis is not None and (
            array.ndim == 0 or array.size == array.shape[axis] == rows
        ):
            shape = tuple(rows if i == axis else 1 for i in range(x.ndim))
        array = xp.broadcast_to(array, shape)
        return (array if axis is None else xp.moveaxis(array, axis, -1)).reshape(
            -1, rows
        )

    matrices = as_rows(x), as_rows(weights)
    size = shapes.plan(rows, count, pads_rows=programs.is_own_code(q))
    height = _chunk(size, dtype, xp is np)

    def padded(matrix: Samples, start: int) -> Samples:
        if len(matrix) == 1:
            shape = (1,) * (count != 1) + (size.rows,)
            return shapes.padded(matrix if count != 1 else matrix[0], shape, dtype)
        part = matrix[start : start + height]
        if len(part) < height:
            # Added samples repeat real ones: an empty one would run its searches to their limits.
            part = part[np.resize(np.arange(len(part)), height)]
        return shapes.padded(part, (height, size.rows), dtype)

    def of_chunk(start: int) -> PyTree[Either]:
        x, weights = (padded(matrix, start) for matrix in matrices)
        chunk = _Sample(x, weights, [], x.ndim - 1)
        if xp is not np:
            return programs.traced(_apply, functional, q, chunk)
        return arrays.fetched(
            programs.call(_apply, functional, q, chunk, effort=size.effort)
        )

    def joined(*parts: Array) -> Array:
        part = parts[0] if len(parts) == 1 else xp.concatenate(parts)
        if part.ndim == (count != 1):
            return part.reshape(-1)[:count].reshape(others)
        part = part.reshape(-1, size.rows)[:count, :rows].reshape(*others, rows)
        return part.reshape(x.shape) if axis is None else xp.moveaxis(part, -1, axis)

    starts = range(0, max(count, 1), max(height, 1))
    mapped = in_threads if xp is np and len(starts) > 1 else map
    return jax.tree.map(joined, *mapped(of_chunk, starts))


def _chunk(size: shapes.Size, dtype: np.dtype, is_on_host: bool) -> int:
    """How many samples one call takes. Those on a device are split only to save memory."""
    if size.is_small or size.samples <= 1:
        return size.samples
    room = max(
        room_for(_COPIES * size.rows * dtype.itemsize, is_alone=not is_on_host), 1
    )
    if not is_on_host:
        return min(size.samples, 1 << room.bit_length() - 1)
    size = size._replace(room=room, accelerators=accelerators())
    return size.chunk(size.samples, 1)


def _apply(functional: Functional, q: PyTree, sample: _Sample) -> PyTree[Array]:
    x, weights, _, axis = sample
    q = arrays.cast(q, x.dtype)
    if weights is None:
        # Always 1. XLA would spend seconds summing a constant that it could see through.
        first = x[(0,) * x.ndim]
        weights = 1 + (first < first)
    weights = sample.masked(jnp.broadcast_to(weights.astype(x.dtype), x.shape))

    def apply(x: Array, weights: Array) -> PyTree[Array]:
        return functional(q, x, weights)

    if axis is None:
        result = apply(x.ravel(), weights.ravel())
        return jax.tree.map(lambda r: r.reshape(x.shape) if r.ndim else r, result)
    for _ in range(x.ndim - 1):
        apply = jax.vmap(apply)
    result = apply(jnp.moveaxis(x, axis, -1), jnp.moveaxis(weights, axis, -1))
    return jax.tree.map(
        lambda r: jnp.moveaxis(r, -1, axis) if r.ndim == x.ndim else r, result
    )


def _labelled(
    result: np.ndarray, x: SameKind, axis: int | None
) -> "np.ndarray | Labelled":
    result = np.asarray(result + 0)  # No negative zeros.
    if result.ndim == 0 or not arrays.is_labelled(x):
        return result[()]
    import pandas as pd

    if result.ndim == 2:
        return pd.DataFrame(result, x.index, x.columns)
    if x.ndim == 1:
        return pd.Series(result, x.index, name=x.name)
    return pd.Series(result, x.columns if axis == 0 else x.index)
