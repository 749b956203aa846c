"""Taking a batch of problems through a job's stages, a chunk at a time.

Each stage takes up only the problems that are still pending. `run` collects those on
the host, so a stage is compiled only if some problem needs it, and memory stays flat.
`map_chunks` puts the chunks into one JAX program instead.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import lax

from jaxquad._core.arrays import Tree
from jaxquad._core.types import Flags
from jaxquad._execute.devices import extended, in_threads
from jaxquad._execute.progress import Tick
from jaxquad._execute.shapes import Size

_FEW = 8


class State(Protocol):
    """A pytree whose arrays have an entry for each problem."""

    @property
    def is_pending(self) -> Flags: ...


class Stage(NamedTuple):
    attempts: int  # How often it is given a problem that is still pending.
    weight: int  # Its work on one row, relative to the lightest stage's.
    is_on_host: bool  # If so, NumPy takes the problems one at a time.


Inputs = TypeVar("Inputs")
Outer = TypeVar("Outer", bound=State)


class Job(Protocol[Inputs, Outer]):  # type: ignore[misc]
    """What to do with a chunk."""

    @property
    def size(self) -> Size: ...

    @property
    def stages(self) -> Sequence[Stage]: ...

    def is_due(self, stage: int, state: Outer) -> Flags:
        """Return which problems this stage should take up."""

    def advance(self, stage: int, number: int, inputs: Inputs, state: Outer) -> Outer:
        """Make one attempt, from the host and back."""


class Batch(NamedTuple, Generic[Inputs]):
    """Numbered problems on the host. `load(numbers)` gives a chunk's inputs."""

    load: Callable[[np.ndarray], Inputs]
    # If what they share changes after every so many, no chunk crosses such a boundary.
    sharing: int | None = None
    # Whether to skip the first of a stage's attempts, which counts on a close start.
    skips_first: bool = False
    is_sparse: bool = False  # whether few of the problems are pending
    own_columns: int = 0  # of a design, if each problem has its own


def run(
    job: Job[Inputs, Outer],
    batch: Batch[Inputs],
    state: Outer,
    chosen: np.ndarray,
    tick: Tick,
) -> None:
    """Finish those of the `chosen` problems that are pending, in place."""

    def attempt(stage: int, number: int, chunk: tuple[np.ndarray, int]) -> int:
        numbers, filled = chunk[0], np.resize(*chunk)
        before = jax.tree.map(lambda array: array.take(filled, 0), state)
        after = job.advance(stage, number, batch.load(filled), before)
        store(state, numbers, after)
        return int(np.sum(~after.is_pending[: len(numbers)]))

    together = batch.sharing or len(state.is_pending)
    plan = job.size.with_designs(batch.own_columns)
    for stage, (attempts, weight, is_on_host) in enumerate(job.stages):
        # Problems take turns if threads cannot each hold one, or would only slow NumPy.
        mapped = in_threads if plan.room and not is_on_host else map
        size, few = plan.chunk(together, weight), plan.remainder(together, weight)
        if batch.is_sparse:
            size = max(size // 8, 1)
        if batch.sharing and together > size:
            # Even shares, in steps of eight so that few are compiled.
            share = together / math.ceil(together / size)
            size = min(size, _FEW * math.ceil(share / _FEW))
        size = 1 if is_on_host else size
        for number in range(min(batch.skips_first, attempts - 1), attempts):
            pending = chosen[job.is_due(stage, state)[chosen]]
            if not len(pending):
                break
            chunks = list(_chunks(pending, size, min(few, size), batch.sharing))
            for finished in mapped(partial(attempt, stage, number), chunks):
                tick(finished)


def store(state: Outer, numbers: np.ndarray, part: Outer) -> None:
    """Write `part`, less any padding at its end, to these places of `state`."""
    is_range = len(numbers) and (np.diff(numbers) == 1).all()  # which is far quicker
    places = slice(numbers[0], numbers[-1] + 1) if is_range else numbers
    for whole, new in zip(*map(jax.tree.leaves, (state, part)), strict=True):
        whole[places] = new[: len(numbers)]


def _chunks(
    numbers: np.ndarray, size: int, few: int, sharing: int | None
) -> Iterator[tuple[np.ndarray, int]]:
    """Each chunk's problems, and the size to which it is padded."""
    groups = [numbers]
    if sharing:
        groups = np.split(numbers, np.flatnonzero(np.diff(numbers // sharing)) + 1)
    for group in groups:
        # Stragglers that share nothing cannot fill a chunk together.
        width = min(size, _FEW) if sharing and len(group) <= _FEW else size
        while len(group):
            width = min(width, few) if len(group) <= 2 * few else width
            yield group[:width], width
            group = group[width:]


def map_chunks(job: Job, finish: Callable[[Tree], Outer], split: Tree) -> Outer:
    """`finish` on chunks of the leading axis of `split`, which are padded with NaN."""
    count = job.size.samples
    most = job.size.chunk(count, job.stages[0].weight)
    if count <= most:
        return finish(split)
    chunks = math.ceil(count / most)
    split = extended(split, chunks)
    split = jax.tree.map(lambda a: a.reshape(chunks, -1, *a.shape[1:]), split)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:count], lax.map(finish, split))
