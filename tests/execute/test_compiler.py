"""The installed JAX is free of the faults for which pyproject.toml excludes versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest


@pytest.mark.parametrize("dtype, rows", [("float64", 16_400), ("float32", 32_800)])
def test_a_vmapped_product_is_summed_rightly_in_a_long_batch(dtype, rows, x64):
    """jaxlib 0.10.2 gets the rows beyond 16,384 wrong, or beyond 32,768 in float32."""
    rng = np.random.default_rng(0)
    x, matrix = (rng.uniform(1, 2, (n, 3)).astype(dtype) for n in (rows, 3))
    squares = jax.jit(jax.vmap(lambda row: jnp.sum((jnp.asarray(matrix) @ row) ** 2)))
    np.testing.assert_allclose(squares(x), ((x @ matrix.T) ** 2).sum(axis=1), rtol=1e-5)
