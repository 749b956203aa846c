"""Compiling for an NVIDIA H100 without one. It needs JAX's CUDA plugin."""

import functools
import re

import equinox as eqx
import jax
from jax.experimental import topologies

MEMORY = 80 * 10**9
# The card's published figures, in the fields that XLA reads.
_DESCRIPTION = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 minor: 0 }}
  device_memory_size: {MEMORY}  memory_bandwidth: 3350000000000  l2_cache_size: {50 << 20}
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: {48 << 10}  shared_memory_per_block_optin: {227 << 10}
  shared_memory_per_core: {228 << 10}
  block_dim_limit_x: {2**31 - 1}  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}}
"""
_LAUNCHES = {"fusion", "custom-call", "sort", "copy"}
_INNER = (
    r"(?:body|true_computation|false_computation|branch_computations)=(%\S+|\{[^}]*)"
)


def compiled(function, *arguments, **options):
    """`function`, for arguments whose arrays are given as `jax.ShapeDtypeStruct`."""
    specs, rest = eqx.partition(
        arguments, lambda a: isinstance(a, jax.ShapeDtypeStruct)
    )
    flat = jax.jit(
        lambda specs: function(*eqx.combine(specs, rest)), in_shardings=_card()
    )
    # Tuning would run kernels.
    return flat.lower(specs).compile({"xla_gpu_autotune_level": 0, **options})


@functools.cache
def _card():
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_DESCRIPTION, topology="1x1x1"
    )
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def peak_bytes(program):
    sizes = program.memory_analysis()
    parts = "argument", "output", "temp"
    return sum(getattr(sizes, f"{part}_size_in_bytes") for part in parts)


def launches_and_waits(text):
    """By count in a compiled program's text.

    The host waits for the condition of a branch, or of a loop of unknown length. Such a
    loop counts for one pass, and a branch for its heavier side.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\n(.*?)^}", text, re.M | re.S))

    def count(name):
        launches = waits = 0
        for line in bodies[name].splitlines():
            kind = re.search(r"[)}\]] ([a-z-]+)\(", line)[1]
            inner = re.findall(r"%([^,\s}]+)", " ".join(re.findall(_INNER, line)))
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            passes = int(known[1]) if known else 1
            own, stops = max(map(count, inner), default=(kind in _LAUNCHES, 0))
            if kind == "while" and not known:
                own += count(re.search(r"condition=%([^,]+)", line)[1])[0]
            launches += passes * own
            waits += passes * stops + bool(inner and not known)
        return launches, waits

    return count(re.search(r"^ENTRY %(\S+)", text, re.M)[1])
