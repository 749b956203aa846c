"""A regression as the executor sees it: presolve, one stage of the cascade, postsolve."""

from typing import NamedTuple

import jax
import numpy as np

from jaxquad._core.arrays import Tree, fetched, namespace
from jaxquad._core.types import Counts, Flags, Points, Samples, Scalars
from jaxquad._execute import executor, programs
from jaxquad._execute.memory import room_for
from jaxquad._execute.shapes import Size, padded, working_bytes
from jaxquad._numerics.linalg import diagonal, dot, whitener
from jaxquad._numerics.tall import Columns
from jaxquad._optimize import cascade
from jaxquad._optimize.cascade import Effort, Turn
from jaxquad._optimize.certificate import Solution
from jaxquad._optimize.cutting_planes import capacity
from jaxquad._optimize.operators import Dense
from jaxquad._optimize.plan import Backend, Plan, plan_for
from jaxquad._optimize.problem import Problem, each
from jaxquad._optimize.settings import settings
from jaxquad._optimize.solver import Outline, Solver
from jaxquad._optimize.status import BINDING, PENDING, Method, Status
from jaxquad._quadrangles.base import in_range
from jaxquad._quadrangles.structure import Pinball
from jaxquad._regression.design import Design, standardise
from jaxquad._regression.presolve import Chunk, Presolved, Task, presolve


class Progress(NamedTuple):
    """Each response's fit so far, in the user's units.

    A point is the residual's statistic and then the slopes. A dual is an identifier.
    """

    solution: Solution
    mean_offset: Scalars  # The residual's mean less its statistic.
    n_obs: Counts
    kept: Flags

    @property
    def is_pending(self) -> Flags:
        return self.solution.is_pending


class Regression(NamedTuple):
    task: Task
    plan: Plan
    size: Size
    rows: int  # As the presolve sees them. A small job is padded only for its solvers.
    status: Counts  # PENDING, unless the task's own numbers rule out any fit.
    # The same job in float64, if that takes up what this one cannot prove.
    wider: "Regression | None" = None

    @classmethod
    def planned(
        cls,
        task: Task,
        solver: Solver | None,
        size: Size,
        shape: tuple[int, int],
        wider: "Regression | None" = None,
        is_traced: bool = False,
    ) -> "Regression":
        """`shape` is that of the design with its intercept, before any padding."""
        (rows, columns), limits, terms = shape, task.constraints, len(task.family.terms)
        outline = Outline(
            families=(task.family,),
            rows=rows if size.is_small else size.rows,
            columns=columns,
            problems=size.samples,
            is_regression=True,
            has_lasso=task.l1 is not None,
            has_ridge=task.l2 is not None,
            has_inequalities=limits is not None,
            has_equalities=limits is not None and len(limits.equalities.limits) > 0,
        )
        plan = plan_for(
            outline,
            is_traced=is_traced,
            has_step_limit=not is_traced and bool(task.effort.max_steps >= 0),
            is_last=wider is None,
            solver=solver,
        )
        if limits is not None:
            # Rows and columns can be padded for a fast path, but constraints cannot.
            compiled = [a.solver for a in plan.stages if a.backend is not Backend.HOST]
            is_small = size.is_small and not any(a.takes_constraints for a in compiled)
            size = size._replace(is_small=is_small or not compiled)
        if not size.is_small:
            each = working_bytes(size.rows, columns, max(terms, 1), task.form.dtype)
            size = size._replace(room=room_for(each, is_alone=is_traced))
        if is_traced:
            # A derivative needs a Jacobian of the rows, as large as a design, for each fit.
            size = size.with_designs((columns + terms) * max(terms, 1))
            if solver is not None or not terms:
                size = size.with_designs(capacity(columns))
        rows = rows if size.is_small else size.rows
        return cls(task, plan, size, rows, status=_status(task), wider=wider)

    @property
    def stages(self) -> list[executor.Stage]:
        return [
            executor.Stage(solver.attempts, solver.weight, backend is Backend.HOST)
            for solver, backend in self.plan.stages
        ]

    def is_due(self, stage: int, progress: Progress) -> Flags:
        if self.plan.stages[stage].solver.takes_constraints:
            return progress.is_pending
        return progress.solution.status == PENDING

    @property
    def follows(self) -> bool:
        """Whether the first solver can follow an optimum from window to window."""
        return self.plan.stages[0].solver.follows and self.task.constraints is None

    def start(self, coefficients: Points) -> Progress:
        """Begin from these coefficients, or from NaN for a cold start."""
        found = Solution.pending(coefficients.astype(self.task.form.dtype))
        xp, count, dtype = namespace(coefficients), len(coefficients), found.point.dtype
        found = found._replace(bound=xp.zeros(count, dtype))  # No loss is negative.
        if self.task.wants_identifier:
            found = found._replace(dual=xp.ones((count, self.rows), dtype))
        kept = xp.ones(coefficients.shape, bool)
        return Progress(found, xp.zeros(count, dtype), xp.zeros_like(found.steps), kept)

    def factors(self, x: np.ndarray) -> np.ndarray:
        """Return a matrix for each fit. A design is made in float64 whatever follows."""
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
        """Make one attempt on a chunk, as one program unless NumPy can do its share sooner."""
        (solver, backend), task = self.plan.stages[stage], self.task
        is_read = task.family.pinball is None and not solver.is_provisional
        if solver.method < Method.CUTTING_PLANES and not is_read:
            # Families of one structure then share a program.
            task = task._replace(family=task.family._replace(q=None))
        step = Step(task, solver, self.status, is_widened=self.wider is not None)
        turn = Turn.of(self.plan, stage, number)
        if backend is Backend.HOST:
            if isinstance(design := chunk.factors, Design):
                chunk = chunk._replace(
                    factors=design._replace(basis=Columns(design.basis.matrix))
                )
            return _advance(step, turn, fetched(chunk), before)
        if self.size.is_small:
            return _advance(step, turn, chunk, before, self.size)
        effort = (
            programs.Effort.FULL if solver.is_transcendental else programs.Effort.USUAL
        )
        return fetched(
            programs.call(_advance, step, turn, chunk, before, effort=effort)
        )


