"""A regression's bounds and linear constraints, matched to its factors."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxquad._core import arrays
from jaxquad._core.constraints import Linear, Variables, box, linear_rows, with_names
from jaxquad._core.types import Points, SameKind
from jaxquad._optimize.constrained import cascade, diagnosis
from jaxquad._optimize.constrained.problem import Function, Rows
from jaxquad._optimize.constrained.redundancy import implied, without_implied
from jaxquad._optimize.constrained.region import Region
from jaxquad._optimize.status import Status
from jaxquad._regression.inputs import Data

# A pair, of which each side is None, a number, an array, or labelled by factor.
Bounds: TypeAlias = Sequence[SameKind] | None
Constraints: TypeAlias = Sequence[Linear] | Linear | None


class Limits(NamedTuple):
    """A region as bare arrays. The inequalities are upper limits, and may be infinite."""

    lower: Points
    upper: Points
    equalities: Rows
    inequalities: Rows

    @classmethod
    def of(cls, region: Region, sign: int = 1) -> "Limits":
        """On `sign` times the region's variables."""
        zeros = np.zeros(len(region.lower))
        problem = region.problem(Function(zeros, 0.0), zeros, 1.0)
        rows = problem.equalities, problem.inequalities
        ends = (sign * region.lower, sign * region.upper)[::sign]
        own = cls(*ends, *(Rows(sign * matrix, limits) for matrix, limits in rows))
        return own if arrays.is_traced(own) else own._without_implied()

    def _without_implied(self) -> "Limits":
        """Rows that the equalities and the fixed slopes imply are dropped, or left endless."""
        (same, values), (other, limits) = self.equalities, self.inequalities
        is_implied = implied(self.lower, self.upper, self.equalities, self.inequalities)
        is_kept, is_endless = ~is_implied[: len(same)], is_implied[len(same) :]
        return self._replace(
            equalities=Rows(same[is_kept], values[is_kept]),
            inequalities=Rows(other, np.where(is_endless, np.inf, limits)),
        )

    def one_sided(self) -> Rows:
        """All the linear constraints as upper limits, with zeros where there is none."""
        (same, values), (other, limits) = self.equalities, self.inequalities
        xp = arrays.namespace(same, values, other, limits)
        limits = xp.concatenate([values, -values, limits])
        matrix = xp.concatenate([same, -same, other])
        is_set = limits < np.inf
        return Rows(matrix * is_set[:, None], xp.where(is_set, limits, 0))


def _variables(data: Data) -> Variables:
    return Variables(data.x.shape[1], data.factors, "factor")


def region_of(bounds: Bounds, constraints: Constraints, data: Data) -> Region | None:
    """On the slopes that explain `data.y`. None if nothing is limited."""
    named = with_names(constraints, {Linear: "linear"}, ("bounds",))
    if bounds is None and not named:
        return None
    variables = _variables(data)
    if named and not variables.count:
        raise ValueError(
            f"constraints limit slopes, and {data.names[0]} has no columns"
        )
    linear = (linear_rows(each, variables, name) for name, each in named.items())
    region = Region(*box(bounds, variables), tuple(linear))
    # Copies, since a result keeps them and the user's arrays may change.
    region = jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray else a, region)
    ends = [-region.lower, region.upper]
    ends += [end for rows in region.linear for end in (-rows.lower, rows.upper)]
    is_empty = not arrays.is_traced(ends) and all((a == np.inf).all() for a in ends)
    return None if is_empty else region


def require_feasible(region: Region | None, data: Data) -> None:
    """Raise `Infeasible`, with the constraints in conflict."""
    if region is None:
        return
    variables = _variables(data)
    diagnosis.require_ordered(region, variables)
    if unit := _distance(region):
        with arrays.on_host():
            if not _is_met_in_own_units(region):
                diagnosis.require_feasible(region, variables, unit)


def _distance(region: Region) -> float:
    """Roughly, of the region from zero. 0 if the bounds' nearest point is in it."""
    matrix, limits = Limits.of(region).one_sided()
    nearest = np.clip(0, region.lower, region.upper)
    excess, sizes = matrix @ nearest - limits, abs(matrix).sum(axis=1)
    moves = excess / np.where(sizes > 0, sizes, 1)
    return max(moves.max(), abs(nearest).max()) if (excess > 0).any() else 0


def _is_met_in_own_units(region: Region) -> bool:
    """The diagnosis has one unit for all slopes, and theirs may be many orders apart."""
    sizes = 2.0 ** np.frexp(abs(region.joined("matrix") * 1.0).max(axis=0))[1]
    linear = (rows._replace(matrix=rows.matrix / sizes) for rows in region.linear)
    scaled = Region(region.lower * sizes, region.upper * sizes, tuple(linear))
    nothing = Function(np.zeros(len(sizes)), np.float64(0))
    unit = np.float64(_distance(scaled) or 1)
    problem = without_implied(scaled.problem(nothing, np.full(len(sizes), unit), unit))
    found = cascade.solve(problem, np.float64(1e-8), np.int32(-1)).solution
    return bool(found.status == Status.CONVERGED)
