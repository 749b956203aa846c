"""The coefficients whose bootstrap errors constraints make meaningless.

An estimate that an inequality holds back is not normal, and resampling does not find its
distribution. Equalities do no such harm.
Source: Andrews (2000), "Inconsistency of the bootstrap when a parameter is on the
boundary of the parameter space".
"""

import numpy as np

from jaxquad._inference.findings import Findings, named_terms
from jaxquad._optimize.problem import Constraints
from jaxquad._regression.inputs import Data
from jaxquad._regression.presolve import Task

# Beyond this share of the draws, a 95% interval would reach past the limit.
_MOST_BINDING = 0.025


def withhold_constrained(
    task: Task,
    slopes: np.ndarray,
    data: Data,
    findings: Findings,
    level: int,
    response: int,
) -> None:
    """`slopes` has a row for the fit, and then one for each draw."""
    assert task.constraints is not None
    used, has_intercept = data.used(response), task.form.has_intercept
    x, y = (a.astype(np.float64) for a in (data.x[used], data.y[used, response]))
    means = x.mean(axis=0) * has_intercept
    if has_intercept:
        x, y = x - x[0], y - y.mean()  # A constant factor becomes exactly zero.
        x -= x.mean(axis=0)
    sizes = abs(x).mean(axis=0)

    typical = abs(y).mean() / np.where(sizes > 0, sizes, np.inf)
    held = np.r_[False, _held_back(task.constraints, slopes, typical)]
    if held.any():
        why = (
            f"for {named_terms(held, data)}, at or near a limit, where the bootstrap "
            "fails (make the limit an equality, or drop it)"
        )
        findings.withhold(level, response, why, held)
        if np.isfinite(findings.bse[level, response]).any():
            remark = "a limit binds, so the other intervals are approximate"
            findings.caution(response, remark)

    if not task.l2:
        is_open = _undetermined(task.constraints, x, means, sizes)
        if is_open.any():
            why = (
                f"for {named_terms(is_open, data)}, which collinear or constant factors "
                "leave undetermined"
            )
            findings.withhold(level, response, why, is_open)


def _held_back(
    limits: Constraints, slopes: np.ndarray, typical: np.ndarray
) -> np.ndarray:
    """The slopes in an inequality that binds at the fit, or in more than a few draws."""
    eye = np.diag(1.0 * (limits.lower < limits.upper))
    matrix = np.concatenate([-eye, eye, limits.inequalities.matrix])
    ends = np.concatenate([-limits.lower, limits.upper, limits.inequalities.limits])
    rounding = 1e-6 * (abs(slopes) + typical) @ abs(matrix).T
    binds = slopes @ matrix.T >= ends - rounding
    return matrix[binds[0] | (binds[1:].mean(axis=0) > _MOST_BINDING)].any(axis=0)


def _undetermined(
    limits: Constraints, x: np.ndarray, means: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The terms that can move without changing a fitted value or breaking an equality."""
    is_linked = limits.is_in_rows()
    is_fixed = (limits.lower == limits.upper) | ((sizes == 0) & ~is_linked)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    held = np.concatenate([limits.equalities.matrix, np.diag(1.0 * is_fixed)]) / sizes
    held = held[held.any(axis=1)]
    rows = [x / sizes / len(x) ** 0.5, held / abs(held).max(axis=1, keepdims=True)]
    _, values, vectors = np.linalg.svd(np.linalg.qr(np.concatenate(rows), "r"))
    flat = vectors[np.sum(values > 1e-7) :]
    shifts = means / sizes
    moves_intercept = abs(flat @ shifts).max(initial=0) > 1e-6 * abs(shifts).sum()
    return np.r_[moves_intercept, abs(flat).max(axis=0, initial=0) > 1e-6]
