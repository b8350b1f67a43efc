"""Which code, packages and processor a run was made with."""

import hashlib
import platform
import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("acdq", "torch", "numpy", "numba", "gymnasium", "mujoco", "minatar")


@cache
def code_digest(plugins: tuple[str, ...] = ()) -> str:
    """Of acdq's source, and of that of these modules, which have been imported."""
    digest = hashlib.sha256(_source(PACKAGE / "__init__.py"))
    for module in plugins:
        # Its loader's path, which is that of a frozen copy where there is one.
        copy = getattr(getattr(sys.modules[module], "__loader__", None), "path", None)
        if file := copy or getattr(sys.modules[module], "__file__", None):
            digest.update(_source(Path(file)))
    return digest.hexdigest()[:12]


@cache
def _source(module: Path) -> bytes:
    files = sorted(module.parent.rglob("*.py")) if module.name == "__init__.py" else [module]
    return b"".join(file.read_bytes() for file in files if file.is_file())


@cache
def _commit() -> str | None:
    if (PACKAGE.parent / ".git").exists():
        with suppress(OSError, subprocess.SubprocessError):
            command = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
            return subprocess.check_output(
                command, cwd=PACKAGE, text=True, stderr=subprocess.DEVNULL, timeout=10
            ).strip()
    return None


@cache
def versions(plugins: tuple[str, ...]) -> dict[str, str | None]:
    found = {"code": code_digest(plugins), "git": _commit(), "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def processor() -> str:
    """The CPU's model, where the system tells it."""
    with suppress(OSError):
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return model[1]
    return platform.machine()
