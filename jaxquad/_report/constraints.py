"""A fit's bounds and linear constraints, in words."""

import numpy as np

from jaxquad._core.labels import listing
from jaxquad._optimize.region import Region


def in_words(region: Region, names: list[str], noun: str) -> str:
    """`noun` is what a slope is called."""
    ends = list(zip(region.lower.tolist(), region.upper.tolist(), strict=True))
    if len(set(ends)) == 1:
        limits = [_limited(f"each {noun}", *ends[0])]
    else:
        limits = [_limited(a, *pair) for a, pair in zip(names, ends, strict=True)]
    for matrix, lower, upper, *_ in region.linear:
        sums = (_sum(row, names, noun) for row in matrix)
        limits += map(_limited, sums, lower, upper)
    return listing(filter(None, limits))


def _limited(what: str, lower: float, upper: float) -> str:
    if lower == upper:
        return f"{what} = {lower:g}"
    if upper == np.inf:
        return f"{what} >= {lower:g}" if lower > -np.inf else ""
    return f"{lower:g} <= " * bool(lower > -np.inf) + f"{what} <= {upper:g}"


def _sum(row: np.ndarray, names: list[str], noun: str) -> str:
    if len(row) > 2 and (row == 1).all():
        return f"the sum of the {noun}s"
    terms = (
        f"{'-' if c < 0 else '+'} " + f"{abs(c):g}*" * (abs(c) != 1) + name
        for c, name in zip(row.tolist(), names, strict=True)
        if c
    )
    return " ".join(terms).removeprefix("+ ") or "0"
