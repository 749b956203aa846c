"""Any convex problem, from the values and subgradients of its losses alone.

Method: each evaluation adds a plane below each loss, and the next is made at a central
point of the program with those planes, within a box. In the end that program is solved
exactly, without the box, and its duals are the proof.
Stops: when the gap is far inside the tolerance, or has long ceased to halve.
Sources: Kelley (1960), "The cutting-plane method for solving convex programs"; Gondzio,
Gonzalez-Brevis and Munari (2013), "New developments in the primal-dual column generation
technique", for the central points.
"""

from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Flag, Point, Scalar
from jaxquad._numerics.linalg import dot, select, while_loop
from jaxquad._optimize.bound import lower_bound
from jaxquad._optimize.interior_point.mehrotra import MOST_STEPS, Outcome
from jaxquad._optimize.interior_point.solvers import candidate_of, solve_program
from jaxquad._optimize.problem import Constraints, Problem
from jaxquad._optimize.program import Planes, Program, program_of
from jaxquad._optimize.projection import projected, unknowns_to_point
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Outline, Request, Solver
from jaxquad._optimize.status import PENDING, Method, Status

# What a violated constraint costs, in typical objectives for each typical violation.
_PENALTY = 1e3
# A central point is sought to within this share of the gap.
_LOOSEST = 0.3


class Search(NamedTuple):
    planes: dict[int, Planes]
    outcome: Outcome  # That of the last program.
    x: Point  # The best point so far.
    merit: Scalar  # The objective there, with violations charged.
    magnitude: Scalar
    gap: Scalar  # The gap within the box.
    radius: Scalar
    looseness: Scalar  # The share of the gap within which a program is solved.
    is_last: Flag  # Whether the next program has no box.
    is_done: Flag
    is_convex: Flag
    idle: Count  # The steps since the gap last halved.
    halved_gap: Scalar
    steps: Count


class CuttingPlanes(Solver):
    method: ClassVar[Method] = Method.CUTTING_PLANES
    step_limit: ClassVar[tuple[int, int]] = 400, 100
    weight: ClassVar[int] = 8
    is_general: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        return bool(outline.families)

    def _planes(self, problem: Problem) -> dict[int, Planes]:
        like = problem.objective.linear
        xp, count = namespace(like), capacity(len(like))
        zeros = xp.zeros((count, len(like)), like.dtype)
        intercepts = xp.where(np.arange(count) == 0, zeros[:, 0], -np.inf)
        return {
            number: Planes(points=zeros, intercepts=intercepts, gradients=zeros)
            for number in problem.losses
        }

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        # Coordinates err by the root of the gap, so aim well inside the tolerance.
        found = search(problem, self._planes(problem), request, request.tol * 1e-3)
        return concluded(problem, found, found.x, request.tol)


class PlanesWhereNeeded(CuttingPlanes):
    """A loss whose structure is known keeps its own rows."""

    def _planes(self, problem: Problem) -> dict[int, Planes]:
        every = super()._planes(problem).items()
        return {i: planes for i, planes in every if not problem.losses[i].family.terms}


def capacity(columns: int) -> int:
    """Return how many planes are kept for each loss."""
    return 4 * columns + 8


def concluded(problem: Problem, found: Search, x: Point, tol: Scalar) -> Candidate:
    """Return the point x, with the proof that the search has found."""
    xp, outcome = namespace(x), found.outcome
    # The planes alone may be unbounded where the losses are not.
    is_near = abs(x).max() < settings(x).horizon ** 2
    is_false = (outcome.status == Status.UNBOUNDED) & is_near
    status = xp.where(is_false, PENDING, outcome.status)
    status = xp.where(found.is_convex, status, Status.NO_CERTIFICATE)
    outcome = outcome._replace(
        magnitude=found.magnitude, status=status, steps=found.steps
    )
    return candidate_of(problem, outcome, x, tol)._replace(planes=found.planes)


