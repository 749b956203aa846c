"""Of the optimal slopes that collinear factors leave open, find the least.

A general solver may drift far out among them. A second programme then finds the nearest
point to zero that has the same fitted values. It runs in NumPy only.
"""

import numpy as np

from jaxquad._optimize.cutting_planes import PlanesWhereNeeded
from jaxquad._optimize.interior_point.solvers import InteriorPoint
from jaxquad._optimize.problem import Function, LinearLimits, Problem
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Request


class LeastNorm(InteriorPoint):
    def _solve(self, problem: Problem, request: Request) -> Candidate:
        return _least(problem, request, super()._solve(problem, request))


class LeastNormByPlanes(PlanesWhereNeeded):
    def _solve(self, problem: Problem, request: Request) -> Candidate:
        return _least(problem, request, super()._solve(problem, request))


def _least(problem: Problem, request: Request, found: Candidate) -> Candidate:
    loss, limits = problem.loss, problem.constraints
    assert limits is not None
    rows = loss.matrix.rows(np.arange(len(loss.p))) * np.sqrt(loss.p)[:, None]
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows, "r"), False)
    fitted = vectors[values > settings(values).feasibility * values[0]]
    if len(fitted) == np.count_nonzero(loss.kept | limits.is_in_rows()):
        return found
    both = zip(limits.equalities, (fitted, fitted @ found.point), strict=True)
    same_fit = limits._replace(equalities=LinearLimits(*map(np.concatenate, both)))
    zeros = np.zeros_like(found.point)
    nearest = Problem(Function.of(zeros), same_fit, problem.unit, ridge=zeros + 1)
    request = request._replace(point=zeros, is_warm=np.False_)
    x = InteriorPoint()._solve(nearest, request).point
    change = abs(fitted @ (x - found.point)).max(initial=0)
    is_same = change <= settings(x).resolution * (1 + abs(found.point).max())
    return found._replace(point=x) if is_same and limits.are_met(x) else found
