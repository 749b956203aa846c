"""The feasible region, with the names that users gave to its constraints."""

from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.constraints import LinearRows
from jaxquad._core.types import Points, Samples, Scalars
from jaxquad._optimize.constrained.problem import Function, Prices, Problem, Rows


class Limit(NamedTuple):
    """A convex function that may be at most `limit`."""

    name: str
    function: Function
    limit: Scalars


class Region(NamedTuple):
    lower: Points
    upper: Points
    linear: tuple[LinearRows, ...]
    limits: tuple[Limit, ...] = ()

    @property
    def names(self) -> list[str]:
        return [rows.name for rows in self.linear] + [each.name for each in self.limits]

    def joined(self, field: str) -> Samples:
        """One field of all the linear constraints' rows."""
        shape = (0, len(self.lower)) if field == "matrix" else (0,)
        parts = [np.zeros(shape, bool), *(getattr(rows, field) for rows in self.linear)]
        return namespace(*parts).concatenate(parts)

    def problem(
        self,
        objective: Function,
        start: Points,
        unit: Scalars,
        *,
        ridge: Points = 0.0,
        logs: Points = 0.0,
        divisor: Function | None = None,
    ) -> Problem:
        """For a ratio, `divisor` is the negative of the divisor, which is convex."""
        matrix, lower, upper = (
            self.joined(name) * 1.0 for name in ("matrix", "lower", "upper")
        )
        xp, is_equality = namespace(matrix, lower, upper), self.joined("is_equality")
        same, other = np.flatnonzero(is_equality), np.flatnonzero(~is_equality)
        both_sides = [matrix[other], -matrix[other]], [upper[other], -lower[other]]
        limits = [
            f._replace(constant=f.constant - limit) for _, f, limit in self.limits
        ]
        zeros = np.zeros(len(start), start.dtype)
        return Problem(
            objective,
            zeros + ridge,
            zeros + logs,
            self.lower,
            self.upper,
            Rows(matrix[same], lower[same]),
            Rows(*map(xp.concatenate, both_sides)),
            tuple([divisor] * (divisor is not None) + limits),  # type: ignore[arg-type]
            start,
            unit,
            divisor is not None,
        )

    def by_name(self, prices: Prices) -> dict[str, Samples]:
        """The price of each constraint's binding limit; a vector if it has several rows."""
        xp, is_equality = namespace(*prices), self.joined("is_equality")
        upper, lower = xp.split(prices.inequalities, 2)
        order = np.argsort(np.argsort(~is_equality, kind="stable"))
        rest, named = xp.concatenate([prices.equalities, upper - lower])[order], {}
        for rows in self.linear:
            own, rest = rest[: len(rows.matrix)], rest[len(rows.matrix) :]
            named[rows.name] = own[0] if rows.rows is None else own
        first = len(prices.limits) - len(self.limits)
        return named | {
            a.name: prices.limits[first + i] for i, a in enumerate(self.limits)
        }
