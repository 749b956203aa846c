"""The cascade: solvers from the fastest to the most general, each checked by a duality gap.

Each takes up what the ones before it have not proven. This code runs on NumPy's arrays
and on JAX's alike.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxquad._core.arrays import is_traced, namespace
from jaxquad._core.types import Count, Counts, Flag, Point, Scalar
from jaxquad._numerics.linalg import select, while_loop
from jaxquad._optimize.certificate import Proof, Solution, certify
from jaxquad._optimize.interior_point.mehrotra import Outcome
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.plan import Plan, plan_for
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import program_of
from jaxquad._optimize.scaling import Guess, Scaling, first_point
from jaxquad._optimize.solver import Outline, Request, Solver, most_steps
from jaxquad._optimize.status import PENDING, Method, Status
from jaxquad._quadrangles.base import in_range
from jaxquad._quadrangles.parameters import Parameter, scalar

# The limits of one problem seldom span more scales than this.
_MOST_GUESSES = 6
UNLIMITED = -1  # As `max_steps`, this leaves each solver its own limit.


class Effort(NamedTuple):
    tol: Scalar
    max_steps: Count  # The limit for all the solvers together, or `UNLIMITED`.

    @classmethod
    def of(
        cls, tol: Parameter | None, max_steps: Counts | None, is_loose: bool
    ) -> "Effort":
        """Fill in the user's defaults. A loose tolerance suits float32."""
        tol = (1e-4 if is_loose else 1e-8) if tol is None else tol
        steps = UNLIMITED if max_steps is None else max_steps
        limit: Counts = steps if is_traced(steps) else np.int32(min(int(steps), 2**30))
        return cls(scalar(tol, "tol"), limit)


class Turn(NamedTuple):
    number: Count  # How often this solver has had the problem before.
    is_last: Flag  # Whether no other solver follows it.
    is_final: Flag  # Whether it will not have the problem again either.

    @classmethod
    def of(cls, plan: Plan, stage: int, number: Count | int) -> "Turn":
        xp, is_last = namespace(number), stage == len(plan.stages) - 1
        final = plan.rounds * plan.stages[stage].solver.attempts - 1
        number = xp.asarray(number, np.int32)
        return cls(
            number, is_last=xp.asarray(is_last), is_final=(number == final) & is_last
        )


def attempt(
    problem: Problem, before: Solution, solver: Solver, effort: Effort, turn: Turn
) -> Solution:
    """Let one solver work on a problem, if that is still pending."""
    xp, point = namespace(before.point), before.point
    own, left = most_steps(solver, len(point)), effort.max_steps - before.steps
    limit = xp.where(turn.is_last, left, xp.minimum(left, own))
    limit = xp.where(effort.max_steps < 0, own, limit)

    # An intercept far from its place misleads no solver much.
    distance = (point[1:] ** 2).sum() ** 0.5 + 1e-3 * abs(point[0])
    is_warm = distance < problem.radius
    if solver.method is Method.NEWTON:
        is_warm &= before.method != Method.MINIMAX  # That point has no curvature.
    request = Request(
        point=xp.where(is_warm, point, np.nan if solver.is_general else 0),
        is_warm=is_warm,
        objective=xp.where(is_warm, before.objective, np.nan),
        max_steps=xp.where(before.is_pending, limit, 0).astype(np.int32),
        is_wanted=before.is_pending,
        tol=xp.asarray(effort.tol, point.dtype),
        attempt=turn.number,
    )
    if not solver.is_general:
        candidate = solver._solve(problem, request)
        after = certify(problem, None, solver, candidate, before, request.tol)
    elif problem.constraints is None and problem.loss.family.pinball is not None:
        # Its first scale is always right, and a trace is spared the loop.
        after = _scaled_attempt(problem, Guess.first(problem), solver, request, before)
    else:
        after = _at_the_answers_scale(problem, solver, request, before)

    failure = xp.where(
        after.steps - before.steps >= limit, Status.MAX_STEPS, Status.STALLED
    )
    failure = xp.where(xp.isnan(after.gap), Status.NO_CERTIFICATE, failure)
    status = xp.where(after.is_pending & turn.is_final, failure, after.status)
    return select(
        before.is_pending, after._replace(status=status.astype(np.int32)), before
    )


def _scaled_attempt(
    problem: Problem, guess: Guess, solver: Solver, request: Request, before: Solution
) -> Solution:
    start = first_point(problem, guess, request.point)
    scaling = Scaling.of(problem, guess, start)
    is_warm = (start == request.point).any() & request.is_warm
    request = request._replace(point=start / scaling.units, is_warm=is_warm)
    candidate = solver._solve(scaling.applied(problem), request)
    return certify(problem, scaling, solver, candidate, before, request.tol)


def _better(found: Solution, before: Solution) -> Solution:
    """Keep an earlier answer of a general solver, if the new one is unproven and worse."""
    has_answer = (before.method == Method.INTERIOR_POINT) | (
        before.method >= Method.CUTTING_PLANES
    )
    is_worse = (
        found.is_pending
        & has_answer
        & ~(found.gap <= before.gap)
        & (before.gap < np.inf)
    )
    kept = before._replace(bound=found.bound, status=found.status, steps=found.steps)
    return select(is_worse, kept, found)


