"""From responses and a design to standard problems, and the way back to the user's units.

Solvers never see units: a response becomes the residual of least squares, of unit size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars, Squares, Talls
from jaxquad._numerics import linalg
from jaxquad._numerics.linalg import diagonal, dot, identity, matvec, vecmat, whitener
from jaxquad._optimize.cascade import Solution
from jaxquad._optimize.problem import Penalty, Problem, Rounding
from jaxquad._regression.design import Design, Form, standardise, weighting

# In standard deviations. A start this far from least squares is worse than none.
_RADIUS = 10.0


class Chunk(NamedTuple):
    """Responses, in rows, with one of three kinds of factors.

    - A `Design` and no weights: every response has the design's own rows and weights.
    - A `Design` and weights: each response has its own.
    - A matrix for each response, and weights.
    """

    factors: Design | Talls
    y: Samples
    weights: Samples | None


class Precision(NamedTuple):
    """Relative errors."""

    eps: Scalars  # of the dtype that the user asked for
    narrowing: Scalars  # of converting y to that dtype


class Units(NamedTuple):
    """Between problems' points and the user's intercepts and slopes, as one vector each."""

    origin: Points  # for centred factors
    to_user: Squares
    from_user: Squares
    means: Points
    scale: Scalars

    def coefficients(self, points: Points) -> Points:
        centred = self.origin + matvec(self.to_user, points)
        return _with_first(centred, centred[:, 0] - (self.means * centred).sum(axis=1))

    def points(self, coefficients: Points) -> Points:
        first = coefficients[:, 0] + (self.means * coefficients).sum(axis=1)
        return matvec(self.from_user, _with_first(coefficients, first) - self.origin)

    def solution(self, found: Solution) -> Solution:
        """In the user's units, without what only derivatives need."""
        return found._replace(
            active=None,
            bundle=None,
            point=self.coefficients(found.point),
            objective=self.scale * found.objective.clip(0),
            bound=self.scale * found.bound,
            gap=self.scale * found.gap,
        )

    def penalty(self, given: Penalty | None) -> Penalty | None:
        if given is None:
            return None
        scale = self.scale[:, None]
        per_unit = _with_first(diagonal(self.to_user), 0 * self.scale) / scale
        return Penalty(given.l1 * per_unit, given.l2 * scale * per_unit**2)


class Facts(NamedTuple):
    """What the presolve has found out about each response."""

    n_obs: Counts
    is_bad: Flags
    is_exact: Flags  # whether the origin leaves no residual but rounding
    kept: Flags


def _with_first(vectors: Points, first: Scalars) -> Points:
    is_first = np.arange(vectors.shape[1])[None] == 0
    return namespace(vectors, first).where(is_first, first[:, None], vectors)


# Coefficients of the basis, the residuals that they leave, and the largest of those.
_Projection = tuple[Points, Samples, Scalars]


