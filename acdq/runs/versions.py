"""Which code and packages a run was made with."""

import hashlib
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("acdq", "torch", "numpy", "numba", "gymnasium", "mujoco", "minatar")


@cache
def code_digest() -> str:
    digest = hashlib.sha256()
    for source in sorted(PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


def _commit() -> str | None:
    if (PACKAGE.parent / ".git").exists():
        with suppress(OSError, subprocess.SubprocessError):
            command = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
            return subprocess.check_output(
                command, cwd=PACKAGE, text=True, stderr=subprocess.DEVNULL, timeout=10
            ).strip()
    return None


@cache
def versions() -> dict[str, str | None]:
    found = {"code": code_digest(), "git": _commit(), "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found
