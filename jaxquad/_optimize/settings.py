"""The tolerances of the solvers and of the certificate.

Each is a power of the dtype's rounding error, so one rule serves float32 and float64.
The comments give the value in float64.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxquad._core.types import Either


class Settings(NamedTuple):
    eps: float
    # A constraint may be missed by this share of its own terms (2e-12). That leaves
    # room for the rounding of a sum of thousands of them.
    feasibility: float
    # The reduced cost of a free unknown may be this share of the Lagrangian's terms
    # (4e-10). The bound is charged for it, and anything larger proves nothing.
    dual_feasibility: float
    # Under constraints, a gap of this share of a typical objective counts as zero
    # (3e-13), since an optimum of zero has no relative gap.
    resolution: float
    # The interior-point method aims at this relative gap (1e-13), whatever the user's
    # tolerance. Its last steps are cheap, and they show which limits bind.
    complementarity: float
    # A fast path's intercept is the statistic only at the optimum, so its point stands
    # only within this relative gap (2e-9).
    provisional_gap: float
    # A scaled residual or coordinate this near to a kink is taken to be on it (1e-11).
    kink: float
    # A limit this many times farther than a typical coordinate is left out until an
    # answer breaks it (1e3). Its slack would cost the solver as many digits.
    horizon: float
    # An iterate of this many typical coordinates has run away (4e8).
    divergence: float
    # No row of the interior-point method's Newton system moves by less than this for a
    # unit of its dual (1e-11).
    least_compliance: float
    # Half of the digits (1e-8). A difference of this relative size is not rounding.
    significant: float


def settings(like: Either) -> Settings:
    """The tolerances for arrays of the dtype of `like`."""
    return _settings(like.dtype)


@functools.cache
def _settings(dtype: np.dtype) -> Settings:
    eps = float(np.finfo(dtype).eps)
    return Settings(
        eps=eps,
        feasibility=eps**0.75,
        dual_feasibility=eps**0.6,
        resolution=eps**0.8,
        complementarity=eps**0.83,
        provisional_gap=eps**0.55,
        kink=eps**0.7,
        horizon=eps**-0.2,
        divergence=eps**-0.55,
        least_compliance=eps**0.7,
        significant=eps**0.5,
    )
