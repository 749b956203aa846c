"""One constrained fit, by NumPy or inside a JAX program."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import frozen, namespace
from jaxquad._core.types import Flags, Points, Samples, Scalars, Talls
from jaxquad._execute import programs
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.cascade import Solution
from jaxquad._optimize.constrained import cascade, implicit
from jaxquad._optimize.constrained.cutting_planes import Search
from jaxquad._optimize.constrained.problem import Loss, Problem, on_rows
from jaxquad._optimize.constrained.program import frozen_like
from jaxquad._optimize.status import PENDING, Method, Status
from jaxquad._quadrangles.base import Quadrangle, _in_a_safe_unit
from jaxquad._regression.constrained.collinear import is_collinear, least_norm
from jaxquad._regression.constrained.presolve import Sample, Units, pose, sample_of
from jaxquad._regression.constrained.repair import is_rough, repaired
from jaxquad._regression.job import Progress, Task


def fit(
    task: Task,
    x: Talls,
    y: Samples,
    weights: Samples,
    start: Points,
    solve: Callable[..., cascade.Attempt] = cascade.solve,
) -> Progress:
    """Without derivatives. `start` is an intercept and slopes, or NaN.

    Compiled, it leaves collinear factors and roughly met limits pending, for NumPy.
    """
    sample = sample_of(task, x, y, weights)
    problem, units = pose(task, sample, start[1:])
    steps = namespace(y).where(sample.status == PENDING, task.max_steps, 0)
    found, _, search = solve(problem, task.tol, steps)
    is_open = is_collinear(problem, units.kept) if task.penalty is None else False
    if namespace(y) is not np:
        found = _doubted(found, is_open | is_rough(problem, found.x), PENDING)
    elif found.status == Status.CONVERGED:
        if is_open:
            found = least_norm(problem, found, task.tol)
        if is_rough(problem, found.x):
            found = repaired(problem, found, task.tol)
    return _reported(task, sample, problem, units, found, search)


def fit_with_derivatives(
    task: Task, x: Talls, y: Samples, weights: Samples, start: Points
) -> Progress:
    is_fitted = sample_of(*frozen((task, x, y, weights))).status == PENDING
    task, x, y, weights = jax.tree.map(
        lambda a: _only_if(is_fitted, a), (task, x, y, weights)
    )
    sample = sample_of(task, x, y, weights)
    problem, units = pose(task, sample, frozen(start[1:]))
    found = implicit.solve(problem, task.tol, jnp.where(is_fitted, task.max_steps, 0))
    found = _doubted(found, is_rough(*frozen((problem, found.x))), Status.STALLED)
    return _reported(task, sample, problem, units, found, None)


def _doubted(found: cascade.Solution, where: Flags, status: int) -> cascade.Solution:
    where = where & (found.status == Status.CONVERGED)
    return found._replace(status=jnp.where(where, status, found.status))


def _only_if(is_fitted: Flags, leaf: object) -> object:
    """No derivative reaches `leaf` from a response without a fit, not even a NaN."""
    if not (eqx.is_inexact_array(leaf) and isinstance(leaf, jax.Array)):
        return leaf
    return jnp.where(is_fitted, leaf, frozen(leaf))


def _reported(
    task: Task,
    sample: Sample,
    problem: Problem,
    units: Units,
    found: cascade.Solution,
    search: Search | None,
) -> Progress:
    xp, loss, limits = namespace(found.x), problem.parts[0], task.limits
    assert isinstance(loss, Loss) and limits is not None
    nearest = xp.clip(xp.zeros_like(found.x), limits.lower, limits.upper)
    slopes = xp.where(units.kept, units.slopes * found.x, nearest)
    residual = loss.target - dot(loss.matrix, found.x)
    intercept = offset = xp.zeros_like(units.scale)
    if loss.is_deviation:
        member, pads = ("_statistic", loss.q), programs.is_own_code(loss.q)
        shift: Scalars = on_rows(_in_a_safe_unit, member, (residual, loss.p), pads)
        intercept = units.scale * shift + (units.level - dot(units.means, slopes))
        offset = units.scale * (dot(loss.p, residual) - shift)

    # No loss is negative, so zero is a bound, and a point that runs away has stalled.
    objective = units.scale * found.objective.clip(0)
    gap = units.scale * found.gap
    gap = xp.where(found.status == Status.CONVERGED, gap, xp.minimum(gap, objective))
    gap = gap + task.precision.eps * objective
    status = xp.where(found.status == Status.UNBOUNDED, Status.STALLED, found.status)
    status = xp.where(sample.status == PENDING, status, sample.status).astype(np.int32)
    is_fitted = status < Status.TOO_FEW_ROWS

    def shown(values: Points) -> Points:
        return xp.where(is_fitted, values, np.nan)

    dual = None
    if task.wants_identifier:
        dual = shown(frozen_like(_identifier(loss, found, search), residual))
    gap = frozen_like(gap, residual)
    solution = Solution(
        shown(xp.concatenate([intercept[None], slopes])),
        xp.zeros_like(gap),
        shown(objective),
        shown(objective - gap),
        shown(gap),
        status,
        found.steps.astype(np.int32),
        xp.where(is_fitted, found.method, Method.NONE).astype(np.int32),
        dual,
    )
    kept = xp.concatenate([xp.ones(1, bool), units.kept | ~is_fitted])
    return Progress(solution, shown(offset), sample.n_obs, kept)


def _identifier(loss: Loss, found: cascade.Solution, search: Search | None) -> Samples:
    """From the masses of the loss's terms, or on the host from those of its planes."""
    xp, p = namespace(loss.p), loss.p
    if search is None:
        masses = found.masses.reshape(-1, len(p)).sum(axis=0)
    else:
        name = "_deviation" if loss.is_deviation else "_error"
        masses, pads = np.zeros_like(p), programs.is_own_code(loss.q)
        # The plane of zero, which is below every loss, has no masses.
        intercepts, gradients = search.planes[0]
        is_real = (intercepts != 0) | gradients.any(axis=1)
        for i in np.flatnonzero(is_real & (found.masses > 0)):
            rows = loss.target - loss.matrix @ search.points[i], p
            own = on_rows(_masses, (name, loss.q), rows, pads)
            masses += found.masses[i] * own[: len(p)]
    masses = masses - loss.is_deviation * p * masses.sum()  # as a pinned knot needs
    return xp.where(p > 0, 1 + masses / xp.where(p > 0, p, 1), 0)


def _masses(name: str, q: Quadrangle, residual: Samples, p: Samples) -> Samples:
    return jax.grad(_in_a_safe_unit, 2)(name, q, residual, p)
