"""Spectral risk measures, each given by a distortion of the tail's probability."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxquad._core.arrays import on_host
from jaxquad._execute import programs, shapes
from jaxquad._numerics.order_statistics import Distortion
from jaxquad._numerics.ranking import ranked
from jaxquad._numerics.samples import centre, mean, with_value
from jaxquad._quadrangles.functions import (
    called,
    function,
    rank_of,
    stacking,
    values_on,
)
from jaxquad._quadrangles.parameters import Interval
from jaxquad._quadrangles.user_defined import AboutTheMean


class Spectral(AboutTheMean):
    """The mean loss when the worst share s of the probability counts as `distortion(s)`.

    `distortion` is an elementwise JAX function or `equinox.Module` that is concave, and
    rises from 0 at 0 to 1 at 1. The risk is coherent, and the statistic is the mean.

    Example:
        >>> print(jq.Spectral(lambda s: 1 - (1 - s) ** 2).risk([0, 1, 2, 5]))
        3.0
    """

    distortion: Callable[[Array], Array]
    _rank: int | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, distortion: Callable[[Array], Array]) -> None:
        self.distortion = function(distortion, "distortion")
        self._rank = rank_of(distortion)
        _check(distortion)

    def _ranges(self) -> Iterator[Interval]:
        yield stacking(self.distortion, self._rank)

    def _risk(self, x: Array, p: Array) -> Array:
        origin = centre(x, p)
        return origin + mean(self._density(x, p) * (x - origin), p)

    def _deviation(self, x: Array, p: Array) -> Array:
        return mean((self._density(x, p) - 1) * (x - centre(x, p)), p)

    def _distortion(self) -> Distortion:
        def of_share(share: np.ndarray) -> np.ndarray:
            size = shapes.plan(len(share), 1)
            grid = np.resize(share, size.rows)
            with on_host():
                found = programs.call(called, self.distortion, grid, effort=size.effort)
                return np.asarray(found)[: len(share)]

        return Distortion(of_share)

    def _density(self, x: Array, p: Array) -> Array:
        rank, mass, _, above, _ = ranked(x, p)
        edges = jnp.append(above, 1)
        # Many distortions have no slope at the ends, or no value just beyond them.
        is_first = jnp.arange(len(edges)) == 0
        is_inside = ~is_first & (edges < 1) & (jnp.arange(len(edges)) <= jnp.max(rank))
        inner = jnp.where(is_inside, edges, 0.5)
        values, slopes = jax.jvp(
            lambda s: self.distortion(s), (inner,), (1 + 0 * inner,)
        )
        values = jnp.where(is_inside, values, ~is_first)
        density = jnp.diff(values) / jnp.where(mass > 0, mass, 1)
        # By concavity it lies between the slopes at its ends, which bounds its rounding.
        least = jnp.where(is_inside[1:], slopes[1:], 0)
        most = jnp.where(
            is_inside[:-1], slopes[:-1], jnp.where(is_first[:-1], jnp.inf, 1)
        )
        density = with_value(
            jnp.clip(density, *lax.stop_gradient((least, most))), density
        )
        return density[rank]


def _check(distortion: Callable[[Array], Array]) -> None:
    grid = np.r_[
        0, np.geomspace(1e-6, 0.01, 40, endpoint=False), np.linspace(0.01, 1, 199)
    ]
    if (values := values_on(grid, distortion)) is None:
        return
    slopes = np.diff(values) / np.diff(grid)
    for holds, need in (
        (np.allclose(values[[0, -1]], [0, 1], 0, 1e-7), "be 0 at 0 and 1 at 1"),
        ((np.diff(values) >= -1e-12).all(), "never fall, and be finite"),
        (
            (np.diff(slopes) <= 1e-7 * (1 + slopes[1:])).all(),
            "be concave; for a convex g of the level, give lambda s: 1 - g(1 - s)",
        ),
        ((values - grid).max() > 1e-9, "not be the identity, whose deviation is 0"),
    ):
        if not holds:
            raise ValueError(f"Spectral: the distortion must {need}")
