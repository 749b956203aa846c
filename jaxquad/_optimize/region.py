"""The feasible region, with the names that users gave to its constraints."""

from typing import NamedTuple

import jax
import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.constraints import LinearRows
from jaxquad._core.types import Points, Samples, Scalars
from jaxquad._optimize.prices import Prices
from jaxquad._optimize.problem import Constraints, Function, LinearLimits

# A row that others give to within this share of its terms is implied by them.
_ROUNDING = 1e-14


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
        """Return one field of all the linear constraints' rows."""
        shape = (0, len(self.lower)) if field == "matrix" else (0,)
        parts = [np.zeros(shape, bool), *(getattr(rows, field) for rows in self.linear)]
        return namespace(*parts).concatenate(parts)

    def constraints(self, sign: int = 1) -> Constraints:
        """Drop the names. The constraints are on `sign` times the region's variables."""
        matrix, lower, upper = (
            self.joined(a) * 1.0 for a in ("matrix", "lower", "upper")
        )
        xp, is_equality = namespace(matrix, lower, upper), self.joined("is_equality")
        same, other = np.flatnonzero(is_equality), np.flatnonzero(~is_equality)
        found = Constraints(
            lower=self.lower if sign > 0 else -self.upper,
            upper=self.upper if sign > 0 else -self.lower,
            equalities=LinearLimits(sign * matrix[same], lower[same]),
            inequalities=LinearLimits(
                sign * xp.concatenate([matrix[other], -matrix[other]]),
                xp.concatenate([upper[other], -lower[other]]),
            ),
        )
        if namespace(*jax.tree.leaves(found)) is np:
            found = _without_implied(found)
        convex = (
            f._replace(constant=f.constant - limit) for _, f, limit in self.limits
        )
        return found._replace(convex=tuple(convex))

    def by_name(self, prices: Prices) -> dict[str, Samples]:
        """Return the price of each constraint's binding limit, as a vector for several rows."""
        xp, is_equality = namespace(*prices), self.joined("is_equality")
        same = int(is_equality.sum())
        upper, lower = xp.split(prices.linear[same:], 2)
        order = np.argsort(np.argsort(~is_equality, kind="stable"))
        rest, named = xp.concatenate([prices.linear[:same], upper - lower])[order], {}
        for rows in self.linear:
            own, rest = rest[: len(rows.matrix)], rest[len(rows.matrix) :]
            named[rows.name] = own[0] if rows.rows is None else own
        return named | {a.name: prices.convex[i] for i, a in enumerate(self.limits)}


def _without_implied(constraints: Constraints) -> Constraints:
    """Blank the rows that earlier equalities and the fixed unknowns imply. NumPy only.

    Their multipliers could grow without limit, until rounding swamps the certificate.
    """
    (lower, upper), (matrix, ends) = constraints[:2], constraints.linear
    is_fixed = (lower == upper) & np.isfinite(lower)
    same, fixed = len(constraints.equalities.limits), np.where(is_fixed, lower, 0)
    if len(matrix) < 2 - is_fixed.any() or not (same or is_fixed.any()):
        return constraints
    sizes, rest = abs(ends) + abs(matrix) @ abs(fixed), ends - matrix @ fixed
    # The unknowns' units must not decide which rows look alike.
    free = matrix[:, ~is_fixed]
    free = free / np.where(free.any(axis=0), abs(free).max(axis=0), 1)
    norms = np.where(free.any(axis=1), np.linalg.norm(free, axis=1), 1)
    free, rest, sizes = free / norms[:, None], rest / norms, sizes / norms

    is_implied, is_basis = np.zeros((2, len(matrix)), bool)
    for i in np.flatnonzero(np.isfinite(rest)):
        shares = np.linalg.lstsq(free[is_basis].T, free[i], rcond=None)[0]
        if (abs(shares @ free[is_basis] - free[i]) <= _ROUNDING).all():
            excess = shares @ rest[is_basis] - rest[i]
            rounding = _ROUNDING * (abs(shares) @ sizes[is_basis] + sizes[i])
            is_implied[i] = (abs(excess) if i < same else excess) <= rounding
        else:
            is_basis[i] = i < same
    stays = ~is_implied[:same]
    return constraints._replace(
        equalities=LinearLimits(matrix[:same] * stays[:, None], ends[:same] * stays),
        inequalities=LinearLimits(
            matrix[same:], namespace(ends).where(is_implied, np.inf, ends)[same:]
        ),
    )
