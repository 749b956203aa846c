"""A regression as the executor sees it: presolve, the cascade's stages, postsolve."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxquad._core.arrays import cast, fetched, namespace
from jaxquad._core.types import Count, Counts, Flags, Points, Samples, Scalars
from jaxquad._execute import programs
from jaxquad._execute.devices import room_for
from jaxquad._execute.executor import Stage
from jaxquad._execute.programs import Effort
from jaxquad._execute.shapes import Size, padded, working_bytes
from jaxquad._optimize.cascade import Cascade, Solution, chosen, suited_solvers
from jaxquad._optimize.problem import Penalty, Problem
from jaxquad._optimize.solver import Bundle, Solver
from jaxquad._optimize.status import PENDING, Method, Status
from jaxquad._quadrangles.base import Quadrangle, in_range
from jaxquad._quadrangles.structure import PiecewiseLinear, Structure, term_count
from jaxquad._regression.design import Design, Form, standardise
from jaxquad._regression.limits import Limits
from jaxquad._regression.presolve import Chunk, Facts, Precision, Units, pose


class Task(NamedTuple):
    """What all the responses of one fit have in common, besides the factors."""

    q: Quadrangle
    penalty: Penalty | None
    tol: Scalars
    max_steps: Counts  # negative for each solver's own limit
    least_rows: Counts
    precision: Precision
    solver: Solver | None
    form: Form
    wants_identifier: bool
    limits: Limits | None = None

    def structure(self) -> Structure | None:
        structure = self.q._structure()
        if not isinstance(structure, PiecewiseLinear):
            return structure
        if not (self.form.has_intercept or structure.is_error):
            return None

        def as_array(slope: Scalars) -> Scalars:
            # Families then share programs. An infinity stays a constant.
            is_constant = isinstance(slope, int | float) and np.isfinite(slope)
            return np.asarray(slope, self.form.dtype) if is_constant else slope

        return cast(jax.tree.map(as_array, structure), self.form.dtype)

    def is_in_range(self) -> Flags:
        """Traced parameters have escaped the first check."""
        holds = in_range(self.q)
        for weight in self.penalty or ():
            holds = holds & (weight >= 0) & (weight < np.inf)
        return holds


class Progress(NamedTuple):
    """Each response's fit so far, in the user's units.

    A point is the residual's statistic and then the slopes. A dual is an identifier.
    """

    solution: Solution
    mean_offset: Scalars  # the residual's mean less its statistic
    n_obs: Counts
    kept: Flags

    @property
    def is_pending(self) -> Flags:
        return self.solution.is_pending


Context = tuple[Problem, Units, Facts]
Record = TypeVar("Record", Task, "Regression")


class Regression(NamedTuple):
    task: Task
    size: Size
    rows: int  # as the presolve sees them: a small job is padded only for its solvers
    structure: Structure | None
    is_in_range: Flags
    cascade: Cascade
    # The same job in float64, if that takes up what this one cannot prove.
    wider: "Regression | None"
    is_last: bool  # whether `wider` is None, for programs that are not given it
    is_traced: bool  # if so, every step is compiled whether or not it is needed

    @classmethod
    def planned(
        cls,
        task: Task,
        size: Size,
        rows: int,
        columns: int,
        wider: "Regression | None" = None,
        is_traced: bool = False,
    ) -> "Regression":
        form, structure = task.form, task.structure()
        # Near rows are a small share only of a long sample. A solver that may give up
        # must not spend the steps that a user allows.
        is_large = size.rows >= 512 and not (size.is_small or is_traced)
        is_large = is_large and bool(task.max_steps < 0)
        kind = form.has_intercept, form.is_penalised, is_large
        solvers = suited_solvers(structure, *kind)
        # The slowest solver adds nothing to two exact ones, and less than more digits do.
        has_two = is_traced and solvers[0].method is Method.SIMPLEX
        if has_two or wider is not None:
            solvers = solvers[:-1] or solvers
        solvers = solvers if task.solver is None else [task.solver]
        # From the interior point, a second turn of the simplex method reaches the vertex.
        rounds = 2 if has_two and task.solver is None else 1
        if not size.is_small:
            each = working_bytes(rows, columns, term_count(structure), form.dtype)
            size = size._replace(room=room_for(each, is_alone=is_traced))
        if is_traced:
            # A derivative needs a Jacobian of the rows, as large as a design, for each fit.
            size = size.with_designs(columns + term_count(structure))
            if solvers[-1].method >= Method.CUTTING_PLANES:
                # It also evaluates the loss on every plane at once.
                size = size.with_designs(5 * Bundle.capacity(columns))
        small = Size(size.rows, 0, True) if size.is_small else None
        cascade = Cascade(solvers, task.tol, task.max_steps, small, rounds)
        derived = structure, task.is_in_range(), cascade
        return cls(task, size, rows, *derived, wider, wider is None, is_traced)

    @property
    def stages(self) -> list[Stage]:
        return [Stage(each.attempts, each.weight) for each in self.cascade.solvers]

    @property
    def follows(self) -> bool:
        """Whether the first solver can follow an optimum from window to window."""
        return self.cascade.solvers[0].follows

    def start(self, coefficients: Points) -> Progress:
        """From these coefficients, or NaN for a cold start."""
        found = Solution.pending(coefficients.astype(self.task.form.dtype))
        xp, zeros = namespace(coefficients), found.temperature
        found = found._replace(bound=xp.zeros_like(zeros))  # No loss is negative.
        if self.task.wants_identifier:
            found = found._replace(dual=xp.ones((len(zeros), self.rows), zeros.dtype))
        kept = xp.ones(coefficients.shape, bool)
        return Progress(found, xp.zeros_like(zeros), xp.zeros_like(found.steps), kept)

    def factors(self, x: np.ndarray) -> np.ndarray:
        """A matrix for each fit. A design is made in float64 whatever follows."""
        if self.size.is_small:
            # NumPy works fastest along columns.
            return np.asarray(x.mT, np.float64, order="C").mT
        return padded(x, (len(x), self.rows, x.shape[2]), np.float64)

    def samples(self, values: np.ndarray) -> np.ndarray:
        return padded(values, (len(values), self.rows), self.task.form.dtype)

    def weights(self, values: np.ndarray) -> np.ndarray:
        return self.samples(relative(np.atleast_2d(values), self.task.form.dtype))

    def design(self, x: np.ndarray, weights: np.ndarray) -> Design:
        arrays = self.factors(x[None]), self.weights(weights).astype(np.float64)
        if self.size.is_small:
            return standardise(*arrays, self.task.form, False)
        return programs.call(
            standardise, *arrays, self.task.form, self.size.samples > 1
        )

    def advance(
        self, stage: int, number: int, chunk: Chunk, before: Progress
    ) -> Progress:
        """In one program. A small job is not worth that: NumPy does all but its solving."""
        solver, job = self.cascade.solvers[stage], self
        is_one_pinball = getattr(self.structure, "is_error", False)
        needs_no_q = is_one_pinball or solver.is_provisional
        if needs_no_q and solver.method < Method.CUTTING_PLANES:
            # Families of one structure then share a program.
            job = job._replace(task=_without(job.task, "q"))
        if self.size.is_small:
            return _advance(job, stage, number, chunk, before)
        arguments = _without(job, "size", "wider"), stage, np.int32(number), chunk
        effort = Effort.FULL if solver.is_transcendental else Effort.USUAL
        return fetched(programs.call(_advance, *arguments, before, effort=effort))

    def presolve(self, chunk: Chunk, before: Progress) -> tuple[Context, Solution]:
        task, given, xp = self.task, before.solution, namespace(before.n_obs)
        settings = task.form, task.penalty, task.precision, not self.is_traced
        problem, units, facts = pose(chunk, *settings)
        problem = problem._replace(q=task.q, structure=self.structure)
        rounding = problem.rounding

        # A residual is measured from any pin, and rounded at its size. If float64 can
        # take over, float32's digits are no excuse.
        eps = task.precision.eps * self.is_last
        pins = sum(abs(t.pin) for t in problem.terms if t.pin is not None) / units.scale
        rounding = rounding._replace(
            at_origin=rounding.at_origin + 2 * eps * pins,
            size=rounding.size + pins,
            excused=rounding.excused + 64 * eps * pins,
        )

        is_bad = facts.is_bad | ~self.is_in_range
        status = xp.where(facts.is_exact, Status.CONVERGED, PENDING)
        status = xp.where(facts.n_obs < task.least_rows, Status.TOO_FEW_ROWS, status)
        status = xp.where(is_bad, Status.BAD_INPUT, status).astype(np.int32)
        is_exact = status == Status.CONVERGED
        solution = given._replace(
            point=xp.where(is_exact[:, None], 0, units.points(given.point)),
            objective=xp.where(is_exact, 0, given.objective / units.scale),
            bound=given.bound / units.scale,
            gap=xp.where(is_exact, 2 * rounding.at_origin, given.gap / units.scale),
            status=status,
            method=xp.where(is_exact, np.int32(Method.LEAST_SQUARES), given.method),
            dual=None if given.dual is None else given.dual - 1,
        )
        return (problem._replace(rounding=rounding), units, facts), solution

    def attempt(
        self, stage: int, number: Count | int, context: Context, state: Solution
    ) -> Solution:
        return self.cascade.attempt(stage, number, context[0], state)

    def postsolve(self, context: Context, solution: Solution) -> Progress:
        (problem, units, facts), xp = context, namespace(solution.point)
        found = units.solution(solution)
        if found.dual is not None:
            found = found._replace(dual=xp.where(problem.p > 0, 1 + found.dual, 0))
        is_fitted = solution.status < Status.TOO_FEW_ROWS
        floats = jax.tree.map(lambda a: np.nan if a.dtype.kind == "f" else a, found)
        return Progress(
            chosen(is_fitted, found, floats),
            # The residual at the origin has mean zero, and so has every factor.
            -units.scale * solution.point[:, 0],
            xp.broadcast_to(facts.n_obs, is_fitted.shape),
            facts.kept | ~is_fitted[:, None],
        )


def _without(record: Record, *fields: str) -> Record:
    """With None for fields that a program does not read, lest they compile it again."""
    return record._replace(**dict.fromkeys(fields))  # type: ignore[arg-type]


def _advance(
    job: Regression, stage: int, number: Count | int, chunk: Chunk, before: Progress
) -> Progress:
    context, solution = job.presolve(chunk, before)
    return job.postsolve(context, job.attempt(stage, number, context, solution))


def relative(weights: Samples, dtype: str) -> Samples:
    """Each row of weights over its largest, if `dtype` might not hold them as they are."""
    if dtype == "float64":
        return weights
    xp = namespace(weights)
    largest = xp.where(xp.isnan(weights), 0, weights).max(axis=1, keepdims=True)
    return weights / xp.where((largest > 0) & (largest < np.inf), largest, 1)
