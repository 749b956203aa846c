"""Where a chunk's responses come from: the host's memory, or an accelerator's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import fetched
from jaxquad._core.types import Counts, Flags, Samples
from jaxquad._execute import programs
from jaxquad._execute.devices import default_device
from jaxquad._execute.shapes import padded
from jaxquad._regression.design import Design
from jaxquad._regression.inputs import Data, design_weights, rows_in_use
from jaxquad._regression.job import Regression, relative
from jaxquad._regression.presolve import Chunk


class OnHost(NamedTuple):
    data: Data
    row_weights: np.ndarray  # for the design
    is_shared: bool  # whether those are also the weights of every response

    @classmethod
    def of(cls, data: Data) -> "OnHost":
        data = data.as_numpy()
        return cls(data, *rows_in_use(data))

    def chunk(self, job: Regression, design: Design, numbers: np.ndarray) -> Chunk:
        y = self.data.responses_at(numbers, job.samples)
        if self.is_shared:
            return Chunk(design, y, None)
        return Chunk(design, y, job.weights(self.data.weights_of(numbers)))


class _Matrix(NamedTuple):
    """As it lay in memory. Transposing and padding take a device almost no time."""

    array: Samples
    is_transposed: bool

    @classmethod
    def on_device(cls, array: Samples, columns: slice) -> "_Matrix":
        array = array[:, columns] if columns != slice(0, array.shape[1]) else array
        if not array.dtype.isnative or array.dtype.itemsize > 8:
            array = array.astype(np.float64)
        if isinstance(array, np.ndarray) and array.strides[1] > array.strides[0]:
            return cls(jax.device_put(array.T, default_device()), True)
        return cls(jax.device_put(array, default_device()), False)

    def in_rows(self) -> Samples:
        return self.array if self.is_transposed else self.array.T


class OnDevice(NamedTuple):
    """Consecutive responses, which cross once for every level and every attempt."""

    first: int
    sign: int
    y: _Matrix
    weights: _Matrix | np.ndarray
    row_weights: np.ndarray
    is_shared: bool

    @classmethod
    def of(cls, data: Data, columns: slice) -> "OnDevice":
        y, own = _Matrix.on_device(data.y, columns), None
        if data.weights.ndim == 2:
            own = _Matrix.on_device(data.weights, columns)
        in_use = design_weights(data, *fetched(programs.call(_presence, y, own)))
        return cls(columns.start, data.sign, y, own or data.weights, *in_use)

    def chunk(self, job: Regression, design: Design, numbers: np.ndarray) -> Chunk:
        own = self.weights if isinstance(self.weights, _Matrix) else None
        places = (numbers - self.first).astype(np.int32)
        form = np.int8(self.sign), job.rows, job.task.form.dtype
        y, weights = programs.call(_taken, self.y, own, places, *form)
        if isinstance(self.weights, np.ndarray) and not self.is_shared:
            weights = job.weights(self.weights)
        return Chunk(design, y, weights)


def _presence(y: _Matrix, weights: _Matrix | None) -> tuple[Flags, Flags]:
    """Which rows are in all of the responses, and which in any."""
    present = ~jnp.isnan(y.in_rows())
    if weights is not None:
        present &= weights.in_rows() != 0
    counts = present.sum(axis=0, dtype=np.int32)  # One reduction stores no mask.
    return counts == len(present), counts > 0


def _taken(
    y: _Matrix,
    weights: _Matrix | None,
    places: Counts,
    sign: Counts,
    rows: int,
    dtype: str,
) -> tuple[Samples, Samples | None]:
    shape = len(places), rows
    values = padded(sign * y.in_rows()[places].astype(dtype), shape, dtype)
    if weights is None:
        return values, None
    return values, padded(relative(weights.in_rows()[places], dtype), shape, dtype)
