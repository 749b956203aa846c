"""The least of the optimal slopes that collinear factors leave open.

Where those have no limit, as for a full set of dummies that are bounded below, an
interior point drifts far out among them.
"""

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Flags, Scalars, Talls
from jaxquad._numerics.linalg import diagonal, dot, whitener
from jaxquad._optimize.constrained import cascade
from jaxquad._optimize.constrained.problem import Function, Problem, Rows, epsilon
from jaxquad._regression.constrained.repair import moved_to


def _weighted(problem: Problem) -> Talls:
    _, matrix, _, p, _ = problem.parts[0]  # type: ignore[misc]
    return matrix * namespace(p).sqrt(p)[:, None]


def is_collinear(problem: Problem, kept: Flags) -> Flags:
    """Whether some move changes no fitted value and breaks no equality."""
    x, same = _weighted(problem), problem.equalities.matrix
    xp, sizes = namespace(x, same), abs(same).sum(axis=1, keepdims=True)
    same = same / xp.where(sizes > 0, sizes, 1)
    is_fixed = ~kept | (problem.lower == problem.upper)
    gram = dot(x.T, x) + dot(same.T, same) + xp.diag(is_fixed.astype(x.dtype))
    return (diagonal(whitener(gram, 64 * epsilon(x) * diagonal(gram))) == 0).any()


def least_norm(
    problem: Problem, found: cascade.Solution, tol: Scalars
) -> cascade.Solution:
    """With the same fitted values, or else `found` as it is. NumPy only."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(_weighted(problem), "r"), False)
    fitted, zeros = vectors[values > 1e-12 * values[0]], np.zeros_like(found.x)
    both = zip(problem.equalities, (fitted, fitted @ found.x), strict=True)
    nearest = problem._replace(
        objective=Function(zeros, np.float64(0)),
        ridge=zeros + 1,
        equalities=Rows(*map(np.concatenate, both)),
        start=zeros,
    )
    x = cascade.solve(nearest, np.float64(1e-8), np.int32(-1)).solution.x
    return moved_to(x, problem, found, tol) or found