def _status(task: Task) -> Counts:
    """Traced numbers have escaped the first check."""
    assert task.family.q is not None
    is_valid, status = in_range(task.family.q), np.int32(PENDING)
    for weight in (task.l1, task.l2):
        if weight is not None:
            is_valid = is_valid & (weight >= 0) & (weight < np.inf)
    if (limits := task.constraints) is not None:
        is_valid = is_valid & limits.are_valid()
        is_crossed = (limits.lower > limits.upper).any()
        status = namespace(is_crossed).where(is_crossed, Status.INFEASIBLE, PENDING)
    xp = namespace(is_valid, status)
    return xp.where(is_valid, status, Status.BAD_INPUT).astype(np.int32)


class Step(NamedTuple):
    """What one attempt is compiled for."""

    task: Task
    solver: Solver
    status: Counts
    is_widened: bool = False  # Whether float64 will take up what this cannot prove.

    def presolve(
        self, chunk: Chunk, before: Progress, refines: bool = True
    ) -> tuple[Presolved, Solution]:
        task, given, xp = self.task, before.solution, namespace(before.n_obs)
        if not self.solver.takes_constraints:
            task = task._replace(constraints=None)
        found = presolve(chunk, task, refines)
        rounding, units = found.problems.rounding, found.units
        assert rounding is not None

        # A residual is measured from any pin, and rounded at its size. If float64 can
        # take over, float32's digits are no excuse.
        eps = task.precision.eps * (not self.is_widened)
        pins = (a.pin for a in task.family.terms if isinstance(a, Pinball))
        size = sum(abs(pin) for pin in pins if pin is not None) / units.scale
        rounding = rounding._replace(
            at_origin=rounding.at_origin + 2 * eps * size,
            size=rounding.size + size,
            excused=rounding.excused + 64 * eps * size,
        )

        status = xp.where(found.is_exact, Status.CONVERGED, PENDING)
        status = xp.where(self.status == PENDING, status, self.status)
        status = xp.where(found.n_obs < task.least_rows, Status.TOO_FEW_ROWS, status)
        is_bad = found.is_bad | (self.status == Status.BAD_INPUT)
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
        problems = found.problems._replace(rounding=rounding)
        return found._replace(problems=problems), solution

    def postsolve(self, presolved: Presolved, found: Solution) -> Progress:
        xp, units, kept = namespace(found.point), presolved.units, presolved.kept
        after = units.solution(found)
        if found.dual is not None:
            after = after._replace(
                dual=xp.where(presolved.problems.loss.p > 0, 1 + found.dual, 0)
            )
        if self.task.constraints is not None:
            after = self._within_constraints(after, kept)
        is_fitted = found.status < Status.TOO_FEW_ROWS
        blank = jax.tree.map(lambda a: np.nan if a.dtype.kind == "f" else a, after)
        return Progress(
            solution=chosen(is_fitted, after, blank),
            # The residual at the origin has mean zero, and so has every factor.
            mean_offset=-units.scale * found.point[:, 0],
            n_obs=xp.broadcast_to(presolved.n_obs, is_fitted.shape),
            kept=kept | ~is_fitted[:, None],
        )

    def _within_constraints(self, found: Solution, kept: Flags) -> Solution:
        """Check the constraints again, on the slopes that the user will get."""
        xp, limits = namespace(found.point), self.task.constraints
        assert limits is not None
        is_converged = found.status == Status.CONVERGED
        is_met = limits.are_met(found.point[:, 1:])
        if self.solver.takes_constraints:
            status = xp.where(is_converged & ~is_met, Status.STALLED, found.status)
            return found._replace(status=status.astype(np.int32))
        # A fast path drops a collinear factor, which a limit on it may need.
        is_met &= (kept[:, 1:] | ~limits.is_limited()[None]).all(axis=1)
        status = xp.where(is_converged & ~is_met, BINDING, found.status)
        status = status.astype(np.int32)
        return found._replace(
            point=xp.where((status == BINDING)[:, None], np.nan, found.point),
            status=status,
        )


