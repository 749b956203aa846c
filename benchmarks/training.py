"""A training step of a small network under the mean, CVaR and EVaR."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxquad as jq
from jaxquad import training

BATCH, FEATURES, WIDTH, DEPTH = 1024, 32, 256, 2


def steps() -> dict[str, Callable[[], None]]:
    """Compiled steps of Adam, each of which returns once its work is done."""
    return {
        "mean": _step_under(jnp.mean),
        "CVaR": _step_under(partial(training.risk, jq.Quantile(0.95))),
        "EVaR": _step_under(partial(training.risk, jq.EVaR(0.95))),
    }


def _step_under(reduce: Callable[[Array], Array]) -> Callable[[], None]:
    keys = jax.random.split(jax.random.key(0), 3)
    network = eqx.nn.MLP(FEATURES, "scalar", WIDTH, DEPTH, key=keys[0])
    X = jax.random.normal(keys[1], (BATCH, FEATURES))
    y = jnp.sin(X[:, 0]) + jax.random.normal(keys[2], (BATCH,))
    parameters, rest = eqx.partition(network, eqx.is_array)
    optimizer = optax.adam(1e-3)
    moments = optimizer.init(parameters)

    def loss(parameters: Any, X: Array, y: Array) -> Array:
        return reduce((jax.vmap(eqx.combine(parameters, rest))(X) - y) ** 2)

    @jax.jit
    def update(parameters: Any, moments: Any, X: Array, y: Array) -> Any:
        updates, moments = optimizer.update(jax.grad(loss)(parameters, X, y), moments)
        return optax.apply_updates(parameters, updates), moments

    def step() -> None:
        # Always the first step, so that every repetition does the same work.
        jax.block_until_ready(update(parameters, moments, X, y))

    step()
    return step
