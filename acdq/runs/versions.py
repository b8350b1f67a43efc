"""Which code, packages and processor a run was made with."""

import hashlib
import platform
import re
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from acdq.runs.code.modules import PACKAGE, find_source, install_origin, is_installed

_LIBRARIES = ("acdq", "torch", "numpy", "numba", "gymnasium", "mujoco", "minatar")
_EXTRAS = ("ale-py", "opencv-python-headless", "dm-control", "shimmy", "box2d")

Versions = Mapping[str, str | None]


@cache
def code_digest(plugins: tuple[str, ...] = ()) -> str:
    """Return a hash of the source of acdq, and of the plugins that are installed packages."""
    installed = [file for file in map(find_source, plugins) if file and is_installed(file)]
    sources = map(_source, [PACKAGE / "__init__.py", *installed])
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


@cache
def _source(module: Path) -> bytes:
    """Return the source of a module, or of a whole package."""
    files = sorted(module.parent.rglob("*.py")) if module.name == "__init__.py" else [module]
    return b"".join(file.read_bytes() for file in files if file.is_file())


@cache
def _commit() -> str | None:
    """Return acdq's git commit: that of its checkout, or the one that pip installed it from."""
    if (PACKAGE.parent / ".git").exists():
        with suppress(OSError, subprocess.SubprocessError):
            command = ["git", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
            return subprocess.check_output(
                command, cwd=PACKAGE, text=True, stderr=subprocess.DEVNULL, timeout=10
            ).strip()
    for distribution in metadata.distributions(name="acdq", path=[str(PACKAGE.parent)]):
        # The URL beside the commit is not kept, since it may hold a password.
        if commit := install_origin(distribution).get("vcs_info", {}).get("commit_id"):
            return commit[:12]
    return None


@cache
def versions(plugins: tuple[str, ...]) -> dict[str, str | None]:
    """Return run.json's `versions`: the code's hash, git commit, and Python's and libraries'."""
    found = {"code": code_digest(plugins), "git": _commit(), "python": platform.python_version()}
    for library in _LIBRARIES + _EXTRAS:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def differing_versions(before: Versions, now: Versions) -> list[str]:
    """Return the names, such as "torch", that have different versions in `before` and `now`.

    The commit is left out: `code` already covers it, and a job's frozen copy of acdq has none.
    """
    return [name for name in now if name != "git" and now[name] != before.get(name, now[name])]


def processor() -> str:
    """Return the CPU's model, or its architecture where the system doesn't tell the model."""
    with suppress(OSError):
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return model[1]
    return platform.machine()
