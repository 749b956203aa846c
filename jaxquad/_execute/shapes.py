"""The sizes to which data is padded, so that one program serves many shapes.

A small job waits for the compiler, so it gets few, coarse sizes. A large one waits for
the arithmetic, so its sizes are close together.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxquad._core.types import Samples
from jaxquad._execute.programs import Effort
from jaxquad._numerics.tall import keeps_products

_COARSE_ROWS = 64, 1024, 4096, 16384
# In entries of all the samples together.
_SMALL, _LARGE = 2**16, 2**21
# A CPU is fastest on chunks that stay in its cache; an accelerator needs far more work.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (2**18, 256), (2**27, 32768)  # entries, samples


class Size(NamedTuple):
    """After padding."""

    rows: int
    samples: int
    # If so, NumPy prepares the data, and solvers are compiled quickly, to slower code.
    is_small: bool = False
    room: int = 2**30  # how many samples one call has the memory for
    accelerators: int = 0  # that share the samples

    @property
    def effort(self) -> Effort:
        return Effort.QUICK if self.is_small else Effort.USUAL

    def with_designs(self, columns: int) -> "Size":
        """For samples that each bring a design of so many columns."""
        return self._replace(room=self.room // (1 + columns // 3))

    def columns(self, columns: int) -> int:
        """Only where it costs little, since work grows with their square."""
        return _rounded(columns, 2, 8) if self.is_small and columns <= 32 else columns

    def chunk(self, count: int, weight: int) -> int:
        """How many of `count` samples one call takes, if each is `weight` times the least work."""
        if self.is_small:
            return 1 if count <= 4 else 32 if count > 8 and self.rows <= 256 else 8
        full = self._full(weight)
        if self.accelerators and count > 64:
            return min(_rounded(-(-count // self.accelerators), 4, 8), full)
        if not self.accelerators and 8 < count <= 32:
            return min(16, full)  # Two small chunks beat one that is half padding.
        return min(size for size in (1, 8, 64, full) if size >= min(count, full))

    def _full(self, weight: int) -> int:
        entries, most = _ACCELERATOR_CHUNK if self.accelerators else _CPU_CHUNK
        # Long samples outgrow any cache, but still share the work on their matrix.
        fitting = max(entries // self.rows, min(2 * entries // self.rows, 16), 1)
        fitting = min(min(fitting, most) // weight, self.room)
        return 1 << max(fitting.bit_length() - 1, 0)

    def remainder(self, count: int, weight: int) -> int:
        """The chunk for a few samples that are left over, if it repays another program."""
        few, usual = max(self._full(weight) // 16, 1), self.chunk(count, weight)
        return (
            few
            if self.accelerators and not self.is_small and usual > 4 * few
            else usual
        )

    def parts(self, count: int) -> list[slice]:
        """Even ranges of samples, of at most a chunk, and as many for each accelerator."""
        turns = -(-count // (self.accelerators * self.chunk(count, 1)))
        width = -(-count // (turns * self.accelerators))
        return [slice(i, min(i + width, count)) for i in range(0, count, width)]


def working_bytes(rows: int, columns: int, terms: int, dtype: DTypeLike) -> int:
    """The most that any solver needs for a fit on a shared design.

    `make gpu-check` holds the solvers to it.
    """
    per_row = 24 + columns * (not keeps_products(rows, columns))
    return (rows * terms * per_row + 48 * columns**2) * np.dtype(dtype).itemsize


def plan(rows: int, count: int, *, pads_rows: bool = True) -> Size:
    coarse = next((size for size in _COARSE_ROWS if size >= rows), _LARGE)
    if count > 8:
        coarse = min(coarse, _rounded(rows, 1, 64))
    is_small = coarse * count <= _SMALL
    per_doubling = 4 if rows * count <= _LARGE else 16
    if pads_rows:
        rows = coarse if is_small else _rounded(rows, per_doubling, 8)
    if count > 1:
        count = _rounded(count, 1 if is_small else per_doubling, 8)
    return Size(rows, count, is_small)


def _rounded(size: int, per_doubling: int, least_step: int) -> int:
    """The next of `per_doubling` evenly spaced sizes between two powers of two."""
    step = max((1 << size.bit_length()) // (2 * per_doubling), least_step)
    return -(-size // step) * step


def padded(array: Samples, shape: tuple[int, ...], dtype: DTypeLike) -> Samples:
    """A copy of `array`, with zeros after it along each axis."""
    if isinstance(array, Array):
        extra = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
        return jnp.pad(array.astype(dtype), extra)
    # On a boundary of 64 bytes, a CPU device uses the memory without another copy.
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    result = memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
    inside = tuple(map(slice, array.shape))
    if array.ndim == 2 and array.strides[1] > array.strides[0] and len(array) > 8:
        # A transpose is twice as quick in blocks that stay in the cache.
        for start in range(0, array.shape[1], 256):
            result[inside][:, start : start + 256] = array[:, start : start + 256]
    else:
        result[inside] = array
    for axis, length in enumerate(array.shape):
        result[(*inside[:axis], slice(length, None))] = 0
    return result
