"""Linear relations as people write them, such as `0 <= a - 2 * b <= 1, c = d`."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxquad._core.labels import listing

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Relation(NamedTuple):
    sides: np.ndarray  # a row for each: the coefficient of each name, then a constant
    signs: list[str]  # "<", ">" or "=", between each side and the next


def relations(
    text: str, names: Sequence[str], constant: Callable[[str], float] = float
) -> list[Relation]:
    """Parse relations that are separated by commas. `constant` reads a number like 5%.

    A name may hold a sign or a comma, as Mkt-RF does, so the longest known one is taken.
    """
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    term = re.compile(
        rf"\s*([-+]?)\s*(?:({_NUMBER})\s*\*\s*)?(?:({known})|({_NUMBER}%?))"
        r"\s*(?:(?=[-+])|(<=|>=|==?|,)|\Z)"
    )
    found, places = [], {name: place for place, name in enumerate(names)}
    sides, signs, at = [np.zeros(len(names) + 1)], [], 0
    while match := term.match(text, at):
        sign, times, name, number, mark = match.groups()
        value = float(sign + (times or "1")) * (constant(number) if number else 1)
        sides[-1][places.get(name, -1)] += value
        at = match.end()
        if mark in ("<=", ">=", "=", "=="):
            signs.append(mark[0])
        elif mark or at == len(text):
            found.append(Relation(np.array(sides), signs))
            sides, signs = [], []
        if mark:
            sides.append(np.zeros(len(names) + 1))
    if sides:
        raise ValueError(
            f"cannot read {text[at:].strip() or text!r}; write sums of terms like a or "
            f"2 * a, and the names are {listing(names)}"
        )
    return found
