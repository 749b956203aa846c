"""A scaled program, by a primal-dual interior-point method that may start infeasible.

The densities on a curve are unknowns of their own, so that a temperature may fall to
zero, as it does when the worst losses tie. If no solution is found, the same method
minimises the squared violations, whose multipliers are Farkas's proof of infeasibility.
Stops: when the estimated gap is a few roundings, no longer falls, or z runs away.
Source: Mehrotra (1992), "On the implementation of a primal-dual interior point method".
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Flag, Point, Scalar
from jaxquad._numerics.linalg import select, total, while_loop
from jaxquad._optimize.certificate import lower_bound
from jaxquad._optimize.interior_point.kkt import Conditions, Interior, Pairs, Residuals
from jaxquad._optimize.operators import widened
from jaxquad._optimize.program import Iterate, Program, finite, unit_vector
from jaxquad._optimize.settings import settings
from jaxquad._optimize.status import PENDING, Status
from jaxquad._optimize.working_set import ends

MOST_STEPS = 150
# It gives up after so many steps without progress, and sooner once it is near the end.
_PATIENCE, _FINAL_PATIENCE = 25, 3
# A step stops this share of the way to the boundary. Curves need more room.
_STEP_SHARE, _CURVED_STEP_SHARE = 0.995, 0.99
# On a curve, a step is halved until it raises the error by less than this factor.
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
    error: Scalar
    magnitude: Scalar


class _Path(NamedTuple):
    last: _Point
    best: Outcome
    idle: Count  # The steps since the error last fell.


def first_unknowns(program: Program, x: Point) -> Point:
    """Extend x by knots in the middle of their residuals, and temperatures of 1."""
    xp, count = namespace(x), len(program.lower)
    is_extra = np.arange(count) >= len(x)
    z = widened(x, count) + (is_extra & (program.lower == 0))
    residual = program.residual(z)
    for block in program.blocks:
        if block.knot is None:
            continue
        own, up, down = (a[block.rows] for a in (residual, program.up, program.down))
        weights = (
            finite(up) + finite(down) if block.curve is None else block.curve.weights
        )
        knot = (weights * own).sum() / xp.maximum(weights.sum(), np.finfo(x.dtype).tiny)
        if block.curve is None:
            # An infinite slope needs a knot that is clear of every row.
            knot = xp.maximum(knot, xp.where(up == np.inf, own + 1, -np.inf).max())
            knot = xp.minimum(knot, xp.where(down == np.inf, own - 1, np.inf).min())
        z += knot * unit_vector(block.knot, z)
    return z


def solve(
    program: Program,
    start: Point,
    allowed: Scalar | float,
    max_steps: Count,
    slack: float = 1.0,
) -> Outcome:
    """Get within `allowed` of the optimum, or to rounding if that is zero.

    `slack` is the likely distance of the losses' rows from their kinks.
    """
    xp, width = namespace(start), program.up + program.down
    # A hinge far too light to move the answer would need a slack that overflows.
    is_light = width <= settings(start).eps ** 2 / max(len(width), 1)
    for block, curve in program.curves:
        is_light &= program.among_rows(block, curve.weights) == 0
    up, down = (xp.where(is_light, 0, end) for end in (program.up, program.down))
    found = _phases(
        _eased(program._replace(up=up, down=down)), start, allowed, max_steps, slack
    )

    z, duals, multipliers = found.iterate
    light = ends(program.residual(z), finite(program.up), finite(program.down))
    duals = xp.where(is_light, light * program.by_row(multipliers), duals)
    return found._replace(iterate=Iterate(z, duals, multipliers))


def _eased(program: Program) -> Program:
    """A convex limit that only one point meets has no multiplier. So each is eased, within
    the rounding that the certificate allows."""
    numbers, constants = np.arange(len(program.constants)), program.constants
    is_limit = (numbers > 0) & (numbers <= program.limits)
    ease = settings(constants).feasibility / 4 * abs(constants) * is_limit
    return program._replace(constants=constants - ease)


def _phases(
    program: Program,
    start: Point,
    allowed: Scalar | float,
    max_steps: Count,
    slack: float,
) -> Outcome:
    """Solve the program, and if that fails, test whether it is feasible."""
    xp, tolerances, rows = namespace(start), settings(start), len(program.target)

    def phase(is_second: Flag | None, steps: Count) -> Outcome:
        own = program if is_second is None else _without_objective(program, is_second)
        own = _with_idle_temperatures_fixed(own)
        conditions = Conditions(own.with_bounds_as_rows(), is_second)
        aim = allowed if is_second is None else allowed * ~is_second
        first = _start(conditions, start, slack)
        found = _follow(conditions, first, aim, xp.minimum(steps, MOST_STEPS))
        duals = found.iterate.duals[:rows]
        return found._replace(iterate=found.iterate._replace(duals=duals))

    has_inequalities = any(a.part < 0 and a.stop > a.start for a in program.blocks)
    if len(program.constants) == 1 and not has_inequalities:
        return phase(None, max_steps)

    def next_phase(state: tuple[Count, Outcome]) -> tuple[Count, Outcome]:
        (number, first), is_second = state, state[0] == 1
        # NumPy skips the work of an elasticity that it knows to be zero.
        is_skipped = xp is np and not is_second
        found = phase(None if is_skipped else is_second, max_steps - first.steps)
        found = found._replace(steps=first.steps + found.steps)
        is_solved = found.error <= 2 * allowed + tolerances.kink * (found.magnitude + 1)
        if not is_skipped:
            found = select(is_second, _verdict(program, first, found), found)
        return number + 1 + is_solved, found

    state = xp.zeros((), np.int32), Outcome.blank(program, start)
    return while_loop(lambda state: state[0] < 2, next_phase, state)[1]


def _verdict(program: Program, first: Outcome, elastic: Outcome) -> Outcome:
    """Return the proof of infeasibility if there is one, or else the first outcome."""
    xp, (z, duals, multipliers) = namespace(first.value), elastic.iterate
    farkas = Iterate(z, duals, multipliers * (1 - unit_vector(0, multipliers)))
    is_proof = lower_bound(program, farkas).is_positive
    # Only a feasible program can be unbounded.
    is_feasible = elastic.magnitude <= settings(z).dual_feasibility ** 2
    status = xp.where(is_feasible, first.status, PENDING)
    status = xp.where(is_proof, Status.INFEASIBLE, status).astype(np.int32)
    found = select(is_proof, elastic._replace(iterate=farkas), first)
    return found._replace(status=status, steps=elastic.steps)


def _with_idle_temperatures_fixed(program: Program) -> Program:
    """Nothing would keep the barrier from driving them off."""
    xp = namespace(program.target)
    for _, curve in program.curves:
        if curve.form.temperature is None and curve.column is not None:
            is_idle = (
                unit_vector(curve.column, program.lower) > 0
            ) & ~curve.weights.any()
            program = program._replace(
                lower=xp.where(is_idle, 1, program.lower),
                upper=xp.where(is_idle, 1, program.upper),
            )
    return program


def _without_objective(program: Program, condition: Flag) -> Program:
    xp = namespace(program.target)
    stays = ~(
        condition & (program.by_block("owner") == 0) & (program.by_block("part") >= 0)
    )
    weights = ~(condition & (np.arange(len(program.constants)) == 0))
    blocks = list(program.blocks)
    for i, block in enumerate(blocks):
        if block.curve is not None:
            curve = block.curve._replace(
                weights=block.curve.weights * stays[block.rows]
            )
            blocks[i] = block._replace(curve=curve)
    return program._replace(
        up=xp.where(stays, program.up, 0),
        down=xp.where(stays, program.down, 0),
        blocks=tuple(blocks),
        linear=program.linear * weights[:, None],
        constants=program.constants * weights,
        ridge=None if program.ridge is None else program.ridge * ~condition,
        logs=None if program.logs is None else program.logs * ~condition,
    )


def _follow(
    conditions: Conditions, first: Interior, allowed: Scalar | float, max_steps: Count
) -> Outcome:
    """Follow the central path, and return its best point."""
    program, xp, tolerances = conditions.program, conditions.xp, settings(first.z)
    is_elastic = (
        np.False_ if conditions.elasticity is None else conditions.elasticity.any()
    )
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
        new = _step(conditions, centring, last, allowed, is_elastic)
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

    point = _measured(conditions, centring, first, is_elastic)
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

    @classmethod
    def of(cls, conditions: Conditions) -> "_Centring":
        program, xp, exists = conditions.program, conditions.xp, conditions.exists
        by_row = xp.ones_like(program.target)
        for block, curve in program.curves:
            if curve.is_one_sided:
                continue
            # A row that cannot outweigh the others gets a share in proportion to its weight.
            count = (curve.weights > 0).sum().astype(by_row.dtype)
            whole = xp.maximum(curve.weights.sum(), np.finfo(by_row.dtype).tiny)
            by_row *= 1 - program.among_rows(block, xp.ones_like(curve.weights))
            by_row += program.among_rows(block, curve.weights / whole * count)
        shares = exists[0] * by_row, exists[1] * by_row, *exists[2:]
        floors, vanishes = (0.0,) * len(exists), exists
        if program.logs is not None:
            logs = program.among_rows(program.blocks[-2], program.logs)
            floors = (logs, *floors[1:])
            vanishes = (exists[0] * (logs == 0), *exists[1:])
        whole = xp.maximum(_sum_of_products(shares, vanishes), 1)
        return cls(floors, tuple(share / whole for share in shares), vanishes)  # type: ignore[arg-type]


def _sum_of_products(first: Pairs, second: Pairs) -> Scalar:
    below, above, *limits = (a * b for a, b in zip(first, second, strict=True))
    return sum((each.sum() for each in limits), total(below + above))


def _step(
    conditions: Conditions,
    centring: _Centring,
    point: _Point,
    allowed: Scalar | float,
    is_elastic: Flag,
) -> _Point:
    """Take one step of Mehrotra's predictor and corrector."""
    program, xp, at = conditions.program, conditions.xp, point.at
    # Only a linear program can take different steps in its primal and dual unknowns.
    is_linear = ~is_elastic & (not program.curves) & (program.logs is None)
    if program.ridge is not None:
        is_linear &= (program.ridge == 0).all()

    def lengths(step: Interior, share: float) -> tuple[Scalar, Scalar]:
        primal = _longest(at.slacks, step.slacks, share)
        dual = _longest(at.dual_slacks, step.dual_slacks, share)
        both = xp.minimum(primal, dual)
        return select(is_linear, (primal, dual), (both, both))

    def moved(step: Interior, primal: Scalar, dual: Scalar) -> Interior:
        return Interior(
            z=at.z + primal * step.z,
            duals=at.duals + dual * step.duals,
            multipliers=at.multipliers + dual * step.multipliers,
            slacks=_along(at.slacks, primal, step.slacks),
            dual_slacks=_along(at.dual_slacks, dual, step.dual_slacks),
        )

    def products(at: Interior) -> Pairs:
        return tuple(a * b for a, b in zip(at.slacks, at.dual_slacks, strict=True))

    newton, now = conditions.newton(at, point.residuals), products(at)
    changes = _along(centring.floors, -1.0, now)
    predictor = newton(changes)
    primal, dual = lengths(predictor, 1.0)
    mu = _sum_of_products(centring.vanishes, now)
    after = _sum_of_products(
        centring.vanishes, products(moved(predictor, primal, dual))
    )
    fall = xp.clip(after / xp.maximum(mu, settings(mu).eps ** 3), 0, 1)
    # The barrier must not outrun the errors of linearising a curve.
    least = 0
    if program.curves:
        least = xp.minimum(mu, 0.01 * point.error / at.price(program))
    aim = xp.maximum(fall**3 * mu, least + 0.3 * allowed)
    # The second-order term of a predictor that was blocked early would only mislead.
    trust = xp.minimum(2 * xp.minimum(primal, dual), 1)
    second_order = zip(centring.vanishes, products(predictor), strict=True)
    changes = _along(changes, -trust, tuple(a * b for a, b in second_order))
    step = newton(_along(changes, aim, centring.shares))
    primal, dual = lengths(step, _CURVED_STEP_SHARE if program.curves else _STEP_SHARE)

    def tried(factor: Scalar) -> tuple[Scalar, _Point]:
        there = moved(step, factor * primal, factor * dual)
        return factor, _measured(conditions, centring, there, is_elastic)

    def is_too_far(trial: tuple[Scalar, _Point]) -> Flag:
        # A limit that leaves almost no room has a multiplier that grows step by step.
        rise = _MOST_RISE * xp.maximum(
            trial[1].at.price(program) / at.price(program), 1
        )
        return (trial[0] > 0.01) & ~(trial[1].error < rise * point.error)

    trial = tried(xp.ones_like(primal))
    if program.curves:
        trial = while_loop(is_too_far, lambda trial: tried(trial[0] / 2), trial)
    return trial[1]


