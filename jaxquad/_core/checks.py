"""Checks of the plain numbers that options take, and of the sizes of tables."""

from typing import Any

import numpy as np

from jaxquad._core.messages import option

# No table has this many rows, and NumPy can count them without overflow.
MOST_ROWS = 10**12
MOST_CELLS = 250_000_000  # of a table that is built from something smaller: 2 GB


def whole_number(
    value: object, name: str, least: int = 1, most: int = MOST_ROWS
) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            option(name) + f" must be a whole number, {least} or more, not {value!r}"
        )
    if value > most:
        raise ValueError(option(name) + f" is {value:,}; the limit is {most:,}")
    return int(value)


def require_cells(rows: int, columns: int, name: str) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"{name} has {rows:,} rows by {columns:,} columns; the limit is "
            f"{MOST_CELLS:,} cells, so take fewer at a time"
        )


def confidence_level(value: Any, name: str) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise ValueError(f"{name} must be one number, such as 0.99, not {value!r}")
    if not 0.5 <= value < 1:
        meant = (
            1 - value if 0 < value < 0.5 else value / 100 if 50 <= value < 100 else 0.99
        )
        raise ValueError(
            f"{name} is a confidence level from 0.5 to below 1, not {value:g}; for the "
            f"worst {100 * (1 - meant):g}% of losses give {meant:g}"
        )
    return float(value)
