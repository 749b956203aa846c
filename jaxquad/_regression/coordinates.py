"""The coordinates in which each response's slopes are solved for.

Whitened coordinates suit the solvers best. A penalty or a limit on a slope keeps its
simple form only if that slope is merely scaled. Every array has a leading axis of fits,
and may be NumPy's or JAX's.
"""

from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars, Squares
from jaxquad._numerics import linalg
from jaxquad._numerics.linalg import diagonal, dot, identity, matvec, whitener
from jaxquad._numerics.tall import gram_schmidt
from jaxquad._optimize.certificate import Solution
from jaxquad._optimize.problem import Constraints, LinearLimits
from jaxquad._optimize.scaling import power_of_two
from jaxquad._optimize.settings import settings
from jaxquad._regression.design import Design

# A Gram matrix cannot show a smaller share of a column's variance than this.
_LEAST_SHARE = 1e-12


class Coordinates(NamedTuple):
    """A point's coefficients on the design's basis are `transform @ point`.

    Its coefficients on the centred factors are `to_user @ point`.
    """

    transform: Squares | None  # None stands for the identity.
    to_user: Squares
    from_user: Squares
    kept: Flags  # False for a factor that the response's rows make redundant.
    sizes: Points  # The root mean square of each coordinate's column.


class Units(NamedTuple):
    """The way between problems' points and the user's intercepts and slopes."""

    origin: Points  # Its intercept is for centred factors.
    to_user: Squares
    from_user: Squares
    means: Points
    scale: Scalars  # The unit of the residuals and of the objective.

    def coefficients(self, points: Points) -> Points:
        centred = self.origin + matvec(self.to_user, points)
        return with_first(centred, centred[:, 0] - (self.means * centred).sum(axis=1))

    def points(self, coefficients: Points) -> Points:
        first = coefficients[:, 0] + (self.means * coefficients).sum(axis=1)
        return matvec(self.from_user, with_first(coefficients, first) - self.origin)

    def solution(self, found: Solution) -> Solution:
        """Return a solution in the user's units, without what only derivatives need."""
        xp, objective = namespace(found.point), self.scale * found.objective.clip(0)
        return found._replace(
            point=self.coefficients(found.point),
            objective=objective,
            bound=self.scale * found.bound,
            # Zero is a bound, also for a point that misses a constraint.
            gap=xp.where(found.gap == np.inf, objective, self.scale * found.gap),
            proof=None,
        )

    def per_slope(self) -> Points:
        """Return the unit of each slope that is only scaled, and zero for the intercept."""
        return with_first(diagonal(self.to_user), 0 * self.scale)

    def constraints(self, given: Constraints) -> Constraints:
        """Turn constraints on the slopes into constraints on the points."""
        xp, units = namespace(self.scale, *given[:2]), self.per_slope()

        def bound(ends: Points, endless: float) -> Points:
            ends = xp.concatenate([xp.full(1, endless, ends.dtype), ends])[None]
            return xp.where(units > 0, ends / xp.where(units > 0, units, 1), endless)

        def rows(limits: LinearLimits) -> LinearLimits:
            matrix = xp.pad(limits.matrix, ((0, 0), (1, 0)))[None] * units[:, None]
            return LinearLimits(matrix, limits.limits[None])

        return Constraints(
            lower=bound(given.lower, -np.inf),
            upper=bound(given.upper, np.inf),
            equalities=rows(given.equalities),
            inequalities=rows(given.inequalities),
        )


def with_first(vectors: Points, first: Scalars) -> Points:
    is_first = np.arange(vectors.shape[1])[None] == 0
    return namespace(vectors, first).where(is_first, first[:, None], vectors)


def whitened(design: Design, p: Samples | None) -> Coordinates:
    """Make the columns orthonormal under `p`. None stands for the design's own weights."""
    if p is None:
        kept = diagonal(design.transform) != 0
        sizes = kept.astype(design.sizes.dtype)
        return Coordinates(None, design.transform, design.coordinates, kept, sizes)
    gram = design.basis.gram(p)
    transform = whitener(gram, _negligible(gram))
    kept = diagonal(transform) != 0
    return Coordinates(
        transform=transform,
        to_user=dot(_without_redundant(design, gram, transform), transform),
        from_user=dot(dot(transform.mT, gram), design.coordinates),
        kept=kept,
        sizes=kept.astype(p.dtype),
    )


def scaled(
    design: Design,
    p: Samples,
    scale: Scalars,
    constraints: Constraints | None,
    is_penalised: bool,
) -> Coordinates:
    """Centre the factors under `p`, and scale them by powers of two over `scale`.

    A slope on its bound then comes back exactly on it. Without a penalty, the factors
    that no constraint touches are still whitened among themselves.
    """
    xp, gram = namespace(p), design.basis.gram(p)
    eye, is_slope = identity(gram), np.arange(gram.shape[-1])[None] > 0
    means = matvec(design.coordinates.mT, gram[:, 0]) * is_slope
    shift = eye[..., :1] * means[:, None]
    columns = dot(design.coordinates, eye - shift)
    squares = diagonal(dot(columns.mT, dot(gram, columns)))
    varies = squares > _negligible(gram).max(axis=1, keepdims=True) * design.sizes**2
    sizes = xp.sqrt(xp.where(varies, squares, 0))

    kept, spans = varies, sizes
    if constraints is not None:
        # A constant factor still counts in a linear constraint, where its level is its size.
        counts = constraints.is_in_rows()
        if is_penalised:
            # It is also charged, if a bound keeps its slope from zero.
            counts = counts | (constraints.lower > 0) | (constraints.upper < 0)
        kept = varies | xp.pad(counts, (1, 0))[None]
        levels = abs(design.means + means)
        least = xp.where(varies & is_slope, sizes, np.inf).min(axis=1, keepdims=True)
        spans = xp.where(
            varies, sizes, xp.where(levels > 0, levels, xp.minimum(least, 1))
        )
    per_fit = scale[:, None]
    units = xp.where(
        is_slope, power_of_two(per_fit / xp.where(kept, spans, 1)) / per_fit, 1
    )
    units = units * kept
    forward, back = eye * units[:, None], eye * xp.where(kept, 1 / units, 0)[:, None]
    sizes = sizes * units

    if constraints is not None and not is_penalised:
        is_free = xp.pad(~constraints.is_limited(), (1, 0))[None]
        root = dot(dot(whitener(gram, _negligible(gram)).mT, gram), columns)
        rounding = 4 * settings(p).eps * design.sizes
        own, inverse = gram_schmidt(root * (is_free & varies)[:, None], rounding)
        forward = xp.where(is_free[:, None], own, forward)
        back = xp.where(is_free[:, None], inverse, back)
        kept = xp.where(is_free, diagonal(own) != 0, kept)
        sizes = xp.where(is_free, kept, sizes)
    to_user = dot(eye - shift, forward)
    return Coordinates(
        dot(columns, forward), to_user, dot(back, eye + shift), kept, sizes
    )


def _negligible(gram: Squares) -> Points:
    share = max(_LEAST_SHARE, 64 * settings(gram).eps)
    return share * namespace(gram).maximum(diagonal(gram), 1)


def _without_redundant(design: Design, gram: Squares, transform: Squares) -> Squares:
    """Return `design.transform`, with zero for factors that a response's rows make redundant."""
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