def _along(pairs: Pairs, length: Scalar | float, steps: Pairs) -> Pairs:
    return tuple(a + length * b for a, b in zip(pairs, steps, strict=True))


def _longest(values: Pairs, steps: Pairs, share: float) -> Scalar:
    """Return the longest step, up to 1, that goes at most `share` of the way to zero."""
    xp = namespace(*values)
    below, above, *limits = (b / a for a, b in zip(values, steps, strict=True))
    least = (a.min(initial=0) for a in (xp.minimum(below, above), *limits))
    return share / xp.maximum(-reduce(xp.minimum, least), share)


def _measured(
    conditions: Conditions, centring: _Centring, at: Interior, is_elastic: Flag
) -> _Point:
    """Estimate the gap, with infeasibility charged at a typical price."""
    program, xp, exists = conditions.program, conditions.xp, conditions.exists
    residuals, price = conditions.residuals(at), 1 - is_elastic.astype(at.z.dtype)
    # A limit with room to spare is hardly broken by a small error in its own terms.
    spare = conditions.among_functions(at.slacks)
    typical = price / (1 + spare / xp.maximum(abs(at.multipliers), np.finfo(at.z.dtype).tiny))
    endless = abs(at.duals) + program.by_row(typical) / len(at.duals)
    down, up = (xp.where(exists[i] > 0, at.dual_slacks[i], endless) for i in (0, 1))
    excess = residuals.rows - exists[0] * at.slacks[0] + exists[1] * at.slacks[1]
    by_row = abs(xp.where(excess > 0, up, down) * excess + centring.floors[0])
    by_row += abs(residuals.rows) * xp.minimum(xp.minimum(down, up), endless)
    error = total(by_row) + (abs(residuals.stationarity) * (abs(at.z) + 1)).sum()

    values = residuals.functions
    if program.limits:
        # A row's residual is also in its function's, by the row's dual.
        is_limit = np.arange(len(values)) <= program.limits
        of_rows = program.by_function(at.duals * residuals.rows)
        values = values + of_rows / xp.where(is_limit, at.multipliers, 1)
        error += (at.slacks[2] * at.dual_slacks[2]).sum()
    prices = abs(at.multipliers) + typical + (1 - price) * abs(values)
    error += (abs(values) * prices)[1:].sum()

    magnitude = abs(residuals.functions[0]) + abs(program.linear[0] * at.z).sum()
    if program.ridge is not None:
        magnitude += (program.ridge * at.z**2).sum()
    if conditions.elasticity is not None and conditions.row_elasticity is not None:
        magnitude += (conditions.elasticity * at.multipliers**2).sum()
        magnitude += (conditions.row_elasticity * at.duals**2).sum()
    return _Point(at, residuals, error, magnitude)


