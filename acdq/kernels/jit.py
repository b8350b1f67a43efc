"""Compiling kernels with numba, through a cache that many jobs can share.

numba's own cache numbers its files in order of arrival, so jobs that start together on unlike CPUs
can load each other's code, and it overlooks edits to inlined helpers. Here a cache folder is named
by the CPU, the versions and the kernels' source, and each kernel has one signature. Whoever writes
a file there writes the same thing, and numba writes it atomically.
"""

import hashlib
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import numba
from llvmlite import binding
from numba.core import caching

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# For functions that only kernels call: small ones, and those that are worth compiling just once.
inline = numba.njit(inline="always")
helper = numba.njit(error_model="numpy", **_NO_WRAPPERS)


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


class _Locator(caching.UserProvidedCacheLocator):
    """numba's would add the source's path, so each frozen copy of the code would compile anew."""

    def get_cache_path(self) -> str:
        return str(_cache_folder())

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Self:
        return cls(py_func, py_file)


class _Store(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class = _Store


def kernel(signature: str, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for `signature`, in which F, F2 and F3 are contiguous float32 arrays of so many axes.

    Likewise U is for uint64, I for int64 and B for uint8.
    """

    def array(match: re.Match[str]) -> str:
        dtype = {"F": "f4", "U": "u8", "I": "i8", "B": "u1"}[match[1]]
        return f"{dtype}[{':, ' * (int(match[2] or 1) - 1)}::1]"

    def compiled(function: Callable[..., Any], cached: bool) -> Callable[..., Any]:
        dispatcher = numba.njit(error_model="numpy", **options)(function)
        if cached:
            dispatcher._cache = _Cache(function)
        dispatcher.compile(re.sub(r"([FUIB])(\d?)", array, signature))
        dispatcher.disable_compile()
        return dispatcher

    def build(function: Callable[..., Any]) -> Callable[..., Any]:
        if _cache_folder():
            with suppress(Exception):  # a full or damaged cache costs only a compilation
                return compiled(function, cached=True)
        return compiled(function, cached=False)

    return build