def search(
    problem: Problem, empty: dict[int, Planes], request: Request, aim: Scalar
) -> Search:
    """Add planes to `empty` until the relative gap is `aim`."""
    start, max_steps = request.point, request.max_steps
    xp, tolerances, count = namespace(start), settings(start), len(start)

    def advance(at: Search) -> Search:
        program, outcome, trial = _master(problem, at, request.is_wanted)
        new = _touching(problem, at.planes, trial)
        values = {i: a.intercepts + (a.gradients * trial).sum() for i, a in new.items()}
        there = problem.evaluated(trial, values)
        # The convex limits are met only as far as the planes know them.
        penalty = _PENALTY * xp.maximum(there.excess, tolerances.significant)
        penalty = xp.where(there.is_feasible, 0, penalty / there.divisor)
        merit = there.objective + penalty
        # A box with no feasible point gives back its centre, which breaks a linear limit.
        is_better = (merit < at.merit) & (trial != at.x).any()
        x, merit, magnitude = select(
            is_better, (trial, merit, there.magnitude), (at.x, at.merit, at.magnitude)
        )

        estimate = outcome.value + problem.penalty(trial) - outcome.error
        proven = lower_bound(program, outcome.iterate).value
        gap = merit - xp.where(at.is_last, proven, estimate)
        goal = aim * magnitude + 16 * tolerances.eps
        patience = xp.where(at.gap <= 1000 * goal, 2 * count + 8, 20 * count + 60)
        is_convex = at.is_convex & ~_cuts_through(at.planes, new)
        # One step is kept for the last program.
        is_over = (at.idle >= patience) | ~is_convex | (at.steps + 2 >= max_steps)
        is_over |= at.radius > tolerances.divergence / 16
        is_infeasible = outcome.status == Status.INFEASIBLE
        is_done = at.is_last & ((gap <= 4 * goal) | is_over | is_infeasible)

        # The last program's planes stay, since its duals belong to them.
        is_finite = xp.isfinite(sum(a.intercepts for a in new.values()))
        slot = xp.where(
            is_finite & ~is_done, _least_used(program, outcome, at.planes), -1
        )
        is_cramped = is_better & (abs(trial - at.x).max() > 0.7 * at.radius)
        is_cramped |= at.is_last | is_infeasible
        # The gap within a box that is about to grow says little.
        doubted = xp.fmax(
            at.gap, 0.1 * xp.where(xp.isfinite(gap), xp.minimum(gap, magnitude), 0)
        )
        gap = xp.where(is_cramped | ~xp.isfinite(gap), doubted, gap)
        gap = xp.clip(
            gap, 0.1 * at.gap, (1 + abs(trial).mean()) / xp.fmin(there.divisor, 1)
        )
        is_halved = gap <= at.halved_gap / 2
        growth = xp.where(is_finite, xp.where(is_cramped, 3, 1), 0.25).astype(x.dtype)
        return Search(
            planes=_placed(at.planes, slot, new),
            outcome=outcome,
            x=x,
            merit=merit,
            magnitude=magnitude,
            gap=gap,
            radius=at.radius * growth,
            # A loose solution may break the planes' own limits, and would never change.
            looseness=xp.where(there.is_feasible, _LOOSEST, 0.7 * at.looseness),
            is_last=(~at.is_last & ((gap <= goal) | is_infeasible)) | is_over,
            is_done=is_done,
            is_convex=is_convex,
            idle=xp.where(is_halved, 0, at.idle + 1),
            halved_gap=xp.where(is_halved, gap, at.halved_gap),
            steps=at.steps + 1,
        )

    new = _touching(problem, empty, start)
    values = {i: a.intercepts + (a.gradients * start).sum() for i, a in new.items()}
    there = problem.evaluated(start, values)
    is_finite = xp.isfinite(sum(values.values()))
    planes = _placed(empty, xp.where(is_finite, 1, -1), new)
    program, one = program_of(problem, planes), xp.ones((), start.dtype)
    zero, no = xp.zeros((), np.int32), xp.zeros((), bool)
    first = Search(
        planes=planes,
        outcome=Outcome.blank(program, xp.zeros_like(program.lower + one)),
        x=start,
        merit=xp.where(
            there.is_feasible & xp.isfinite(there.objective), there.objective, np.inf
        ),
        magnitude=xp.where(xp.isfinite(there.magnitude), there.magnitude, 1),
        gap=one,
        # A free regression starts from least squares, which is near its answer.
        radius=one / 2 if problem.constraints is None else 2 * (1 + abs(start).max()),
        looseness=_LOOSEST * one,
        is_last=no | (max_steps <= 1),
        is_done=no | ~request.is_wanted | (max_steps <= 0),
        is_convex=~no,
        idle=zero,
        halved_gap=np.inf * one,
        steps=zero,
    )
    return while_loop(lambda at: ~at.is_done, advance, first)


