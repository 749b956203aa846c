"""The certificate: a candidate's objective, its gap, and a status.

Nothing here trusts the solver. The point is evaluated against the problem as the caller
gave it, and the duals count only through the lower bound that they prove.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._core.types import (
    Count,
    Counts,
    Flag,
    Flags,
    Point,
    Points,
    Rows,
    Samples,
    Scalar,
    Scalars,
)
from jaxquad._numerics.linalg import fori_loop, select, total
from jaxquad._optimize.bound import Bound, lower_bound
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import widened
from jaxquad._optimize.problem import Evaluation, Problem
from jaxquad._optimize.program import Iterate, Planes, Program, program_of
from jaxquad._optimize.scaling import Scaling
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Solver
from jaxquad._optimize.status import PENDING, Method, Status
from jaxquad._optimize.working_set import replaced


class Proof(NamedTuple):
    """The duals behind a solution, from which its prices and derivatives are read."""

    scaling: Scaling
    iterate: Iterate
    planes: dict[int, Planes] | None

    def program(self, problem: Problem) -> Program:
        return program_of(self.scaling.applied(problem), self.planes)


class Solution(NamedTuple):
    """What is known of a problem, or of each of a batch."""

    point: Points  # NaN before any work.
    objective: Scalars
    bound: Scalars
    gap: Scalars
    status: Counts
    steps: Counts
    method: Counts
    # Each of these is None unless it is wanted.
    parts: Samples | None = None  # The values of the problem's parts.
    dual: Samples | None = None  # The first loss's identifier, less 1.
    proof: Proof | None = None

    @classmethod
    def pending(cls, start: Points) -> "Solution":
        xp, shape = namespace(start), start.shape[:-1]
        return cls(
            point=start,
            objective=xp.full(shape, np.nan, start.dtype),
            bound=xp.full(shape, -np.inf, start.dtype),
            gap=xp.full(shape, np.nan, start.dtype),
            status=xp.full(shape, PENDING, np.int32),
            steps=xp.zeros(shape, np.int32),
            method=xp.full(shape, Method.NONE, np.int32),
        )

    @property
    def is_pending(self) -> Flags:
        return self.status < 0


class _Noise(NamedTuple):
    """Sizes in the units of the objective."""

    here: Scalar  # Its rounding error at the point.
    at_origin: Scalar
    excused: Scalar  # The gap that counts as zero.
    data: Scalar  # Its value on residuals as large as the data.
    typical: Scalar  # Its value at a typical point of the answer's size.


def certify(
    problem: Problem,
    scaling: Scaling | None,
    solver: Solver,
    candidate: Candidate,
    before: Solution,
    tol: Scalar,
) -> Solution:
    """Judge a candidate for the problem under `scaling`. An earlier bound still counts."""
    xp, point, iterate = namespace(candidate.point), candidate.point, candidate.iterate
    scaled = problem if scaling is None else scaling.applied(problem)
    program = program_of(scaled, candidate.planes)
    if solver.is_provisional:
        iterate = iterate._replace(z=replaced(iterate.z, slice(len(point)), point))
    if scaling is None:
        found = lower_bound(program, iterate)
        bound = found.value
    else:
        units = 1 + widened(scaling.reach(problem) - 1, len(program.lower))
        found = lower_bound(program, iterate, units, typical=1.0)
        bound, point = scaling.objective(problem, found.value), point * scaling.units
    is_farkas = iterate.multipliers[0] == 0
    bound = xp.where(is_farkas, -np.inf, bound)

    point, there = _evaluated(problem, program, solver, iterate.z, point)
    noise = _noise(problem, scaling, program, found, bound, point, there)
    excess = there.objective - xp.maximum(before.bound, bound)
    gap = xp.where(there.is_feasible, xp.maximum(excess, 0) + noise.here, np.inf)
    gap = xp.where(xp.isfinite(there.objective), gap, np.nan)
    allowed = _allowed_gap(solver, there, noise, tol)
    status = xp.where((gap <= allowed) & candidate.is_unique, Status.CONVERGED, PENDING)

    if scaling is not None:
        is_refuted = _is_refuted(there, found, noise, excess + allowed)
        is_refuted |= candidate.status == Status.NO_CERTIFICATE
        gap = xp.where(is_refuted, np.nan, gap)
        bound = xp.where(is_refuted, -np.inf, bound)
        status = xp.where(is_refuted, PENDING, status)
        is_unbounded = _is_unbounded(problem, candidate.status, there, noise)
        status = xp.where(is_unbounded, Status.UNBOUNDED, status)
        status = xp.where(is_farkas & found.is_positive, Status.INFEASIBLE, status)

    dual = proof = None
    if before.dual is not None:
        dual = _identifier(scaled.loss, program, found.duals, candidate.planes)
        dual = select(bound >= before.bound, dual, before.dual)
    if before.proof is not None:
        iterate = iterate._replace(duals=found.duals)
        proof = Proof(scaling or Scaling.identity(problem), iterate, candidate.planes)
    # A wild point's bound is mostly rounding, and must not vouch for a later one.
    bound -= xp.maximum(noise.here - noise.at_origin, 0)
    return Solution(
        point=point,
        objective=there.objective,
        bound=xp.fmax(before.bound, bound),
        gap=gap,
        status=status.astype(np.int32),
        steps=(before.steps + candidate.steps).astype(np.int32),
        method=xp.full((), solver.method, np.int32),
        parts=None if before.parts is None else xp.array(there.parts, point.dtype),
        dual=dual,
        proof=proof,
    )


def _allowed_gap(
    solver: Solver, there: Evaluation, noise: _Noise, tol: Scalar
) -> Scalar:
    xp, tolerances, share = (
        namespace(tol, there.magnitude),
        settings(there.magnitude),
        tol,
    )
    if solver.is_provisional:
        share = xp.minimum(tol, tolerances.provisional_gap)
    allowed = (share + 64 * tolerances.eps) * there.magnitude + noise.excused
    # Where the objective is itself rounding, no answer can be told from a better one.
    is_rounding = there.magnitude <= noise.here
    return allowed + is_rounding * (4 * noise.at_origin + tol * noise.data)


def _is_refuted(there: Evaluation, found: Bound, noise: _Noise, excess: Scalar) -> Flag:
    """A bound clearly above a feasible point's objective shows that a loss is not convex."""
    tolerances = settings(excess)
    margin = tolerances.significant * (noise.typical + there.magnitude)
    margin += tolerances.feasibility * found.size * noise.typical
    return there.is_feasible & (excess < -margin)


