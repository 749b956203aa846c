"""The interior-point method as a solver: on all rows, on a band, or for the least optimum."""

from typing import ClassVar

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Point, Scalar
from jaxquad._optimize.interior_point import mehrotra, screening, sifting
from jaxquad._optimize.interior_point.mehrotra import Outcome
from jaxquad._optimize.problem import Constraints, Function, LinearLimits, Problem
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
    z = mehrotra.first_unknowns(program, x)
    if namespace(x) is not np:
        return mehrotra.solve(program, z, allowed, max_steps)
    is_near = is_near and sifting.is_worthwhile(program)
    z = screening.with_knots(program, z) if is_near else z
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
    step_limit: ClassVar[tuple[int, int]] = 20 * mehrotra.MOST_STEPS, 0
    weight: ClassVar[int] = 8
    is_general: ClassVar[bool] = True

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
        z = mehrotra.first_unknowns(program, request.point)
        return sifting.banded(program, z, request.max_steps)


class LeastNorm(InteriorPoint):
    """For a regression in NumPy: of the optimal slopes that collinear factors leave open,
    find the least. An interior point may drift far out among them."""

    @classmethod
    def _applies(cls, outline: Outline) -> bool:
        return (
            super()._applies(outline)
            and outline.is_regression
            and not outline.is_penalised
        )

    def _solve(self, problem: Problem, request: Request) -> Candidate:
        found = super()._solve(problem, request)
        loss = problem.loss
        limits = problem.constraints
        assert limits is not None
        rows = loss.matrix.rows(np.arange(len(loss.p))) * np.sqrt(loss.p)[:, None]
        _, values, vectors = np.linalg.svd(np.linalg.qr(rows, "r"), False)
        fitted = vectors[values > settings(values).feasibility * values[0]]
        if len(fitted) == np.count_nonzero(loss.kept | limits.is_in_rows()):
            return found
        both = zip(limits.equalities, (fitted, fitted @ found.point), strict=True)
        same_fit: Constraints = limits._replace(
            equalities=LinearLimits(*map(np.concatenate, both))
        )
        zeros = np.zeros_like(found.point)
        nearest = Problem(Function.of(zeros), same_fit, problem.unit, ridge=zeros + 1)
        request = request._replace(point=zeros, is_warm=np.False_)
        x = super()._solve(nearest, request).point
        change = abs(fitted @ (x - found.point)).max(initial=0)
        is_same = change <= settings(x).resolution * (1 + abs(found.point).max())
        return found._replace(point=x) if is_same and limits.are_met(x) else found
