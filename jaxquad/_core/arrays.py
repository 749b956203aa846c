"""The one rule for arrays: JAX input stays in JAX, anything else is checked and float64."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxquad._core.types import Either, SameKind

Tree = TypeVar("Tree")


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def stays_in_jax(parameters: object, *data: object) -> bool:
    """Whether a call is pure JAX: some data is a JAX array, or a parameter is traced."""
    leaves = jax.tree.leaves(data)
    return is_traced(parameters) or any(isinstance(x, jax.Array) for x in leaves)


def is_staged() -> bool:
    """Whether a caller's jit is recording operations, and will compile them as its own."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


def homes(*trees: object) -> set[jax.Device | None]:
    """The devices that hold the JAX arrays, with None for any that is traced."""
    arrays = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array))
    return set().union(*({None} if is_traced(x) else x.devices() for x in arrays))


def is_on_host(*trees: object) -> bool:
    """Whether NumPy can read every array in place."""
    return all(
        not isinstance(x, jax.core.Tracer)
        and len(x.devices()) == 1
        and next(iter(x.devices())).platform == "cpu"
        for x in jax.tree.leaves(trees)
        if isinstance(x, jax.Array)
    )


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's. Otherwise NumPy, which compiles nothing."""
    # A small problem calls this thousands of times, and JAX's `isinstance` is slow.
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def fetched(tree: Tree) -> Tree:
    """`tree` with its JAX arrays as NumPy's, unless they are traced."""
    if is_traced(tree):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    for leaf in leaves:
        if isinstance(leaf, jax.Array):
            leaf.copy_to_host_async()  # so that an accelerator is awaited only once
    leaves = [np.asarray(x) if isinstance(x, jax.Array) else x for x in leaves]
    return jax.tree.unflatten(structure, leaves)


def is_labelled(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def is_foreign(value: object) -> bool:
    """Whether this is a frame or a column of polars or pyarrow."""
    kind = type(value)
    is_table = kind.__name__ in (
        "DataFrame",
        "LazyFrame",
        "Series",
        "Table",
        "RecordBatch",
        "ChunkedArray",
    )
    return is_table and kind.__module__.startswith(("polars", "pyarrow"))


_DEFAULTS: dict[Any, object] = {
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
}
_GUARDS = "host_to_device", "device_to_device", "device_to_host"


@contextmanager
def default_settings() -> Iterator[None]:
    """Lift the checks that users set for their own JAX code. NaN marks a gap in ours."""
    # Entering a setting takes longer than looking at it, and this is on every call's way.
    with ExitStack() as stack:
        for setting, default in _DEFAULTS.items():
            if setting.value != default:
                stack.enter_context(setting(default))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        for direction in _GUARDS:
            if (guard := getattr(jax, f"transfer_guard_{direction}")).value is not None:
                stack.enter_context(guard("allow"))
        yield


@contextmanager
def on_host() -> Iterator[None]:
    """Compute at once and with float64 at hand, even while a caller's jit is tracing.

    The settings belong to the thread. Convert results to NumPy before leaving.
    """
    try:
        with (
            jax.enable_x64(True),
            jax.core.eval_context(),
            default_settings(),
            np.errstate(all="ignore"),
        ):
            yield
    except (
        jax.errors.UnexpectedTracerError,
        jax.errors.TracerArrayConversionError,
    ) as error:
        raise ValueError(
            "a function in this quadrangle closes over a traced value; traced values "
            "must be leaves, so keep them as fields of an equinox.Module"
        ) from error


def working_dtype(*data: object) -> np.dtype:
    """The dtype of the JAX arrays among `data`, as a float of at least 32 bits."""
    arrays = [x for x in jax.tree.leaves(data) if isinstance(x, jax.Array)]
    if any(jnp.iscomplexobj(x) for x in arrays):
        raise ValueError("complex numbers have no order, and so no risk")
    wide = not arrays or any(x.dtype.itemsize == 8 for x in arrays)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every floating-point array in `tree` the working dtype."""
    return jax.tree.map(
        lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree
    )


def frozen(tree: Tree) -> Tree:
    """Stop the derivatives of every array in `tree`."""
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree
    )


def refuse_torch_gradients(value: object, name: str) -> None:
    """PyTorch's own advice, to detach the tensor, would leave nothing to train on."""
    if getattr(value, "requires_grad", None) is True:
        raise ValueError(
            f"{name} is a PyTorch tensor that needs gradients, which cannot pass through "
            "JAX. To train on a risk, take shares = jaxquad.training.example_weights(q, "
            "losses.detach().cpu().numpy()), and minimise "
            "(losses.new_tensor(shares.tolist()) * losses).sum(), which has its gradient"
        )


def as_numbers(value: object, name: str) -> np.ndarray:
    """Host data as floats, with NaN for missing values. Floats are not copied."""
    if is_labelled(value):
        return _frame_as_numbers(value, name)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, as_numbers(value.data, name))
    refuse_torch_gradients(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it has dtype {array.dtype}")
        return array if array.dtype.kind == "f" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def _frame_as_numbers(frame: SameKind, name: str) -> np.ndarray:
    dtypes = set(frame.dtypes) if frame.ndim == 2 else {frame.dtype}
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
        return as_numbers(frame.to_numpy(None if len(dtypes) == 1 else float), name)
    if frame.ndim == 2:
        columns = [
            _frame_as_numbers(column, f"column {label!r} of {name}")
            for label, column in frame.items()
        ]
        return np.stack(columns, axis=1)
    if frame.dtype.kind in "cmM":
        raise ValueError(f"{name} must hold real numbers, not {frame.dtype}")
    return as_numbers(frame.to_numpy(object, na_value=np.nan), name)


def as_array(value: object, name: str) -> Float[Either, "..."]:
    """JAX data as one JAX array, and anything else through `as_numbers`."""
    return jnp.asarray(value) if stays_in_jax(None, value) else as_numbers(value, name)


def checksum(array: np.ndarray) -> bytes:
    """Sums of the numbers' bits, by column. A hash would take a third of the time of a fit."""
    array = array.reshape(len(array), -1)
    if array.itemsize not in (4, 8):
        array = array.astype(np.float64)
    bits = array.view(f"u{array.itemsize}")
    # Odd factors let no changed number vanish, and different ones show a new order.
    factors = np.arange(1, 2 * len(bits), 2, dtype=bits.dtype) ** 3

    def block(start: int) -> tuple[np.ndarray, int]:
        rows = slice(start, start + height)
        # Changes of sign cancel in pairs in the sums, so signs are counted too.
        negatives = int(np.count_nonzero(array[rows] < 0))
        return np.einsum("ij,i->j", bits[rows], factors[rows]), negatives

    height = max(-(-len(bits) // 16), 2**22 // bits.shape[1], 1)
    with ThreadPoolExecutor() as threads:
        mapped = threads.map if len(bits) > height else map
        sums, signs = zip(*mapped(block, range(0, len(bits), height)), strict=True)
    return np.sum(sums, axis=0, dtype=bits.dtype).tobytes() + b"%d" % sum(signs)
