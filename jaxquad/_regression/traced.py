"""JAX data: the same solvers inside one program, split over the data's devices."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxquad._boundary import cast, frozen
from jaxquad._regression import derivatives
from jaxquad._regression.design import Design, standardise
from jaxquad._regression.resources import chunk_size
from jaxquad._regression.solver import Solver
from jaxquad._regression.stages import PENDING, Progress, Task, advance


def mesh_of(*arrays: Any) -> Any:
    """The mesh that the data lives on, unless the caller is splitting it by hand."""
    for array in arrays:
        if isinstance(array, jax.Array):
            traced = isinstance(array, jax.core.Tracer)
            sharding = jax.typeof(array).sharding if traced else array.sharding
            if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
                by_hand = AxisType.Manual in sharding.mesh.axis_types
                return None if by_hand else sharding.mesh
    return None


@eqx.filter_jit
def solve(
    task: Task, x: Array, y: Array, weights: Array, start: Array, mesh: Any
) -> Progress:
    """Fit the columns of `y` from the rows of `start`, NaN for a cold start."""
    task = cast(task, y.dtype)
    if mesh is None:
        return _solve_here(task, x, y.T, weights.T, start)

    count = y.shape[1]
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    arrays, rest = eqx.partition(task, eqx.is_array)
    specs = whole, whole, split, split if weights.ndim == 2 else whole, split

    def placed(tree: Any, spec: PartitionSpec) -> Any:
        if AxisType.Explicit not in mesh.axis_types:
            return tree
        return jax.reshard(tree, NamedSharding(mesh, spec))

    arguments = arrays, x, y.T, weights.T, start
    if count % mesh.size:
        arguments = placed(arguments, whole)
    arguments = tuple(
        placed(_padded(argument, mesh.size) if spec == split else argument, spec)
        for argument, spec in zip(arguments, specs, strict=True)
    )
    progress = jax.shard_map(
        lambda arrays, *data: _solve_here(eqx.combine(arrays, rest), *data),
        mesh=mesh,
        in_specs=specs,
        out_specs=split,
        check_vma=False,
    )(*arguments)
    if count % mesh.size:
        progress = jax.tree.map(lambda array: array[:count], placed(progress, whole))
    return progress


def _padded(array: Array, multiple: int) -> Array:
    """With rows of NaN, which are refused at no cost."""
    extra = -len(array) % multiple
    return (
        jnp.pad(array, ((0, extra), (0, 0)), constant_values=jnp.nan)
        if extra
        else array
    )


def _persist(
    solver: Solver, arguments: tuple[Task, Design, Array, Array], progress: Progress
) -> Progress:
    """Let `solver` make its attempts, for as long as any fit is unproven."""
    return lax.while_loop(
        lambda at: (at[0] < solver.attempts) & jnp.any(at[1].status == PENDING),
        lambda at: (at[0] + 1, advance(solver, at[0], *arguments, at[1])),
        (jnp.int32(0), progress),
    )[1]


def _solve_here(
    task: Task, x: Array, y: Array, weights: Array, start: Array
) -> Progress:
    """Rows of `y` are responses. A chunk skips the solvers that it does not need."""
    count, rows = y.shape
    present = ~jnp.isnan(y) & (jnp.atleast_2d(weights) > 0)
    design = standardise(
        *lax.stop_gradient((x, present.any(axis=0).astype(x.dtype))),
        task.has_intercept,
        task.penalty is None,
    )
    solvers = task.solvers()
    chunks = math.ceil(
        count / chunk_size(solvers[0], rows, count, jax.default_backend())
    )
    size = math.ceil(count / chunks)

    def fit_chunk(chunk: tuple[Array, Array | None, Array]) -> Progress:
        y, own_weights, start = chunk
        chunk_weights = weights if own_weights is None else own_weights
        fixed = frozen((task, design, y, chunk_weights))
        progress = Progress.start(task, lax.stop_gradient(start), rows, jnp)
        for solver in solvers:
            progress = _persist(solver, fixed, progress)
        progress = derivatives.attach((task, x, y, chunk_weights), design, progress)
        return progress._replace(cloud=None)

    chunked = jax.tree.map(
        lambda array: _padded(array, size).reshape(chunks, size, -1),
        (y, weights if weights.ndim == 2 else None, start),
    )
    progress = lax.map(fit_chunk, chunked)
    return jax.tree.map(
        lambda array: array.reshape(chunks * size, *array.shape[2:])[:count], progress
    )