def _start(conditions: Conditions, z: Point, slack: float) -> Interior:
    """Start near z, with duals of zero wherever that is inside their range."""
    program, xp, exists = conditions.program, conditions.xp, conditions.exists
    margin = xp.minimum(1, program.upper - program.lower) / 4
    z = xp.clip(z, program.lower + margin, program.upper - margin)
    multipliers = xp.asarray(
        np.arange(len(program.constants)) <= program.limits, z.dtype
    )
    has_down, has_up = exists[0] > 0, exists[1] > 0

    # A row with one end has no middle, so it starts with a share of the objective.
    rows = xp.maximum(conditions.is_used.sum(), 1).astype(z.dtype)
    sizes, shares = [], []
    for number, block in enumerate(program.blocks):
        width = (program.up + program.down)[block.rows]
        ones = xp.ones_like(width)
        if program.has_bounds and number >= len(program.blocks) - 2:
            sizes.append(ones / 4)
            shares.append(ones / len(z) + _temperature_costs(program) / 4)
        elif block.curve is not None:
            sizes.append(ones * slack)
            shares.append(0 * ones)
        else:
            # A light row gets a long slack, so that the products start level.
            is_hinge = (width > 0) & (width < np.inf)
            mean = finite(width).sum() / xp.maximum(is_hinge.sum(), 1).astype(z.dtype)
            sizes.append(
                xp.where(is_hinge, mean / width, 1) * (slack if block.part >= 0 else 1)
            )
            shares.append(ones / rows)
    size, share = xp.concatenate(sizes), xp.concatenate(shares)

    residual = program.residual(z)
    below = xp.where(has_down, xp.maximum(size * has_up - residual, size), 1)
    above = xp.where(has_up, xp.maximum(size * has_down + residual, size), 1)
    duals = xp.maximum(share / below - conditions.down, 0) * (has_down & ~has_up)
    duals -= xp.maximum(share / above - conditions.up, 0) * (has_up & ~has_down)
    for block, curve in program.curves:
        if curve.is_one_sided:
            used = xp.maximum((curve.weights > 0).sum(), 1).astype(z.dtype)
            mu = curve.weights.sum() / used
            densities = curve.central_densities(mu)
            duals += program.among_rows(block, curve.weights * densities)
            slack_of_row = mu / xp.where(
                curve.weights > 0, curve.weights * (1 + abs(densities)), 1
            )
            longer = program.among_rows(
                block, xp.where(densities != 0, slack_of_row, 0)
            )
            below = xp.maximum(below, longer * has_down)
            above = xp.maximum(above, longer * has_up)
    dual_slacks = zip(exists, conditions.dual_slacks(duals, multipliers), strict=True)
    return Interior(
        z=z,
        duals=duals,
        multipliers=multipliers,
        slacks=(below, above, *exists[2:]),
        dual_slacks=tuple(xp.where(a > 0, b, 1) for a, b in dual_slacks),
    )


def _temperature_costs(program: Program) -> Point:
    """At densities of zero, only its bound's dual can balance a temperature's cost."""
    costs = namespace(program.lower).zeros_like(program.lower)
    for _, curve in program.curves:
        if curve.column is not None:
            cost = curve.form.budget * curve.factor * curve.weights.sum()
            costs += 4 * cost * unit_vector(curve.column, costs)
    return costs