def _advance(
    step: Step, turn: Turn, chunk: Chunk, before: Progress, small: Size | None = None
) -> Progress:
    """If `small` is given, the arrays are NumPy's and only the solver is compiled."""
    presolved, solution = step.presolve(chunk, before)
    problems, options = presolved.problems, (step.solver, step.task.effort, turn)
    if small is not None:
        found = _attempt_padded(problems, solution, small, *options)
    else:
        found = attempt(problems, solution, *options)
    limits = problems.constraints
    if (
        limits is not None
        and namespace(found.point) is not np
        and not step.task.form.is_penalised
    ):
        # NumPy chooses among the optimal slopes of collinear factors.
        is_open = each(_is_collinear, problems) & (found.status == Status.CONVERGED)
        found = found._replace(status=jax.numpy.where(is_open, PENDING, found.status))
    return step.postsolve(presolved, found)


def attempt(
    problems: Problem, before: Solution, solver: Solver, effort: Effort, turn: Turn
) -> Solution:
    return each(cascade.attempt, problems, before, solver, effort, turn)


def _attempt_padded(
    problems: Problem, before: Solution, size: Size, *options: object
) -> Solution:
    """Rows of weight zero and empty columns let one program serve many shapes."""
    (_, rows), columns = problems.loss.target.shape, before.point.shape[1]
    width, loss = size.columns(columns), problems.loss

    def grown(tree: Tree, *shape: int) -> Tree:
        return jax.tree.map(lambda a: padded(a, (len(a), *shape), a.dtype), tree)

    dense = loss.matrix
    assert isinstance(dense, Dense)
    matrix = grown(dense.columns.matrix, size.rows, width)
    is_shared = len(loss.target) > len(matrix)
    basis = Columns.shared(matrix) if is_shared else Columns(matrix)
    loss = loss._replace(
        matrix=Dense(basis, grown(dense.transform, width, width)),
        target=grown(loss.target, size.rows),
        p=grown(loss.p, size.rows),
        sizes=grown(loss.sizes, width),
    )
    (linear, _, (_, *lasso)), rounding = problems.objective, problems.rounding
    assert rounding is not None
    problems = problems._replace(
        objective=problems.objective._replace(
            linear=grown(linear, width), parts=(loss, *grown(lasso, width))
        ),
        ridge=grown(problems.ridge, width),
        rounding=rounding._replace(per_unit=grown(rounding.per_unit, width)),
    )
    before = before._replace(
        point=grown(before.point, width), dual=grown(before.dual, size.rows)
    )
    found = fetched(
        programs.call(attempt, problems, before, *options, effort=size.effort)
    )
    dual = None if found.dual is None else found.dual[:, :rows]
    return found._replace(point=found.point[:, :columns], dual=dual)


def _is_collinear(problem: Problem) -> Flags:
    """Return whether some move of the slopes changes no fitted value and no equality."""
    loss, limits = problem.loss, problem.constraints
    assert limits is not None
    xp, same = namespace(loss.p), limits.equalities.matrix
    sizes = abs(same).sum(axis=1, keepdims=True)
    same = same / xp.where(sizes > 0, sizes, 1)
    is_fixed = ~(loss.kept | limits.is_in_rows()) | (limits.lower == limits.upper)
    gram = (
        loss.matrix.gram(loss.p)
        + dot(same.T, same)
        + xp.diag(is_fixed.astype(same.dtype))
    )
    negligible = 64 * settings(gram).eps * diagonal(gram)
    return (diagonal(whitener(gram, negligible)) == 0).any()


def chosen(where: Flags, first: Tree, second: Tree) -> Tree:
    """Return each problem's part of `first` or of `second`."""

    def choose(a: Points, b: Points) -> Points:
        mask = where.reshape(-1, *[1] * (a.ndim - 1))
        return namespace(mask, a, b).where(mask, a, b)

    return jax.tree.map(choose, first, second)


def relative(weights: Samples, dtype: str) -> Samples:
    """Divide each row of weights by its largest, if `dtype` might not hold them as they are."""
    if dtype == "float64":
        return weights
    xp = namespace(weights)
    largest = xp.where(xp.isnan(weights), 0, weights).max(axis=1, keepdims=True)
    return weights / xp.where((largest > 0) & (largest < np.inf), largest, 1)
