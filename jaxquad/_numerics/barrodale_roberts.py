"""The simplex method for a weighted sum of a few hinges, with long steps.

Problem: minimise costs @ x + weights @ (residual - rows @ x)+.
Stops: when every multiplier lies between 0 and its row's weight, to rounding.
Source: Barrodale and Roberts (1973), "An improved algorithm for discrete l1 linear
approximation". The edge is chosen by steepest descent.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from jaxquad._core.arrays import cast
from jaxquad._core.types import (
    ColumnMask,
    Count,
    Point,
    RowMask,
    Rows,
    Scalar,
    Square,
    Tall,
)
from jaxquad._numerics.linalg import dot, first_minimum, times


class Vertex(NamedTuple):
    point: Point
    residual: Rows
    side: Rows  # 1 above the line, -1 below it, 0 in the basis
    basis: Int[Array, " columns"]  # row numbers; -1 for a coordinate that has not moved
    capacity: Point  # the weights of the basis rows
    inverse: Square
    multipliers: Point
    prices: Point  # The steepest-edge prices: the descent per unit of distance on each edge.
    steps: Count


def start(rows: Tall, residual: Rows, kept: ColumnMask, may_seat: RowMask) -> Vertex:
    """The point near zero, with rows that lie on its line for a basis.

    An earlier vertex still has most of its rows there, and they need no search.
    """
    count = len(rows)
    on_line = jnp.abs(residual) < jnp.finfo(rows.dtype).eps ** 0.6
    basis, inverse = _seat(rows, on_line & may_seat, kept)
    point = times(inverse, jnp.where(basis >= 0, residual[basis], 0))
    residual -= times(rows, point)
    seated = jnp.any(basis[:, None] == jnp.arange(count)[None, :], axis=0)
    side = jnp.where(seated, 0, jnp.where(residual > 0, 1, -1)).astype(rows.dtype)
    zeros = jnp.zeros_like(point)
    return Vertex(
        point, residual, side, basis, zeros, inverse, zeros, zeros, jnp.int32(0)
    )


def descend(
    at: Vertex,
    rows: Tall,
    weights: Rows,
    costs: Point,
    kept: ColumnMask,
    rounding: Scalar,
    max_steps: Count,
    typical: slice = slice(None),
) -> Vertex:
    """`at` may be the optimum under other weights. The `typical` rows set the steps' lengths."""
    count = len(rows)
    numbers = jnp.arange(count, dtype=jnp.int32)
    columns = rows.T  # Products run fastest along the longer axis.
    # Lengths of a step that would pass from one row to a fifth of them, were they spread evenly.
    spread = dot(jnp.abs(at.residual[typical]), weights[typical]) / jnp.sum(
        weights[typical]
    )
    lengths = spread * np.geomspace(2 / count, 1, 5, dtype=rows.dtype)
    least_rate, has_weight = jnp.finfo(rows.dtype).eps ** 0.75, jnp.sign(weights)

    def priced(
        side: Array, basis: Array, capacity: Array, inverse: Array
    ) -> tuple[Array, Array]:
        """The multipliers and the prices; coordinates that have not moved come first."""
        gradient = costs - dot(columns, jnp.where(side > 0, weights, 0))
        multipliers = times(inverse.T, gradient)
        squares = times(inverse.T**2, jnp.ones_like(gradient))
        descent = jnp.maximum(-multipliers, multipliers - capacity) * lax.rsqrt(squares)
        return multipliers, jnp.where(kept, descent + (basis < 0), 0)

    def advance(at: Vertex) -> Vertex:
        _, leaving = first_minimum(-at.prices)
        chosen = leaving.astype(rows.dtype)
        multiplier, capacity = (
            jnp.sum(a * chosen) for a in (at.multipliers, at.capacity)
        )
        side_left, edge = jnp.where(multiplier > 0, 1, -1), times(at.inverse, chosen)
        rate = dot(-side_left * edge, columns)
        # Dividing last, in every case, keeps the loop free of branches.
        blocks = at.side * rate * has_weight > least_rate
        distance = jnp.abs(jnp.where(blocks, at.residual, jnp.inf) / rate)

        # Pass as many rows as a few trial lengths show to be downhill.
        rough, rise = cast((distance, weights * jnp.abs(rate)), jnp.float32)
        trials = (lengths / jnp.linalg.norm(edge)).astype(np.float32)
        passed = rough[None, :] <= trials[:, None]
        climb = jnp.sum(jnp.where(passed, rise[None, :], 0), axis=1)
        descent = jnp.maximum(-multiplier, multiplier - capacity)
        reach = jnp.max(jnp.where((climb < descent) & (trials < jnp.inf), trials, -1))

        # Two plain minima take a third of the time of one argmin.
        ahead = jnp.where(rough > reach, distance, jnp.inf)
        length = jnp.min(ahead)
        places = jnp.where(ahead == length, numbers, count - 1).astype(jnp.float32)
        row = jnp.min(places).astype(jnp.int32)
        entering = numbers == row
        left = numbers == jnp.max(jnp.where(leaving, at.basis, -1))
        side = jnp.where(rough <= reach, -at.side, at.side)
        side = jnp.where(entering, 0, jnp.where(left, side_left, side))
        inverse = _exchange(at.inverse, leaving, rows[row])
        # With no row in the way, the optimum lies beyond the near rows: stop here.
        stuck = ~(length < jnp.inf)
        length = jnp.where(stuck, 0, length)
        basis = jnp.where(leaving, row, at.basis)
        capacities = jnp.where(leaving, weights[row], at.capacity)
        multipliers, prices = priced(side, basis, capacities, inverse)
        return Vertex(
            at.point - side_left * length * edge,
            at.residual - length * rate,
            side,
            basis,
            capacities,
            inverse,
            jnp.where(stuck, jnp.nan, multipliers),
            jnp.where(stuck, 0, prices),
            at.steps + 1,
        )

    # Rows without weight have not been followed across the line.
    crossed = at.side * at.residual < -least_rate
    side = jnp.where(crossed, -at.side, at.side)
    capacities = jnp.where(at.basis >= 0, weights[at.basis], 0)
    multipliers, prices = priced(side, at.basis, capacities, at.inverse)
    return lax.while_loop(
        lambda at: jnp.any(at.prices > rounding) & (at.steps < max_steps),
        advance,
        at._replace(
            side=side,
            capacity=capacities,
            multipliers=multipliers,
            prices=prices,
            steps=jnp.int32(0),
        ),
    )


