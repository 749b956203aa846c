"""Which solvers a batch of problems gets, and where each of them runs.

The backend decides only how long the answer takes. Every backend solves the same
problem, and the same certificate judges it.
"""

import enum
import functools
from typing import NamedTuple

from jaxquad._optimize.cutting_planes import CuttingPlanes, PlanesWhereNeeded
from jaxquad._optimize.fast.dinkelbach import Dinkelbach
from jaxquad._optimize.fast.minimax import Minimax
from jaxquad._optimize.fast.newton import Newton
from jaxquad._optimize.fast.penalised_simplex import PenalisedSimplex
from jaxquad._optimize.fast.several_knots import SeveralKnots
from jaxquad._optimize.fast.simplex import PinnedKnot, Simplex
from jaxquad._optimize.interior_point.solvers import Band, InteriorPoint
from jaxquad._optimize.least_norm import LeastNorm, LeastNormByPlanes
from jaxquad._optimize.solver import Outline, Solver

# NumPy solves fewer constrained problems than this sooner than they could be compiled.
# Cutting planes are so much slower in NumPy that they repay compiling sooner.
_COMPILED_FROM, _PLANES_COMPILED_FROM = 256, 32
# A working set repays its overhead from this many rows, and in NumPy from many more.
_LONG, _LONG_IN_NUMPY = 512, 20_000
# A solver for several knots, a pinned one or a penalty is one more program to compile. Fewer
# entries than this cannot repay that.
_LARGE = 2**15


class Backend(enum.Enum):
    HOST = "NumPy, one problem at a time"
    COMPILED = "one compiled program for each chunk of the problems that are pending"
    TRACED = "inside the caller's own JAX program"


class Stage(NamedTuple):
    solver: Solver
    backend: Backend


class Plan(NamedTuple):
    stages: tuple[Stage, ...]
    rounds: int = 1  # How often the stages take their turns.


def plan_for(
    outline: Outline,
    *,
    is_traced: bool = False,
    has_step_limit: bool = False,
    is_last: bool = True,
    solver: Solver | None = None,
) -> Plan:
    """Order the solvers from the fastest to the most general.

    Args:
        has_step_limit: whether the user limits the steps, which a solver that may give
            up must not spend.
        is_last: false if more digits will take up what these solvers cannot prove.
        solver: the user's own choice.
    """
    backend = Backend.TRACED if is_traced else Backend.COMPILED
    if solver is not None:
        return Plan((Stage(solver, backend),))
    has_structure = InteriorPoint._applies(outline)
    general = InteriorPoint if has_structure else PlanesWhereNeeded
    may_gamble = not (is_traced or has_step_limit)
    stages = [(kind, backend) for kind in _fast_paths(outline, may_gamble)]
    if is_traced:
        # Every solver is compiled whether or not it is needed, so there is one fallback.
        # From its interior point, a second turn of the simplex method reaches the vertex.
        return _plan(
            *stages, (general, backend), rounds=1 + ((Simplex, backend) in stages)
        )

    least = _COMPILED_FROM if has_structure else _PLANES_COMPILED_FROM
    is_free = outline.is_regression and not outline.is_constrained
    is_compiled = is_free or (outline.is_regression and outline.problems >= least)
    home = Backend.COMPILED if is_compiled else Backend.HOST
    if (
        may_gamble
        and is_compiled
        and _is_large(outline)
        and PenalisedSimplex._applies(outline)
    ):
        stages.append((PenalisedSimplex, home))
    is_long = outline.rows >= (_LONG if is_compiled else _LONG_IN_NUMPY)
    has_band = may_gamble and is_long and Band._applies(outline)
    if has_band:
        stages.append((Band, home))
    if is_free or (is_compiled and not has_band):
        stages.append((general, home))
    if not is_free:
        # NumPy takes up what little a compiled stage leaves.
        home = Backend.HOST
        if outline.is_regression and not outline.is_penalised:
            general = LeastNorm if has_structure else LeastNormByPlanes
        stages.append((general, home))
    if is_last and not has_step_limit and any(a.terms for a in outline.families):
        stages.append((CuttingPlanes, home))
    return _plan(*stages)


def _is_large(outline: Outline) -> bool:
    return outline.rows * outline.problems > _LARGE


def _fast_paths(outline: Outline, may_gamble: bool) -> list[type[Solver]]:
    """A fast path ignores the constraints, so its answer stands only if none of them binds."""
    is_hopeless = outline.has_equalities or (outline.is_constrained and not may_gamble)
    if is_hopeless or not outline.is_regression:
        return []
    if Dinkelbach._applies(outline):
        return [Dinkelbach, Minimax, Newton]
    kinds: list[type[Solver]] = [Simplex, Newton, Minimax]
    if may_gamble and outline.rows >= _LONG and _is_large(outline):
        kinds += [SeveralKnots, PinnedKnot]
    return [kind for kind in kinds if kind._applies(outline)]


@functools.cache  # Making a solver takes long, beside a small fit.
def _plan(*stages: tuple[type[Solver], Backend], rounds: int = 1) -> Plan:
    return Plan(tuple(Stage(kind(), backend) for kind, backend in stages), rounds)