def _master(
    problem: Problem, at: Search, is_wanted: Flag
) -> tuple[Program, Outcome, Point]:
    """Solve the program of the planes within the box, and return its point too."""
    xp, radius = namespace(at.x), namespace(at.x).where(at.is_last, np.inf, at.radius)
    limits = problem.constraints or Constraints.box(at.x - np.inf, at.x + np.inf)
    lower = xp.maximum(limits.lower, at.x - radius)
    upper = xp.minimum(limits.upper, at.x + radius)
    boxed = problem._replace(constraints=limits._replace(lower=lower, upper=upper))
    program = program_of(boxed, at.planes)
    allowed = xp.where(at.is_last, 0, at.looseness * at.gap)
    # In a batch a finished search goes round with the others, and must not hold them up.
    steps = 2 * MOST_STEPS * (is_wanted & ~at.is_done)
    outcome = solve_program(program, at.x, allowed, steps, is_near=True)
    trial = projected(boxed, unknowns_to_point(problem, outcome.iterate.z), 0.0)
    is_usable = xp.isfinite(trial).all() & (outcome.status == PENDING)
    return program, outcome, xp.where(is_usable, trial, at.x)


def _touching(
    problem: Problem, planes: dict[int, Planes], x: Point
) -> dict[int, Planes]:
    """Return one plane for each of the losses that have planes, which touches it at x."""
    found = {}
    for number in planes:
        loss = problem.losses[number]
        value, slopes = loss.value_and_slopes(loss.residual(x))
        gradient = -loss.matrix.transpose(slopes)
        found[number] = Planes(x, value - (gradient * x).sum(), gradient)
    return found


def _least_used(program: Program, outcome: Outcome, planes: dict[int, Planes]) -> Count:
    """Return an empty place, or else the plane of least weight. Plane 0 always stays."""
    xp, duals = namespace(outcome.value), outcome.iterate.duals
    weights = sum(duals[block.rows] for block in program.blocks if block.part in planes)
    is_filled = next(iter(planes.values())).intercepts > -np.inf
    return 1 + xp.where(is_filled, weights, -1)[1:].argmin()


def _placed(
    planes: dict[int, Planes], slot: Count, new: dict[int, Planes]
) -> dict[int, Planes]:
    def put(rows: Array, row: Array) -> Array:
        is_slot = (np.arange(len(rows)) == slot).reshape(-1, *[1] * row.ndim)
        return namespace(rows, row).where(is_slot, row[None], rows)

    return jax.tree.map(put, planes, new)


def _cuts_through(planes: dict[int, Planes], new: dict[int, Planes]) -> Flag:
    """Return whether a new evaluation and an earlier one contradict convexity."""
    xp = namespace(*jax.tree.leaves(new))
    found = xp.zeros((), bool)
    for number, (x, intercept, gradient) in new.items():
        (points, intercepts, gradients) = planes[number]
        values = intercepts + (gradients * points).sum(axis=1)
        value = intercept + (gradient * x).sum()
        over_new = intercepts + dot(gradients, x) - value
        over_old = intercept + dot(points, gradient) - values
        is_real = (intercepts > -np.inf) & (np.arange(len(values)) > 0)
        excess = xp.maximum(over_new, xp.where(is_real, over_old, 0))
        size = abs(value) + abs(intercept) + abs(xp.where(is_real, values, 0)).max()
        size += abs(gradient).sum() * (1 + abs(points).max())
        found |= (excess > settings(x).significant * size).any()
    return found
