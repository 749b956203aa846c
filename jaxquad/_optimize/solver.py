"""What a solver is given, and what it must return."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxquad._core.types import Count, Flag, Point, Rows, Scalar
from jaxquad._optimize.losses import Family
from jaxquad._optimize.problem import Problem
from jaxquad._optimize.program import Iterate, Planes
from jaxquad._optimize.status import PENDING, Method


class Outline(NamedTuple):
    """What is known of a batch of problems before any is made. It decides the solvers."""

    families: tuple[Family, ...]  # Those of the losses.
    rows: int
    columns: int
    problems: int
    is_regression: bool
    has_lasso: bool = False
    has_ridge: bool = False
    has_inequalities: bool = False  # Bounds and convex limits count too.
    has_equalities: bool = False

    @property
    def family(self) -> Family:
        return self.families[0]

    @property
    def is_penalised(self) -> bool:
        return self.has_lasso or self.has_ridge

    @property
    def is_constrained(self) -> bool:
        return self.has_inequalities or self.has_equalities


class Request(NamedTuple):
    point: Point
    is_warm: Flag  # Whether the point comes from an earlier answer.
    objective: Scalar  # That answer's objective, or NaN.
    max_steps: Count
    is_wanted: Flag  # If not, `max_steps` is 0 too, and no time should be spent.
    tol: Scalar
    attempt: Count  # The attempts count from 0.


class Stretch(NamedTuple):
    """Windows over a problem's rows, in order. The first is the problem's own."""

    p: Float[Array, "windows rows"]
    new_rows: int  # How many rows, at the end, the first has not reached.
    max_steps: (
        Count  # The limit for each window, which is 0 if no time should be spent.
    )


class Candidate(NamedTuple):
    """A point, and duals that may prove it optimal. The certificate believes neither."""

    point: Point
    iterate: Iterate  # It belongs to `program_of(problem, planes)`.
    steps: Count
    # INFEASIBLE, UNBOUNDED or NO_CERTIFICATE, if the solver has found that.
    status: Count | int = PENDING
    is_unique: Flag | bool = True  # False if another intercept may be as good.
    planes: dict[int, Planes] | None = None

    @classmethod
    def of_fit(
        cls,
        z: Point,
        duals: Rows | None,
        steps: Count,
        columns: int,
        is_unique: Flag | bool = True,
    ) -> "Candidate":
        """For a problem without constraints. A smooth loss may leave its duals as None,
        and the certificate then takes its slopes at z."""
        iterate = Iterate(z, duals, jnp.ones(1, z.dtype))  # type: ignore[arg-type]
        return cls(z[:columns], iterate, steps, is_unique=is_unique)


class Solver(eqx.Module):
    """Improves the point of one problem. The cascade vectorises it."""

    method: ClassVar[Method]
    # When it gives up, unless the user says: after so many steps, and more for each column.
    step_limit: ClassVar[tuple[int, int]]
    # The work on one row, relative to the lightest solver's. It sets the size of a chunk.
    weight: ClassVar[int] = 1
    # How often it is given a problem that is still unproven, each time from its last point.
    attempts: ClassVar[int] = 1
    # A general solver takes any problem, once it is scaled. The others are fast paths for
    # regressions.
    is_general: ClassVar[bool] = False
    # If not, it is given a regression without its constraints.
    takes_constraints: ClassVar[bool] = False
    # Whether its point carries its own intercept, which is the statistic only at the
    # optimum. Such a point stands only if its gap is negligible.
    is_provisional: ClassVar[bool] = False
    # Whether exponentials and logarithms take its time, which repay a slower compilation.
    is_transcendental: ClassVar[bool] = False
    # Whether it defines `_follow`.
    follows: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def _applies(cls, outline: Outline) -> bool: ...

    @abc.abstractmethod
    def _solve(self, problem: Problem, request: Request) -> Candidate: ...

    def _follow(self, problem: Problem, stretch: Stretch) -> Candidate:
        """Return candidates for the windows in turn, none swayed by a later row."""
        raise NotImplementedError

    def _planes(self, problem: Problem) -> dict[int, Planes] | None:
        """Return empty planes of the shapes that its candidates have, if they have any."""
        return None


def most_steps(solver: Solver | type[Solver], columns: int) -> int:
    return solver.step_limit[0] + solver.step_limit[1] * columns
