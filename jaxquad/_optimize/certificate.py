"""The certificate: a candidate's objective, a lower bound on the optimum, and a status.

Nothing here trusts the solver. The point is evaluated against the problem as the caller
gave it. The duals are clipped into their ranges, and the bound is the least value of the
Lagrangian over the bounds on the unknowns. With no weight on the objective, a positive
bound proves that the constraints are infeasible.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxquad._core.arrays import namespace
from jaxquad._core.types import (
    Counts,
    Flags,
    Point,
    Points,
    Rows,
    Samples,
    Scalar,
    Scalars,
)
from jaxquad._numerics.linalg import dot, fori_loop, select, total
from jaxquad._optimize.losses import Loss
from jaxquad._optimize.operators import widened
from jaxquad._optimize.problem import Evaluation, Problem, penalty
from jaxquad._optimize.program import Iterate, Planes, Program, program_of, unit_vector
from jaxquad._optimize.scaling import Scaling
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Candidate, Solver
from jaxquad._optimize.status import PENDING, Method, Status

# An unknown whose best value is this many times its reach away counts as free.
_FAR = 1000
# The roundings that a sum of the Lagrangian's terms may have.
_ROUNDINGS = 16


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


class Bound(NamedTuple):
    value: Scalar
    duals: Rows  # After clipping.
    residual: Rows
    reduced_costs: Point
    size: Scalar  # The sum of the absolute values of the Lagrangian's terms.

    @property
    def is_positive(self) -> Array:
        return self.value > _ROUNDINGS * settings(self.value).eps * self.size


def lower_bound(
    program: Program, at: Iterate, units: Point | float = 1.0, typical: float = 0.0
) -> Bound:
    """`units` says how far each unknown must move to matter to the objective, and
    `typical` is the objective's usual size, if that is known."""
    xp, z, residual = namespace(at.z), at.z, program.residual(at.z)
    is_limit = np.arange(len(at.multipliers)) <= program.limits
    multipliers = xp.where(is_limit, xp.maximum(at.multipliers, 0), at.multipliers)
    if at.duals is None:
        ((_, curve),) = program.curves
        densities, conjugate = curve.tangent(residual, curve.temperature(z))
        duals, conjugates = curve.weights * densities, [conjugate]
    else:
        own = program.by_row(multipliers)
        if any(block.part < 0 for block in program.blocks):
            # A constraint holds whatever the objective's weight.
            own = xp.where(program.by_block("part") < 0, 1, own)
        ends = (xp.where(own > 0, a, 0) * own for a in (-program.down, program.up))
        duals = xp.clip(at.duals, *ends)
        conjugates = [
            curve.conjugate(duals[block.rows], multipliers[block.owner])
            for block, curve in program.curves
        ]

    linear = dot(multipliers, program.linear)
    costs = linear - program.matrix.transpose(duals)
    value = (linear * z).sum() + (multipliers * program.constants).sum()
    value += total(duals * residual)
    for (block, curve), conjugate in zip(program.curves, conjugates, strict=True):
        spent = total(xp.where(curve.weights > 0, curve.weights * conjugate, 0))
        spent *= multipliers[block.owner]
        value -= spent * curve.temperature(z)
        if curve.column is not None:
            costs -= spent * curve.factor * unit_vector(curve.column, z)

    terms = abs(program.linear).sum(axis=1) + abs(program.constants)
    size = total(abs(duals)) + (abs(multipliers) * terms).sum()
    size += multipliers[0] * typical
    value += _least_change(program, z, costs, multipliers[0], size, abs(z) + units)
    value = xp.where(xp.isfinite(value), value, -np.inf)
    return Bound(value, duals, residual=residual, reduced_costs=costs, size=size)


def _least_change(
    program: Program, z: Point, costs: Point, weight: Scalar, size: Scalar, reach: Point
) -> Scalar:
    """Minimise `costs @ (best - z)` plus `weight` times the penalty, within the bounds.

    A free unknown's cost must be rounding. It is charged as if the optimum were as far
    from z as `reach`.
    """
    xp, (ridge, logs) = namespace(z), (program.ridge, program.logs)
    best = xp.where(costs > 0, -np.inf, xp.full_like(z, np.inf))
    if ridge is not None:
        ridge = weight * ridge
        best = xp.where(ridge > 0, -costs / xp.where(ridge > 0, ridge, 1), best)
    if logs is not None:
        logs = weight * logs
        best = xp.where(logs > 0, logs / xp.maximum(costs, 0), best)
    best = xp.clip(best, program.lower, _implied_upper(program))

    is_free = abs(best - z) > _FAR * reach
    if logs is not None:
        is_free &= logs == 0  # A logarithm falls without limit, however slowly.
    imbalance = xp.where(is_free, abs(costs) * reach, 0).sum()
    is_balanced = imbalance <= settings(z).dual_feasibility * size * reach.mean()
    best = xp.where(is_free & is_balanced, z, best)
    change = (costs * (best - z)).sum() + penalty(ridge, logs, best)
    return change - xp.where(is_balanced, imbalance, 0)


def _implied_upper(program: Program) -> Point:
    """Return the upper bounds, tightened by equalities such as a budget."""
    xp, first = namespace(program.lower, program.linear), 1 + program.limits
    rows, lower = program.linear[first:], program.lower[None]
    if not len(rows):
        return program.upper
    spare = -program.constants[first:] - (rows * xp.where(rows > 0, lower, 0)).sum(1)
    applies = (rows > 0) & ((rows >= 0).all(axis=1) & xp.isfinite(spare))[:, None]
    upper = lower + xp.maximum(spare, 0)[:, None] / xp.where(applies, rows, 1)
    return xp.minimum(program.upper, xp.where(applies, upper, np.inf).min(axis=0))


