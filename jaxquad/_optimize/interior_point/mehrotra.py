"""A primal-dual interior-point method that may start infeasible.

The densities on a curve are unknowns of their own, so that a temperature may fall to
zero, as it does when the worst losses tie.
Stops: when the estimated gap is a few roundings, no longer falls, or z runs away.
Source: Mehrotra (1992), "On the implementation of a primal-dual interior point method".
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Flag, Point, Rows, Scalar
from jaxquad._numerics.linalg import select, total, while_loop
from jaxquad._optimize.interior_point.kkt import Conditions, Interior, Pairs, Residuals
from jaxquad._optimize.program import Iterate, Program, unit_vector
from jaxquad._optimize.settings import settings
from jaxquad._optimize.status import PENDING, Status

MOST_STEPS = 150
# It gives up after so many steps without progress, and sooner once it is near the end.
_PATIENCE, _FINAL_PATIENCE = 25, 3
# A step stops this share of the way to the boundary. Curves need more room.
_STEP_SHARE, _CURVED_STEP_SHARE = 0.995, 0.99
# On a curve the barrier stays above this share of the rows' error, or a violated row's
# dual would vanish before it could grow.
_LEAST_BARRIER = 1e-3
# Under a curved limit, a step is halved until it raises the error by less than this factor.
_MOST_RISE = 1.7


class Outcome(NamedTuple):
    """If the program is infeasible, the iterate is the proof of that."""

    iterate: Iterate
    value: Scalar  # The objective without its penalty, as the solver has it.
    magnitude: Scalar  # The same with nothing cancelled.
    error: Scalar  # The solver's estimate of the gap.
    status: Count  # INFEASIBLE, UNBOUNDED or PENDING.
    steps: Count

    @classmethod
    def blank(cls, program: Program, z: Point) -> "Outcome":
        xp, zero = namespace(z), 0 * z[0]
        multipliers = xp.asarray(unit_vector(0, program.constants))
        iterate = Iterate(z, xp.zeros_like(program.target), multipliers)
        status, steps = xp.full((), PENDING, np.int32), xp.zeros((), np.int32)
        return cls(iterate, zero, zero, error=zero + np.inf, status=status, steps=steps)


class _Point(NamedTuple):
    at: Interior
    residuals: Residuals
    error: Scalar  # The estimate of the gap.
    primal_error: Scalar  # The same without what stationarity adds.
    magnitude: Scalar


class _Path(NamedTuple):
    last: _Point
    best: Outcome
    idle: Count  # The steps since the error last fell.


def follow(
    conditions: Conditions, first: Interior, allowed: Scalar | float, max_steps: Count
) -> Outcome:
    """Follow the central path, and return its best point."""
    program, xp, tolerances = conditions.program, conditions.xp, settings(first.z)
    is_elastic = conditions.is_elastic
    # A sum of squared violations is resolved to the square of the rounding.
    scale = xp.where(is_elastic, tolerances.eps, 1).astype(first.z.dtype)
    centring = _Centring.of(conditions)
    final_patience = 3 * _FINAL_PATIENCE if program.curves else _FINAL_PATIENCE

    def outcome(point: _Point, steps: Count) -> Outcome:
        return Outcome(
            Iterate(*point.at[:3]),
            value=point.residuals.functions[0],
            magnitude=point.magnitude,
            error=point.error,
            status=xp.full((), PENDING, np.int32),
            steps=steps,
        )

    def runs_away(point: _Point) -> Flag:
        is_far = abs(point.at.z).max() > tolerances.divergence
        falls = point.residuals.functions[0] < -(tolerances.divergence**0.5)
        return is_far & (falls | (program.logs is not None)) & ~is_elastic

    def goes_on(path: _Path) -> Flag:
        best = path.best
        aim = tolerances.complementarity * best.magnitude + 4 * tolerances.eps * scale
        is_near = best.error < tolerances.significant * (best.magnitude + 4 * scale)
        is_patient = path.idle < xp.where(is_near, final_patience, _PATIENCE)
        is_open = (best.error > allowed + aim) & ~runs_away(path.last)
        return is_open & is_patient & (best.steps < max_steps)

    def advance(path: _Path) -> _Path:
        last, best = path.last, path.best
        new = _step(conditions, centring, last, allowed)
        is_sound, steps = xp.isfinite(new.error), best.steps + 1
        # An iterate on its way to a far optimum, or to a huge multiplier, is not idle.
        is_growing = abs(new.at.z).max() > 1.3 * abs(last.at.z).max()
        if program.limits:
            before, after = last.at.price(program), new.at.price(program)
            is_growing |= (after > 1.3 * before) & (after < 1 / tolerances.feasibility)
        idle = xp.where(new.error < 0.9 * best.error, 0, path.idle + ~is_growing)
        best = select(new.error < best.error, outcome(new, steps), best)
        return _Path(
            new, best._replace(steps=steps), xp.where(is_sound, idle, MOST_STEPS)
        )

    point = _measured(conditions, centring, first)
    zero = xp.zeros((), np.int32)
    path = while_loop(goes_on, advance, _Path(point, outcome(point, zero), zero))
    status = xp.where(runs_away(path.last), Status.UNBOUNDED, PENDING)
    # Far from a solution the error says little, and the last point shows the scale.
    is_lost = path.best.error > 0.1 * path.best.magnitude + scale
    is_lost &= xp.isfinite(path.last.error)
    found = select(is_lost, outcome(path.last, path.best.steps), path.best)
    return found._replace(status=status.astype(np.int32))


class _Centring(NamedTuple):
    """On the central path each product of a slack and its dual is `floor + mu * share`."""

    floors: Pairs  # A logarithm is a lower bound whose product ends at its weight.
    shares: Pairs  # They add up to 1 over the products that vanish.
    vanishes: Pairs
    weights: Rows  # What each row counts for, which is 1 for most.

    @classmethod
    def of(cls, conditions: Conditions) -> "_Centring":
        program, xp, exists = conditions.program, conditions.xp, conditions.exists
        weights = xp.ones_like(program.target)
        for block, curve in program.curves:
            if curve.is_one_sided:
                continue
            # A row that cannot outweigh the others counts in proportion to its weight.
            count = (curve.weights > 0).sum().astype(weights.dtype)
            whole = xp.maximum(curve.weights.sum(), np.finfo(weights.dtype).tiny)
            weights *= 1 - program.among_rows(block, xp.ones_like(curve.weights))
            weights += program.among_rows(block, curve.weights / whole * count)
        shares = exists[0] * weights, exists[1] * weights, *exists[2:]
        floors, vanishes = tuple(0 * pair for pair in exists), exists
        if program.logs is not None:
            logs = program.among_rows(program.blocks[-2], program.logs)
            floors = (logs, *floors[1:])
            vanishes = (exists[0] * (logs == 0), *exists[1:])
        whole = xp.maximum(_sum_of_products(shares, vanishes), 1)
        return cls(floors, tuple(a / whole for a in shares), vanishes, weights)


def _sum_of_products(first: Pairs, second: Pairs) -> Scalar:
    below, above, *limits = (a * b for a, b in zip(first, second, strict=True))
    return sum((each.sum() for each in limits), total(below + above))


def _step(
    conditions: Conditions, centring: _Centring, point: _Point, allowed: Scalar | float
) -> _Point:
    """Take one step of Mehrotra's predictor and corrector."""
    program, xp, at = conditions.program, conditions.xp, point.at
    newton, products = conditions.newton(at, point.residuals), at.products()
    mu = _sum_of_products(centring.vanishes, products)

    # The predictor aims at the solution, and shows how far the barrier can fall.
    changes = _along(centring.floors, -1.0, products)
    predictor = newton(changes)
    primal, dual = _lengths(conditions, at, predictor, share=1.0)
    predicted = _moved(at, predictor, primal, dual).products()
    fall = _sum_of_products(centring.vanishes, predicted)
    fall = xp.clip(fall / xp.maximum(mu, settings(mu).eps ** 3), 0, 1)
    least = 0.3 * allowed
    if program.curves:
        least += xp.minimum(mu, _LEAST_BARRIER * point.primal_error / at.price(program))

    # The second-order term of a predictor that was blocked early would only mislead.
    trust = xp.minimum(2 * xp.minimum(primal, dual), 1)
    second_order = zip(centring.vanishes, predictor.products(), strict=True)
    changes = _along(changes, -trust, tuple(a * b for a, b in second_order))
    step = newton(_along(changes, xp.maximum(fall**3 * mu, least), centring.shares))
    share = _CURVED_STEP_SHARE if program.curves else _STEP_SHARE
    primal, dual = _lengths(conditions, at, step, share)

    def tried(factor: Scalar) -> tuple[Scalar, _Point]:
        there = _moved(at, step, factor * primal, factor * dual)
        return factor, _measured(conditions, centring, there)

    def is_too_far(trial: tuple[Scalar, _Point]) -> Flag:
        factor, there = trial
        # A limit that leaves almost no room has a multiplier that grows step by step.
        growth = xp.maximum(there.at.price(program) / at.price(program), 1)
        return (factor > 0.01) & ~(there.error < _MOST_RISE * growth * point.error)

    trial = tried(xp.ones_like(primal))
    if program.curves and program.limits:
        trial = while_loop(is_too_far, lambda trial: tried(trial[0] / 2), trial)
    return trial[1]


