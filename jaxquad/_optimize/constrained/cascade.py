"""Solving a constrained problem, and judging the answer by its certificate."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars
from jaxquad._numerics.linalg import dot
from jaxquad._optimize.constrained import (
    cutting_planes,
    interior_point,
    screening,
    sifting,
)
from jaxquad._optimize.constrained.interior_point import Outcome
from jaxquad._optimize.constrained.point import point_of
from jaxquad._optimize.constrained.problem import Loss, Prices, Problem, epsilon
from jaxquad._optimize.constrained.program import (
    BOUND,
    INEQUALITY,
    Program,
    program_of,
)
from jaxquad._optimize.status import PENDING, UNPROVEN, Method, Status
from jaxquad._quadrangles.base import in_range


class Solution(NamedTuple):
    x: Points
    objective: Scalars
    gap: Scalars
    status: Counts
    steps: Counts
    method: Counts
    prices: Prices
    parts: Samples  # their values
    # The first part's subgradient that proves the gap.
    gradient: Points
    masses: Samples  # that make up that subgradient, for each of the part's rows


class Attempt(NamedTuple):
    solution: Solution
    outcome: Outcome
    search: cutting_planes.Search | None


def solve(problem: Problem, tol: Scalars, max_steps: Counts) -> Attempt:
    """A negative `max_steps` leaves each solver its own limit.

    On NumPy's arrays, cutting planes take up what the interior-point method cannot prove.
    """
    first = _attempt(problem, problem.general(), tol, max_steps)
    losses = tuple(i for i, a in enumerate(problem.parts) if isinstance(a, Loss))
    is_final = namespace(problem.start) is not np or max_steps >= 0
    if is_final or first.solution.status not in UNPROVEN or losses == problem.general():
        return first
    x = first.solution.x
    problem = problem._replace(start=x) if np.isfinite(x).all() else problem
    second = _attempt(problem, losses, tol, max_steps)
    is_worse = second.solution.status in UNPROVEN and not (
        second.solution.gap < first.solution.gap
    )
    return first if is_worse else second


def _attempt(
    problem: Problem, general: tuple[int, ...], tol: Scalars, max_steps: Counts
) -> Attempt:
    xp, search = namespace(problem.start), None
    master: cutting_planes.Master = sifting.solve if xp is np else interior_point.solve
    is_valid = xp is np or are_valid(problem)
    own = cutting_planes.most_steps(len(problem.start)) if general else 2**30
    max_steps = xp.where(max_steps < 0, own, max_steps) * is_valid
    if general:
        # Coordinates err by the root of the gap, so aim well inside the tolerance.
        search = cutting_planes.search(problem, general, master, tol * 1e-3, max_steps)
        program = program_of(problem._replace(start=search.x), search.planes)
        outcome, x = search.outcome._replace(steps=search.steps), search.x
        is_far = abs(x).max() > epsilon(x) ** -0.4 * problem.unit
        is_false = (outcome.status == Status.UNBOUNDED) & ~is_far
        outcome = outcome._replace(status=xp.where(is_false, PENDING, outcome.status))
    else:
        program = program_of(problem)
        if xp is np:
            program, is_near = _screened(problem, program)
            master = partial(sifting.solve, is_near=is_near)
        outcome = master(program, xp.zeros((), problem.start.dtype), max_steps)
        x = point_of(problem, outcome.at.z)

    solution = _judged(problem, program, outcome, x, tol, max_steps)
    status = solution.status
    if search is not None:
        status = xp.where(search.is_convex, status, Status.NO_CERTIFICATE)
        solution = solution._replace(
            method=xp.full_like(solution.method, Method.CUTTING_PLANES)
        )
    status = xp.where((problem.lower > problem.upper).any(), Status.INFEASIBLE, status)
    status = xp.where(is_valid, status, Status.BAD_INPUT).astype(np.int32)
    gap = xp.where(status == Status.NO_CERTIFICATE, np.nan, solution.gap)
    return Attempt(solution._replace(status=status, gap=gap), outcome, search)


def _screened(problem: Problem, program: Program) -> tuple[Program, bool]:
    """With a start near the solution, if the program is large and one can be had."""
    if problem.is_warm or not sifting.is_worthwhile(program):
        return program, problem.is_warm
    plain = (
        program_of(problem._replace(is_ratio=False)) if problem.is_ratio else program
    )
    x = screening.guess(plain, len(problem.start))
    if x is None:
        return program, False
    start = np.concatenate([x, program.start[len(x) :]])
    return program._replace(start=start), True


def are_valid(problem: Problem) -> Flags:
    """Whether the numbers are in range. Those of JAX have escaped the first check."""
    xp = namespace(problem.start)
    finite = [problem.start, *problem.equalities, problem.inequalities.matrix]
    finite += [array for function in problem.functions for array in function[:2]]
    positive, holds = [problem.ridge, problem.logs], []
    for part in problem.parts:
        if isinstance(part, Loss):
            finite += [part.matrix, part.target]
            holds += [in_range(part.q), part.p.sum() > 0]
        positive.append(part.p if isinstance(part, Loss) else part.weights)
    holds += [xp.isfinite(array).all() for array in finite + positive]
    holds += [(array >= 0).all() for array in positive]
    ends = -problem.lower, problem.upper, problem.inequalities.limits
    return xp.stack(holds + [(end > -np.inf).all() for end in ends]).all()


def refused(problem: Problem) -> Solution:
    """For a problem on the host that is not valid."""
    nan, zero = np.float64(np.nan), np.int32(0)
    x, limits = nan * problem.start, np.full(len(problem.limits), nan)
    prices = Prices(
        x, nan * problem.equalities.limits, nan * problem.inequalities.limits, limits
    )
    parts = np.full(len(problem.parts), nan)
    return Solution(
        x, nan, nan, np.int32(Status.BAD_INPUT), zero, zero, prices, parts, x, x
    )


def prices_of(
    problem: Problem, program: Program, z: Points, masses: Samples, multipliers: Samples
) -> Prices:
    """`masses` are those of the program's own rows."""
    count = len(problem.start)
    per = z[-1] / program.scales[1] if problem.is_ratio else 1
    own = masses * (program.parts != BOUND)
    costs = (
        program.ridge * z + dot(multipliers, program.linear) - dot(own, program.matrix)
    )
    equalities = multipliers[len(multipliers) - len(problem.equalities.limits) :]
    inequalities = masses[np.flatnonzero(program.parts == INEQUALITY)]
    limits = multipliers[1 : 1 + program.limits]
    return Prices(
        per * costs[:count], -per * equalities, -per * inequalities, -per * limits
    )


