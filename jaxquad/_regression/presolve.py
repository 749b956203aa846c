"""From responses and a design to standard problems.

Solvers never see the user's units. A response becomes the residual of least squares, or
of its mean where the slopes are penalised or limited, and is scaled to the size 1.
"""

from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars, Talls
from jaxquad._numerics import linalg
from jaxquad._numerics.linalg import matvec, vecmat
from jaxquad._optimize.cascade import Effort
from jaxquad._optimize.losses import Distance, Family, Loss
from jaxquad._optimize.operators import Dense
from jaxquad._optimize.problem import Constraints, Function, Problem, Rounding
from jaxquad._optimize.settings import settings
from jaxquad._regression import coordinates
from jaxquad._regression.coordinates import Coordinates, Units, with_first
from jaxquad._regression.design import Design, Form, standardise, weighting

# A start this many standard deviations from the origin is worse than none.
_RADIUS = 10.0
# The most by which a usual response's standard deviation exceeds its mean absolute size.
_MOST_SKEW = 30.0


class Chunk(NamedTuple):
    """Responses, in rows, with one of three kinds of factors.

    - A `Design` and no weights: every response has the design's own rows and weights.
    - A `Design` and weights: each response has its own.
    - A matrix for each response, and weights.
    """

    factors: Design | Talls
    y: Samples
    weights: Samples | None


class Precision(NamedTuple):
    eps: Scalars  # The rounding of the dtype that the user asked for.
    narrowing: Scalars  # The relative error of converting y to that dtype.


class Task(NamedTuple):
    """What all the responses of one fit have in common, besides the factors."""

    family: Family
    # The objective gains l1 |slopes|_1 + l2 |slopes|^2 / 2. None stands for no such term.
    l1: Scalars | None
    l2: Scalars | None
    constraints: Constraints | None  # They are on the slopes, in the user's units.
    effort: Effort
    least_rows: Counts
    precision: Precision
    form: Form
    wants_identifier: bool

    def penalty(self, slopes: Points) -> Scalars:
        lasso = 0 if self.l1 is None else self.l1 * abs(slopes).sum(axis=-1)
        return lasso + (
            0 if self.l2 is None else self.l2 * (slopes**2).sum(axis=-1) / 2
        )


class Presolved(NamedTuple):
    problems: Problem
    units: Units
    n_obs: Counts
    is_bad: Flags
    is_exact: Flags  # Whether the origin leaves no residual but rounding.
    kept: Flags


class _Responses(NamedTuple):
    """The responses less their means, with zeros in the rows that are not used."""

    y: Samples
    p: Samples
    level: Scalars
    size: Scalars
    n_obs: Counts
    is_bad: Flags


def presolve(chunk: Chunk, task: Task, refines: bool) -> Presolved:
    """`refines` spends more passes on what may prove an exact fit, which needs no solver."""
    (design, y, weights), xp = chunk, namespace(chunk.y)
    if not isinstance(design, Design):
        design = standardise(
            design, xp.where(xp.isnan(y), 0, weights), task.form, False
        )
        weights = None
    given, (eps, narrowing) = _centred(design, y, weights, task.form), task.precision
    y, p, sizes = given.y, given.p, with_first(design.sizes, 0 * design.sizes[:, 0])
    is_free = not task.form.is_penalised and task.constraints is None
    if is_free:
        own = coordinates.whitened(design, None if weights is None else p)
        origin, y, largest = _less_least_squares(design, own, given, refines and eps)
    else:
        origin = xp.zeros((len(y), sizes.shape[1]), y.dtype)
        largest = abs(y).max(axis=1)

    # Forming a residual rounds it, relative to the terms that cancel in it.
    noise = 2 * eps * (given.size + (sizes * abs(origin)).sum(axis=1))
    interpolates = is_free and given.n_obs <= own.kept.sum(axis=1)
    is_zero = largest <= xp.where(interpolates, 1000, 2) * noise
    # Work in float64 for an answer in float32 rounds it only once.
    share = xp.minimum(0.25 + settings(y).eps / eps, 1)
    noise = xp.where(is_zero, xp.maximum(noise, largest), share * noise)
    y = y * (1 / xp.where(is_zero, np.inf, largest))[:, None]
    spread = xp.sqrt(_mean(y * y, p))
    scale = xp.where(spread > 0, largest * spread, 1)
    y = y * (1 / xp.where(spread > 0, spread, 1))[:, None]

    if not is_free:
        own = coordinates.scaled(
            design, p, scale, task.constraints, task.form.is_penalised
        )
    if task.constraints is not None:
        # A redundant factor's slope is the nearest to zero that its bounds allow.
        nearest = (
            xp.pad(xp.clip(0 * y[0, 0], *task.constraints[:2]), (1, 0))[None]
            * ~own.kept
        )
        shifts = matvec(design.coordinates.mT, vecmat(p, design.basis.matrix))
        origin = with_first(
            nearest, -(shifts * nearest).sum(axis=1) * task.form.has_intercept
        )
    per_fit = scale[:, None, None]
    units = Units(
        origin=with_first(origin, origin[:, 0] + given.level),
        to_user=own.to_user * per_fit,
        from_user=own.from_user / per_fit,
        means=design.means,
        scale=scale,
    )
    rounding = Rounding(
        at_origin=(noise + narrowing * abs(given.level)) / scale,
        per_unit=2 * share * eps * (1 + matvec(abs(own.to_user).mT, sizes)),
        size=given.size / scale,
        excused=(64 * eps * given.size + narrowing * abs(given.level)) / scale,
    )
    loss = Loss(task.family, Dense(design.basis, own.transform), y, p, own.sizes, scale)
    problems = problems_of(task, loss, units)._replace(rounding=rounding)
    # Rows of minute weight may make up the spread, and then the slopes move far less.
    unit = xp.minimum(_MOST_SKEW * _mean(abs(y), p), 1)
    return Presolved(
        problems._replace(unit=unit),
        units,
        n_obs=given.n_obs,
        is_bad=given.is_bad,
        is_exact=is_zero & (task.constraints is None),
        kept=own.kept,
    )