def _lengths(
    conditions: Conditions, at: Interior, step: Interior, share: float
) -> tuple[Scalar, Scalar]:
    """Return the primal and the dual length. They differ only in a linear program."""
    program = conditions.program
    is_linear = ~conditions.is_elastic & (not program.curves) & (program.logs is None)
    if program.ridge is not None:
        is_linear &= (program.ridge == 0).all()
    primal = _longest(at.slacks, step.slacks, share)
    dual = _longest(at.dual_slacks, step.dual_slacks, share)
    both = conditions.xp.minimum(primal, dual)
    return select(is_linear, (primal, dual), (both, both))


def _moved(at: Interior, step: Interior, primal: Scalar, dual: Scalar) -> Interior:
    return Interior(
        z=at.z + primal * step.z,
        duals=at.duals + dual * step.duals,
        multipliers=at.multipliers + dual * step.multipliers,
        slacks=_along(at.slacks, primal, step.slacks),
        dual_slacks=_along(at.dual_slacks, dual, step.dual_slacks),
    )


def _along(pairs: Pairs, length: Scalar | float, steps: Pairs) -> Pairs:
    return tuple(a + length * b for a, b in zip(pairs, steps, strict=True))


def _longest(values: Pairs, steps: Pairs, share: float) -> Scalar:
    """Return the longest step, up to 1, that goes at most `share` of the way to zero."""
    xp = namespace(*values)
    below, above, *limits = (b / a for a, b in zip(values, steps, strict=True))
    least = (a.min(initial=0) for a in (xp.minimum(below, above), *limits))
    return share / xp.maximum(-reduce(xp.minimum, least), share)