def shares(at: Vertex) -> Rows:
    """Each row's share above the line: its multiplier over its weight."""
    in_basis = at.basis[:, None] == jnp.arange(len(at.side))[None, :]
    split = jnp.where(at.basis >= 0, at.multipliers / at.capacity, 0)
    return jnp.where(at.side > 0, 1, times(in_basis.T.astype(split.dtype), split))


def _exchange(inverse: Square, leaving: ColumnMask, row: Point) -> Square:
    """The inverse of the basis, with `row` in the place that `leaving` marks."""
    coordinates = times(inverse.T, row)
    edge = times(inverse, leaving.astype(row.dtype))
    column = (edge / jnp.sum(jnp.where(leaving, coordinates, 0)))[:, None]
    return jnp.where(leaving[None, :], column, inverse - column * coordinates[None, :])


def _seat(rows: Tall, on_line: RowMask, kept: ColumnMask) -> tuple[Array, Square]:
    """A basis and its inverse, from those of the first rows `on_line` that are independent."""

    def add(_: Count, state: tuple[Array, Square, RowMask]) -> tuple[Array, ...]:
        basis, inverse, left = state
        row = lax.argmax(left, 0, jnp.int32)
        sizes = jnp.abs(times(inverse.T, rows[row]))
        size, leaving = first_minimum(jnp.where(kept & (basis < 0), -sizes, 0))
        adds = -size > 1e-3
        return (
            jnp.where(adds & leaving, row, basis),
            jnp.where(adds, _exchange(inverse, leaving, rows[row]), inverse),
            left & (jnp.arange(len(rows)) > row),
        )

    count = jnp.minimum(jnp.sum(on_line, dtype=jnp.int32), len(kept))
    empty = jnp.full(len(kept), -1, jnp.int32), jnp.eye(len(kept), dtype=rows.dtype)
    return lax.fori_loop(jnp.int32(0), count, add, (*empty, on_line))[:2]