def subgradient(
    problem: Problem, program: Program, masses: Samples
) -> tuple[Points, Samples]:
    """The last two fields of a `Solution`."""
    rows = np.flatnonzero(program.parts == 0)
    whole = -dot(masses * (program.parts == 0), program.matrix)
    return whole[: len(problem.start)], masses[rows]


def _judged(
    problem: Problem,
    program: Program,
    outcome: Outcome,
    x: Points,
    tol: Scalars,
    max_steps: Counts,
) -> Solution:
    xp, eps, at = namespace(x), epsilon(x), outcome.at
    there = problem.evaluated(x, program.scales)
    bound = outcome.certificate.bound / (program.scales[1] if problem.is_ratio else 1)
    noise = 8 * eps * (there.magnitude + there.scale)
    excess = there.objective - bound
    gap = xp.maximum(excess, 0) + noise
    allowed = tol * there.magnitude + eps**0.8 * there.scale + noise
    is_proven = there.is_feasible & (gap <= allowed)

    status = xp.where(outcome.steps >= max_steps, Status.MAX_STEPS, Status.STALLED)
    status = xp.where(is_proven, Status.CONVERGED, status)
    # A bound above a feasible point's objective is no bound.
    is_refuted = there.is_feasible & (excess < -allowed - eps**0.5 * there.scale)
    status = xp.where(
        is_refuted | ~xp.isfinite(there.objective), Status.NO_CERTIFICATE, status
    )
    if problem.is_ratio:
        is_far = abs(x).max() > eps**-0.4 * problem.unit * len(x)
        is_riskless = there.is_feasible & (there.objective <= eps**0.7 * there.scale)
        status = xp.where(is_far | is_riskless, Status.UNBOUNDED, status)
    status = xp.where(outcome.status == PENDING, status, outcome.status)

    masses = at.masses[len(at.masses) - len(program.parts) :]
    if xp is np and status == Status.INFEASIBLE:
        program = program.relaxed()
        at = at._replace(z=np.ones_like(at.z))
    return Solution(
        x,
        there.objective,
        gap,
        status.astype(np.int32),
        outcome.steps,
        xp.full((), Method.INTERIOR_POINT, np.int32),
        prices_of(problem, program, at.z, masses, at.multipliers),
        xp.array(there.parts, x.dtype),
        *subgradient(problem, program, masses),
    )
