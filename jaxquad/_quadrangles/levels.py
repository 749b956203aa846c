"""Lists of quadrangles that are one family at several values of a parameter."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxquad._quadrangles.base import Quadrangle, describe, with_arrays
from jaxquad._quadrangles.divergences import EVaR
from jaxquad._quadrangles.mixed_quantile import MixedQuantile
from jaxquad._quadrangles.quantile import Quantile


def differing_parameter(
    quadrangles: list[Quadrangle],
) -> tuple[str, list[float]] | None:
    """The name and values of the one number in which they differ, if that is all."""
    quadrangles = list(map(with_arrays, quadrangles))
    # Median is a Quantile.
    alike = (Quantile(q.alpha) if isinstance(q, Quantile) else q for q in quadrangles)
    if len(set(map(jax.tree.structure, alike))) > 1:
        return None
    paths = [path for path, _ in jax.tree.leaves_with_path(quadrangles[0])]
    columns = dict(
        zip(paths, zip(*map(jax.tree.leaves, quadrangles), strict=True), strict=True)
    )
    varying = {path: v for path, v in columns.items() if len(set(map(describe, v))) > 1}
    if len(varying or columns) != 1:
        return None
    ((path, values),) = (varying or columns).items()
    if not all(isinstance(value, float) for value in values):
        return None
    return jax.tree_util.keystr(path[-1:]).lstrip("."), list(values)


def confidence_levels(q: Quadrangle) -> list[float]:
    """The levels of a family that has any, of which 0.95 stands for the worst 5%."""
    if isinstance(q, MixedQuantile):
        return list(map(float, q.alphas))
    level = q.alpha if isinstance(q, EVaR) else q._level()
    return [] if level is None else [float(level)]


def level_ranks(q: Quadrangle | Sequence[Quadrangle]) -> tuple[int, ...] | None:
    """The rank of each level, if `q` is a list of one family at several levels."""
    quadrangles = list(q) if isinstance(q, list | tuple) else []
    levels = [with_arrays(each)._level() for each in quadrangles]
    if not levels or any(level is None for level in levels):
        return None
    differing = differing_parameter(quadrangles)
    if differing is None or differing[1] != levels:
        return None
    return tuple(np.argsort(np.argsort(levels)).tolist())
