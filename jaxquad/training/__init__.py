"""Quadrangles as training losses, in the manner of `optax.losses`.

Each function takes arrays and returns JAX arrays of at least float32. Wrong shapes are
refused with a `ValueError`; a NaN, an infinity or a negative weight gives NaN.
`axis` keeps several outputs apart, and `jax.vmap(jq.Quantile)(alphas)` is an array of
levels, which take the last axis.

Example:
    >>> from jaxquad import training
    >>> print(training.risk(jq.Quantile(0.5), jnp.array([5.0, 2, 2, 2])))
    3.5
"""

from jaxquad.training._losses import error, example_weights, group_risk, risk
from jaxquad.training._unbiased import init_state, unbiased_risk

__all__ = [
    "error",
    "example_weights",
    "group_risk",
    "init_state",
    "risk",
    "unbiased_risk",
]
