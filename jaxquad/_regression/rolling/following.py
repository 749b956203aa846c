"""An optimum, followed through a stretch of windows that overlap closely.

The windows share the first one's standard form, and the solver keeps its working state
between them. Each gets a certificate of its own, over all of its rows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxquad._core.arrays import cast
from jaxquad._core.types import Flag, Flags, Rows, Samples, Talls
from jaxquad._numerics.linalg import dot, times, whitener
from jaxquad._numerics.tall import Columns
from jaxquad._optimize.certificate import Solution, certify
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import Dense
from jaxquad._optimize.problem import Problem, each
from jaxquad._optimize.solver import Candidate, Solver, Stretch, most_steps
from jaxquad._quadrangles.base import normalised
from jaxquad._regression.coordinates import Units
from jaxquad._regression.design import centred, standardise
from jaxquad._regression.job import Progress, chosen
from jaxquad._regression.presolve import Chunk, Task, presolve

# How far a window's variances may stray from those that it was standardised by.
_MOST_DRIFT = 100


class Following(NamedTuple):
    """What is the same for every stretch."""

    solver: Solver
    task: Task
    pattern: Samples  # Each window's weights, before those of a response.
    new_rows: int


def follow(plan: Following, x: Talls, y: Samples, weights: Samples) -> Progress:
    """A fit for each stretch, response and window. One that is not proven stays pending."""
    if len(x) > 1:
        return jax.vmap(partial(_follow, plan))(x, y, weights)
    # A batch of one would turn plain matrix products into slower, batched ones.
    return jax.tree.map(lambda a: a[None], _follow(plan, x[0], y[0], weights[0]))


def _follow(plan: Following, x: Talls, y: Samples, weights: Samples) -> Progress:
    solver, form, pattern = plan.solver, plan.task.form, plan.pattern
    usable = (jnp.isfinite(x).all(axis=1) & (weights > 0).any(axis=0))[None]
    reached = (usable & (pattern[:1] > 0)).astype(x.dtype)
    design = standardise(x[None], reached, form._replace(dtype=x.dtype.name), False)
    rows = centred(x[None], usable, design.means, form.has_intercept)
    design = design._replace(basis=Columns.shared(dot(rows, design.transform)))
    design, rows = cast((design, rows[0]), y.dtype)

    weights = jnp.where(usable, weights, 0)
    p = jax.vmap(jax.vmap(normalised))(pattern[None] * weights[:, None]).astype(y.dtype)
    first = presolve(Chunk(design, y, p[:, 0]), plan.task, refines=False)
    # The rows to come get the same units.
    units = first.units
    y = y - units.origin[:, :1] - dot(units.origin[:, 1:], rows[:, 1:].T)
    y = jnp.where(weights > 0, y, 0) / units.scale[:, None]
    problems = first.problems.with_loss(first.problems.loss._replace(target=y))

    def fit(problem: Problem, p: Samples, units: Units, is_exact: Flag) -> Progress:
        loss = problem.loss
        suits = _standard_form_suits(loss, p) & ~is_exact
        limit = suits.any() * jnp.int32(most_steps(solver, len(loss.kept)))
        candidates = solver._follow(problem, Stretch(p, plan.new_rows, limit))
        blank = Solution.pending(jnp.nan * candidates.point)._replace(bound=0 * p[:, 0])

        def certified(p: Rows, candidate: Candidate, blank: Solution) -> Solution:
            window = problem.with_loss(loss._replace(p=p))
            return certify(window, None, solver, candidate, blank, plan.task.effort.tol)

        found = jax.vmap(certified)(p, candidates, blank)
        fitted = (jax.vmap(loss.matrix.transpose)(p) * found.point).sum(axis=1)
        mean_offset = loss.scale * (dot(p, loss.target) - fitted)
        found = jax.tree.map(lambda a: a[None], units).solution(found)
        # What is not proven is still a start for the other solvers.
        start = blank._replace(
            point=chosen(suits, found.point, blank.point), steps=found.steps
        )
        solution = chosen(suits & ~found.is_pending, found, start)
        return Progress(
            solution, mean_offset, 0 * found.steps, loss.kept[None] | ~suits[:, None]
        )

    return each(fit, problems, p, units, first.is_exact)


def _standard_form_suits(loss: Loss, p: Samples) -> Flags:
    """Return for each window whether its columns and residual are still of about unit size.

    The rows that are in all the windows bound their variances from below.
    """
    core = jnp.where(p[-1] > 0, loss.p, 0)
    transform = whitener(loss.matrix.gram(core), 1 / _MOST_DRIFT)
    y = jnp.where(core > 0, loss.target, 0)
    explained = times(transform.T, loss.matrix.transpose(core * y))
    unexplained = dot(y * y, core) - jnp.sum(explained**2)
    assert isinstance(loss.matrix, Dense)
    columns = loss.matrix.transformed(loss.matrix.columns.matrix)
    # They are capped, so that a weight of zero silences any row.
    squares = jnp.minimum(jnp.mean(columns**2, axis=1) + loss.target**2, 1e30)
    return (
        (jnp.diag(transform)[1:] != 0).all()
        & (unexplained > 1 / _MOST_DRIFT)
        & (dot(p, (core > 0).astype(p.dtype)) > 0.1)
        & (dot(p, squares) < _MOST_DRIFT)
    )
