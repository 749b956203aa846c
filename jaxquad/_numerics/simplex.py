"""The simplex method for a weighted sum of a few hinges, with long steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._numerics.linalg import first_minimum, times


class Vertex(NamedTuple):
    point: Array
    residual: Array
    side: Array  # 1 above the line, -1 below it, 0 in the basis
    basis: Array  # row numbers; -1 stands for a coordinate that has not moved yet
    capacity: Array  # the weights of the basis rows
    inverse: Array
    multipliers: Array
    steps: Array


def solve(
    rows: Array,
    weights: Array,
    residual: Array,
    owed: Array,
    kept: Array,
    rounding: Array,
    max_steps: Array,
) -> Vertex:
    """Minimise owed @ point + weights @ (residual - rows @ point)+, from near zero.

    The rows come nearest first.
    """
    count, size = rows.shape
    numbers = jnp.arange(count, dtype=jnp.int32)
    probes = np.unique(np.geomspace(1, count, 8).astype(int) - 1)
    least_rate = jnp.finfo(rows.dtype).eps ** 0.75

    def multipliers(side: Array, inverse: Array) -> Array:
        return times(inverse.T, owed - times(rows.T, jnp.where(side > 0, weights, 0)))

    def violation(at: Vertex) -> Array:
        return jnp.maximum(-at.multipliers, at.multipliers - at.capacity)

    def urgency(at: Vertex) -> Array:
        """The descent per unit of distance along each edge; unmoved coordinates first."""
        descent = violation(at) * lax.rsqrt(jnp.sum(at.inverse**2, axis=0))
        return jnp.where(kept, descent + (at.basis < 0), 0)

    def advance(at: Vertex) -> Vertex:
        _, leaving = first_minimum(-urgency(at))
        side_left = jnp.where(jnp.sum(jnp.where(leaving, at.multipliers, 0)) > 0, 1, -1)
        edge = jnp.sum(jnp.where(leaving[None, :], at.inverse, 0), axis=1)
        rate = -side_left * times(rows, edge)
        blocks = (at.side * rate > least_rate) & (weights > 0)
        distance = jnp.where(blocks, jnp.abs(at.residual / rate), jnp.inf)

        # Pass as many rows as a few trial lengths show to be downhill.
        trials = distance[probes]
        passed = distance[None, :] <= trials[:, None]
        climb = jnp.sum(
            jnp.where(passed, (weights * jnp.abs(rate))[None, :], 0), axis=1
        )
        descent = jnp.sum(jnp.where(leaving, violation(at), 0))
        reach = jnp.max(jnp.where((climb < descent) & (trials < jnp.inf), trials, -1))
        length, entering = first_minimum(jnp.where(distance > reach, distance, jnp.inf))

        row = jnp.max(jnp.where(entering, numbers, 0))
        left = numbers == jnp.max(jnp.where(leaving, at.basis, -1))
        side = jnp.where(distance <= reach, -at.side, at.side)
        side = jnp.where(entering, 0, jnp.where(left, side_left, side))
        inverse = _exchange(at.inverse, leaving, rows[row])
        # With no row in the way, the optimum lies beyond the near rows: stop here.
        length = jnp.where(length < jnp.inf, length, 0)
        stuck = ~jnp.any(entering & blocks)
        return Vertex(
            at.point - side_left * length * edge,
            at.residual - length * rate,
            side,
            jnp.where(leaving, row, at.basis),
            jnp.where(leaving, weights[row], at.capacity),
            inverse,
            jnp.where(stuck, jnp.nan, multipliers(side, inverse)),
            at.steps + 1,
        )

    # An earlier vertex still has most of its rows on the line, and they need no search.
    on_line = jnp.abs(residual[:size]) < jnp.finfo(rows.dtype).eps ** 0.6
    on_line &= (weights[:size] > 0) & (max_steps > 0)
    basis, inverse = _seat(rows, jnp.sum(on_line, dtype=jnp.int32), kept)
    point = times(inverse, jnp.where(basis >= 0, residual[basis], 0))
    residual -= times(rows, point)
    seated = jnp.any(basis[:, None] == numbers[None, :], axis=0)
    side = jnp.where(seated, 0, jnp.where(residual > 0, 1, -1)).astype(rows.dtype)
    first = Vertex(
        point,
        residual,
        side,
        basis,
        jnp.where(basis >= 0, weights[basis], 0),
        inverse,
        multipliers(side, inverse),
        jnp.int32(0),
    )
    return lax.while_loop(
        lambda at: jnp.any(urgency(at) > rounding) & (at.steps < max_steps),
        advance,
        first,
    )


def _exchange(inverse: Array, leaving: Array, row: Array) -> Array:
    """The inverse of the basis, with `row` in the place that `leaving` marks."""
    coordinates = times(inverse.T, row)
    edge = jnp.sum(jnp.where(leaving[None, :], inverse, 0), axis=1)
    column = (edge / jnp.sum(jnp.where(leaving, coordinates, 0)))[:, None]
    return jnp.where(leaving[None, :], column, inverse - column * coordinates[None, :])


def _seat(rows: Array, count: Array, kept: Array) -> tuple[Array, Array]:
    """A basis and its inverse, from those of the first `count` rows that are independent."""

    def add(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, inverse = state
        sizes = jnp.abs(times(inverse.T, rows[row]))
        size, leaving = first_minimum(jnp.where(kept & (basis < 0), -sizes, 0))
        adds = -size > 1e-3
        return (
            jnp.where(adds & leaving, row, basis),
            jnp.where(adds, _exchange(inverse, leaving, rows[row]), inverse),
        )

    empty = jnp.full(len(kept), -1, jnp.int32), jnp.eye(len(kept), dtype=rows.dtype)
    return lax.fori_loop(jnp.int32(0), count, add, empty)
