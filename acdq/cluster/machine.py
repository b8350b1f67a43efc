"""What this machine lets us use: a container or a login node allows less than it has."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil


def _cgroup_values(*files: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group around this process that sets them."""
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            own = root / controller / name.lstrip("/")
            for group in [own, *own.parents]:
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield [
                        int(word) for file in files for word in (group / file).read_text().split()
                    ]


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_cgroup_values("cpu.max"), *_cgroup_values("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return max(1, min([usable or 1, *(quota // period for quota, period in quotas if quota > 0)]))


def memory(free: bool) -> int:
    """Bytes in all, or those that are free now."""
    machine = psutil.virtual_memory()
    limits = [*_cgroup_values("memory.max"), *_cgroup_values("memory.limit_in_bytes")]
    return min([machine.available if free else machine.total, *(limit for (limit,) in limits)])


def has_gpu() -> bool:
    """Asks the driver, as importing torch is slow on a login node."""
    if metadata.version("torch").endswith("+cpu"):
        return False
    try:
        driver, count = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
    except OSError:
        return False
    return (
        not (driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))) and count.value > 0
    )
