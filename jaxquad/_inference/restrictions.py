"""A user's hypothesis, as a matrix and values."""

import numbers
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxquad._core import arrays
from jaxquad._core.labels import aligned, listing, require_unique
from jaxquad._core.types import Numbers, SameKind

Restrictions: TypeAlias = "str | Sequence[str] | Numbers | tuple[Numbers, Numbers]"

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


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
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    item = re.compile(
        rf"\s*([-+]?)\s*(?:({_NUMBER})\s*\*\s*)?(?:({known})|({_NUMBER}))"
        r"\s*(?:(?=[-+])|([=,])|\Z)"
    )
    rows: list[np.ndarray] = []
    sides, at, mark = [np.zeros(len(names) + 1)], 0, None
    while found := item.match(text, at):
        sign, times, name, number, mark = found.groups()
        value = float(sign + (times or "1")) * float(number or 1)
        sides[-1][-1 if name is None else names.index(name)] += value
        at = found.end()
        if mark == "," or at == len(text):
            rows += list(np.diff(sides, axis=0)) or sides
            sides = []
        if mark:
            sides.append(np.zeros(len(names) + 1))
    if at < len(text) or mark or not (rows and all(row[:-1].any() for row in rows)):
        raise ValueError(
            f"cannot read the restriction {text!r}: give a term, or an equation such as "
            f"'a + 2 * b = 1' in the terms {listing(names)}"
        )
    return np.array(rows)
