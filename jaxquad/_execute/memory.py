"""How much memory a job may have, on the host and on its device."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

from jaxquad._execute import devices

# For an accelerator that does not report its memory. Any that JAX supports has this much.
_LEAST_DEVICE_MEMORY = 2**32


def room_for(each: int, is_alone: bool = False) -> int:
    """How many problems of `each` bytes a call may take, with half the memory to spare."""
    threads, (host, device) = devices.workers(), free_memory()
    if not devices.accelerators():
        device = host / len(devices.local_devices())
    elif device == math.inf:
        device = _LEAST_DEVICE_MEMORY
    calls = 1 if is_alone else threads.count(threads[0])
    return int(min(device / (2 * calls * each), 2**30))


def free_memory() -> tuple[float, float]:
    """The bytes that this process can still have, on the host and on its device.

    A figure that is not known is infinite, so that no job is refused on a guess.
    """
    limits = [cgroup_limit(Path("/"))]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError, ValueError):
        report = Path("/proc/meminfo").read_text()
        limits.append(1024 * int(report.split("MemAvailable:")[1].split()[0]))
    on_device = devices.default_device().memory_stats() or {}
    # The processes of a cluster must all plan the same program.
    used = on_device.get("bytes_in_use", 0) * (jax.process_count() == 1)
    return min(limits), on_device.get("bytes_limit", math.inf) - used


@functools.cache
def cgroup_limit(root: Path) -> float:
    """The least limit on this process's control group and those above it, on Linux.

    Containers set one on the top group that they show, and Slurm on the job's.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    limit = math.inf
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers:  # version 2
            top, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            top, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in group, *group.parents:
            with contextlib.suppress(OSError, ValueError):  # "max" means no limit.
                limit = min(limit, int((top / folder / name).read_text()))
    return limit
