"""A long quantile fit, solved on the rows near its line. For compiled batches.

A subsample gives a rough line. The rows far above it are then replaced by their mean, and
so are those far below. That can only lower the objective, so the small problem's bound
holds for the whole, and is tight if none of those rows has crossed the line.
Source: Portnoy and Koenker (1997), "The Gaussian hare and the Laplacian tortoise".
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.types import Counts, Flags, Points, Scalars
from jaxquad._numerics.linalg import dot, select
from jaxquad._numerics.selection import lower_quantile
from jaxquad._optimize.constrained import cascade
from jaxquad._optimize.constrained.problem import Loss, Problem, epsilon
from jaxquad._optimize.status import Status
from jaxquad._quadrangles.base import _in_a_safe_unit
from jaxquad._quadrangles.structure import PiecewiseLinear
from jaxquad._regression.job import Task

_ROUNDS = 4


def _width(rows: int, columns: int) -> int:
    return int(0.7 * (rows * columns) ** (2 / 3))


def repays(task: Task, rows: int, slopes: int) -> bool:
    form = task.q._structure()
    has_one_knot = isinstance(form, PiecewiseLinear) and form.is_error
    is_long = 3 * _width(rows, slopes + 1) <= rows
    return has_one_knot and is_long and not task.wants_identifier


def solve(problem: Problem, tol: Scalars, max_steps: Counts) -> cascade.Attempt:
    """As `cascade.solve`, for the solution's point, objective, gap, status and steps."""
    loss, *others = problem.parts
    assert isinstance(loss, Loss)
    width = _width(len(loss.p), len(problem.start) + 1)
    subsample = _subsample(loss, width + 2)

    def attempt(small: Loss, steps: Counts) -> cascade.Attempt:
        objective = problem.objective._replace(parts=(small, *others))
        return cascade.solve(problem._replace(objective=objective), tol, steps)

    def goes_on(state: tuple[Counts, Flags, cascade.Attempt]) -> Flags:
        return (state[0] < _ROUNDS) & ~state[1]

    def one_round(state: tuple) -> tuple[Counts, Flags, cascade.Attempt]:
        number, is_done, before = state
        rows = select(
            number == 0, subsample[1:4], _near(loss, before.solution.x, width)
        )
        # In a batch a finished fit goes round with the others, and must not hold them up.
        after = attempt(Loss(loss.q, *rows, loss.is_deviation), max_steps * ~is_done)  # type: ignore[call-arg]
        found, whole = after.solution, problem.evaluated(after.solution.x, jnp.ones(1))
        excess = abs(whole.objective - found.objective)
        is_tight = excess <= 64 * epsilon(excess) * (whole.magnitude + whole.scale)
        is_proven = (number > 0) & is_tight & (found.status == Status.CONVERGED)
        found = found._replace(
            objective=whole.objective,
            gap=found.gap + excess,
            status=jnp.where(is_proven, found.status, Status.STALLED),
            steps=found.steps + before.solution.steps,
        )
        return number + 1, is_proven | (max_steps == 0), after._replace(solution=found)

    shapes = jax.eval_shape(lambda: attempt(subsample, max_steps))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    return jax.lax.while_loop(goes_on, one_round, (np.int32(0), False, blank))[2]


def _subsample(loss: Loss, count: int) -> Loss:
    """Evenly spaced in probability."""
    p = jnp.full(count, 1 / count)
    rows = jnp.searchsorted(jnp.cumsum(loss.p), (np.arange(count) + 0.5) / count)
    return loss._replace(matrix=loss.matrix[rows], target=loss.target[rows], p=p)


def _near(loss: Loss, x: Points, count: int) -> tuple:
    """The matrix, target and probabilities of so many rows, and of the two means."""
    q, matrix, target, p, is_deviation = loss
    residual = target - dot(matrix, x)
    if is_deviation:
        residual -= _in_a_safe_unit("_statistic", q, residual, p)
    # The line is least sure where the factors are large.
    squares = matrix**2
    sizes = dot(p, squares)
    reach = jnp.sqrt(1 + dot(squares, 1 / jnp.where(sizes > 0, sizes, 1)))
    distance, even = abs(residual) / reach, (p > 0) / jnp.sum(p > 0, dtype=p.dtype)
    edge = lower_quantile(distance, even, jnp.maximum(1 - even.max() * count, 0))
    is_near = (distance <= edge) & (p > 0)
    ranks = jnp.cumsum(is_near)
    rows = jnp.searchsorted(ranks, np.arange(1, count + 1))
    is_far = ~is_near | (ranks > count)

    sides = jnp.stack([residual > 0, residual <= 0]) * (is_far * p)[None]
    masses = sides.sum(axis=1)
    sides /= jnp.where(masses > 0, masses, 1)[:, None]
    own = p[rows] * (np.arange(count) < ranks[-1])
    means = (jnp.concatenate([a[rows], dot(sides, a)]) for a in (matrix, target))
    return *means, jnp.concatenate([own, masses])
