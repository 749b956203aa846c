"""The cascade: solvers from the fastest to the most general, each checked by a duality gap.

Each takes up the problems that are still pending. Judging a trial is a few operations
for each problem, and outside a trace NumPy does those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import Tree, fetched, namespace
from jaxquad._core.types import Count, Counts, Flags, Points, Samples, Scalars
from jaxquad._execute import programs
from jaxquad._execute.shapes import Size, padded
from jaxquad._optimize import trial
from jaxquad._optimize.problem import Problem, Rounding, padded_to
from jaxquad._optimize.solver import ActiveSet, Bundle, Request, Solver, most_steps
from jaxquad._optimize.solvers.cutting_planes import CuttingPlanes
from jaxquad._optimize.solvers.dinkelbach import Dinkelbach
from jaxquad._optimize.solvers.interior_point import InteriorPoint
from jaxquad._optimize.solvers.minimax import Minimax
from jaxquad._optimize.solvers.newton import Newton
from jaxquad._optimize.solvers.portnoy_koenker import Simplex
from jaxquad._optimize.solvers.several_knots import SeveralKnots
from jaxquad._optimize.status import PENDING, Method, Status
from jaxquad._optimize.trial import Trial
from jaxquad._quadrangles.structure import PiecewiseLinear, Structure


def suited_solvers(
    structure: Structure | None,
    is_deviation: bool,
    is_penalised: bool,
    is_large: bool = False,
) -> list[Solver]:
    """From the fastest to the most general. A large job repays one more to compile."""
    solvers: list[Solver] = []
    if isinstance(structure, PiecewiseLinear):
        solvers += [Simplex()] * (structure.is_error and not is_penalised)
        is_free = not is_penalised and all(t.pin is None for t in structure.terms)
        solvers += [SeveralKnots()] * (is_large and is_free and not structure.is_error)
        solvers += [InteriorPoint()]
    elif structure is not None:
        is_plain = is_deviation and not is_penalised
        solvers = [Newton(), *[Minimax()] * (is_plain and structure.is_divergence)]
        if is_plain and structure.tilt is not None:
            solvers = [Dinkelbach(), Minimax(), Newton()]
    return [*solvers, CuttingPlanes()]


class Solution(NamedTuple):
    """What is known of each problem. The last three are None unless they are wanted."""

    point: Points  # NaN before any work
    temperature: Scalars  # of a perspective, or 0
    objective: Scalars
    bound: Scalars
    gap: Scalars
    status: Counts
    steps: Counts
    method: Counts
    dual: Samples | None = None
    active: ActiveSet | None = None
    bundle: Bundle | None = None

    @classmethod
    def pending(cls, start: Points) -> "Solution":
        """Before any work."""
        xp, count = namespace(start), len(start)
        numbers = (xp.full(count, a, start.dtype) for a in (0, np.nan, -np.inf, np.nan))
        counts = (xp.full(count, a, np.int32) for a in (PENDING, 0, Method.NONE))
        return cls(start, *numbers, *counts)

    @property
    def is_pending(self) -> Flags:
        return self.status == PENDING


class Cascade(NamedTuple):
    solvers: list[Solver]
    tol: Scalars
    max_steps: Counts  # for all solvers together; negative for each one's own limit
    # Given if the problems are NumPy's: only the solvers are compiled then.
    small: Size | None
    rounds: int = 1  # how often the solvers take their turns

    def for_derivatives(self, problems: Problem, solution: Solution) -> Solution:
        """With room for the solvers' active sets. Until one gives its own, all rows hold."""
        (count, columns), p = solution.point.shape, problems.p
        shape = count, len(problems.terms) or 1, p.shape[1]
        stiffness = jnp.broadcast_to(p[:, None], shape)
        active = ActiveSet(stiffness, jnp.zeros_like(stiffness))
        planes = jnp.zeros((count, Bundle.capacity(columns), columns), p.dtype)
        bundle = Bundle(planes, planes[..., 0], planes, planes[..., 0])
        is_general = self.solvers[-1].method >= Method.CUTTING_PLANES
        return solution._replace(active=active, bundle=bundle if is_general else None)

    def attempt(
        self, stage: int, number: Count | int, problems: Problem, before: Solution
    ) -> Solution:
        """Let one solver work on the problems that are pending."""
        solver, xp = self.solvers[stage], namespace(before.point)
        is_last = stage == len(self.solvers) - 1
        own = most_steps(solver, before.point.shape[1])
        left = xp.minimum(self.max_steps - before.steps, 2**30 if is_last else own)
        limit = xp.where(self.max_steps < 0, own, left)

        distance = xp.linalg.norm(before.point[:, 1:], axis=1)
        is_warm = distance + 1e-3 * abs(before.point[:, 0]) < problems.radius
        if solver.method is Method.NEWTON:
            is_warm &= before.method != Method.MINIMAX  # That point has no curvature.
        request = Request(
            xp.where(is_warm[:, None], before.point, 0),
            is_warm,
            xp.where(is_warm, before.objective, np.nan),
            # Derivatives are read off the planes, so those must make a proof of their own.
            before.bound if before.bundle is None else xp.minimum(before.bound, 0),
            xp.where(before.is_pending, limit, 0).astype(np.int32),
            before.is_pending,
            xp.asarray(self.tol, distance.dtype)[None],
            xp.asarray(number, np.int32)[None],
        )
        found = self._trial(solver, problems, request, before)
        after = judged(found, before, solver, problems.rounding, self.tol)
        if is_last:
            failure = xp.where(found.steps >= limit, Status.MAX_STEPS, Status.STALLED)
            failure = xp.where(xp.isnan(after.gap), Status.NO_CERTIFICATE, failure)
            is_final = number == self.rounds * solver.attempts - 1
            status = xp.where(after.is_pending & is_final, failure, after.status)
            after = after._replace(status=status.astype(np.int32))
        return chosen(before.is_pending, after, before)

    def _trial(
        self, solver: Solver, problems: Problem, request: Request, before: Solution
    ) -> Trial:
        unwanted = [name for name, part in before._asdict().items() if part is None]
        if self.small is None:
            return trial.solve(solver, problems, request, *unwanted)
        point, rows = request.point, problems.y.shape[1]
        shape = len(point), self.small.columns(point.shape[1])
        problems = padded_to(problems, self.small.rows, shape[1])
        request = request._replace(point=padded(point, shape, point.dtype))
        arguments = solver, problems, request, *unwanted
        found = fetched(
            programs.call(trial.solve, *arguments, effort=self.small.effort)
        )
        dual = None if found.dual is None else found.dual[:, :rows]
        return found._replace(point=found.point[:, : point.shape[1]], dual=dual)