def _is_unbounded(
    problem: Problem, status: Count | int, there: Evaluation, noise: _Noise
) -> Flag:
    """A ratio also has no optimum if a feasible point has no risk."""
    is_riskless = there.objective <= settings(there.objective).kink * noise.typical
    is_riskless &= there.is_feasible & (problem.divisor is not None)
    return is_riskless | (status == Status.UNBOUNDED)


def _evaluated(
    problem: Problem,
    program: Program,
    solver: Solver,
    z: Point,
    point: Point,
) -> tuple[Point, Evaluation]:
    """Evaluate the point, after putting the statistic in place of any intercept."""
    if solver.is_provisional:
        value = _error(program, z, solver.method is Method.MINIMAX)
        return point, problem.evaluated(point, {0: value})
    if not problem.has_intercept:
        return point, problem.evaluated(point)
    xp, is_slope = namespace(point), np.arange(len(point)) > 0
    residual = problem.loss.residual(xp.where(is_slope, point, 0))
    statistic, value = problem.loss.statistic_and_value(residual)
    point = xp.where(is_slope, point, statistic)
    return point, problem.evaluated(point, {0: value})


def _error(program: Program, z: Point, is_cold: bool) -> Scalar:
    """Return the error at z, which is no less than the deviation there.

    At the temperature zero a divergence's risk is the worst loss, which no risk exceeds.
    """
    residual = program.residual(z)
    if not program.curves:
        rows = slice(max(block.stop for block in program.blocks if block.part == 0))
        up, down, residual = program.up[rows], program.down[rows], residual[rows]
        return total(jnp.maximum(up * residual, -down * residual))
    ((_, curve),) = program.curves
    if is_cold:
        losses = curve.form.sign * residual
        worst = jnp.max(jnp.where(curve.weights > 0, losses, -np.inf))
        return total(curve.weights * (worst - losses))
    t = curve.temperature(z)
    return jnp.where(t > 0, curve.value(residual, t), np.inf)