def certify(
    problem: Problem,
    scaling: Scaling | None,
    solver: Solver,
    candidate: Candidate,
    before: Solution,
    tol: Scalar,
) -> Solution:
    """Judge a candidate for the problem under `scaling`. An earlier bound still counts."""
    xp, point = namespace(candidate.point), candidate.point
    tolerances, scaled = settings(point), problem
    if scaling is not None:
        scaled, point = scaling.applied(problem), point * scaling.units
    if solver.is_provisional:
        z = candidate.iterate.z.at[: len(point)].set(point)
        candidate = candidate._replace(iterate=candidate.iterate._replace(z=z))
    program = program_of(scaled, candidate.planes)
    if scaling is None:
        found = lower_bound(program, candidate.iterate)
        bound = found.value
    else:
        units = 1 + widened(scaling.reach(problem) - 1, len(program.lower))
        found = lower_bound(program, candidate.iterate, units, typical=1.0)
        bound = scaling.objective(problem, found.value)
    is_farkas = candidate.iterate.multipliers[0] == 0
    bound = xp.where(is_farkas, -np.inf, bound)

    point, there = _evaluated(problem, program, solver, candidate, point)
    noise = _noise(problem, scaling, program, found, point, there)
    excess = there.objective - xp.maximum(before.bound, bound)
    gap = xp.where(there.is_feasible, xp.maximum(excess, 0) + noise.here, np.inf)
    gap = xp.where(xp.isfinite(there.objective), gap, np.nan)

    share = tol
    if solver.is_provisional:
        share = xp.minimum(tol, tolerances.provisional_gap)
    allowed = (share + 64 * tolerances.eps) * there.magnitude + noise.excused
    # Where the objective is itself rounding, no answer can be told from a better one.
    is_rounding = there.magnitude <= noise.here
    allowed += is_rounding * (4 * noise.at_origin + tol * noise.data)
    status = xp.where((gap <= allowed) & candidate.is_unique, Status.CONVERGED, PENDING)

    if scaling is not None:
        # A bound above a feasible point's objective shows that a loss is not convex.
        margin = allowed + tolerances.significant * (noise.typical + there.magnitude)
        margin += tolerances.feasibility * found.size * noise.typical
        is_refuted = there.is_feasible & (excess < -margin)
        is_refuted |= candidate.status == Status.NO_CERTIFICATE
        gap = xp.where(is_refuted, np.nan, gap)
        bound = xp.where(is_refuted, -np.inf, bound)
        status = xp.where(is_refuted, PENDING, status)
        is_unbounded = candidate.status == Status.UNBOUNDED
        if problem.divisor is not None:
            is_riskless = there.objective <= tolerances.kink * noise.typical
            is_unbounded |= there.is_feasible & is_riskless
        status = xp.where(is_unbounded, Status.UNBOUNDED, status)
        status = xp.where(is_farkas & found.is_positive, Status.INFEASIBLE, status)

    iterate = candidate.iterate._replace(duals=found.duals)
    dual = None
    if before.dual is not None:
        dual = _identifier(scaled.loss, program, found.duals, candidate.planes)
        dual = select(bound >= before.bound, dual, before.dual)
    proof = None
    if before.proof is not None:
        proof = Proof(scaling or Scaling.identity(problem), iterate, candidate.planes)
    return Solution(
        point=point,
        objective=there.objective,
        # A wild point's bound is mostly rounding, and must not vouch for a later one.
        bound=xp.fmax(
            before.bound, bound - xp.maximum(noise.here - noise.at_origin, 0)
        ),
        gap=gap,
        status=status.astype(np.int32),
        steps=(before.steps + candidate.steps).astype(np.int32),
        method=xp.full((), solver.method, np.int32),
        parts=None if before.parts is None else xp.array(there.parts, point.dtype),
        dual=dual,
        proof=proof,
    )


def _evaluated(
    problem: Problem,
    program: Program,
    solver: Solver,
    candidate: Candidate,
    point: Point,
) -> tuple[Point, Evaluation]:
    """Evaluate the point, after putting the statistic in place of any intercept."""
    if solver.is_provisional:
        value = _error(program, candidate.iterate.z, solver.method is Method.MINIMAX)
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
        return total(jnp.maximum(program.up * residual, -program.down * residual))
    ((_, curve),) = program.curves
    if is_cold:
        losses = curve.form.sign * residual
        worst = jnp.max(jnp.where(curve.weights > 0, losses, -np.inf))
        return total(curve.weights * (worst - losses))
    t = curve.temperature(z)
    return jnp.where(t > 0, curve.value(residual, t), np.inf)


class _Noise(NamedTuple):
    """Sizes in the units of the objective."""

    here: Scalar  # Its rounding error at the point.
    at_origin: Scalar
    excused: Scalar  # The gap that counts as zero.
    data: Scalar  # Its value on residuals as large as the data.
    typical: Scalar  # Its value at a typical point of the answer's size.


def _noise(
    problem: Problem,
    scaling: Scaling | None,
    program: Program,
    found: Bound,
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
    return noise._replace(
        here=noise.here + 8 * tolerances.eps * typical,
        excused=noise.excused + (tolerances.resolution + 8 * tolerances.eps) * typical,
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