def _measured(conditions: Conditions, centring: _Centring, at: Interior) -> _Point:
    """Estimate the gap, with infeasibility charged at a typical price."""
    program, xp, exists = conditions.program, conditions.xp, conditions.exists
    residuals, is_elastic = conditions.residuals(at), conditions.is_elastic
    # A limit with room to spare is hardly broken by a small error in its own terms.
    held = xp.maximum(abs(at.multipliers), np.finfo(at.z.dtype).tiny)
    typical = ~is_elastic * held / (held + conditions.among_functions(at.slacks))

    # Where a row's dual has no end, the typical price stands for its distance from one.
    endless = abs(at.duals) + program.by_row(typical) * centring.weights / len(at.duals)
    down, up = (xp.where(exists[i] > 0, at.dual_slacks[i], endless) for i in (0, 1))
    excess = residuals.rows - exists[0] * at.slacks[0] + exists[1] * at.slacks[1]
    by_row = abs(xp.where(excess > 0, up, down) * excess + centring.floors[0])
    by_row += abs(residuals.rows) * xp.minimum(xp.minimum(down, up), endless)
    primal_error = total(by_row)

    values = residuals.functions
    if program.limits:
        # A row's residual is also in its function's, by the row's dual.
        is_limit = np.arange(len(values)) <= program.limits
        of_rows = program.by_function(at.duals * residuals.rows)
        values = values + of_rows / xp.where(is_limit, at.multipliers, 1)
        primal_error += (at.slacks[2] * at.dual_slacks[2]).sum()
    prices = abs(at.multipliers) + typical + is_elastic * abs(values)
    primal_error += (abs(values) * prices)[1:].sum()

    magnitude = abs(residuals.functions[0]) + abs(program.linear[0] * at.z).sum()
    if program.ridge is not None:
        magnitude += (program.ridge * at.z**2).sum()
    if conditions.elasticity is not None and conditions.row_elasticity is not None:
        magnitude += (conditions.elasticity * at.multipliers**2).sum()
        magnitude += (conditions.row_elasticity * at.duals**2).sum()
    dual_error = (abs(residuals.stationarity) * (abs(at.z) + 1)).sum()
    return _Point(
        at,
        residuals,
        error=primal_error + dual_error,
        primal_error=primal_error,
        magnitude=magnitude,
    )
