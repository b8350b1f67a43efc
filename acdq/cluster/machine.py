"""The cores, memory and GPUs that this process may use, which a container may limit."""

import ctypes
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")


def _cgroups() -> Iterator[Path]:
    """Yield the folder of each control group that holds this process, the innermost first."""
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controller, name = line.split(":", 2)
            own = _CGROUPS / controller / name.lstrip("/")
            yield from [own, *own.parents]


def _cgroup_values(*files: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for each enclosing control group that sets them."""
    for group in _cgroups():
        with suppress(OSError, ValueError):  # absent, or "max"
            yield [int(word) for file in files for word in (group / file).read_text().split()]


def oom_kills() -> int:
    """Return the count of out-of-memory kills in our control group, else on the host, else 0."""
    names = "memory.events", "memory.oom_control"  # of cgroup v2 and v1
    for file in [*(group / name for group in _cgroups() for name in names), Path("/proc/vmstat")]:
        with suppress(OSError):
            if count := re.search(r"^oom_kill (\d+)$", file.read_text(), re.MULTILINE):
                return int(count[1])
    return 0


def cores() -> int:
    """Return how many cores this process may use."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_cgroup_values("cpu.max"), *_cgroup_values("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return max(1, min([usable or 1, *(quota // period for quota, period in quotas if quota > 0)]))


def memory(free: bool) -> int:
    """Return the bytes of total or of `free` memory, capped by any control group's limit."""
    machine = psutil.virtual_memory()
    limits = [*_cgroup_values("memory.max"), *_cgroup_values("memory.limit_in_bytes")]
    return min([machine.available if free else machine.total, *(limit for (limit,) in limits)])


@cache
def torch_has_cuda() -> bool:
    """Return whether the installed torch was built for GPUs, without importing it."""
    spec = find_spec("torch")
    libraries = Path(spec.origin).parent / "lib" if spec and spec.origin else Path()
    tagged = metadata.version("torch").partition("+")[2].startswith(("cu", "rocm"))
    return tagged or any(libraries.glob("libtorch_cuda*"))


def usable_gpus() -> list[str]:
    """Return the cards that torch can compute on, as CUDA_VISIBLE_DEVICES names them.

    Another process tries them, since one that has started CUDA can't fork workers that use it.
    """
    command = [sys.executable, "-P", "-m", "acdq.training.device"]
    imports = {"PYTHONPATH": os.pathsep.join(sys.path)}
    tried = subprocess.run(command, env=os.environ | imports, capture_output=True, text=True)
    cards = [word for word in tried.stdout.split() if word.isdecimal()]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[int(card)].strip() for card in cards] if visible else cards


def has_gpu() -> bool:
    """Return whether there is a GPU. It asks the driver, as importing torch is slow."""
    if not torch_has_cuda():
        return False
    try:
        driver, count = ctypes.CDLL("libcuda.so.1"), ctypes.c_int()
    except OSError:
        return False
    return (
        not (driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))) and count.value > 0
    )
