"""Bounds and linear constraints as users write them, matched to slopes or positions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np

from jaxquad._core import arrays
from jaxquad._core.labels import listing, require_unique
from jaxquad._core.types import Labels, Numbers, Points, SameKind, Samples, Talls

# A number for all the variables alike, or one for each, in order or by label.
ByLabel: TypeAlias = "Numbers | Mapping[Any, float]"
# One side of the bounds: a number, an array, or labelled. None stands for no limit.
Side: TypeAlias = "Numbers | Mapping[Any, float | None] | None"
Bounds: TypeAlias = "tuple[Side, Side] | Sequence[Side] | None"


class Linear(eqx.Module):
    """The constraint `lower <= coefficients @ x <= upper`, on slopes or on positions.

    Args:
        coefficients: a number for every variable alike; a vector; a mapping or Series,
            in which absent labels count 0; or a matrix or DataFrame with a row for
            each constraint.
        lower, upper: `None`, a number, or one for each row. If equal, an equality.
        name: for messages and shadow prices.

    Example:
        >>> x, y = np.eye(2)[[0, 0, 1, 1]], [1, 1, 3, 3]
        >>> total = jq.Linear(1, lower=1, upper=1)
        >>> print(jq.regress(jq.Mean(), x, y, constraints=[total]).coef.round(6))
        [-0.5  1.5]
    """

    coefficients: ByLabel
    lower: Side = None
    upper: Side = None
    name: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("Linear needs a lower limit, an upper limit or both")


class Variables(NamedTuple):
    """The slopes or the positions. Without labels they are known by their numbers."""

    count: int  # type: ignore[assignment]
    labels: Labels
    kind: str  # such as "asset"

    def named(self, chosen: np.ndarray | np.bool_) -> str:
        numbers = np.flatnonzero(chosen)
        if self.labels is None:
            return listing(f"{self.kind} {number}" for number in numbers)
        return listing(self.labels[numbers])

    def matched(self, value: SameKind, name: str, absent: float | None) -> SameKind:
        """`value` as an array. Along its last axis, labels are put in the right order."""
        if isinstance(value, Mapping):
            keys, value = list(value), list(value.values())
        elif arrays.is_labelled(value):
            require_unique(value.axes[-1], name)
            keys = list(value.axes[-1])
        else:
            return numbers(value, name)
        own = range(self.count) if self.labels is None else self.labels
        known = set(own)
        if unknown := [key for key in keys if key not in known]:
            hint = f"; the {self.kind}s are {listing(own)}"
            if self.labels is None:
                hint = f"; the data has no labels, so use numbers from 0 to {own[-1]}"
            elif np.ndim(value) == 2 and value.index.isin(own).all():
                hint = f"; give a column for each {self.kind}, by transposing with .T"
            raise ValueError(
                f"{name} has unknown {self.kind}s: {listing(unknown)}{hint}"
            )
        place = {key: i for i, key in enumerate(keys)}
        places = np.array([place.get(label, len(keys)) for label in own], int)
        if absent is None and (places == len(keys)).any():
            raise ValueError(
                f"{name} has no entry for {self.named(places == len(keys))}"
            )
        value = numbers(value, name)
        xp = arrays.namespace(value)
        filler = xp.full((*value.shape[:-1], 1), absent or 0, value.dtype)
        return xp.concatenate([value, filler], axis=-1)[..., places]

    def vector(self, value: SameKind, name: str, absent: float | None) -> Points:
        """One number for each variable, or one for all. Infinities are let through."""
        array = self.matched(value, name, absent)
        if array.shape not in ((), (self.count,)):
            raise ValueError(
                f"{name} needs one number, or one for each of the {self.count} "
                f"{self.kind}s; it has shape {array.shape}"
            )
        array = arrays.namespace(array).broadcast_to(array, (self.count,))
        if isinstance(array, np.ndarray) and np.isnan(array).any():
            raise ValueError(
                f"{name} has a missing value for {self.named(np.isnan(array))}"
            )
        return array

    def finite(self, value: SameKind, name: str, absent: float | None) -> Points:
        array = self.vector(value, name, absent)
        if isinstance(array, np.ndarray) and np.isinf(array).any():
            raise ValueError(f"{name} is infinite for {self.named(np.isinf(array))}")
        return array


def numbers(value: object, name: str) -> SameKind:
    """In float64 on the host, unless it is traced."""
    if arrays.is_traced(value):
        return arrays.as_array(value, name) * 1.0
    return arrays.as_numbers(value, name).astype(np.float64, copy=False)


def box(
    bounds: Bounds, variables: Variables, default_lower: float = -np.inf
) -> tuple[Points, Points]:
    """The lower and upper bounds. A label that is left out keeps its default."""
    bounds = (None, None) if bounds is None else bounds
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    # SciPy takes a pair for each variable, which for two would pass as lower and upper.
    pairs = (
        (tuple, list) if isinstance(bounds, list) and variables.count == 2 else tuple
    )
    if not is_pair or all(isinstance(side, pairs) for side in bounds):
        raise ValueError(
            "bounds must be one tuple (lower, upper), such as (0, None); each side may be "
            f"a list with an entry for each {variables.kind}, or a mapping by label"
        )
    lower, upper = bounds
    lower = variables.vector(_or(lower, -np.inf), "the lower bound", default_lower)
    return lower, variables.vector(_or(upper, np.inf), "the upper bound", np.inf)


def _or(limit: SameKind, endless: float) -> SameKind:
    if isinstance(limit, Mapping):
        return {key: _or(value, endless) for key, value in limit.items()}
    if isinstance(limit, list | tuple):
        return [_or(value, endless) for value in limit]
    return endless if limit is None else limit


class LinearRows(NamedTuple):
    """A `Linear`, as arrays."""

    matrix: Talls
    lower: Samples
    upper: Samples
    is_equality: np.ndarray
    name: str
    rows: Variables | None  # None unless the user gave a matrix


def linear_rows(linear: Linear, variables: Variables, name: str) -> LinearRows:
    given: SameKind = linear.coefficients
    own = f"the constraint {name!r}"
    matrix, rows = variables.matched(given, own, 0), None
    if matrix.ndim == 2:
        labels = given.index if arrays.is_labelled(given) else None
        rows = Variables(len(matrix), labels, "row")
    if matrix.ndim > 2 or matrix.shape[-1:] not in ((), (variables.count,)):
        raise ValueError(
            f"{own} needs a coefficient for each of the {variables.count} "
            f"{variables.kind}s, or a row of them for each constraint; it has shape "
            f"{matrix.shape}"
        )
    each = rows or Variables(1, None, "row")
    matrix = arrays.namespace(matrix).broadcast_to(
        matrix, (each.count, variables.count)
    )
    if isinstance(matrix, np.ndarray) and not np.isfinite(matrix).all():
        where = variables.named(~np.isfinite(matrix).all(axis=0))
        raise ValueError(f"{own} has a missing or infinite coefficient for {where}")
    lower, upper = (
        each.vector(_or(limit, endless), f"the {side} limit of {own}", endless)
        for side, limit, endless in (
            ("lower", linear.lower, -np.inf),
            ("upper", linear.upper, np.inf),
        )
    )
    if arrays.is_traced((lower, upper)):
        is_equality = np.full(each.count, linear.lower is linear.upper)
    else:
        is_equality = lower == upper
    return LinearRows(matrix, lower, upper, is_equality, name, rows)


def with_names(
    constraints: SameKind, defaults: Mapping[Any, str], taken: tuple[str, ...] = ()
) -> dict[str, SameKind]:
    """Each constraint by its name. `defaults` has one for each kind that is allowed."""
    constraints = () if constraints is None else constraints
    constraints = (
        constraints if isinstance(constraints, list | tuple) else [constraints]
    )
    for each in constraints:
        if type(each) not in defaults:
            kinds = ", ".join(kind.__name__ for kind in defaults)
            raise ValueError(f"constraints must be a list of {kinds}; not {each!r}")
    given = [*taken, *(each.name for each in constraints if each.name is not None)]
    named = {}
    for each in constraints:
        name, number = each.name, 1
        if name is not None and (given.count(name) > 1 or not isinstance(name, str)):
            raise ValueError(
                f"each constraint needs its own name in text; change {name!r}"
            )
        while name is None or (each.name is None and (name in given or name in named)):
            name = defaults[type(each)] + f"_{number}" * (number > 1)
            number += 1
        named[name] = each
    return named
