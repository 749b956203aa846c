"""One response's regression, in the standard form that every solver sees."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxquad._numerics.linalg import dot, solve_whitened, times, whitener
from jaxquad._numerics.samples import mean, on_support
from jaxquad._quadrangles.base import Quadrangle, normalised
from jaxquad._regression.design import Columns, Design


class Penalty(NamedTuple):
    """l1 |c| + l2 c^2 / 2, summed over the coefficients c."""

    l1: Array
    l2: Array

    def __call__(self, coefficients: Array) -> Array:
        return jnp.sum(self.l1 * jnp.abs(coefficients) + self.l2 * coefficients**2 / 2)


class Problem(eqx.Module):
    """Minimise the error of `y - fitted(point)`, plus any penalty.

    `point[0]` is the intercept. The other columns have mean 0 if there is one, and
    variance 1; without a penalty they are uncorrelated too, and `y` is the residual of
    least squares. Columns that are not `kept` are zero. `y` and the objective are in
    units of `scale`.
    """

    q: Quadrangle
    basis: Columns
    transform: Array  # from a point to coefficients of the basis
    kept: Array
    y: Array
    p: Array
    scale: Array
    penalty: Penalty | None
    has_intercept: bool = eqx.field(static=True)

    def fitted(self, point: Array) -> Array:
        return self.basis.combination(times(self.transform, point))

    def residual(self, point: Array) -> Array:
        """With the rows of weight zero set to zero."""
        return jnp.where(self.p > 0, self.y - self.fitted(point), 0)

    def moments(self, masses: Array) -> Array:
        """The sum of each column times `masses`: the transpose of `fitted`."""
        return times(self.transform.T, dot(masses, self.basis.matrix))

    def gram(self, masses: Array) -> Array:
        return dot(self.transform.T, dot(self.basis.gram(masses), self.transform))

    def slopes(self, point: Array) -> Array:
        return point.at[0].set(0)

    def penalty_of(self, point: Array) -> Array:
        return (
            jnp.zeros_like(self.scale) if self.penalty is None else self.penalty(point)
        )

    def _unit(self) -> Array | float:
        return 1.0 if self.q._scales() else self.scale

    def error_of(self, residual: Array) -> Array:
        sample = on_support(residual * self._unit(), self.p)
        return self.q._error(sample, self.p) / self._unit()

    def loss_of(self, residual: Array) -> Array:
        """The error at the best intercept, if there may be one."""
        if not self.has_intercept:
            return self.error_of(residual)
        sample = on_support(residual * self._unit(), self.p)
        return self.q._deviation(sample, self.p) / self._unit()

    def statistic_of(self, residual: Array) -> Array:
        if not self.has_intercept:
            return jnp.zeros_like(self.scale)
        sample = on_support(residual * self._unit(), self.p)
        return self.q._statistic(sample, self.p) / self._unit()

    def evaluated(self, point: Array) -> tuple[Array, Array]:
        """`point` with the statistic for its intercept, and the objective there."""
        residual = self.residual(self.slopes(point))
        objective = self.loss_of(residual) + self.penalty_of(point)
        return point.at[0].set(self.statistic_of(residual)), objective


class Units(NamedTuple):
    """Between a problem's points and the user's intercept and slopes, as one vector."""

    origin: Array
    to_user: Array
    from_user: Array
    means: Array
    y_size: Array
    is_solved: Array  # whether the origin leaves no residual at all

    def coefficients(self, point: Array) -> Array:
        centred = self.origin + times(self.to_user, point)
        return centred.at[0].add(-jnp.sum(self.means * centred))

    def point(self, coefficients: Array) -> Array:
        centred = coefficients.at[0].add(jnp.sum(self.means * coefficients))
        return times(self.from_user, centred - self.origin)


@eqx.filter_jit  # Only to trace once for all the solvers.
def pose(
    q: Quadrangle,
    design: Design,
    y: Array,
    weights: Array,
    penalty: Penalty | None,
    intercept: bool,
) -> tuple[Problem, Units]:
    """Standardise one response. `weights` is zero on the rows it does not use."""
    p = normalised(weights)
    # A constant response must become exactly zero, not its mean's rounding.
    some = jnp.max(jnp.where(p > 0, y, -jnp.inf))
    some = jnp.where(jnp.isfinite(some), some, 0)
    level = (some + dot(jnp.where(p > 0, y - some, 0), p)) * intercept
    y = jnp.where(p > 0, y - level, 0)
    y_size = dot(jnp.abs(y), p)
    y_size = jnp.where(y_size == 0, 1, y_size)

    gram = design.basis.gram(p)
    resolution = max(1e-12, 64 * float(jnp.finfo(y.dtype).eps))
    negligible = resolution * jnp.maximum(jnp.diag(gram), 1)
    if penalty is None:
        transform = whitener(gram, negligible)
        inverse = dot(transform.T, gram)
        start = solve_whitened(transform, dot(p * y, design.basis.matrix))
    else:
        transform, inverse = _standardiser(gram, negligible)
        start = jnp.zeros(len(gram), y.dtype).at[0].set(mean(y, p) * intercept)
    kept = jnp.diag(transform) != 0
    y = jnp.where(p > 0, y - design.basis.combination(start), 0)
    scale = y_size * jnp.sqrt(dot((y / y_size) ** 2, p))
    is_solved = scale == 0
    scale = jnp.where(scale > 0, scale, 1)

    to_user = design.transform
    if penalty is None:
        to_user = _without_redundant(design, gram, transform)
    units = Units(
        times(to_user, start).at[0].add(level),
        scale * dot(to_user, transform),
        dot(inverse, design.coordinates) / scale,
        design.means,
        y_size,
        is_solved,
    )
    if penalty is not None:
        per_unit = jnp.diag(units.to_user).at[0].set(0) / scale
        penalty = Penalty(penalty.l1 * per_unit, penalty.l2 * scale * per_unit**2)
    problem = Problem(
        q, design.basis, transform, kept, y * (1 / scale), p, scale, penalty, intercept
    )
    return problem, units


def _standardiser(gram: Array, negligible: Array) -> tuple[Array, Array]:
    """The transform that only centres and scales, as a penalty needs, and its inverse."""
    means = gram[0].at[0].set(0)
    variances = jnp.diag(gram) - means**2
    kept = variances > negligible
    sizes = jnp.sqrt(jnp.where(kept, variances, 0))
    inverse = jnp.where(kept, 1 / sizes, 0)
    return jnp.diag(inverse).at[0].add(-means * inverse), jnp.diag(sizes).at[0].add(
        means
    )


def _without_redundant(design: Design, gram: Array, transform: Array) -> Array:
    """`design.transform`, giving zero to factors that this response's rows make redundant."""
    size = len(gram)
    # Column j is the combination of factors up to j that vanishes on these rows.
    explained = dot(transform, dot(transform.T, gram))
    vanishing = dot(
        design.transform, jnp.triu(jnp.eye(size, dtype=gram.dtype) - explained)
    )
    redundant = (jnp.diag(transform) == 0) & (jnp.diag(design.transform) != 0)
    index = jnp.arange(size)

    def clear_last(state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, left = state
        j = jnp.max(jnp.where(left, index, 0))
        matrix -= vanishing[:, j, None] * matrix[j][None, :] / vanishing[j, j]
        return matrix.at[j].set(0), left & (index != j)

    state = design.transform, redundant
    return lax.while_loop(lambda state: state[1].any(), clear_last, state)[0]