def judged(
    found: Trial, before: Solution, solver: Solver, rounding: Rounding, tol: Scalars
) -> Solution:
    """The trial with its gap, marked converged if that proves it."""
    xp, size, slope = namespace(found.point), abs(found.objective), found.slope
    eps = float(jnp.finfo(size.dtype).eps)
    noise = slope * rounding.at(found.point) + 4 * eps * size
    excess = xp.maximum(found.objective - xp.maximum(before.bound, found.bound), 0)
    gap = xp.where(xp.isfinite(size), excess + noise, np.nan)

    share = xp.minimum(tol, eps**0.55) if solver.is_provisional else tol
    converged = gap <= (share + 64 * eps) * size + slope * rounding.excused
    # Where the objective is itself rounding, no answer can be told from a better one.
    least_noise = slope * rounding.at_origin
    allowed = 4 * least_noise + tol * slope * rounding.size
    converged |= (size <= noise) & (gap <= allowed)
    if found.is_unique is not None:
        converged &= found.is_unique

    # A wild point's bound is mostly rounding, and must not vouch for a later one.
    lasting = found.bound - xp.maximum(noise - least_noise, 0)
    return Solution(
        found.point,
        xp.zeros_like(gap) if found.temperature is None else found.temperature,
        found.objective,
        xp.fmax(before.bound, lasting),
        gap,
        xp.where(converged, Status.CONVERGED, PENDING).astype(np.int32),
        before.steps + found.steps,
        xp.full_like(before.method, solver.method),
        chosen(found.bound >= before.bound, found.dual, before.dual),
        found.active or before.active,
        found.bundle or before.bundle,
    )


def chosen(where: Flags, first: Tree, second: Tree) -> Tree:
    """For each problem, its part of `first` or of `second`."""

    def choose(a: Points, b: Points) -> Points:
        mask = where.reshape(-1, *[1] * (a.ndim - 1))
        return namespace(mask, a, b).where(mask, a, b)

    return jax.tree.map(choose, first, second)