def problems_of(task: Task, loss: Loss, units: Units) -> Problem:
    """Add the task's penalties and constraints to the loss, in these units."""
    xp, scale = namespace(loss.target), units.scale[:, None]
    zeros, per_slope = xp.zeros_like(loss.sizes[:1]), units.per_slope() / scale
    lasso = () if task.l1 is None else (Distance(task.l1 * per_slope, zeros),)
    return Problem(
        objective=Function(zeros, zeros[:, 0], (loss, *lasso)),
        constraints=task.constraints and units.constraints(task.constraints),
        unit=xp.ones_like(units.scale),
        ridge=None if task.l2 is None else task.l2 * scale * per_slope**2,
        has_intercept=task.form.has_intercept,
        radius=_RADIUS,
    )


def _centred(
    design: Design, y: Samples, weights: Samples | None, form: Form
) -> _Responses:
    xp, (p, n_obs, is_bad) = namespace(y), design.weighting
    if weights is not None:
        p, n_obs, is_bad = weighting(
            weights, design.missing | xp.isnan(y), design.infinite
        )
    # A constant response must become exactly zero, not its mean's rounding.
    y = xp.where(p > 0, y, 0)
    level = _mean(y, p)
    level = level + _mean(y - level[:, None], p)
    is_bad = is_bad | ((n_obs > 0) & ~xp.isfinite(level))
    level = xp.where(xp.isfinite(level), level, 0) * form.has_intercept
    # XLA is slow to read a stored mask, so the sign of p stands for one.
    y = xp.where(is_bad[:, None], 0, xp.sign(p) * (y - level[:, None]))
    return _Responses(y, p, level, size=_mean(abs(y), p), n_obs=n_obs, is_bad=is_bad)


def _less_least_squares(
    design: Design, own: Coordinates, given: _Responses, eps: Scalars | bool
) -> tuple[Points, Samples, Scalars]:
    """Return the coefficients of least squares, its residuals, and the largest of those.

    Given the user's `eps`, residuals that look like its rounding are projected again.
    """
    xp, p, transform = namespace(given.y), given.p, own.transform

    def project(_: Counts, state: tuple) -> tuple[Points, Samples, Scalars]:
        point = vecmat(p * state[1], design.basis.matrix)
        point = point if transform is None else matvec(transform.mT, point)
        on_basis = point if transform is None else matvec(transform, point)
        y = xp.sign(p) * (state[1] - design.basis.combinations(on_basis))
        return state[0] + point, y, abs(y).max(axis=1)

    state = project(0, (0, given.y, 0))
    if eps is not False:
        passes = 2 * (state[2] < eps**0.5 * given.size).any()
        state = linalg.fori_loop(passes, project, state)
    return matvec(own.to_user, state[0]), state[1], state[2]


def _mean(values: Samples, p: Samples) -> Scalars:
    return vecmat(values, p[..., None])[:, 0]