def _noise(
    problem: Problem,
    scaling: Scaling | None,
    program: Program,
    found: Bound,
    bound: Scalar,
    point: Point,
    there: Evaluation,
) -> _Noise:
    xp, tolerances, zero = namespace(point), settings(point), 0 * there.magnitude
    noise = _Noise(4 * tolerances.eps * there.magnitude, zero, zero, zero, zero)
    if (rounding := problem.rounding) is not None:
        # This is what the loss may gain for a unit of error in the residuals.
        loss, one = problem.loss, zero + 1
        slope = loss.slope(one) if loss.family.terms else zero
        if program.curves or not loss.family.terms:
            own = sum(
                total(abs(found.duals[a.rows])) for a in program.blocks if a.part == 0
            )
            if scaling is not None:
                own *= scaling.functions[0] / scaling.residuals[0]
            # Duals that give no useful bound may have any size, and excuse nothing.
            own = xp.where(bound > -(there.magnitude + loss.slope(one)), own, 0)
            slope = xp.fmax(own, there.parts[0] / abs(point).max(initial=1))
        noise = _Noise(
            here=noise.here + slope * rounding.at(point),
            at_origin=slope * rounding.at_origin,
            excused=slope * rounding.excused,
            data=slope * rounding.size,
            typical=zero,
        )
    if scaling is None:
        return noise
    size = abs(point / scaling.units).mean()
    typical = scaling.functions[0]
    if problem.divisor is not None:
        typical = typical + abs(there.objective) * scaling.functions[1]
        typical = typical / there.divisor
    typical *= xp.where(size > 0, xp.minimum(size, tolerances.horizon), 1)
    if problem.constraints is None:
        return noise._replace(typical=typical)
    # At the origin all the rows tie, which costs the interior-point method a digit.
    resolution = tolerances.resolution * xp.where(size > 0, 1, 10).astype(size.dtype)
    return noise._replace(
        here=noise.here + 8 * tolerances.eps * typical,
        excused=noise.excused + (resolution + 8 * tolerances.eps) * typical,
        typical=typical,
    )


def _identifier(
    loss: Loss, program: Program, duals: Rows, planes: dict[int, Planes] | None
) -> Rows:
    """Return the density G that the first loss's duals make up, whose mean is zero."""
    xp, blocks = namespace(duals), [a for a in program.blocks if a.part == 0]
    sums = sum((duals[block.rows] for block in blocks[1:]), duals[blocks[0].rows])
    if planes is not None and 0 in planes:
        weights, points = sums, planes[0].points

        def add_plane(i: Array, sums: Rows) -> Rows:
            slopes = loss.value_and_slopes(loss.residual(points[i + 1]))[1]
            return sums + xp.where(weights[i + 1] > 0, weights[i + 1] * slopes, 0)

        sums = fori_loop(len(weights) - 1, add_plane, xp.zeros_like(loss.p))
    if loss.family.is_deviation:
        sums -= loss.p * sums.sum()  # A pinned knot puts no condition on the mean.
    return xp.where(loss.p > 0, sums / xp.where(loss.p > 0, loss.weight * loss.p, 1), 0)
