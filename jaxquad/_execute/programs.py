"""Compiled programs: found in memory, loaded from the cache, or compiled and kept.

A program is named by its function, the structure of its arguments, their shapes and
JAX's settings. It is compiled ahead of time, because `jax.jit` would trace it again in
every process.
"""

import contextlib
import enum
import functools
import gc
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxquad._core.arrays import default_settings, is_traced
from jaxquad._execute import cache, progress
from jaxquad._execute.devices import default_device, host_device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_IN_MEMORY = 128
_loaded: OrderedDict[Hashable, jax.stages.Compiled] = OrderedDict()
# One thread compiles, and those that need the same program find it when they get in.
_compiling = threading.RLock()
_mappings_after_release, _calls = 0, itertools.count(1)
_caller: ContextVar[contextlib.ExitStack] = ContextVar("caller")


class Effort(enum.IntEnum):
    """How long a CPU's compiler may take, for faster code."""

    QUICK = 0
    USUAL = 1
    FULL = 2  # repays itself on exponentials and logarithms

    def options(self, platform: str) -> dict[str, bool | int]:
        if platform != "cpu":
            # cuBLAS is quicker on such thin products, and needs no tuning of kernels.
            return {"xla_gpu_enable_triton_gemm": False} if platform == "gpu" else {}
        options: dict[str, bool | int] = {}
        if self is Effort.QUICK:
            options["xla_backend_optimization_level"] = 0
        if self is not Effort.FULL and jax.__version_info__ < (0, 11):
            # XLA's older code generator takes half the time, while JAX has it.
            options["xla_cpu_use_fusion_emitters"] = False
        return options


def call(
    function: Callable[..., Result], *arguments: object, effort: Effort = Effort.USUAL
) -> Result:
    """`function(*arguments)`, compiled. Leaves that are not arrays are constants."""
    leaves, tree = jax.tree.flatten(arguments)
    if is_traced(leaves):
        return traced(function, *arguments)
    arrays = [leaf for leaf in leaves if _is_array(leaf)]
    constants = tuple(None if _is_array(x) else (type(x).__name__, x) for x in leaves)
    shapes = tuple((array.shape, array.dtype.char) for array in arrays)
    name = function, tree, constants, shapes, cache.compiler_settings(), effort
    # A small job is over on the host before an accelerator has compiled it.
    device = host_device() if effort is Effort.QUICK else default_device()

    def flat(*arrays: jax.Array) -> Result:
        given = iter(arrays)
        leaves = [next(given) if known is None else known[1] for known in constants]
        return function(*jax.tree.unflatten(tree, leaves))

    def compiled() -> jax.stages.Compiled:
        flat.__name__ = function.__name__
        specs = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        with progress.compiling(), jax.default_device(device):
            staged = jax.jit(flat).trace(*specs)
            if len(staged.jaxpr.in_avals) > len(specs):
                raise jax.errors.UnexpectedTracerError("closed over by a function")
            return staged.lower().compile(effort.options(device.platform))

    with default_settings():
        program = _loaded.get((name, device)) or _load(name, device, compiled)
        with contextlib.suppress(KeyError):  # Another thread may have let it go.
            _loaded.move_to_end((name, device))
        return program(*arrays)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic | jax.Array)


def _load(
    name: Hashable, device: jax.Device, compiled: Callable[[], jax.stages.Compiled]
) -> jax.stages.Compiled:
    with _compiling:
        program = _loaded.get((name, device))
        if program is None:
            _release_mappings()
            program = _loaded[name, device] = cache.cached(name, device, compiled)
            while len(_loaded) > _MOST_IN_MEMORY:
                _loaded.popitem(last=False)
        return program


def traced(function: Callable[..., Result], *arguments: object) -> Result:
    """The same under `jax.jit`, which a caller's transformations can see through."""
    # JAX compiles the steps around this one for each exact shape, and does not say when.
    if next(_calls) % 32 == 0:
        _release_mappings()
    with contextlib.ExitStack() as until_return:
        until_return.callback(_caller.reset, _caller.set(until_return))
        return _jitted(function, *arguments)


@eqx.filter_jit
def _jitted(function: Callable[..., Result], *arguments: object) -> Result:
    # This runs only when a new program is traced, and JAX compiles it before returning.
    _release_mappings()
    _caller.get().enter_context(progress.compiling())
    with default_settings():
        return function(*arguments)


def jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`traced`, as a decorator."""
    return functools.wraps(function)(functools.partial(traced, function))


def is_own_code(tree: object) -> bool:
    """Whether `tree` holds no function, and no class from outside this package."""

    def is_foreign(node: object) -> bool:
        is_ours = type(node).__module__.startswith("jaxquad.")
        return callable(node) or (isinstance(node, eqx.Module) and not is_ours)

    return not any(map(is_foreign, jax.tree.leaves(tree, is_foreign)))


def _most_mappings() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def _release_mappings() -> None:
    """Let go of compiled code when half of the memory mappings left are used up.

    A program takes hundreds, and Linux ends a process that asks for one too many.
    """
    global _mappings_after_release

    def count() -> int:
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    with contextlib.suppress(OSError):
        if 2 * count() > _mappings_after_release + _most_mappings():
            _loaded.clear()
            jax.clear_caches()
            gc.collect()
            _mappings_after_release = count()
