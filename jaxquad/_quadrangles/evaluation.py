"""From the arguments of a public method to clean samples, and back to labels."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.array_utils import normalize_axis_index

from jaxquad import _boundary as boundary
from jaxquad._labels import aligned, check_weights, place

# (parameters, outcomes, weights) -> a number, a pair, or a value for each outcome
Functional = Callable[[Any, Array, Array], Any]


def evaluate(
    functional: Functional, q: Any, x: Any, weights: Any, axis: int | None, where: Any
) -> Any:
    """Apply `functional` to every sample that runs along `axis` of `x`."""
    in_jax = boundary.stays_in_jax(q, x, weights, where)
    values = boundary.as_array(x, "x")
    if values.ndim == 0:
        raise ValueError("x must be a sample of outcomes, not a single number")
    if axis is not None:
        axis = normalize_axis_index(axis, values.ndim)
    if (values.size if axis is None else values.shape[axis]) == 0:
        raise ValueError("x is empty: a risk needs at least one outcome")

    axes = x.axes if boundary.is_labelled(x) else None
    if axes is None and boundary.is_labelled(weights):
        where = aligned(where, weights.index, "where")
    weights = _shaped(weights, "weights", values.shape, axes, axis)
    where = _shaped(where, "where", values.shape, axes, axis)
    present = None
    if axes is not None or isinstance(x, np.ma.MaskedArray):
        present = ~np.isnan(values) if axes else ~np.ma.getmaskarray(x)
    masks = [mask for mask in (where, present) if mask is not None]

    if in_jax:
        values = jnp.asarray(values, boundary.working_dtype(values))
        return _apply(functional, q, values, weights, masks, axis)
    _check(values, weights, where, present, axes, axis)
    with boundary.on_host():
        values = values.astype(np.float64, copy=False)
        result = _apply(functional, q, values, weights, masks, axis)
        return jax.tree.map(lambda part: _labelled(np.array(part), x, axis), result)


def _shaped(
    value: Any, name: str, shape: tuple[int, ...], axes: Any, axis: int | None
) -> Any:
    """`weights` or `where`, aligned with x and ready to broadcast against it."""
    if value is None:
        return None
    if axes is not None and boundary.is_labelled(value):
        along = [axes[axis or 0]] if value.ndim == 1 else axes
        for dimension, labels in enumerate(along):
            value = aligned(value, labels, name, dimension)
    value = boundary.as_array(value, name)
    if value.shape == shape:
        return value
    if axis is not None and value.shape == (shape[axis],):
        return value.reshape([-1 if i == axis else 1 for i in range(len(shape))])
    expected = str(shape) if axis is None else f"{shape} or {(shape[axis],)}"
    raise ValueError(
        f"{name} has shape {value.shape}, but x of shape {shape} with axis={axis} "
        f"needs {expected}"
    )


def _check(
    x: np.ndarray, weights: Any, where: Any, present: Any, axes: Any, axis: int | None
) -> None:
    kept = np.ones(x.shape, bool)
    if where is not None:
        if not np.isin(where, (0, 1)).all():
            raise ValueError("where must hold only True and False")
        kept &= where != 0
    if weights is not None:
        weights = np.where(kept if present is None else kept & present, weights, 1)
        check_weights(weights, axes)
        kept &= weights > 0
    if not kept.any(axis).all():
        raise ValueError(
            "a sample has no outcome left: all are masked or of zero weight"
        )
    infinite = kept & np.isinf(x)
    if infinite.any():
        raise ValueError(f"x has an infinite value at {place(infinite, axes)}")


@eqx.filter_jit
def _apply(
    functional: Functional,
    q: Any,
    x: Array,
    weights: Array | None,
    masks: list[Any],
    axis: int | None,
) -> Any:
    q = boundary.cast(q, x.dtype)
    if weights is None:
        # Always 1. XLA would spend seconds summing a constant that it could see through.
        first = x[(0,) * x.ndim]
        weights = 1 + (first < first)
    weights = jnp.broadcast_to(weights.astype(x.dtype), x.shape)
    for mask in masks:
        weights = jnp.where(mask.astype(bool), weights, 0)

    def apply(x: Array, weights: Array) -> Any:
        return functional(q, x, weights)

    if axis is None:
        result = apply(x.ravel(), weights.ravel())
        return jax.tree.map(lambda r: r.reshape(x.shape) if r.ndim else r, result)
    for _ in range(x.ndim - 1):
        apply = jax.vmap(apply)
    result = apply(jnp.moveaxis(x, axis, -1), jnp.moveaxis(weights, axis, -1))
    return jax.tree.map(
        lambda r: jnp.moveaxis(r, -1, axis) if r.ndim == x.ndim else r, result
    )


def _labelled(result: np.ndarray, x: Any, axis: int | None) -> Any:
    result = np.asarray(result + 0)  # No negative zeros.
    if result.ndim == 0 or not boundary.is_labelled(x):
        return result[()]
    import pandas as pd

    if result.ndim == 2:
        return pd.DataFrame(result, x.index, x.columns)
    if x.ndim == 1:
        return pd.Series(result, x.index, name=x.name)
    return pd.Series(result, x.columns if axis == 0 else x.index)
