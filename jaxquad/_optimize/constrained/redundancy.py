"""Linear constraints that the equalities and the fixed unknowns imply. NumPy only.

Their multipliers could grow without limit, until rounding swamps the certificate.
"""

import numpy as np

from jaxquad._optimize.constrained.problem import Problem, Rows

_ROUNDING = 1e-14


def without_implied(problem: Problem) -> Problem:
    """With the same rows, so that each keeps its place among the prices."""
    (same, values), (other, limits) = rows = problem.equalities, problem.inequalities
    is_idle, is_endless = np.split(
        implied(problem.lower, problem.upper, *rows), [len(same)]
    )
    return problem._replace(
        equalities=Rows(same * ~is_idle[:, None], values * ~is_idle),
        inequalities=Rows(other, np.where(is_endless, np.inf, limits)),
    )


def implied(
    lower: np.ndarray, upper: np.ndarray, equalities: Rows, inequalities: Rows
) -> np.ndarray:
    """A flag for each equality, which only earlier ones imply, then for each inequality."""
    (same, values), (other, limits) = equalities, inequalities
    is_fixed = (lower == upper) & np.isfinite(lower)
    fixed = np.where(is_fixed, lower, 0)
    matrix, ends = np.r_[same, other], np.r_[values, limits]
    if not (len(same) or is_fixed.any()) or not len(matrix):
        return np.zeros(len(matrix), bool)
    sizes, ends = abs(ends) + abs(matrix) @ abs(fixed), ends - matrix @ fixed
    # The unknowns' units must not decide which rows look alike.
    free = matrix[:, ~is_fixed]
    free = free / np.where(free.any(axis=0), abs(free).max(axis=0), 1)
    norms = np.where(free.any(axis=1), np.linalg.norm(free, axis=1), 1)
    free, ends, sizes = free / norms[:, None], ends / norms, sizes / norms

    is_implied, is_basis = np.zeros((2, len(matrix)), bool)
    for i in np.flatnonzero(np.isfinite(ends)):
        shares = np.linalg.lstsq(free[is_basis].T, free[i], rcond=None)[0]
        if (abs(shares @ free[is_basis] - free[i]) <= _ROUNDING).all():
            excess = shares @ ends[is_basis] - ends[i]
            rounding = _ROUNDING * (abs(shares) @ sizes[is_basis] + sizes[i])
            is_implied[i] = (abs(excess) if i < len(same) else excess) <= rounding
        else:
            is_basis[i] = i < len(same)
    return is_implied
