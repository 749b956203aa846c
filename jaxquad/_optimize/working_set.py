"""A long program, solved on the few rows and columns that matter.

Most rows end with their dual at an end of its range, and most unknowns at a bound. A
working set guesses the others, holds the rest where they seem to be, solves what remains,
and checks what it held. Every solver that does so shares the steps here. The certificate
is always that of the whole program, so a wrong guess costs only time.
Sources: Portnoy and Koenker (1997), "The Gaussian hare and the Laplacian tortoise", for
the rows; Bixby and others (1992), "Very large-scale linear programming", for the columns.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Flag, Indices, Point, Rows
from jaxquad._numerics.nearest import about_least, least
from jaxquad._optimize.operators import Dense, Stacked
from jaxquad._optimize.program import Iterate, Program, unit_vector

# Beyond this many, the rough search for the nearest rows is no quicker.
_MOST_FOUND_ROUGHLY = 256


def nearest(distances: Rows, count: int, roughly: Flag | bool = False) -> Indices:
    """Guess the rows that matter: return the places of the least distances, in no order.

    The rough search is quicker on a batch. It may fail on ties, and may end with a few
    places that lie past the last row.
    """
    if (xp := namespace(distances)) is np:
        last = min(count, len(distances) - 1)
        return xp.argpartition(distances, last)[:count]
    distances = distances.astype(np.float32)
    if roughly is False or count > min(_MOST_FOUND_ROUGHLY, len(distances) // 2):
        return least(distances, count)
    if roughly is True:
        return about_least(distances, count)
    searches = (partial(search, count=count) for search in (about_least, least))
    return lax.cond(roughly, *searches, distances)


def ends(residual: Rows, up: Rows, down: Rows) -> Rows:
    """Return the duals that the rows have while they keep their sides."""
    return namespace(residual).where(residual > 0, up, -down)


def crossings(residual: Rows, duals: Rows, up: Rows, down: Rows) -> Rows:
    """Check held rows: return how far each has crossed its kink, or minus its margin."""
    xp = namespace(residual)
    return xp.where(up + down > 0, xp.where(duals == up, -residual, residual), -np.inf)


def replaced(values: Rows, places: Indices | slice, new: Rows | float) -> Rows:
    if isinstance(values, np.ndarray):
        values = values.copy()
        values[places] = new
        return values
    return values.at[places].set(new)


class WorkingSet(NamedTuple):
    rows: tuple[Indices, ...]  # They are numbered within each block.
    duals: (
        Rows  # Those of the other rows, for a multiplier of 1. The set's own are zero.
    )
    # Only NumPy holds columns. These are their values, with NaN for those of the set.
    columns: Point | None = None

    def places(self, program: Program) -> Indices:
        """Return the numbers of the set's rows in the whole program."""
        own = [a + b.start for a, b in zip(self.rows, program.blocks, strict=True)]
        return namespace(*own).concatenate(own)

    def restricted(self, program: Program) -> Program:
        """Return the program of the set alone, with all that is held made linear."""
        xp, places = namespace(self.duals), self.places(program)
        linear = program.linear
        constants = program.constants
        owners = program.by_block("owner")
        for owner in range(1 + program.limits):
            duals = self.duals * (owners == owner) if program.limits else self.duals
            if xp is not np or duals.any():
                is_own = unit_vector(owner, constants)
                pull = program.matrix.transpose(duals)
                linear = linear - is_own[:, None] * pull[None]
                constants = constants + is_own * (duals * program.target).sum()

        blocks, start = [], 0
        for block, own in zip(program.blocks, self.rows, strict=True):
            curve = block.curve and block.curve._replace(
                weights=block.curve.weights[own]
            )
            blocks.append(
                block._replace(start=start, stop=start + len(own), curve=curve)
            )
            start += len(own)
        is_free = None if self.columns is None else np.isnan(self.columns)
        matrix = program.matrix.rows_by_block(self.rows, is_free)
        part = program._replace(
            matrix=Stacked((Dense.of(matrix),), matrix.shape[1]),
            target=program.target[places],
            up=program.up[places],
            down=program.down[places],
            blocks=tuple(blocks),
            linear=linear,
            constants=constants,
        )
        if self.columns is None or np.isnan(self.columns).all():
            return part
        if (z := xp.nan_to_num(self.columns)).any():
            part = part._replace(target=program.residual(z)[places])
        return _on_columns(part, np.isnan(self.columns), z)

    def free(self, z: Point) -> Point:
        return z if self.columns is None else z[np.isnan(self.columns)]

    def extended(self, program: Program, part: Iterate) -> Iterate:
        """Turn an iterate of the restricted program into one of the whole."""
        z, duals = part.z, self.duals * program.by_row(part.multipliers)
        if self.columns is not None:
            z = replaced(self.columns, namespace(z).isnan(self.columns), z)
        return Iterate(
            z, replaced(duals, self.places(program), part.duals), part.multipliers
        )


def _on_columns(program: Program, is_free: np.ndarray, z: np.ndarray) -> Program:
    places, blocks = np.cumsum(is_free) - 1, list(program.blocks)
    for i, block in enumerate(blocks):
        if block.curve is not None and block.curve.column is not None:
            curve = block.curve._replace(column=int(places[block.curve.column]))
            blocks[i] = block._replace(curve=curve)
    return program._replace(
        blocks=tuple(block._replace(knot=None) for block in blocks),
        linear=program.linear[:, is_free],
        constants=program.constants + program.linear @ z,
        ridge=None if program.ridge is None else program.ridge[is_free],
        logs=None if program.logs is None else program.logs[is_free],
        lower=program.lower[is_free],
        upper=program.upper[is_free],
    )
