"""Which code, packages and processor a run was made with."""

import hashlib
import json
import platform
import re
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("acdq", "torch", "numpy", "numba", "gymnasium", "mujoco", "minatar")

Versions = Mapping[str, str | None]


@cache
def code_digest(plugins: tuple[str, ...] = ()) -> str:
    """Return a hash of the source of acdq and of these modules, which have been imported."""
    digest = hashlib.sha256(_source(PACKAGE / "__init__.py"))
    for name in plugins:
        module = sys.modules.get(name)
        # The loader's path is that of the frozen copy, where there is one.
        copy = getattr(getattr(module, "__loader__", None), "path", None)
        if file := copy or getattr(module, "__file__", None):
            digest.update(stated_digest(_source(Path(file))) or _source(Path(file)))
    return digest.hexdigest()[:12]


# A module that `acdq.launch` writes for a class of the calling script starts with its own digest,
# because the pickle in it differs from one call to the next.
DIGEST_LINE = "# acdq digest: "


def stated_digest(source: bytes) -> bytes | None:
    """Return the digest that a module gives for itself in its first line, if it does."""
    stated = re.match(f"{DIGEST_LINE}([0-9a-f]+)".encode(), source)
    return stated[1] if stated else None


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


def install_origin(distribution: metadata.Distribution) -> dict:
    """Return the folder, file or repository that pip installed from; {} for a package index."""
    with suppress(ValueError):
        return json.loads(distribution.read_text("direct_url.json") or "{}")
    return {}


@cache
def versions(plugins: tuple[str, ...]) -> dict[str, str | None]:
    """Return `versions` for the run.json of a run with these plugins."""
    found = {"code": code_digest(plugins), "git": _commit(), "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def differing_versions(before: Versions, now: Versions) -> list[str]:
    """Return the names whose versions differ.

    The commit is left out: `code` already covers it, and a job's frozen copy of acdq has none.
    """
    return [name for name in now if name != "git" and now[name] != before.get(name)]


def processor() -> str:
    """Return the CPU's model, or its architecture where the system doesn't tell the model."""
    with suppress(OSError):
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return model[1]
    return platform.machine()
