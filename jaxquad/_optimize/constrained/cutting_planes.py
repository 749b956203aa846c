"""Losses that are known only by their values and subgradients.

Each evaluation adds a plane below each such loss, and the next is made at a central point
of the program with those planes, within a box. In the end that program is solved exactly,
without the box, and its certificate is the problem's.
Stops: when the gap is far inside the tolerance, or has long ceased to halve.
Sources: Kelley (1960), "The cutting-plane method for solving convex programs"; Gondzio,
Gonzalez-Brevis and Munari (2013), "New developments in the primal-dual column generation
technique", for the central points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars, Talls
from jaxquad._numerics.linalg import dot, select, while_loop
from jaxquad._optimize.constrained.interior_point import MOST_STEPS, Outcome
from jaxquad._optimize.constrained.point import point_of
from jaxquad._optimize.constrained.problem import Problem, epsilon
from jaxquad._optimize.constrained.program import Planes, Program, program_of
from jaxquad._optimize.status import PENDING, Status

Master = Callable[[Program, Scalars, Counts], Outcome]
# What a violated constraint costs, in typical objectives for each typical violation.
_PENALTY = 1e3
_LOOSEST = 0.3


class Search(NamedTuple):
    points: Talls  # where the planes touch
    planes: dict[int, Planes]
    outcome: Outcome  # of the last program
    x: Points
    merit: Scalars  # the objective at x, with violations charged
    magnitude: Scalars
    gap: Scalars  # within the box
    radius: Scalars
    is_last: Flags  # whether the next program has no box
    is_done: Flags
    is_convex: Flags
    idle: Counts  # steps since the gap last halved
    halved_gap: Scalars
    looseness: Scalars  # the share of the gap within which a program is solved
    steps: Counts


def most_steps(columns: int) -> int:
    return 400 + 100 * columns


def planes_at(problem: Problem, parts: tuple[int, ...], x: Points) -> dict[int, Planes]:
    """One plane for each of these parts, which touches it at x."""
    found = {i: problem.parts[i].with_gradient(x) for i in parts}  # type: ignore[union-attr]
    return {i: Planes(f - (g * x).sum(), g) for i, (f, g) in found.items()}


def search(
    problem: Problem,
    parts: tuple[int, ...],
    master: Master,
    aim: Scalars,
    max_steps: Counts,
) -> Search:
    """Until the relative gap is `aim`. `parts` are the losses to replace by planes."""
    xp, count = namespace(problem.start), len(problem.start)
    start = xp.clip(problem.start, problem.lower, problem.upper)
    eps, slots = epsilon(start), np.arange(4 * count + 8)

    def placed(slot: Counts, rows: Samples, new: Samples) -> Samples:
        return xp.where(
            (slots == slot).reshape(-1, *[1] * np.ndim(new)), new[None], rows
        )

    def advance(at: Search) -> Search:
        radius = xp.where(at.is_last, np.inf, at.radius)
        lower = xp.maximum(problem.lower, at.x - radius)
        upper = xp.minimum(problem.upper, at.x + radius)
        boxed = problem._replace(lower=lower, upper=upper, start=at.x)
        program = program_of(boxed, at.planes)
        per = program.scales[1] if problem.is_ratio else 1
        allowed = xp.where(at.is_last, 0, at.looseness * at.gap * per)
        outcome = master(program, allowed, 2 * MOST_STEPS)
        trial = point_of(boxed, outcome.at.z)
        trial = xp.where(
            xp.isfinite(trial).all() & (outcome.status == PENDING), trial, at.x
        )

        new = planes_at(problem, parts, trial)
        values = {i: a.intercepts + (a.gradients * trial).sum() for i, a in new.items()}
        there = problem.evaluated(trial, program.scales, values)
        merit = (
            there.objective
            + _PENALTY * there.scale * there.violation * ~there.is_feasible
        )
        is_better = merit < at.merit
        x, merit, magnitude = select(
            is_better, (trial, merit, there.magnitude), (at.x, at.merit, at.magnitude)
        )

        # The plane of least weight gives way, and an empty place before it.
        masses, weights = outcome.at.masses[-len(program.parts) :], 0
        for i in parts:
            weights += masses[np.flatnonzero(program.parts == i)]
        is_filled = at.planes[parts[0]].intercepts > -np.inf
        is_finite = xp.isfinite(sum(a.intercepts for a in new.values()))
        slot = xp.where(is_finite, xp.where(is_filled, weights, -1).argmin(), -1)
        estimate = outcome.value + problem.penalty(trial) - outcome.error
        least = xp.where(at.is_last, outcome.certificate.bound, estimate)
        goal = aim * magnitude + 16 * eps * there.scale
        gap = merit - least / per
        is_stuck = at.idle >= xp.where(
            at.gap <= 1000 * goal, 2 * count + 8, 20 * count + 60
        )
        is_far = (at.radius > eps**-0.45 * problem.unit) | (at.steps + 1 >= max_steps)
        is_infeasible = outcome.status == Status.INFEASIBLE
        is_convex = at.is_convex & ~_cuts_through(at, trial, new, there.scale)
        is_over = is_stuck | is_far | ~is_convex
        is_done = at.is_last & ((gap <= 4 * goal) | is_over | is_infeasible)
        # The last program's planes stay, since its multipliers belong to them.
        slot = xp.where(is_done, -1, slot)

        is_cramped = is_better & (abs(trial - at.x).max() > 0.7 * at.radius)
        is_cramped |= at.is_last | is_infeasible
        gap = xp.where(
            is_cramped | ~xp.isfinite(gap),
            xp.fmax(
                at.gap, 0.1 * xp.where(xp.isfinite(gap), xp.minimum(gap, magnitude), 0)
            ),
            gap,
        )
        gap = xp.clip(gap, 0.1 * at.gap, there.scale)
        is_halved = gap <= at.halved_gap / 2
        return Search(
            placed(slot, at.points, trial),
            jax.tree.map(lambda rows, new: placed(slot, rows, new), at.planes, new),
            outcome,
            x,
            merit,
            magnitude,
            gap,
            at.radius
            * xp.where(is_finite, xp.where(is_cramped, 3, 1), 0.25).astype(x.dtype),
            ~at.is_last & ((gap <= goal) | is_infeasible) | is_over,
            is_done,
            is_convex,
            xp.where(is_halved, 0, at.idle + 1),
            xp.where(is_halved, gap, at.halved_gap),
            # A loose solution may break the planes' own limits, and then would never change.
            xp.where(there.is_feasible, _LOOSEST, 0.7 * at.looseness),
            at.steps + 1,
        )

    # No loss is negative, which is plane 0.
    points = xp.zeros((len(slots), count), start.dtype)
    empty = Planes(xp.where(slots == 0, 0, -np.inf).astype(start.dtype), points)
    planes = jax.tree.map(
        lambda rows, new: placed(1, rows, xp.where(xp.isfinite(new), new, 0)),
        dict.fromkeys(parts, empty),
        planes_at(problem, parts, start),
    )
    program = program_of(problem._replace(start=start), planes)
    scale = program.scales[0] / (program.scales[1] if problem.is_ratio else 1)
    blank: Any = None
    if xp is not np:
        shapes = jax.eval_shape(lambda: master(program, scale, 0))
        blank = jax.tree.map(xp.zeros_like, shapes)
    no, zero, endless = xp.zeros((), bool), xp.zeros((), np.int32), np.inf * scale
    radius = 2 * (problem.unit + abs(start).max())
    first = Search(
        placed(1, points, start), planes, blank, start, endless, scale, scale, radius,
        no | (max_steps <= 1), no, ~no, zero, endless, _LOOSEST + 0 * radius, zero,
    )  # fmt: skip
    return while_loop(lambda at: ~at.is_done, advance, first)


def _cuts_through(
    at: Search, x: Points, new: dict[int, Planes], scale: Scalars
) -> Flags:
    """Whether a new evaluation and an earlier one contradict convexity."""
    xp, found = namespace(x), np.False_
    for i, (intercept, gradient) in new.items():
        intercepts, gradients = at.planes[i]
        values = intercepts + (gradients * at.points).sum(axis=1)
        value = intercept + (gradient * x).sum()
        over_new = intercepts + dot(gradients, x) - value
        over_old = intercept + dot(at.points, gradient) - values
        is_real = (intercepts > -np.inf) & gradients.any(axis=1)
        excess = xp.maximum(over_new, xp.where(is_real, over_old, 0))
        size = abs(value) + abs(intercept) + abs(xp.where(is_real, values, 0)).max()
        size += abs(gradient).sum() * abs(at.points).max()
        found |= (excess > epsilon(x) ** 0.5 * size).any()
    return found
