"""From one response to a constrained problem, and back. For NumPy and JAX alike.

The factors are centred and scaled but not whitened, so that a bound stays a bound. Every
scale is a power of two, so that a slope on its bound comes back exactly on it.
"""

from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars, Talls
from jaxquad._numerics.linalg import diagonal, dot, whitener
from jaxquad._optimize.constrained.problem import (
    Distance,
    Function,
    Loss,
    Problem,
    Rows,
    epsilon,
)
from jaxquad._optimize.constrained.program import frozen_like
from jaxquad._optimize.status import PENDING, Status
from jaxquad._regression.design import weighting
from jaxquad._regression.job import Task
from jaxquad._regression.limits import Limits

# In typical slopes. A start this far from zero is worse than none.
_RADIUS = 30.0


class Sample(NamedTuple):
    """With zeros in the rows that are not used."""

    x: Talls
    y: Samples
    p: Samples
    n_obs: Counts
    status: Counts  # PENDING, unless it cannot be fitted


class Units(NamedTuple):
    slopes: Points  # for a unit of each coordinate
    scale: Scalars  # of the objective and the residuals
    means: Points
    level: Scalars
    kept: Flags


def sample_of(task: Task, x: Talls, y: Samples, weights: Samples) -> Sample:
    xp = namespace(x, y)
    missing = xp.isnan(x).any(axis=1) | xp.isnan(y)
    infinite = xp.isinf(x).any(axis=1) | xp.isinf(y)
    p, n_obs, is_bad = (
        a[0] for a in weighting(weights[None], missing[None], infinite[None])
    )
    status = xp.where(n_obs < task.least_rows, Status.TOO_FEW_ROWS, PENDING)
    status = xp.where(is_bad | ~task.is_in_range(), Status.BAD_INPUT, status)
    x, y = xp.where(p[:, None] > 0, x, 0), xp.where(p > 0, y, 0)
    return Sample(x, y, p, n_obs, status.astype(np.int32))


def pose(task: Task, sample: Sample, start: Points) -> tuple[Problem, Units]:
    """`start` holds slopes, or NaN."""
    assert task.limits is not None
    xp, p, has_intercept = namespace(sample.y), sample.p, task.form.has_intercept
    x, means, sizes = _centred(sample.x, p, has_intercept)
    y, level, spread = (
        a[..., 0] for a in _centred(sample.y[:, None], p, has_intercept)
    )

    limits, fixed = task.limits, frozen_like(task.limits, p)
    slopes, spread = _typical(fixed, sizes, spread)
    slopes = _power_of_two(slopes)
    scale = _power_of_two(spread) if task.q._scales() else xp.ones_like(spread)
    kept = xp.ones(len(sizes), bool)
    if task.penalty is None:
        kept = _kept(fixed, frozen_like(x, p), frozen_like(p, p), sizes)

    matrix = x * (kept * slopes / scale)[None]
    parts: tuple = (Loss(task.q, matrix, y / scale, p, has_intercept),)
    ridge = zeros = xp.zeros_like(slopes)
    if task.penalty is not None:
        parts += (Distance(task.penalty.l1 * slopes / scale, zeros),)
        ridge = task.penalty.l2 * slopes * (slopes / scale)
    equalities, inequalities = (Rows(a * slopes[None], b) for a, b in limits[2:])
    is_warm = (abs(start / slopes) < _RADIUS).all()  # XLA's max may drop a NaN.
    problem = Problem(
        Function(zeros, xp.zeros_like(scale), parts),
        ridge,
        zeros,
        # A coordinate that is not kept has no effect, and only needs to stay finite.
        xp.where(kept, limits.lower / slopes, -1),
        xp.where(kept, limits.upper / slopes, 1),
        equalities,
        inequalities,
        (),
        xp.where(is_warm, start / slopes, 0),
        xp.ones_like(scale),
        is_warm=xp is np and bool(is_warm),
    )
    return problem, Units(slopes, scale, means, level, kept)


def _centred(
    columns: Talls, p: Samples, has_intercept: bool
) -> tuple[Talls, Points, Points]:
    """With their means and mean absolute sizes. A constant becomes exactly zero."""
    xp, (values, p) = namespace(columns), frozen_like((columns, p), p)
    means = dot(p, values) * has_intercept
    means = means + dot(p, values - means[None]) * has_intercept
    sizes = dot(p, abs(values - means[None]))
    varies = sizes > 4 * epsilon(p) * abs(means)
    is_used = (p > 0)[:, None] & varies[None]
    return xp.where(is_used, columns - means[None], 0), means, sizes * varies


def _typical(limits: Limits, sizes: Points, spread: Scalars) -> tuple[Points, Scalars]:
    """The likely size of each slope, and of the residual.

    A slope is as large as would explain the response, unless the constraints allow less.
    They may also force a residual far larger than the response.
    """
    xp, (matrix, ends) = namespace(sizes), limits.one_sided()
    largest = xp.where(sizes.max() > 0, sizes.max(), 1)
    nearest = xp.clip(xp.zeros_like(sizes), limits.lower, limits.upper)
    # A constant factor gets the least size, and the constraints decide from there.
    least = xp.where(sizes > 0, sizes, largest).min()
    filled = xp.where(sizes > 0, sizes, least)
    reach = dot(abs(matrix), 1 / filled)
    forced = (dot(matrix, nearest) - ends) / xp.where(reach > 0, reach, 1)
    spread = spread + dot(sizes, abs(nearest)) + forced.max(initial=0)
    spread = xp.where(spread > 0, spread, largest)

    # One round of bound propagation, from a box of the unconstrained sizes.
    free = xp.maximum(spread / filled, abs(nearest))
    lower, upper = xp.maximum(limits.lower, -free), xp.minimum(limits.upper, free)
    terms = xp.minimum(matrix * lower[None], matrix * upper[None])
    others = dot(terms, 1 - xp.eye(len(sizes), dtype=sizes.dtype))
    implied = (ends[:, None] - others) / xp.where(matrix == 0, 1, matrix)
    upper = xp.vstack([upper, xp.where(matrix > 0, implied, np.inf)]).min(axis=0)
    lower = xp.vstack([lower, xp.where(matrix < 0, implied, -np.inf)]).max(axis=0)
    allowed = xp.maximum(abs(lower), abs(upper))
    return xp.where(allowed > epsilon(sizes) * free, allowed, free), spread


def _power_of_two(values: Points) -> Points:
    xp = namespace(values)
    return xp.ldexp(xp.ones_like(values), xp.frexp(values)[1] - 1)


def _kept(limits: Limits, x: Talls, p: Samples, sizes: Points) -> Flags:
    """False for the factors that are redundant whatever the constraints say.

    Those are in no linear constraint, and are constant, or else have no bound and are a
    combination of earlier such factors.
    """
    xp = namespace(x)
    is_linked = limits.one_sided().matrix.any(axis=0)
    is_free = ~is_linked & (limits.lower == -np.inf) & (limits.upper == np.inf)
    kept = is_linked | (sizes > 0) | (limits.lower > limits.upper)
    if isinstance(is_free, np.ndarray) and is_free.sum() < 2:
        return kept
    x = x * (is_free / xp.where(sizes > 0, sizes, 1))[None]
    gram = dot(x.T * p[None], x)
    is_new = diagonal(whitener(gram, 64 * epsilon(p) * diagonal(gram))) != 0
    return xp.where(is_free, is_new, kept)
