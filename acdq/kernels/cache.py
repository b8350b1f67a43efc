"""A cache of compiled kernels that many jobs can share. All of numba's private names are here.

numba's own cache numbers its files in order of arrival, so jobs that start together on unlike CPUs
can load each other's code. It also overlooks edits to the helpers and constants that a kernel takes
from other files. Here a cache folder is named after everything that decides the machine code, and
each kernel has one signature. So all jobs that write a file write the same thing, and numba writes
it atomically.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import numba
from llvmlite import binding
from numba.core import caching

# The packages that kernels may import from. numba compiles imported constants into a kernel.
SOURCE_PACKAGES = ("kernels", "networks")
# All of numba's other environment variables count as deciding the machine code.
_RUN_TIME_VARIABLES = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")


def cache_key(package: Path) -> str:
    """Hash the versions, the CPU, numba's settings, and the sources under `package`."""
    names = sorted(name for name in os.environ if name.startswith("NUMBA_"))
    settings = {name: os.environ[name] for name in names if name not in _RUN_TIME_VARIABLES}
    cpu = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    key = hashlib.sha256(repr([sys.version, numba.__version__, cpu, settings]).encode())
    for name in SOURCE_PACKAGES:
        for source in sorted((package / name).glob("*.py")):
            key.update(source.read_bytes())
    return key.hexdigest()[:16]


@cache
def cache_folder() -> Path | None:
    """Return the folder for this machine's kernels, or None if it can't be written."""
    with suppress(OSError, RuntimeError):  # RuntimeError: the user has no home folder
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        root = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "acdq")
        folder = Path(root, cache_key(Path(__file__).parents[1]))
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


class _Locator(caching.UserProvidedCacheLocator):
    """Locates cached kernels by `cache_folder()` alone, so that all copies of the code share them.

    numba's own locator also goes by the source file's path and, in some versions, by its time.
    """

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> int:
        return 0

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> Self:
        return cls(py_func, py_file)


class _Store(caching.CompileResultCacheImpl):
    _locator_classes = [_Locator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    _impl_class = _Store


def use_shared_cache(dispatcher: Any) -> None:
    """Make a function from `numba.njit` keep its machine code in `cache_folder()`."""
    dispatcher._cache = _Cache(dispatcher.py_func)
