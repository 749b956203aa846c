"""Matrices, known only by the products that solvers need."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Indices, Point, Rows, Square, Tall
from jaxquad._numerics.linalg import product, times, total
from jaxquad._numerics.tall import Columns

Selection: TypeAlias = np.ndarray | None  # A mask of the columns.


class Operator(Protocol):
    """A matrix A. A new kind of design, such as a sparse one, defines these five."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def apply(self, x: Point) -> Rows:
        """Return A x."""

    def transpose(self, y: Rows) -> Point:
        """Return A' y."""

    def gram(self, weights: Rows) -> Square:
        """Return A' diag(weights) A, for weights that are not negative."""

    def rows(self, numbers: Indices, columns: Selection = None) -> Tall:
        """Return these rows as a new dense matrix, with all the columns or only some."""


class Dense(NamedTuple):
    """The matrix `columns @ transform`. A batch may share the columns."""

    columns: Columns
    transform: Square | None = None

    @classmethod
    def of(cls, matrix: Tall) -> "Dense":
        return cls(Columns(matrix))

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.matrix.shape[-2], self.columns.matrix.shape[-1]

    def apply(self, x: Point) -> Rows:
        x = x if self.transform is None else times(self.transform, x)
        return self.columns.combination(x)

    def transpose(self, y: Rows) -> Point:
        sums = self.columns.moments(y)
        return sums if self.transform is None else times(self.transform.T, sums)

    def gram(self, weights: Rows) -> Square:
        return self.transformed(self.transformed(self.columns.gram(weights)).T)

    def rows(self, numbers: Indices, columns: Selection = None) -> Tall:
        return _selected(self.transformed(self.columns.matrix[numbers]), columns)

    def transformed(self, rows: Tall) -> Tall:
        """Turn rows of `columns` into the same rows of this matrix."""
        return rows if self.transform is None else product(rows, self.transform)


class Scaled(NamedTuple):
    """The matrix `unscaled @ diag(factors)`, without a copy of its entries."""

    unscaled: Operator
    factors: Point

    @property
    def shape(self) -> tuple[int, int]:
        return self.unscaled.shape

    def apply(self, x: Point) -> Rows:
        return self.unscaled.apply(self.factors * x)

    def transpose(self, y: Rows) -> Point:
        return self.factors * self.unscaled.transpose(y)

    def gram(self, weights: Rows) -> Square:
        return self.unscaled.gram(weights) * self.factors[None] * self.factors[:, None]

    def rows(self, numbers: Indices, columns: Selection = None) -> Tall:
        rows = self.unscaled.rows(numbers, columns)
        rows *= _selected(self.factors, columns)[None]  # The rows are a copy already.
        return rows


class Diagonal(NamedTuple):
    diagonal: Point

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.diagonal), len(self.diagonal)

    def apply(self, x: Point) -> Rows:
        return self.diagonal * x

    def transpose(self, y: Rows) -> Point:
        return self.diagonal * y

    def gram(self, weights: Rows) -> Square:
        return namespace(weights).diag(self.diagonal**2 * weights)

    def rows(self, numbers: Indices, columns: Selection = None) -> Tall:
        places = _selected(namespace(numbers).arange(len(self.diagonal)), columns)
        return (numbers[:, None] == places[None]) * self.diagonal[places][None]


class RankOne(NamedTuple):
    """The matrix `base + outer(left, right)`.

    If `right` is longer than a row of `base`, then `base` is widened with zeros. This
    adds a column for a knot or a temperature, or subtracts the columns' means.
    """

    base: Operator
    left: Rows
    right: Point

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[0], len(self.right)

    def apply(self, x: Point) -> Rows:
        narrow = self.base.apply(x[: self.base.shape[1]])
        return narrow + self.left * (self.right * x).sum()

    def transpose(self, y: Rows) -> Point:
        narrow = widened(self.base.transpose(y), len(self.right))
        return narrow + self.right * total(self.left * y)

    def gram(self, weights: Rows) -> Square:
        width, weighted = len(self.right), weights * self.left
        cross = widened(self.base.transpose(weighted), width)
        cross = cross + self.right * total(weighted * self.left) / 2
        half = cross[:, None] * self.right[None]
        narrow = self.base.gram(weights)
        return widened(widened(narrow, width).T, width) + half + half.T

    def rows(self, numbers: Indices, columns: Selection = None) -> Tall:
        right = _selected(self.right, columns)
        narrow = widened(self.base.rows(numbers, columns), len(right))
        return narrow + self.left[numbers][:, None] * right[None]


class Stacked(NamedTuple):
    """Matrices one above the other, each widened with zeros to `width` columns."""

    blocks: tuple[Operator, ...]
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return sum(block.shape[0] for block in self.blocks), self.width

    def apply(self, x: Point) -> Rows:
        parts = [block.apply(x[: block.shape[1]]) for block in self.blocks]
        return namespace(x).concatenate(parts)

    def transpose(self, y: Rows) -> Point:
        parts = [widened(a.transpose(own), self.width) for a, own in self._split(y)]
        return sum(parts[1:], parts[0])

    def gram(self, weights: Rows) -> Square:
        grams = (block.gram(own) for block, own in self._split(weights))
        parts = [widened(widened(a, self.width).T, self.width) for a in grams]
        return sum(parts[1:], parts[0])

    def rows(self, numbers: Indices, columns: Selection = None) -> Tall:
        xp, start = namespace(numbers), 0
        width = self.width if columns is None else int(columns.sum())
        found = xp.zeros((len(numbers), width), np.float32)
        for block in self.blocks:
            if length := block.shape[0]:
                own = widened(
                    block.rows(xp.clip(numbers - start, 0, length - 1), columns), width
                )
                found = xp.where((numbers >= start)[:, None], own, found)
            start += length
        return found

    def rows_by_block(
        self, numbers: Sequence[Indices], columns: Selection = None
    ) -> Tall:
        """Return some rows of each block, numbered within it, as one dense matrix."""
        pairs = zip(self.blocks, numbers, strict=True)
        width = self.width if columns is None else int(columns.sum())
        parts = [widened(block.rows(own, columns), width) for block, own in pairs]
        return namespace(*parts).concatenate(parts)

    def _split(self, values: Rows) -> list[tuple[Operator, Rows]]:
        parts, start = [], 0
        for block in self.blocks:
            parts.append((block, values[start : (start := start + block.shape[0])]))
        return parts


def _selected(values: Tall, columns: Selection) -> Tall:
    """The mask may be longer than the last axis, for a matrix that is widened later."""
    return (
        values
        if columns is None
        else values.compress(columns[: values.shape[-1]], axis=-1)
    )


def widened(values: Tall, width: int) -> Tall:
    """Append zeros to the last axis until it has this length."""
    if values.shape[-1] == width:
        return values
    xp = namespace(values)
    zeros = xp.zeros((*values.shape[:-1], width - values.shape[-1]), values.dtype)
    return xp.concatenate([values, zeros], axis=-1)
