"""Compiling kernels with numba, through a cache that many jobs can share.

numba's own cache numbers its files in order of arrival, so jobs that start together on unlike CPUs
can load each other's code, and it overlooks edits to inlined helpers. Here a cache folder is named
by the CPU, the versions and the kernels' source, and each kernel has one signature. Whoever writes
a file there writes the same thing, and numba writes it atomically.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numba
from llvmlite import binding
from numba.core.caching import UserProvidedCacheLocator

# For helpers that only kernels call.
inline = numba.njit(inline="always")


@cache
def _cache_folder() -> Path | None:
    key = hashlib.sha256(f"{sys.version}{numba.__version__}".encode())
    key.update((binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()).encode())
    key.update(repr([os.getenv("NUMBA_CPU_NAME"), os.getenv("NUMBA_CPU_FEATURES")]).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        key.update(source.read_bytes())
    with suppress(OSError, RuntimeError):  # RuntimeError: no home folder
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        root = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "acdq")
        folder = Path(root, key.hexdigest()[:16])
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


class Locator(UserProvidedCacheLocator):
    """numba would add the source's path, so each frozen copy of the code would compile anew."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return ""


def kernel(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for `signature`, in which F, U and B are flat arrays of float32, uint64 and bool."""
    for letter, dtype in {"F": "f4", "U": "u8", "B": "b1"}.items():
        signature = signature.replace(letter, f"{dtype}[::1]")

    def build(function: Callable[..., Any]) -> Callable[..., Any]:
        if folder := _cache_folder():
            # A full or damaged cache costs only a compilation.
            ours = {"CACHE_DIR": str(folder), "CACHE_LOCATOR_CLASSES": f"{__name__}.Locator"}
            with suppress(Exception), mock.patch.dict(vars(numba.config), ours):
                return numba.njit(signature, cache=True)(function)
        return numba.njit(signature)(function)

    return build
