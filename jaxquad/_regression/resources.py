"""How much work goes into one compiled call, and whether a job fits in memory."""

import contextlib
import os
from pathlib import Path

import jax
import numpy as np

from jaxquad._regression.solver import Solver

# A CPU is fastest on chunks that stay in its cache; an accelerator needs far more work.
_ENTRIES_IN_A_CHUNK = {"cpu": 2**18}, 2**25
_MOST_IN_A_CHUNK = {"cpu": 256}, 8192


def chunk_size(solver: Solver, rows: int, count: int, platform: str) -> int:
    """The responses that one call fits: one of few sizes, so that few are compiled."""
    entries, most = (
        special.get(platform, general)
        for special, general in (_ENTRIES_IN_A_CHUNK, _MOST_IN_A_CHUNK)
    )
    # Long responses outgrow any cache, but still share the work on the design.
    fitting = max(entries // rows, min(2 * entries // rows, 16), 1)
    fitting = min(fitting, most) // solver.weight
    full = 1 << max(fitting.bit_length() - 1, 0)
    if platform == "cpu" and count < 32:
        count = min(count, 8)  # A few small chunks beat one that is mostly padding.
    return min(size for size in (1, 8, 64, 1024, full) if size >= min(count, full))


def workers() -> list[jax.Device]:
    """A device for each thread. XLA's own threads gain little on cache-sized chunks."""
    chosen = jax.default_device.value
    devices = (
        [chosen]
        if isinstance(chosen, jax.Device)
        else jax.local_devices(backend=chosen)
    )
    if devices[0].platform != "cpu":
        return devices
    cores = (
        len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count()
    )
    # The spare thread prepares a chunk while the others compute.
    return devices * (min(cores or 1, 16) // len(devices) + 1)


def free_memory() -> int | None:
    """The bytes that this process can still have, where the system says."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError, ValueError):
        report = Path("/proc/meminfo").read_text()
        limits.append(1024 * int(report.split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=None)


def require_memory(
    rows: int, columns: int, fits: int, dtype: np.dtype, identifier: bool
) -> None:
    """Refuse a job whose results and least working space exceed the memory."""
    results = 3 * fits * (columns + 8 + identifier * rows) * dtype.itemsize
    working = 8 * (rows * (4 * columns + 16) + 12 * columns**2)
    device = (workers()[0].memory_stats() or {}).get("bytes_limit")
    for needed, free in ((results + working, free_memory()), (working, device)):
        if free is not None and needed > free:
            raise MemoryError(
                f"{fits:,} fits of {rows:,} rows and {columns - 1:,} factors need about "
                f"{needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB is free; "
                + (
                    "fit fewer responses, levels or windows in one call"
                    + (", or leave identifier=False" if identifier else "")
                    if results > working
                    else "use fewer rows or factors"
                )
            )
