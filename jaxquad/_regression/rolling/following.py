"""An optimum, followed through a stretch of windows that overlap closely.

The windows share the first one's standard form, and the solver keeps its working state
between them. Each gets a certificate of its own, over all of its rows.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxquad._core.arrays import cast
from jaxquad._core.types import Flags, Samples, Scalars, Talls
from jaxquad._numerics.linalg import dot, times, whitener
from jaxquad._numerics.tall import Columns
from jaxquad._optimize.cascade import Solution, chosen, judged
from jaxquad._optimize.problem import Problem, each
from jaxquad._optimize.solver import Solver, Stretch, most_steps
from jaxquad._optimize.trial import tried
from jaxquad._quadrangles.base import normalised
from jaxquad._quadrangles.structure import Structure
from jaxquad._regression.design import Form, centred, standardise
from jaxquad._regression.job import Progress
from jaxquad._regression.presolve import Chunk, Precision, Units, pose

# How far a window's variances may stray from those that it was standardised by.
_MOST_DRIFT = 100


class Plan(NamedTuple):
    """What is the same for every stretch."""

    solver: Solver
    structure: Structure | None
    form: Form
    tol: Scalars
    precision: Precision
    pattern: Samples  # each window's weights, before those of a response
    new_rows: int


def follow(plan: Plan, x: Talls, y: Samples, weights: Samples) -> Progress:
    """A fit for each stretch, response and window. One that is not proven stays pending."""
    if len(x) > 1:
        return jax.vmap(partial(_follow, plan))(x, y, weights)
    # A batch of one would turn plain matrix products into slower, batched ones.
    return jax.tree.map(lambda a: a[None], _follow(plan, x[0], y[0], weights[0]))


def _follow(plan: Plan, x: Talls, y: Samples, weights: Samples) -> Progress:
    solver, form, pattern = plan.solver, plan.form, plan.pattern
    usable = (jnp.isfinite(x).all(axis=1) & (weights > 0).any(axis=0))[None]
    reached = (usable & (pattern[:1] > 0)).astype(x.dtype)
    design = standardise(x[None], reached, form._replace(dtype=x.dtype.name), False)
    rows = centred(x[None], usable, design.means, form.has_intercept)
    design = design._replace(basis=Columns.shared(dot(rows, design.transform)))
    design, rows = cast((design, rows[0]), y.dtype)

    weights = jnp.where(usable, weights, 0)
    p = jax.vmap(jax.vmap(normalised))(pattern[None] * weights[:, None]).astype(y.dtype)
    chunk = Chunk(design, y, p[:, 0])
    posed, units, facts = pose(chunk, form, None, plan.precision, False)
    # The rows to come, in the same units.
    y = y - units.origin[:, :1] - dot(units.origin[:, 1:], rows[:, 1:].T)
    y = jnp.where(weights > 0, y, 0) / units.scale[:, None]
    posed = posed._replace(structure=plan.structure, y=y)

    def fit(problem: Problem, p: Samples, units: Units, is_exact: Flags) -> Progress:
        suits = _standard_form_suits(problem, p) & ~is_exact
        limit = suits.any() * jnp.int32(most_steps(solver, len(problem.kept)))
        found = solver._follow(problem, Stretch(p, plan.new_rows, limit))
        trial = jax.vmap(lambda p, c: tried(solver, problem._replace(p=p), c))(p, found)
        fitted = (jax.vmap(problem.moments)(p) * trial.point).sum(axis=1)
        mean_offset = problem.scale * (dot(p, problem.y) - fitted)

        rounding, units = jax.tree.map(lambda a: a[None], (problem.rounding, units))
        blank = Solution.pending(jnp.nan * trial.point)._replace(bound=0 * p[:, 0])
        trial = trial._replace(dual=None)
        proven = units.solution(judged(trial, blank, solver, rounding, plan.tol))
        # What is not proven is still a start for the other solvers.
        point = chosen(suits, proven.point, blank.point)
        start = blank._replace(point=point, steps=proven.steps)
        solution = chosen(suits & ~proven.is_pending, proven, start)
        kept = problem.kept[None] | ~suits[:, None]
        return Progress(solution, mean_offset, 0 * proven.steps, kept)

    return each(fit, posed, p, units, facts.is_exact)


def _standard_form_suits(problem: Problem, p: Samples) -> Flags:
    """For each window, whether its columns and residual are still of about unit size.

    The rows that are in all the windows bound their variances from below.
    """
    core = jnp.where(p[-1] > 0, problem.p, 0)
    transform = whitener(problem.gram(core), 1 / _MOST_DRIFT)
    y = jnp.where(core > 0, problem.y, 0)
    explained = times(transform.T, problem.moments(core * y))
    unexplained = dot(y * y, core) - jnp.sum(explained**2)
    columns = problem.transformed(problem.columns.matrix)
    # Capped, so that a weight of zero silences any row.
    squares = jnp.minimum(jnp.mean(columns**2, axis=1) + problem.y**2, 1e30)
    return (
        (jnp.diag(transform)[1:] != 0).all()
        & (unexplained > 1 / _MOST_DRIFT)
        & (dot(p, (core > 0).astype(p.dtype)) > 0.1)
        & (dot(p, squares) < _MOST_DRIFT)
    )
