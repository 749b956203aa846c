"""A constrained regression as the executor sees it.

NumPy solves a few fits sooner than they could be compiled. A larger job has a compiled
stage first, and NumPy takes up what that leaves unproven.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import fetched
from jaxquad._core.types import Samples, Talls
from jaxquad._execute import executor, programs
from jaxquad._execute.devices import room_for
from jaxquad._execute.executor import Stage
from jaxquad._execute.shapes import Size
from jaxquad._optimize.constrained.problem import Loss
from jaxquad._optimize.status import PENDING, UNPROVEN
from jaxquad._quadrangles.structure import term_count
from jaxquad._regression.constrained import band
from jaxquad._regression.constrained.fit import fit, fit_with_derivatives
from jaxquad._regression.job import Progress, Regression, Task
from jaxquad._regression.presolve import Chunk

# In fits. Cutting planes are so much slower on the host that they repay compiling sooner.
_COMPILED_FROM, _PLANES_COMPILED_FROM = 256, 32
_COMPILED = Stage(1, 4)
_ON_HOST = Stage(1, 2**30)  # so heavy that a chunk is one fit


class Shared(NamedTuple):
    """In place of a `Design`: each fit standardises the factors on its own rows."""

    x: Talls
    weights: Samples


class Constrained(Regression):
    """It has no cascade of its own. Outside a trace it works in float64."""

    @classmethod
    def of(cls, task: Task, size: Size, rows: int, columns: int) -> "Constrained":
        """`rows` are those before padding."""
        terms = _terms(task)
        least = _COMPILED_FROM if terms else _PLANES_COMPILED_FROM
        if size.samples < least or (task.wants_identifier and not terms):
            # With no room for a second fit there are no threads, which would slow NumPy.
            return cls._sized(task, Size(rows, 1, room=0))
        room = room_for(_working_bytes(task, size.rows, columns))
        return cls._sized(task, size._replace(is_small=False, room=room))

    @classmethod
    def _sized(cls, task: Task, size: Size) -> "Constrained":
        return cls(task, size, size.rows, None, np.True_, None, None, True, False)  # type: ignore[arg-type]

    @property
    def stages(self) -> list[Stage]:
        return [_COMPILED] * (self.size.samples > 1) + [_ON_HOST]

    @property
    def follows(self) -> bool:
        return False

    def design(self, x: np.ndarray, weights: np.ndarray) -> Shared:  # type: ignore[override]
        return Shared(self.factors(x[None]), self.weights(weights))

    def advance(
        self, stage: int, number: int, chunk: Chunk, before: Progress
    ) -> Progress:
        x, y, weights = chunk
        if isinstance(x, Shared):
            x, weights = x.x, x.weights if weights is None else weights
        inputs: tuple = x, y, weights, before.solution.point
        if self.stages[stage] == _ON_HOST:
            one = fit(self.task, *(a[0] for a in fetched(inputs)))
            return jax.tree.map(lambda a: np.asarray(a)[None], one)
        _, rows, slopes = inputs[0].shape
        # A band's unproven answer is no use to a user who limits the steps.
        is_banded = self.task.max_steps < 0 and band.repays(self.task, rows, slopes)
        program = _fit_bands if is_banded else _fit_chunk
        after = fetched(programs.call(program, self.task, *inputs))
        status = after.solution.status
        # A second solver must not exceed the steps that a user allows.
        is_open = np.isin(status, UNPROVEN) & (self.task.max_steps < 0)
        solution = after.solution._replace(status=np.where(is_open, PENDING, status))
        return after._replace(solution=solution)


def solve_traced(
    task: Task, x: Talls, shared: Samples, split: tuple, size: Size
) -> Progress:
    """`split` holds the responses, their weights or None, and their starts."""
    if task.wants_identifier and not _terms(task):
        raise ValueError(
            f"a constrained fit of {task.q} has no identifier under jit, vmap or grad, or "
            "on JAX arrays with your own function; pass NumPy arrays, or leave it out"
        )
    each = _working_bytes(task, size.rows, x.shape[1] + 1)
    job = Constrained._sized(
        task, size._replace(room=room_for(2 * each, is_alone=True))
    )

    def finish(responses: tuple) -> Progress:
        y, own, start = responses
        weights = shared if own is None else own
        return _each(partial(fit_with_derivatives, task), x[None], y, weights, start)

    return executor.map_chunks(job, finish, split)


def _fit_chunk(task: Task, *inputs: Samples) -> Progress:
    return _each(partial(fit, task), *inputs)


def _fit_bands(task: Task, *inputs: Samples) -> Progress:
    return _each(partial(fit, task, solve=band.solve), *inputs)


def _each(one: Callable[..., Progress], *inputs: Samples) -> Progress:
    """`one` along the leading axis, which has length 1 in an input that is shared."""
    axes = tuple(0 if len(a) > 1 else None for a in inputs)
    inputs = tuple(a if len(a) > 1 else a[0] for a in inputs)
    if 0 in axes:
        return jax.vmap(one, axes)(*inputs)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], one(*inputs))


def _terms(task: Task) -> int:
    """How many times the solver holds the rows; 0 if it needs cutting planes."""
    loss = Loss(task.q, None, None, None, task.form.has_intercept)
    return sum(map(term_count, loss.summands() or ()))


def _working_bytes(task: Task, rows: int, columns: int) -> int:
    terms = _terms(task)
    per_row = terms * (4 * (columns + terms) + 64) or 24 * columns + 64
    return 8 * (rows * per_row + 64 * columns**2)
