"""One quadrangle, a list of them, or a stack made by `jax.vmap`."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxquad._quadrangles.base import Quadrangle, require_quadrangle, with_arrays

Levels: TypeAlias = Quadrangle | Sequence[Quadrangle]
Result = TypeVar("Result")


def level_shape(q: Levels) -> tuple[int, ...]:
    """`(count,)` for a list or a stack, and `()` for one quadrangle."""
    if isinstance(q, Sequence):
        if not q or any(level_shape(require_quadrangle(each)) for each in q):
            raise ValueError(f"expected a list of single quadrangles, not {q!r}")
        return (len(q),)
    shapes = {np.shape(allowed.value) for allowed in require_quadrangle(q)._ranges()}
    shape = max(shapes, key=len, default=())
    if len(shape) > 1:
        raise ValueError(f"the levels must have one axis, not the shape {shape}")
    return shape


def representatives(q: Levels) -> Sequence[Quadrangle]:
    """Single quadrangles that show every structure in `q`."""
    if isinstance(q, Sequence):
        return q
    if not level_shape(q):
        return [q]
    return [jax.tree.map(lambda leaf: leaf[0] if eqx.is_array(leaf) else leaf, q)]


def map_outputs(
    function: Callable[..., Result], q: Levels, rank: int, *arguments: PyTree
) -> Result:
    """`function(q, *arguments)` over `rank` leading axes, the last for any levels."""

    def single(q: Quadrangle, *arguments: PyTree) -> Result:
        return function(with_arrays(q), *arguments)

    def mapped(*arguments: PyTree) -> Result:
        if not isinstance(q, Sequence):
            call = eqx.filter_vmap(single) if level_shape(q) else single
            return call(q, *arguments)
        results = [
            single(each, *jax.tree.map(lambda a, i=i: a[i], arguments))
            for i, each in enumerate(q)
        ]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *results)

    for _ in range(rank - len(level_shape(q))):
        mapped = jax.vmap(mapped)
    return mapped(*arguments)
