"""A regression's bounds and linear constraints, matched to its factors."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxquad._core import arrays
from jaxquad._core.constraints import (
    Bounds,
    Linear,
    Variables,
    box,
    linear_rows,
    with_names,
)
from jaxquad._optimize import infeasibility
from jaxquad._optimize.region import Region
from jaxquad._regression.inputs import Data

LinearConstraints: TypeAlias = Sequence[Linear] | Linear | None


def _variables(data: Data) -> Variables:
    return Variables(data.x.shape[1], data.factors, "factor")


def region_of(
    bounds: Bounds, constraints: LinearConstraints, data: Data
) -> Region | None:
    """Return the region of the slopes that explain `data.y`, or None if nothing is limited."""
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
    # These are copies, since a result keeps them and the user's arrays may change.
    region = jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray else a, region)
    ends = [-region.lower, region.upper]
    ends += [end for rows in region.linear for end in (-rows.lower, rows.upper)]
    is_empty = not arrays.is_traced(ends) and all((a == np.inf).all() for a in ends)
    return None if is_empty else region


def require_feasible(region: Region | None, data: Data) -> None:
    """Raise `Infeasible`, with the constraints in conflict."""
    if region is None:
        return
    infeasibility.require_ordered(region, _variables(data))
    with arrays.on_host():
        if not region.constraints().are_met(np.clip(0, region.lower, region.upper)):
            infeasibility.require_feasible(region, _variables(data))
