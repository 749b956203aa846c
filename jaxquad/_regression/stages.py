"""A fit is a sequence of solvers: each takes up the responses that are still unproven."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxquad._boundary import cast
from jaxquad._quadrangles.base import Quadrangle, in_range
from jaxquad._quadrangles.structure import Perspective, PiecewiseLinear, Structure
from jaxquad._regression.cutting_planes import CuttingPlanes, cloud_size
from jaxquad._regression.design import Design
from jaxquad._regression.interior_point import InteriorPoint
from jaxquad._regression.minimax import Minimax
from jaxquad._regression.newton import Newton
from jaxquad._regression.pivoting import Pivoting
from jaxquad._regression.problem import Penalty, Problem, Units, pose
from jaxquad._regression.solver import Answer, Cloud, Request, Solver
from jaxquad._regression.status import Status
from jaxquad._regression.tilting import Tilting

PENDING = -1


class Task(eqx.Module):
    """What all the responses of one fit have in common, besides the factors."""

    q: Quadrangle
    penalty: Penalty | None
    tol: Any
    max_steps: Any  # negative for each solver's own limit
    solver: Solver | None
    has_intercept: bool = eqx.field(static=True)
    wants_identifier: bool = eqx.field(static=True, default=False)
    wants_cloud: bool = eqx.field(static=True, default=False)
    # Whether y is known to be finite: responses then share their weights and Gram matrix.
    is_complete: bool = eqx.field(static=True, default=False)
    # Whether y was rounded to float32 on its way here.
    is_narrowed: bool = eqx.field(static=True, default=False)

    def solvers(self) -> list[Solver]:
        """From the fastest to the most general."""
        if self.solver is not None:
            return [self.solver]
        solvers = _suited_solvers(self.q, self.has_intercept, self.penalty is None)
        # At a worst loss, derivatives need the cloud that only cutting planes leave.
        return [s for s in solvers if not (self.wants_cloud and isinstance(s, Minimax))]


def usable_structure(q: Quadrangle, has_intercept: bool) -> Structure | None:
    structure = q._structure()
    if isinstance(structure, PiecewiseLinear):
        return structure if has_intercept or structure.is_error else None
    return structure


@eqx.filter_jit  # Only to trace once for each kind of quadrangle.
def _suited_solvers(q: Quadrangle, has_intercept: bool, plain: bool) -> list[Solver]:
    structure = usable_structure(q, has_intercept)
    if isinstance(structure, Perspective):
        tilts = structure.tilt is not None and has_intercept and plain
        return [*[Tilting(), Minimax()] * tilts, Newton(), CuttingPlanes()]
    if structure is None:
        return [CuttingPlanes()]
    quick: list[Solver] = [Pivoting()] if structure.is_error and plain else []
    return [*quick, InteriorPoint(), CuttingPlanes()]


class Progress(NamedTuple):
    """One response's fit so far, in the user's units."""

    coefficients: Any  # the residual's statistic, then the slopes; NaN before any work
    mean_offset: Any  # the residual's mean less its statistic
    temperature: Any  # of a perspective, or 0
    objective: Any
    bound: Any
    gap: Any
    status: Any
    steps: Any
    n_obs: Any
    redundant: Any
    identifier: Any
    cloud: Cloud | None  # its points are slopes, less the fitted ones

    @classmethod
    def start(cls, task: Task, coefficients: Any, rows: int, xp: Any) -> "Progress":
        """For the rows of `coefficients`, as arrays of the module `xp`."""
        (count, columns), dtype = coefficients.shape, coefficients.dtype
        planes = (count, cloud_size(columns))
        cloud = (
            Cloud(xp.zeros((*planes, columns), dtype), xp.zeros(planes, dtype))
            if task.wants_cloud
            else None
        )
        return cls(
            coefficients,
            mean_offset=xp.zeros(count, dtype),
            temperature=xp.zeros(count, dtype),
            objective=xp.full(count, np.nan, dtype),
            bound=xp.zeros(count, dtype),
            gap=xp.zeros(count, dtype),
            status=xp.full(count, PENDING, np.int32),
            steps=xp.zeros(count, np.int32),
            n_obs=xp.zeros(count, np.int32),
            redundant=xp.zeros((count, columns - 1), bool),
            identifier=xp.zeros((count, rows), dtype)
            if task.wants_identifier
            else None,
            cloud=cloud,
        )


def usable_weights(design: Design, y: ArrayLike, weights: Array) -> tuple[Array, Array]:
    """The weights of the rows that a response uses, and whether any of them is bad."""
    used = ~jnp.isnan(y) & ~design.missing & (weights != 0)
    bad = used & (design.infinite | jnp.isinf(y) | ~(weights > 0) | jnp.isinf(weights))
    return jnp.where(used & ~bad, weights, 0), jnp.any(bad)


def advance(
    solver: Solver,
    attempt: Array,
    task: Task,
    design: Design,
    y: Array,
    weights: Array,
    before: Progress,
) -> Progress:
    """Let `solver` work on the rows of `y`; `weights` is like `y`, or like one row."""
    task = cast(task, y.dtype)
    each = jax.vmap(
        lambda *response: _advance(solver, attempt, task, design, *response),
        (0, 0 if weights.ndim == 2 else None, 0),
    )
    return each(y, weights, before)


def _advance(
    solver: Solver,
    attempt: Array,
    task: Task,
    design: Design,
    y: Array,
    weights: Array,
    before: Progress,
) -> Progress:
    weights, bad = usable_weights(design, 0 if task.is_complete else y, weights)
    n_obs = jnp.sum(jnp.sign(weights)).astype(jnp.int32)
    problem, units = pose(task.q, design, y, weights, task.penalty, task.has_intercept)
    bad |= ~in_range(task.q)
    needed = max(len(problem.kept) - 1 + task.has_intercept, 1)
    if task.penalty is not None:
        bad |= ~jnp.all(
            (jnp.array(task.penalty) >= 0) & jnp.isfinite(jnp.array(task.penalty))
        )
        needed = 1
    refusal = jnp.where(bad, Status.BAD_INPUT, Status.TOO_FEW_ROWS).astype(jnp.int32)
    refused = bad | (n_obs < needed)

    is_last = isinstance(solver, CuttingPlanes) or task.solver is not None
    own_limit = solver._step_limit(len(problem.kept))
    left = task.max_steps - before.steps
    limit = jnp.where(
        task.max_steps < 0, own_limit, left if is_last else jnp.minimum(left, own_limit)
    )
    # A start far worse than least squares, or NaN, is no start.
    point = units.point(before.coefficients)
    is_warm = jnp.linalg.norm(point[1:]) + 1e-3 * jnp.abs(point[0]) < 10
    is_warm &= ~units.is_solved
    works = (before.status == PENDING) & ~refused & ~units.is_solved
    request = Request(
        jnp.where(is_warm, point, 0),
        is_warm,
        jnp.where(is_warm, before.objective / problem.scale, jnp.nan),
        before.bound / problem.scale,
        jnp.where(works, limit, 0).astype(jnp.int32),
        task.tol,
        works,
        attempt,
    )
    answer = solver._solve(problem, request)
    after = record(task, design, problem, units, answer, before)

    unproven = jnp.where(answer.steps >= limit, Status.MAX_STEPS, Status.STALLED)
    unproven = jnp.where(jnp.isnan(after.gap), Status.NO_CERTIFICATE, unproven)
    status = jnp.where(
        after.status == PENDING, unproven if is_last else PENDING, after.status
    )
    after = after._replace(status=status.astype(jnp.int32), n_obs=n_obs)

    nothing = jax.tree.map(
        lambda a: jnp.full_like(a, jnp.nan if eqx.is_inexact_array(a) else 0), before
    )._replace(status=refusal, n_obs=n_obs, cloud=before.cloud)
    after = jax.tree.map(lambda a, b: jnp.where(refused, a, b), nothing, after)
    return jax.tree.map(
        lambda a, b: jnp.where(before.status == PENDING, a, b), after, before
    )


def record(
    task: Task,
    design: Design,
    problem: Problem,
    units: Units,
    answer: Answer,
    before: Progress,
) -> Progress:
    """The answer in the user's units, marked converged if its gap proves it."""
    scale, eps = problem.scale, jnp.finfo(problem.scale.dtype).eps
    coefficients = units.coefficients(answer.point)
    objective = scale * jnp.maximum(answer.objective, 0)
    new_bound = scale * answer.certificate.bound
    bound = jnp.maximum(before.bound, new_bound)

    def rounding_at(coefficients: Array) -> Array:
        """Forming a residual rounds it, relative to the terms that cancel in it."""
        terms = units.y_size + jnp.sum((design.sizes * jnp.abs(coefficients))[1:])
        return 4 * eps * (terms / scale + 1)

    # If least squares leaves only rounding, any answer near it is as good as another.
    is_noise = rounding_at(units.origin) > 0.25
    is_noise &= jnp.linalg.norm(answer.point[1:]) < 1e3
    floor = jnp.where(is_noise, 1, jnp.minimum(64 * eps * units.y_size / scale, 0.5))
    rounding = rounding_at(coefficients)
    # A wild answer's bound is mostly rounding, and must not vouch for a later one.
    lasting_bound = jnp.fmax(before.bound, new_bound * jnp.maximum(1 - rounding, 0))
    rounding += task.is_narrowed * eps * jnp.abs(units.origin[0]) / scale
    gap = jnp.minimum(
        jnp.maximum(objective - bound, 0) + rounding * objective, objective
    )
    gap = jnp.where(jnp.isfinite(objective), gap, jnp.nan)
    tol = jnp.minimum(task.tol, eps**0.6) if answer.provisional else task.tol
    converged = gap <= (tol + floor) * objective

    identifier, cloud = before.identifier, before.cloud
    if identifier is not None:
        identifier = jnp.where(problem.p > 0, 1 + answer.certificate.dual, 0)
        identifier = jnp.where(
            (new_bound >= before.bound), identifier, before.identifier
        )
    if cloud is not None and answer.cloud is not None:
        moves = answer.cloud.points - problem.slopes(answer.point)[None, :]
        cloud = Cloud(moves, answer.cloud.weights)
    return before._replace(
        coefficients=coefficients,
        mean_offset=-scale * answer.point[0],
        temperature=scale * (0 if answer.temperature is None else answer.temperature),
        objective=objective,
        bound=lasting_bound,
        gap=gap,
        status=jnp.where(converged, Status.CONVERGED, PENDING),
        steps=before.steps + answer.steps,
        redundant=~problem.kept[1:],
        identifier=identifier,
        cloud=cloud,
    )
