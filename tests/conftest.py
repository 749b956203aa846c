import gc
import os
import time
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.slow import is_slow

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


def pytest_itemcollected(item):
    if is_slow(item):
        item.add_marker("slow")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Run a file's tests of one family together, while its programs are still cached."""
    files = list(dict.fromkeys(item.path for item in items))

    def place(item):
        q = item.callspec.params.get("q") if hasattr(item, "callspec") else None
        return files.index(item.path), type(q).__name__ if hasattr(q, "risk") else ""

    items.sort(key=place)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Live programs would exhaust the 65,530 memory mappings that Linux allows."""
    began, mappings = time.monotonic(), Path("/proc/self/maps")
    result = yield
    may_have_compiled = time.monotonic() - began > 0.1 and mappings.exists()
    if may_have_compiled and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
    return result
