"""The buffered probability of exceedance: CVaR's inverse.

Source: Mafusalov and Uryasev (2018), "Buffered probability of exceedance: mathematical
properties and optimization".
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxquad._core.types import Numbers, SameKind
from jaxquad._numerics.ranking import ranked
from jaxquad._numerics.samples import mean, on_support, outcome
from jaxquad._quadrangles.base import normalised
from jaxquad._quadrangles.evaluation import evaluate
from jaxquad._quadrangles.parameters import Interval, Parameter, scalar


def buffered_probability(
    x: Numbers,
    threshold: Parameter,
    weights: "Numbers | None" = None,
    *,
    axis: int | None = 0,
    where: "Numbers | None" = None,
) -> SameKind:
    """The probability of the worst losses whose mean is `threshold`.

    It is 1 - alpha where CVaR at alpha is the threshold: 1 up to the mean, and 0 beyond
    the largest loss. It is at least the probability of exceeding the threshold, and unlike
    that has a useful gradient. The other arguments are those of `Quadrangle`'s methods.

    Example:
        >>> print(jq.buffered_probability([1, 2, 3, 4, 5, 6, 7, 8, 9, 10], 8).round(9))
        0.5
    """
    threshold = scalar(threshold, "threshold")
    Interval("threshold", threshold, -math.inf).check("buffered_probability")
    return evaluate(_of_a_sample, threshold, x, weights, axis, where)


def _of_a_sample(threshold: Array, x: Array, weights: Array) -> Array:
    """The least E[(X - c)+] / (threshold - c), which is at an outcome c, or else 1."""
    p = normalised(weights)
    x = on_support(x, p) - threshold
    is_valid = jnp.all(jnp.isfinite(x) & jnp.isfinite(weights) & (weights >= 0))
    fixed = lax.stop_gradient(x)
    ranking = ranked(fixed, lax.stop_gradient(p))
    # The knot is the outcome at which the mean from the top falls below the threshold.
    has_crossed = (ranking.sum_above + ranking.mass * ranking.value < 0)[ranking.rank]
    has_knot = jnp.any(has_crossed)
    knot = outcome(
        x,
        p,
        jnp.where(
            has_knot, jnp.max(fixed, where=has_crossed, initial=-jnp.inf), fixed[0]
        ),
    )
    ratio = mean(jnp.where(x > knot, x - knot, 0), p) / jnp.where(has_knot, -knot, 1)
    return jnp.where(is_valid, jnp.where(has_knot, ratio, 1), jnp.nan)