def pose(
    chunk: Chunk,
    form: Form,
    penalty: Penalty | None,
    precision: Precision,
    refines: bool,
) -> tuple[Problem, Units, Facts]:
    """The problems, still without their quadrangle and its structure."""
    (design, y, weights), xp = chunk, namespace(chunk.y)
    if not isinstance(design, Design):
        design = standardise(design, xp.where(xp.isnan(y), 0, weights), form, False)
        weights = None
    p, n_obs, is_bad = design.weighting
    if weights is not None:
        missing = design.missing | xp.isnan(y)
        p, n_obs, is_bad = weighting(weights, missing, design.infinite)
    used, basis = xp.sign(p), design.basis  # XLA is slow to read a stored mask.

    # A constant response must become exactly zero, not its mean's rounding.
    y = xp.where(p > 0, y, 0)
    level = _mean(y, p)
    level = level + _mean(y - level[:, None], p)
    is_bad = is_bad | ((n_obs > 0) & ~xp.isfinite(level))
    level = xp.where(xp.isfinite(level), level, 0) * form.has_intercept
    y = xp.where(is_bad[:, None], 0, used * (y - level[:, None]))
    y_size = _mean(abs(y), p)

    transform, to_user = None, design.transform
    from_user, kept = design.coordinates, diagonal(design.transform) != 0
    if weights is not None or penalty is not None:
        gram = basis.gram(p)
        resolution = max(1e-12, 64 * float(jnp.finfo(y.dtype).eps))
        negligible = resolution * xp.maximum(diagonal(gram), 1)
        if penalty is None:
            transform = whitener(gram, negligible)
            inverse = dot(transform.mT, gram)
            to_user = _without_redundant(design, gram, transform)
        else:
            transform, inverse = _standardiser(gram, negligible)
        from_user, kept = dot(inverse, from_user), diagonal(transform) != 0

    def project(_: Counts, state: _Projection) -> _Projection:
        """Take least squares out of y; under a penalty, only the mean."""
        step = vecmat(p * state[1], basis.matrix)
        if penalty is not None:
            step = _with_first(0 * step, step[:, 0])
        elif transform is not None:
            step = matvec(transform, matvec(transform.mT, step))
        y = used * (state[1] - basis.combinations(step))
        return state[0] + step, y, abs(y).max(axis=1)

    start, y, largest = project(0, (0, y, 0))
    if refines:
        # What looks like an exact fit may prove one, and then needs no solver.
        passes = 2 * (largest < precision.eps**0.5 * y_size).any()
        start, y, largest = linalg.fori_loop(passes, project, (start, y, largest))
    origin = matvec(to_user, start)

    # Forming a residual rounds it, relative to the terms that cancel in it.
    eps, narrowing = precision
    sizes = _with_first(design.sizes, 0 * design.sizes[:, 0])
    noise = 2 * eps * (y_size + (sizes * abs(origin)).sum(axis=1))
    interpolates = (n_obs <= kept.sum(axis=1)) & (penalty is None)
    is_exact = largest <= xp.where(interpolates, 1000, 2) * noise
    # Work in float64 for an answer in float32 rounds it only once.
    share = xp.minimum(0.25 + jnp.finfo(y.dtype).eps / eps, 1)
    noise = xp.where(is_exact, xp.maximum(noise, largest), share * noise)
    y = y * (1 / xp.where(is_exact, np.inf, largest))[:, None]
    spread = xp.sqrt(_mean(y * y, p))
    scale = xp.where(spread > 0, largest * spread, 1)
    y = y * (1 / xp.where(spread > 0, spread, 1))[:, None]

    to_user = to_user if transform is None else dot(to_user, transform)
    rounding = Rounding(
        (noise + narrowing * abs(level)) / scale,
        2 * share * eps * (1 + matvec(abs(to_user).mT, sizes)),
        y_size / scale,
        (64 * eps * y_size + narrowing * abs(level)) / scale,
    )
    per_fit = scale[:, None, None]
    origin = _with_first(origin, origin[:, 0] + level)
    units = Units(origin, to_user * per_fit, from_user / per_fit, design.means, scale)
    data = basis, transform, kept, y, p, scale, units.penalty(penalty), rounding
    problems = Problem(None, None, form.has_intercept, _RADIUS, *data)
    return problems, units, Facts(n_obs, is_bad, is_exact, kept)


def _mean(values: Samples, p: Samples) -> Scalars:
    return vecmat(values, p[..., None])[:, 0]


def _standardiser(gram: Squares, negligible: Points) -> tuple[Squares, Squares]:
    """The transform that only centres and scales, as a penalty needs, and its inverse."""
    xp, eye = namespace(gram), identity(gram)
    means = _with_first(gram[:, 0], 0 * gram[:, 0, 0])
    variances = diagonal(gram) - means**2
    kept = variances > negligible
    sizes = xp.sqrt(xp.where(kept, variances, 0))
    inverse, shift = xp.where(kept, 1 / sizes, 0), eye[..., :1] * means[:, None]
    return (eye - shift) * inverse[:, None], eye * sizes[:, None] + shift


def _without_redundant(design: Design, gram: Squares, transform: Squares) -> Squares:
    """`design.transform`, giving zero to factors that a response's rows make redundant."""
    xp, size = namespace(gram), gram.shape[-1]
    # Column j is the combination of factors up to j that vanishes on those rows.
    explained = dot(transform, dot(transform.mT, gram))
    vanishing = dot(design.transform, xp.triu(identity(gram) - explained))
    redundant = (diagonal(transform) == 0) & (diagonal(design.transform) != 0)

    def clear(done: Counts, matrix: Squares) -> Squares:
        j = size - 1 - done
        column = vanishing[..., j] / vanishing[:, j, j, None]
        cleared = matrix - column[..., None] * matrix[:, j, None, :]
        cleared = xp.where(np.arange(size)[None, :, None] == j, 0, cleared)
        return xp.where(redundant[:, j, None, None], cleared, matrix)

    start = xp.broadcast_to(design.transform, gram.shape)
    return linalg.fori_loop(size * redundant.any(), clear, start)
