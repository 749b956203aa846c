"""Responses that are copied to an accelerator once, for every level and every attempt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._core.arrays import fetched
from jaxquad._core.types import Count, Counts, Flags, Samples
from jaxquad._execute import programs
from jaxquad._execute.devices import default_device
from jaxquad._execute.shapes import padded
from jaxquad._regression.inputs import Data, design_weights
from jaxquad._regression.job import Regression, relative
from jaxquad._regression.presolve import Chunk
from jaxquad._regression.design import Design


class Resident(NamedTuple):
    """Consecutive responses, in rows, padded and in the working precision."""

    first: int
    y: Samples
    weights: Samples | None  # unless all have those of `row_weights`
    row_weights: np.ndarray  # for their design

    @classmethod
    def of(cls, data: Data, part: range, width: int, job: Regression) -> "Resident":
        """`part` is padded to `width` responses."""
        shape, dtype = (width, job.rows), job.task.form.dtype
        y = _upload(data.y, part)
        own = _upload(data.weights, part) if data.weights.ndim == 2 else None
        arguments = y, own, len(part), data.sign, *shape, dtype
        y, own, *present = programs.call(_arranged, *arguments)
        row_weights, is_shared = design_weights(data, *fetched(present))
        if own is None and not is_shared:
            own = jax.device_put(job.weights(data.weights))
        return cls(part.start, y, own, row_weights)

    def chunk(self, design: Design, numbers: np.ndarray) -> Chunk:
        places = (numbers - self.first).astype(np.int32)
        return Chunk(design, *programs.call(_taken, (self.y, self.weights), places))


class _Columns(NamedTuple):
    array: Array
    first: Count
    is_transposed: bool


def _upload(array: Samples, part: range) -> _Columns:
    """The device transposes, if anything must: the host copies memory as it lies."""
    if isinstance(array, Array):
        return _Columns(array, np.int32(part.start), False)
    array = array[:, part.start : part.stop]
    is_transposed = array.strides[1] > array.strides[0]
    array = jax.device_put(array.T if is_transposed else array, default_device())
    return _Columns(array, np.int32(0), is_transposed)


def _arranged(
    y: _Columns,
    weights: _Columns | None,
    count: int,
    sign: int,
    width: int,
    rows: int,
    dtype: str,
) -> tuple[Samples, Samples | None, Flags, Flags]:
    """And which rows are in all of the responses, and in any."""

    def in_rows(columns: _Columns) -> Samples:
        array = columns.array if columns.is_transposed else columns.array.T
        return lax.dynamic_slice_in_dim(array, columns.first, count)

    values, own = in_rows(y), None
    present = ~jnp.isnan(values)
    if weights is not None:
        own = in_rows(weights)
        present &= own != 0
        own = padded(relative(own, dtype), (width, rows), dtype)
    values = padded(sign * values.astype(dtype), (width, rows), dtype)
    return values, own, present.all(axis=0), present.any(axis=0)


def _taken(arrays: tuple[Samples, Samples | None], places: Counts) -> tuple:
    return jax.tree.map(lambda array: array[places] if len(array) > 1 else array, arrays)
