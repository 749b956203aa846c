"""Any program, by a primal-dual interior-point method that may start infeasible.

The densities on a curve are unknowns of their own, so that a temperature may fall to
zero, as it does when the worst losses tie. If no solution is found, the same method
minimises the squared violations, whose multipliers are Farkas's proof of infeasibility.
Stops: when the estimated gap is a few roundings, no longer falls, or z runs away.
Source: Mehrotra (1992), "On the implementation of a primal-dual interior point method".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxquad._core.types import Counts, Flags, Samples, Scalars
from jaxquad._numerics.linalg import dot, select, while_loop
from jaxquad._optimize.constrained.certificate import Certificate, certify
from jaxquad._optimize.constrained.kkt import Charge, Conditions, Iterate, Residuals
from jaxquad._optimize.constrained.problem import epsilon
from jaxquad._optimize.constrained.program import Program
from jaxquad._optimize.status import PENDING, Status

MOST_STEPS = 150


class Outcome(NamedTuple):
    """If the program is infeasible, the iterate and the certificate are those of the proof."""

    at: Iterate
    certificate: Certificate
    value: Scalars  # of the objective without its penalty, as the solver has it
    error: Scalars  # its estimate of the gap
    status: Counts  # INFEASIBLE, UNBOUNDED or PENDING
    steps: Counts


class _Point(NamedTuple):
    at: Iterate
    residuals: Residuals
    charges: list[Charge]
    error: Scalars
    magnitude: Scalars  # of the objective's terms


class _Path(NamedTuple):
    last: _Point
    best: _Point
    idle: Counts  # steps since the error last fell
    steps: Counts


def solve(program: Program, allowed: Scalars, max_steps: Counts) -> Outcome:
    """To within `allowed` of the optimum, or to rounding if that is zero."""
    conditions = Conditions(program)
    xp, scale, eps = conditions.xp, program.scales[0], epsilon(program.matrix)

    def one_phase(state: tuple[Counts, Outcome]) -> tuple[Counts, Outcome]:
        (phase, first), is_second = state, state[0] == 1
        own = program.relaxed(is_second)
        steps = xp.minimum(max_steps - first.steps, MOST_STEPS)
        path = _follow(Conditions(own), allowed * ~is_second, steps)
        at, residuals, _, error, magnitude = path.best
        proof = certify(own, at.z, at.masses[conditions.first :], at.multipliers)
        steps, value = first.steps + path.steps, residuals.functions[0]
        is_near = error <= 2 * allowed + eps**0.7 * (magnitude + scale)
        runs_away = _runs_away(program, path.last.at) & ~is_near

        if_first = xp.where(runs_away, Status.UNBOUNDED, PENDING)
        if_second = xp.where(magnitude <= eps**1.2 * scale, first.status, PENDING)
        is_proof = is_second & (proof.bound > 16 * eps * proof.size)
        status = xp.where(is_second, if_second, if_first)
        status = xp.where(is_proof, Status.INFEASIBLE, status).astype(np.int32)
        found = Outcome(at, proof, value, error, status, steps)
        found = select(is_second & ~is_proof, first, found)
        return phase + 1 + is_near, found._replace(status=status, steps=steps)

    zero, at = xp.zeros((), np.int32), _start(conditions)
    blank = Outcome(at, Certificate(scale, at.z, scale), scale, scale, zero, zero)
    return while_loop(lambda state: state[0] < 2, one_phase, (zero, blank))[1]


def _runs_away(program: Program, at: Iterate) -> Flags:
    return abs(at.z / program.units).max() > epsilon(at.z) ** -0.55


def _follow(conditions: Conditions, allowed: Scalars, max_steps: Counts) -> _Path:
    program, xp, has = conditions.program, conditions.xp, conditions.has
    scale, eps = program.scales[0], epsilon(has)
    # A logarithm is a bound whose slack times room is to end at its weight, not at zero.
    floors = xp.concatenate([program.logs, xp.zeros_like(has[len(program.logs) :])])
    vanishes = has * (floors == 0)
    shares = xp.concatenate([xp.ones_like(has[: conditions.first]), program.shares])
    shares = has * xp.concatenate([shares, shares, xp.ones_like(program.scales)])
    total = xp.maximum((shares * vanishes).sum(), 1)
    is_linear = ((program.ridge == 0) & (program.logs == 0)).all()
    is_linear &= ~program.is_relaxed & (not program.curves)
    measured = _measure(conditions, floors)

    def goes_on(path: _Path) -> Flags:
        _, _, _, error, magnitude = path.best
        rounding = 4 * eps * scale * xp.where(program.is_relaxed, eps, 1)
        is_open = error > allowed + eps**0.83 * magnitude + rounding
        patience = xp.where(error < eps**0.5 * (magnitude + rounding / eps), 3, 25)
        is_alive = (path.idle < patience) & ~_runs_away(program, path.last.at)
        return is_open & is_alive & (path.steps < max_steps)

    def lengths(at: Iterate, step: Iterate, share: float) -> tuple[Scalars, Scalars]:
        primal = share / xp.maximum(-(step.slacks / at.slacks).min(), share)
        dual = share / xp.maximum(-(step.rooms / at.rooms).min(), share)
        both = xp.minimum(primal, dual)
        return select(is_linear, (primal, dual), (both, both))

    def advance(path: _Path) -> _Path:
        at, residuals, charges, error, _ = path.last
        newton = conditions.newton(at, charges)
        products = at.slacks * at.rooms
        barrier = (vanishes * products).sum()
        step = newton(residuals, floors - products)
        primal, dual = lengths(at, step, 1.0)
        after = (at.slacks + primal * step.slacks) * (at.rooms + dual * step.rooms)
        fall = (vanishes * after).sum() / xp.maximum(barrier, eps**3 * scale)
        # The barrier must not outrun the errors of linearising a curve.
        least = xp.minimum(barrier, 0.01 * error) if program.curves else 0
        aim = xp.maximum(xp.clip(fall, 0, 1) ** 3 * barrier, least + 0.3 * allowed)
        # The second-order term of a predictor that was blocked early would only mislead.
        second = xp.minimum(2 * xp.minimum(primal, dual), 1) * step.slacks * step.rooms
        aims = floors + aim / total * shares - vanishes * second
        step = newton(residuals, aims - products)
        primal, dual = lengths(at, step, 0.99 if program.curves else 0.995)

        def moved(factor: Scalars) -> tuple[Scalars, _Point]:
            moves = zip(at, (primal, dual, dual, primal, dual), step, strict=True)
            return factor, measured(Iterate(*(a + factor * b * c for a, b, c in moves)))

        def is_too_far(trial: tuple[Scalars, _Point]) -> Flags:
            return (trial[0] > 0.01) & ~(trial[1].error < 1.7 * error)

        trial = moved(xp.ones_like(primal))
        if program.curves:
            trial = while_loop(is_too_far, lambda trial: moved(trial[0] / 2), trial)
        new, is_sound = trial[1], xp.isfinite(trial[1].error)
        idle = xp.where(new.error < 0.9 * path.best.error, 0, path.idle + 1)
        return _Path(
            select(is_sound, new, path.last),
            select(new.error < path.best.error, new, path.best),
            xp.where(is_sound, idle, MOST_STEPS),
            path.steps + 1,
        )

    first, zero = measured(_start(conditions)), xp.zeros((), np.int32)
    return while_loop(goes_on, advance, _Path(first, first, zero, zero))


def _measure(conditions: Conditions, floors: Samples) -> Callable[[Iterate], _Point]:
    """The function that estimates an iterate's gap, with infeasibility at a typical price."""
    program, xp = conditions.program, conditions.xp
    has_down, has_up, _ = (part > 0 for part in conditions.split(conditions.has))
    price = program.scales[0] * ~program.is_relaxed
    row_prices, prices = price / conditions.sizes / len(has_up), price / program.scales

    def measured(at: Iterate) -> _Point:
        residuals, charges = conditions.residuals(at)
        below, above, slacks = conditions.split(conditions.has * at.slacks)
        down, up, _ = conditions.split(at.rooms)
        endless = abs(at.masses) + row_prices
        down, up = xp.where(has_down, down, endless), xp.where(has_up, up, endless)
        excess = residuals.rows - below + above
        # A row's residual is also in its function's, by the row's mass.
        of_rows = conditions.by_function(at.masses * residuals.rows)
        values = residuals.functions + of_rows / xp.where(slacks > 0, at.multipliers, 1)
        errors = [
            xp.where(excess > 0, up, down) * excess + floors[: len(up)],
            residuals.rows * xp.minimum(xp.minimum(down, up), endless),
            residuals.stationarity * (abs(at.z) + program.units),
            (values * (abs(at.multipliers) + prices))[1:],
            slacks * at.multipliers,
        ]
        magnitudes = [
            residuals.functions[:1],
            at.z * (abs(program.linear[0]) + program.ridge * abs(at.z)),
            conditions.give * at.multipliers**2,
            conditions.row_give * at.masses**2,
        ]
        sums = (abs(xp.concatenate(terms)).sum() for terms in (errors, magnitudes))
        return _Point(at, residuals, charges, *sums)

    return measured


