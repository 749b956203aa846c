"""An optimum, followed through a stretch of windows that overlap closely.

The windows share the first one's standard form, and the solver keeps its working state
between them. Each gets a certificate of its own, over all of its rows.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxquad._boundary import cast
from jaxquad._numerics.linalg import dot, times, whitener
from jaxquad._quadrangles.base import normalised
from jaxquad._regression.design import Columns, Design, standardise
from jaxquad._regression.problem import Problem, Units, pose
from jaxquad._regression.solver import Answer, Solver, Stretch
from jaxquad._regression.stages import Progress, Task, record
from jaxquad._regression.status import Status

# How far a window's variances may stray from those that it was standardised by.
_MOST_DRIFT = 100


def follow(
    solver: Solver,
    task: Task,
    pattern: Array,
    new_rows: int,
    x: Array,
    y: Array,
    weights: Array,
) -> Progress:
    """A fit for each row of `y`, and each window: a row of `pattern`, times `weights`.

    `weights` is like `y`, or like one row. A fit that is not proven stays pending.
    """
    usable = jnp.isfinite(x).all(axis=1) & jnp.atleast_2d(weights > 0).any(axis=0)
    reached = (usable & (pattern[0] > 0)).astype(x.dtype)
    design = standardise(x, reached, task.has_intercept, True, vmapped=True)
    centred = jnp.c_[jnp.ones(len(x)), x] - design.means[None, :]
    centred = jnp.where(usable[:, None], centred, 0)
    design = design._replace(basis=Columns.of(dot(centred, design.transform)))
    task, design, centred = cast((task, design, centred), y.dtype)

    def fit(y: Array, weights: Array) -> Progress:
        used = usable & (weights > 0) & (task.is_complete or ~jnp.isnan(y))
        p = jax.vmap(normalised)(pattern * jnp.where(used, weights, 0)[None, :])
        p, y = p.astype(y.dtype), jnp.where(used, y, 0)
        problem, units = pose(task.q, design, y, p[0], None, task.has_intercept)
        y = y - units.origin[0] - dot(problem.slopes(units.origin), centred.T)
        problem = dataclasses.replace(problem, y=y / problem.scale)

        suits = _standard_form_suits(problem, p)
        limit = suits.any() * jnp.int32(solver._step_limit(len(problem.kept)))
        answers = solver._follow(problem, Stretch(p, new_rows, limit))
        return jax.vmap(lambda *each: _recorded(task, design, problem, units, *each))(
            p, answers, suits
        )

    return jax.vmap(fit, (0, 0 if weights.ndim == 2 else None))(y, weights)


def _standard_form_suits(problem: Problem, p: Array) -> Array:
    """For each window, whether its columns and residual are still of about unit size.

    The rows that are in all the windows bound their variances from below.
    """
    core = jnp.where(p[-1] > 0, problem.p, 0)
    transform = whitener(problem.gram(core), 1 / _MOST_DRIFT)
    y = jnp.where(core > 0, problem.y, 0)
    explained = times(transform.T, problem.moments(core * y))
    unexplained = dot(y * y, core) - jnp.sum(explained**2)
    columns = dot(problem.basis.matrix, problem.transform)
    # Capped, so that a weight of zero silences any row.
    squares = jnp.minimum(jnp.mean(columns**2, axis=1) + problem.y**2, 1e30)
    return (
        (jnp.diag(transform)[1:] != 0).all()
        & (unexplained > 1 / _MOST_DRIFT)
        & (dot(p, (core > 0).astype(p.dtype)) > 0.1)
        & (dot(p, squares) < _MOST_DRIFT)
    )


def _recorded(
    task: Task,
    design: Design,
    problem: Problem,
    units: Units,
    p: Array,
    answer: Answer,
    suits: Array,
) -> Progress:
    """One window's proven fit, or else a start for the other solvers."""
    unknown = jnp.full_like(answer.point, jnp.nan)[None]
    blank = jax.tree.map(lambda a: a[0], Progress.start(task, unknown, len(p), jnp))
    # The windows' answers come stacked, and their flag with them.
    fit = record(task, design, problem, units, answer._replace(provisional=True), blank)
    fitted = jnp.sum(dataclasses.replace(problem, p=p).moments(p) * answer.point)
    fit = fit._replace(mean_offset=problem.scale * (dot(problem.y, p) - fitted))

    start = jnp.where(suits, fit.coefficients, jnp.nan)
    pending = blank._replace(coefficients=start, steps=fit.steps)
    stands = suits & (fit.status == Status.CONVERGED)
    return jax.tree.map(lambda a, b: jnp.where(stands, a, b), fit, pending)
