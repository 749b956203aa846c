"""The interior-point method as a solver, on all rows or on a band."""

from typing import ClassVar

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Point, Scalar
from jaxquad._optimize.interior_point import phases, screening, sifting
from jaxquad._optimize.interior_point.mehrotra import MOST_STEPS, Outcome
from jaxquad._optimize.interior_point.start import first_unknowns
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import Program, program_of
from jaxquad._optimize.projection import projected, unknowns_to_point
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Outline, Request, Solver
from jaxquad._optimize.status import Method, Status


def solve_program(
    program: Program,
    x: Point,
    allowed: Scalar | float,
    max_steps: Count,
    is_near: bool = False,
) -> Outcome:
    """Start from x. If that is near the answer, NumPy uses a working set on a large program."""
    z = first_unknowns(program, x)
    if namespace(x) is not np:
        return phases.solve(program, z, allowed, max_steps)
    is_near = is_near and sifting.is_worthwhile(program)
    return sifting.grown(program, z, allowed, max_steps, is_near)


def candidate_of(problem: Problem, found: Outcome, x: Point, tol: Scalar) -> Candidate:
    xp, status = namespace(x), found.status
    if problem.divisor is not None:
        # A ratio that improves without limit drives the last unknown to zero.
        is_far = abs(x).max() > settings(x).horizon ** 2 * len(x)
        status = xp.where(
            is_far & (status != Status.INFEASIBLE), Status.UNBOUNDED, status
        )
    point = projected(problem, x, tol * found.magnitude / 4)
    return Candidate(point, found.iterate, found.steps, status)


class InteriorPoint(Solver):
    method: ClassVar[Method] = Method.INTERIOR_POINT
    step_limit: ClassVar[tuple[int, int]] = 20 * MOST_STEPS, 0
    weight: ClassVar[int] = 8
    is_general: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        return all(family.terms for family in outline.families)

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        found = self._outcome(problem, program_of(problem), request)
        x = unknowns_to_point(problem, found.iterate.z)
        return candidate_of(problem, found, x, request.tol)

    def _outcome(self, problem: Problem, program: Program, request: Request) -> Outcome:
        x, is_near = request.point, False
        if namespace(x) is np and sifting.is_worthwhile(program):
            plain = program
            if problem.divisor is not None and problem.constraints is not None:
                limits = problem.constraints._replace(convex=problem.functions[1:])
                plain = program_of(problem._replace(divisor=None, constraints=limits))
            guess = x if request.is_warm else screening.guess(plain, len(x))
            x, is_near = (x, False) if guess is None else (guess, True)
        return solve_program(program, x, 0.0, request.max_steps, is_near)


class Band(InteriorPoint):
    """For a long quantile regression, whose rows are nearly all far from the line."""

    weight: ClassVar[int] = 4

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        is_long = 3 * sifting.band_width(outline.rows, outline.columns) <= outline.rows
        has_no_simplex = outline.is_constrained or outline.is_penalised
        return is_long and has_no_simplex and outline.family.pinball is not None

    def _outcome(self, problem: Problem, program: Program, request: Request) -> Outcome:
        z = first_unknowns(program, request.point)
        return sifting.banded(program, z, request.max_steps)