def _start(conditions: Conditions) -> Iterate:
    """Near the program's start, with masses of zero wherever that is inside their range."""
    program, xp, has = conditions.program, conditions.xp, conditions.has
    margin = xp.minimum(program.units, program.upper - program.lower) / 4
    z = xp.clip(program.start, program.lower + margin, program.upper - margin)
    scale, first = program.scales[0], conditions.first
    multipliers = xp.where(program.is_limit, scale / program.scales, 0)
    multipliers += conditions.functions == 0

    residual = conditions.target - conditions.apply(program.matrix, z)
    has_down, has_up, _ = (part > 0 for part in conditions.split(has))
    sizes = xp.concatenate([conditions.sizes[:first] / 4, program.sizes])
    below = xp.maximum(sizes * has_up - residual, sizes)
    above = xp.maximum(sizes * has_down + residual, sizes)
    slacks = xp.where(has > 0, xp.concatenate([below, above, program.scales]), 1)

    # A row with one end has no middle, so it starts with a share of the objective.
    rows = xp.maximum(conditions.is_used.sum(), 1).astype(z.dtype)
    share = scale / xp.where(np.arange(len(sizes)) < first, len(z), rows)
    for curve in program.curves:
        share *= 1 - conditions.among_rows(curve, xp.ones_like(curve.p))
        # At densities of zero, only its bound can balance a temperature's cost.
        is_bound = np.arange(len(sizes)) == curve.column
        cost = dot(multipliers, program.linear)[curve.column]
        share = xp.maximum(share, is_bound * cost * below)
    own = conditions.by_row(multipliers)
    more = xp.maximum(share / below - own * conditions.down, 0) * (has_down & ~has_up)
    less = xp.maximum(share / above - own * conditions.up, 0) * (has_up & ~has_down)
    rooms = xp.where(has > 0, conditions.rooms(more - less, multipliers), 1)
    return Iterate(z, more - less, multipliers, slacks, rooms)
