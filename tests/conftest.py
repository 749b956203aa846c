import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest

# The tests spend their time compiling, and unoptimised code compiles four times faster.
# Set XLA_FLAGS yourself, even to nothing, to test the optimised code.
_FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=FAST_COMPILE"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

# Tracing makes millions of short-lived objects, and few cycles.
gc.set_threshold(100_000)

import jax  # noqa: E402

# Users may forbid implicit rank promotion, so the package must not rely on it.
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    """Float64 for JAX input. NumPy input must not need it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live programs would exhaust the process's memory mappings."""
    yield
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_text().count("\n") > 15_000:
        jax.clear_caches()