def _at_the_answers_scale(
    problem: Problem, solver: Solver, request: Request, before: Solution
) -> Solution:
    """Solve again in other units, or with more of the limits, while that may help."""
    xp = namespace(request.point)

    def one_guess(
        state: tuple[Count, Guess, Solution],
    ) -> tuple[Count, Guess, Solution]:
        left, guess, best = state
        # In a batch a finished problem goes round with the others, and must not hold them up.
        steps = (request.max_steps - (best.steps - before.steps)) * (left > 0)
        own = request._replace(
            max_steps=steps, is_wanted=request.is_wanted & (left > 0)
        )
        found = _scaled_attempt(problem, guess, solver, own, best)
        is_unbounded = found.status == Status.UNBOUNDED
        guess, is_new = guess.revised(problem, found.point, is_unbounded)
        has_steps = found.steps - best.steps < steps
        goes_on = (found.is_pending | is_unbounded) & is_new & has_steps
        # Only the whole problem can be called unbounded.
        is_partial = is_unbounded & is_new
        # A bound takes the optimum to be within reach, and so fails at a wrong scale.
        is_misled = is_unbounded | (
            goes_on & (guess.units.max() > 2 * state[1].units.max())
        )
        found = found._replace(
            status=xp.where(is_partial, PENDING, found.status),
            bound=xp.where(is_misled, best.bound, found.bound),
        )
        return xp.where(goes_on, left - 1, 0), guess, _better(found, best)

    state = xp.asarray(_MOST_GUESSES, np.int32), Guess.first(problem), before
    return while_loop(lambda state: state[0] > 0, one_guess, state)[2]


def with_room_for_proof(problem: Problem, solution: Solution, plan: Plan) -> Solution:
    """Ask for the proof, by giving a blank one of the shape that a JAX loop needs."""
    planes = plan.stages[0].solver._planes(problem)
    program = program_of(problem, planes)
    z = namespace(solution.point).zeros(len(program.lower), solution.point.dtype)
    iterate = Outcome.blank(program, z).iterate
    return solution._replace(proof=Proof(Scaling.identity(problem), iterate, planes))


def run(
    plan: Plan,
    attempt: Callable[[Solver, Turn, Solution], Solution],
    solutions: Solution,
) -> Solution:
    """Take one problem, or a batch, through all the stages while any is pending."""
    xp = namespace(solutions.point)

    def repeated(
        step: Callable[..., Solution], times: int, state: Solution
    ) -> Solution:
        return while_loop(
            lambda at: (at[0] < times) & at[1].is_pending.any(),
            lambda at: (at[0] + 1, step(*at)),
            (xp.zeros((), np.int32), state),
        )[1]

    def one_turn(
        stage: int, earlier: Count, number: Count, state: Solution
    ) -> Solution:
        turn = Turn.of(plan, stage, earlier + number)
        return attempt(plan.stages[stage].solver, turn, state)

    def one_round(number: Count, state: Solution) -> Solution:
        for stage, (solver, _) in enumerate(plan.stages):
            step = partial(one_turn, stage, number * solver.attempts)
            state = repeated(step, solver.attempts, state)
        return state

    return repeated(one_round, plan.rounds, solutions)


def solve(problem: Problem, effort: Effort, start: Point | None = None) -> Solution:
    """Solve one problem that has constraints, in NumPy or inside a JAX program."""
    like, constraints = problem.objective.linear, problem.constraints
    assert constraints is not None
    xp = namespace(like)
    outline = Outline(
        families=tuple(loss.family for loss in problem.losses.values()),
        rows=0,
        columns=len(like),
        problems=1,
        is_regression=False,
    )
    is_limited = xp is np and bool(effort.max_steps >= 0)
    plan = plan_for(outline, is_traced=xp is not np, has_step_limit=is_limited)

    blank = Solution.pending(np.nan * like if start is None else start)
    status = xp.where(
        (constraints.lower > constraints.upper).any(), Status.INFEASIBLE, PENDING
    )
    # No part of a function is negative.
    has_floor = ~like.any() & (problem.logs is None) & (problem.divisor is None)
    blank = blank._replace(
        bound=xp.where(has_floor, problem.objective.constant, blank.bound),
        status=xp.where(_is_valid(problem), status, Status.BAD_INPUT).astype(np.int32),
        parts=xp.zeros(len(problem.parts), like.dtype),
    )
    blank = with_room_for_proof(problem, blank, plan)
    return run(
        plan, lambda solver, turn, at: attempt(problem, at, solver, effort, turn), blank
    )


def _is_valid(problem: Problem) -> Flag:
    """Return whether the numbers are in range. Those of JAX have escaped the first check."""
    xp = namespace(problem.objective.linear)
    assert problem.constraints is not None
    finite = [array for function in problem.functions for array in function[:2]]
    positive = [array for array in (problem.ridge, problem.logs) if array is not None]
    holds = [problem.constraints.are_valid()]
    for part in problem.parts:
        if isinstance(part, Loss):
            assert part.family.q is not None
            finite += [part.sizes, part.target]
            holds += [in_range(part.family.q), part.p.sum() > 0]
        positive.append(part.p if isinstance(part, Loss) else part.weights)
    holds += [xp.isfinite(array).all() for array in finite + positive]
    return xp.stack(holds + [(array >= 0).all() for array in positive]).all()
