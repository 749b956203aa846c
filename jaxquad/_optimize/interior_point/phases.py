"""A scaled program, solved or shown to be infeasible.

The first phase looks for the optimum. If it finds none, the second minimises the squared
violations of the constraints, whose multipliers are Farkas's proof of infeasibility.
"""

import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Flag, Point, Scalar
from jaxquad._numerics.linalg import select, while_loop
from jaxquad._optimize.bound import lower_bound
from jaxquad._optimize.interior_point.kkt import Conditions
from jaxquad._optimize.interior_point.mehrotra import MOST_STEPS, Outcome, follow
from jaxquad._optimize.interior_point.start import first_interior
from jaxquad._optimize.program import Iterate, Program, finite, unit_vector
from jaxquad._optimize.settings import settings
from jaxquad._optimize.status import PENDING, Status
from jaxquad._optimize.working_set import ends


def solve(
    program: Program,
    start: Point,
    allowed: Scalar | float,
    max_steps: Count,
    slack: Scalar | float = 1.0,
) -> Outcome:
    """Get within `allowed` of the optimum, or to rounding if that is zero.

    `slack` is the likely distance of the losses' rows from their kinks.
    """
    xp, width = namespace(start), program.up + program.down
    # A hinge far too light to move the answer would need a slack that overflows.
    is_light = width <= settings(start).eps ** 2 / max(len(width), 1)
    for block, curve in program.curves:
        is_light &= program.among_rows(block, curve.weights) == 0
    up, down = (xp.where(is_light, 0, end) for end in (program.up, program.down))
    found = _phases(
        _eased(program._replace(up=up, down=down)), start, allowed, max_steps, slack
    )

    z, duals, multipliers = found.iterate
    light = ends(program.residual(z), finite(program.up), finite(program.down))
    duals = xp.where(is_light, light * program.by_row(multipliers), duals)
    return found._replace(iterate=Iterate(z, duals, multipliers))


def _eased(program: Program) -> Program:
    """A convex limit that only one point meets has no multiplier. So each is eased, within
    the rounding that the certificate allows."""
    numbers, constants = np.arange(len(program.constants)), program.constants
    is_limit = (numbers > 0) & (numbers <= program.limits)
    ease = settings(constants).feasibility / 4 * abs(constants) * is_limit
    return program._replace(constants=constants - ease)


def _phases(
    program: Program,
    start: Point,
    allowed: Scalar | float,
    max_steps: Count,
    slack: Scalar | float,
) -> Outcome:
    """Solve the program, and if that fails, test whether it is feasible."""
    xp, tolerances, rows = namespace(start), settings(start), len(program.target)

    def phase(is_second: Flag | None, steps: Count) -> Outcome:
        own = program if is_second is None else _without_objective(program, is_second)
        own = _with_idle_temperatures_fixed(own)
        conditions = Conditions(own.with_bounds_as_rows(), is_second)
        aim = allowed if is_second is None else allowed * ~is_second
        first = first_interior(conditions, start, slack)
        found = follow(conditions, first, aim, xp.minimum(steps, MOST_STEPS))
        duals = found.iterate.duals[:rows]
        return found._replace(iterate=found.iterate._replace(duals=duals))

    has_inequalities = any(a.part < 0 and a.stop > a.start for a in program.blocks)
    if len(program.constants) == 1 and not has_inequalities:
        return phase(None, max_steps)

    def next_phase(state: tuple[Count, Outcome]) -> tuple[Count, Outcome]:
        (number, first), is_second = state, state[0] == 1
        # NumPy skips the work of an elasticity that it knows to be zero.
        is_skipped = xp is np and not is_second
        found = phase(None if is_skipped else is_second, max_steps - first.steps)
        found = found._replace(steps=first.steps + found.steps)
        is_solved = found.error <= 2 * allowed + tolerances.kink * (found.magnitude + 1)
        if not is_skipped:
            found = select(is_second, _verdict(program, first, found), found)
        return number + 1 + is_solved, found

    state = xp.zeros((), np.int32), Outcome.blank(program, start)
    return while_loop(lambda state: state[0] < 2, next_phase, state)[1]


def _verdict(program: Program, first: Outcome, elastic: Outcome) -> Outcome:
    """Return the proof of infeasibility if there is one, or else the first outcome."""
    xp, (z, duals, multipliers) = namespace(first.value), elastic.iterate
    farkas = Iterate(z, duals, multipliers * (1 - unit_vector(0, multipliers)))
    is_proof = lower_bound(program, farkas).is_positive
    # Only a feasible program can be unbounded.
    is_feasible = elastic.magnitude <= settings(z).dual_feasibility ** 2
    status = xp.where(is_feasible, first.status, PENDING)
    status = xp.where(is_proof, Status.INFEASIBLE, status).astype(np.int32)
    found = select(is_proof, elastic._replace(iterate=farkas), first)
    return found._replace(status=status, steps=elastic.steps)


def _with_idle_temperatures_fixed(program: Program) -> Program:
    """Nothing would keep the barrier from driving them off."""
    xp = namespace(program.target)
    for _, curve in program.curves:
        if curve.form.temperature is None and curve.column is not None:
            is_idle = (
                unit_vector(curve.column, program.lower) > 0
            ) & ~curve.weights.any()
            program = program._replace(
                lower=xp.where(is_idle, 1, program.lower),
                upper=xp.where(is_idle, 1, program.upper),
            )
    return program


def _without_objective(program: Program, condition: Flag) -> Program:
    xp = namespace(program.target)
    stays = ~(
        condition & (program.by_block("owner") == 0) & (program.by_block("part") >= 0)
    )
    weights = ~(condition & (np.arange(len(program.constants)) == 0))
    blocks = list(program.blocks)
    for i, block in enumerate(blocks):
        if block.curve is not None:
            curve = block.curve._replace(
                weights=block.curve.weights * stays[block.rows]
            )
            blocks[i] = block._replace(curve=curve)
    return program._replace(
        up=xp.where(stays, program.up, 0),
        down=xp.where(stays, program.down, 0),
        blocks=tuple(blocks),
        linear=program.linear * weights[:, None],
        constants=program.constants * weights,
        ridge=None if program.ridge is None else program.ridge * ~condition,
        logs=None if program.logs is None else program.logs * ~condition,
    )
