"""A user's hypothesis, as a matrix and values."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.expressions import relations
from jaxquad._core.labels import aligned, listing, require_unique
from jaxquad._core.messages import blaming
from jaxquad._core.types import Numbers, SameKind

Restrictions: TypeAlias = "str | Sequence[str] | Numbers | tuple[Numbers, Numbers]"


def as_equations(
    given: SameKind, terms: Sequence[Hashable]
) -> tuple[np.ndarray, np.ndarray]:
    """R and r of the hypothesis R params = r."""
    names = [_name(term) for term in terms]
    if isinstance(given, Mapping):
        raise ValueError(
            "restrictions cannot be a dict; write equations, such as 'a = 1, b = 0'"
        )
    texts = [given] if isinstance(given, str) else given
    if np.iterable(texts) and getattr(texts, "ndim", 1) == 1:
        texts = list(texts)
        if texts and all(isinstance(text, str) for text in texts):
            rows = np.concatenate([_parsed(text, names) for text in texts])
            return rows[:, :-1], -rows[:, -1]

    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix, values = given if is_pair else (given, 0.0)
    if arrays.is_labelled(matrix):
        if matrix.ndim == 2:
            values = aligned(values, matrix.index, "the restrictions' r")
        matrix = matrix.to_frame().T if matrix.ndim == 1 else matrix
        matrix = matrix.set_axis([_name(label) for label in matrix.columns], axis=1)
        require_unique(matrix.columns, "restrictions")
        if unknown := [label for label in matrix.columns if label not in names]:
            raise ValueError(
                f"there is no term {listing(unknown)}; the terms are {listing(names)}"
            )
        matrix = matrix.reindex(columns=names, fill_value=0)
    matrix, values = (
        np.asarray(arrays.as_array(a, "restrictions"), np.float64)
        for a in (matrix, values)
    )
    matrix, values = np.atleast_2d(matrix), values.ravel()
    if matrix.shape[1:] != (len(names),) or len(values) not in (1, len(matrix)):
        raise ValueError(
            "restrictions need a row and a value each, and a column for each of "
            f"{listing(names)}; the matrix has shape {matrix.shape}, and the values "
            f"{values.shape}"
        )
    if not (matrix.any() and np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("restrictions must be finite, and the matrix not all zero")
    return matrix, values


def _name(term: Hashable) -> str:
    """A numbered factor is x0, x1 and so on, to tell it from a number."""
    return f"x{term}" if isinstance(term, numbers.Real) else str(term)


def _parsed(text: str, names: list[str]) -> np.ndarray:
    """Rows of factors and a constant, for equations such as "a + 2 * b = 1, c = d"."""
    with blaming(f"the restriction {text!r}"):
        found = relations(text, names)
        # A sum without an equals sign is said to be zero.
        rows = np.concatenate(
            [np.diff(s, axis=0) if signs else s for s, signs in found]
        )
        if (
            any(set(signs) - {"="} for _, signs in found)
            or not rows[:, :-1].any(1).all()
        ):
            raise ValueError("give a term, or an equation such as 'a + 2 * b = 1'")
    return rows
