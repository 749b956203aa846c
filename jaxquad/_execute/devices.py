"""The devices at hand: their threads and their meshes."""

import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxquad._core.arrays import Tree, on_host

Item = TypeVar("Item")
Result = TypeVar("Result")

# Threads that give one accelerator its work, each with a chunk in its memory.
_FEEDERS = 3
_thread = threading.local()


def local_devices() -> list[jax.Device]:
    chosen = jax.default_device.value
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)


def default_device() -> jax.Device:
    return local_devices()[0]


def host_device() -> jax.Device:
    """A CPU, unless JAX was told to do without."""
    with contextlib.suppress(RuntimeError):
        if accelerators():
            return jax.local_devices(backend="cpu")[0]
    return default_device()


def accelerators() -> int:
    devices = local_devices()
    return 0 if devices[0].platform == "cpu" else len(devices)


def put_beside(tree: Tree, *data: object) -> Tree:
    """NumPy's results as JAX arrays, on the device that `data` is committed to, if any."""
    committed = (x for x in data if isinstance(x, jax.Array) and x.committed)
    return jax.device_put(tree, next((x.device for x in committed), None))


def workers() -> list[jax.Device]:
    """A device for each thread. A spare one prepares a chunk while others compute."""
    devices = local_devices()
    if accelerators():
        return devices * _FEEDERS
    # XLA's own threads gain little on chunks that fit a CPU's cache.
    return devices * (min(_cores(), 16) // len(devices) + 1)


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """`work` on each item, on whichever device is idle, with the results in order.

    Leaving early abandons the items that wait, as Ctrl-C needs.
    """
    devices = workers()
    idle: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def on_a_device(item: Item) -> Result:
        device = idle.get()
        try:
            with on_host(), jax.default_device(device):
                return work(item)
        finally:
            idle.put(device)

    # Memory is planned for one chunk a thread, so a worker starts no workers of its own.
    if len(items) < 2 or hasattr(_thread, "is_worker"):
        yield from map(on_a_device, items)
        return
    threads = ThreadPoolExecutor(
        len(devices), "", setattr, (_thread, "is_worker", True)
    )
    try:
        yield from threads.map(on_a_device, items)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def mesh_of(*arrays: object) -> Mesh | AbstractMesh | None:
    """The mesh that the data lives on, unless the caller is splitting it by hand."""
    for array in arrays:
        if isinstance(array, jax.Array):
            traced = isinstance(array, jax.core.Tracer)
            sharding = jax.typeof(array).sharding if traced else array.sharding
            if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
                by_hand = AxisType.Manual in sharding.mesh.axis_types
                return None if by_hand else sharding.mesh
    return None


def extended(tree: Tree, multiple: int) -> Tree:
    """With entries of NaN after the others, until `multiple` divides their number."""

    def extend(array: jax.Array) -> jax.Array:
        extra = [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, extra, constant_values=jnp.nan) if extra[0][1] else array

    return jax.tree.map(extend, tree)


def over_mesh(
    f: Callable[..., Result], shared: object, split: object, mesh: Mesh | AbstractMesh
) -> Result:
    """`f(shared, split)`, with the leading axis of `split` dealt out over the mesh."""
    count = len(jax.tree.leaves(split)[0])
    parts, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def placed(tree: Tree, spec: PartitionSpec) -> Tree:
        if AxisType.Explicit not in mesh.axis_types:
            return tree
        return jax.reshard(tree, NamedSharding(mesh, spec))

    if count % mesh.size:
        split = extended(placed(split, whole), mesh.size)
    each = jax.shard_map(
        f, mesh=mesh, in_specs=(whole, parts), out_specs=parts, check_vma=False
    )
    result = each(placed(shared, whole), placed(split, parts))
    if count % mesh.size:
        result = jax.tree.map(lambda array: array[:count], placed(result, whole))
    return result
