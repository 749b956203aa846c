"""What a solver is given, and what it must return."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from jaxquad._regression.certificate import Certificate
from jaxquad._regression.problem import Problem


class Request(NamedTuple):
    point: Array
    is_warm: Array  # whether the point is more than least squares
    objective: Array  # of the earlier fit that the point comes from, or NaN
    bound: Array  # what is proven already
    max_steps: Array
    tol: Array
    is_wanted: Array  # if not, `max_steps` is 0 too, and no time should be spent
    attempt: Array  # counted from 0


class Stretch(NamedTuple):
    """Windows over a problem's rows, in order. The first is the problem's own."""

    p: Array  # the probabilities in each
    new_rows: int  # how many rows, at the end, the first has not reached
    max_steps: Array  # for each window; 0 if no time should be spent


class Cloud(NamedTuple):
    """Points near the optimum whose subgradients, so weighted, prove it optimal."""

    points: Array
    weights: Array


class Answer(NamedTuple):
    """A point whose intercept is its residual's statistic, and the objective there.

    A solver that reads those two off its own work, where they are right only at the
    optimum, says `provisional`. Such an answer stands only if its gap is negligible.
    """

    point: Array
    objective: Array
    certificate: Certificate
    steps: Array
    provisional: bool = False
    cloud: Cloud | None = None
    temperature: Array | None = None  # of a perspective


class Solver(eqx.Module):
    """Improves one response's fit. Callers vectorise it."""

    # The work on one row, relative to the lightest solver's: it sets the batch size.
    weight: ClassVar[int] = 1
    # How often it is given a fit that is still unproven, each time from its last answer.
    attempts: ClassVar[int] = 1
    # Whether exponentials and logarithms take its time: they repay a slower compilation.
    is_transcendental: ClassVar[bool] = False
    # Whether it defines `_follow`.
    follows: ClassVar[bool] = False

    @abc.abstractmethod
    def _solve(self, problem: Problem, request: Request) -> Answer: ...

    def _follow(self, problem: Problem, stretch: Stretch) -> Answer:
        """Provisional answers for the windows in turn, none swayed by a later row."""
        raise NotImplementedError

    @abc.abstractmethod
    def _step_limit(self, columns: int) -> int:
        """The steps after which it gives up, unless the user has set a limit."""
