import jax
import pytest

# Users may forbid these, so the package must not rely on them.
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    """Float64 for JAX input. NumPy input must not need it."""
    with jax.enable_x64(True):
        yield
