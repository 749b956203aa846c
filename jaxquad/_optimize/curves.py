"""The smooth rows of a program: their loss, and its convex conjugate.

With the temperature t, a row's dual is its weight times a density G, and

    t (budget + loss(r / t))  =  the largest  G r - t (conjugate(G) - budget).

The right side is linear in r and t, and stays defined when t falls to zero. The
quadrangle's sign is applied here, so callers need not know of it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquad._core.arrays import namespace
from jaxquad._core.types import Count, Point, Rows, Scalar
from jaxquad._numerics.linalg import total
from jaxquad._optimize.losses import on_rows
from jaxquad._optimize.settings import settings
from jaxquad._quadrangles.structure import Perspective

# A secant needs its ends to differ in more than this share of the digits.
_SECANT_DIGITS = 0.3
# So many find a logarithm of up to 700 to within 1.
_BISECTIONS = 10


class Conjugate(NamedTuple):
    """For each row, the conjugate less the budget, and its derivatives."""

    density: Rows
    value: Rows
    slope: Rows
    curvature: Rows


class Curve(NamedTuple):
    """A block's rows add t * weights @ (budget + loss(r / t))."""

    form: Perspective
    weights: Rows
    # The temperature is `factor`, times this unknown if there is one.
    factor: Scalar | float
    column: int | None

    @property
    def is_one_sided(self) -> bool:
        """Whether a density has a least value but no greatest, as a divergence's has."""
        slopes = self.form.up, self.form.down
        up, down = (isinstance(a, float) and a == np.inf for a in slopes)
        return up and not down

    def temperature(self, z: Point) -> Scalar | float:
        return self.factor if self.column is None else self.factor * z[self.column]

    def value(self, residual: Rows, t: Scalar | float) -> Scalar:
        losses = self.form.loss(residual * (self.form.sign / t))
        return t * total(self.weights * (self.form.budget + losses))

    def tangent(self, residual: Rows, t: Scalar | float) -> tuple[Rows, Rows]:
        """Return the densities that are best at this residual, and the conjugate there."""
        arguments = residual * (self.form.sign / t)
        loss, slope = _with_slope(self.form.loss, arguments)
        # Fenchel's equality spares a logarithm for each row.
        return self.form.sign * slope, slope * arguments - loss - self.form.budget

    def curvature(self, arguments: Rows) -> Rows:
        """Return the loss's second derivative at these residuals over the temperature."""
        slope = partial(_with_slope, self.form.loss)
        return _with_slope(slope, self.form.sign * arguments)[1][1]

    def conjugate(self, duals: Rows, multiplier: Scalar) -> Rows:
        densities = self._densities(duals, multiplier)
        return on_rows(_conjugate, (self.form,), (densities,))[: len(duals)]

    def expansion(self, duals: Rows, multiplier: Scalar, arguments: Rows) -> Conjugate:
        """`arguments` are the residuals over the temperature."""
        rows = self._densities(duals, multiplier), arguments
        found = on_rows(_expansion, (self.form,), rows)
        return Conjugate(*(part[: len(duals)] for part in found))

    def central_densities(self, mu: Scalar) -> Rows:
        """Return the densities at which each row's dual, times its slack, is about `mu`.

        They are zero but for light rows, which a divergence may give any probability.
        """
        xp = namespace(self.weights)
        ratios = xp.where(
            self.weights > 0,
            mu / xp.maximum(self.weights, np.finfo(mu.dtype).tiny ** 0.9),
            0,
        )
        return on_rows(_central_densities, (self.form,), (ratios,))[: len(ratios)]

    def _densities(self, duals: Rows, multiplier: Scalar) -> Rows:
        xp, whole = namespace(duals), multiplier * self.weights
        return xp.where(whole > 0, duals, 0) / xp.where(whole > 0, whole, 1)


def _with_slope(f: Callable, at: Rows) -> tuple[Rows, Rows]:
    return jax.jvp(lambda at: f(at), (at,), (jnp.ones_like(at),))


def _conjugate(form: Perspective, densities: Rows) -> Rows:
    at = jnp.clip(form.sign * densities, -form.down, form.up)
    return (form.conjugate(at) - form.budget).astype(densities.dtype)


def _central_densities(form: Perspective, ratios: Rows) -> Rows:
    """Bisect on ln(1 + G), for (1 + G) (1 + conjugate'(G)) = ratio."""

    def halve(_: Count, bracket: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
        low, width = bracket
        trial = jnp.exp(low + width / 2)
        fits = trial * (1 + _with_slope(form.conjugate, trial - 1)[1]) <= ratios
        return jnp.where(fits, low + width / 2, low), width / 2

    first = jnp.zeros_like(ratios), jnp.log(jnp.maximum(ratios, 1))
    return form.sign * jnp.expm1(jax.lax.fori_loop(0, _BISECTIONS, halve, first)[0])


def _expansion(form: Perspective, densities: Rows, arguments: Rows) -> Conjugate:
    # At the ends of its domain a conjugate may have no derivative.
    eps = settings(densities).eps
    inside, arguments = 1 - 2 * eps, form.sign * arguments
    at = jnp.clip(form.sign * densities, -form.down * inside, form.up * inside)
    expanded = partial(_with_slope, partial(_with_slope, form.conjugate))
    (value, slope), (_, curvature) = expanded(at)
    if form.is_divergence:
        # A row of minute weight may have a density whose square overflows. Beyond
        # that, the curvature is taken to fall as Kullback-Leibler's does.
        most = jnp.asarray(jnp.finfo(at.dtype).max ** 0.4, at.dtype)
        curvature = jnp.where(at > most, expanded(most)[1][1] * most / at, curvature)
    if isinstance(form.down, float) and form.down == np.inf:
        # The curvature of a power is zero or infinite at zero. A secant's never is.
        distance = _with_slope(form.loss, arguments)[1] - at
        secant = (arguments - slope) / distance
        is_far = (abs(distance) > eps**_SECANT_DIGITS * abs(at)) & (secant > 0)
        curvature = jnp.where(is_far, secant, curvature)
    parts = form.sign * at, value - form.budget, form.sign * slope, curvature
    return Conjugate(*(part.astype(densities.dtype) for part in parts))
