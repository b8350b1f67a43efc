"""Finding out which of the user's own modules a run imports, and where a module lies.

A module is known by its path from the folder that it is imported from, such as `lab/rewards.py`.
"""

import ast
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from importlib.util import find_spec, resolve_name
from pathlib import Path
from types import CodeType
from typing import Any

from acdq.runs.versions import PACKAGE, install_origin

# The start of the name of each module that `acdq.launch` writes for what a script has registered.
SCRIPT_MODULE = "__script__"
# The copies that this process imports in place of the originals, by the modules' names.
COPIES: dict[str, Path] = {}


@dataclass
class Activity:
    """What this process did within a `watching` block."""

    executed: dict[Path, bytes] = field(default_factory=dict)  # the user's files, as they were then
    written: set[Path] = field(default_factory=set)


_watches: list[Activity] = []


@contextmanager
def watching() -> Iterator[Activity]:
    """Note the Python files that are executed, and the files that are written, within the block."""
    _install_audit_hook()
    _watches.append(Activity())
    try:
        yield _watches[-1]
    finally:
        _watches.pop()


def current_watch() -> Activity | None:
    return next(reversed(_watches), None)


@cache
def _install_audit_hook() -> None:
    """Install the hook once, since Python can't remove it again."""
    _library_folders()  # now, as it imports, which would call the hook again
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("exec", "open") or not (watch := current_watch()):
        return
    subject = arguments[0]
    with suppress(OSError, ValueError):
        if isinstance(subject, CodeType) and subject.co_filename.endswith(".py"):
            file = absolute(subject.co_filename)
            if not is_installed(file):
                watch.executed.setdefault(file, file.read_bytes())
        elif isinstance(subject, str | os.PathLike) and arguments[2] & (os.O_WRONLY | os.O_RDWR):
            watch.written.add(absolute(os.fsdecode(subject)))


def absolute(path: str | Path) -> Path:
    """Return the absolute path without any `..`. Links are not followed."""
    return Path(os.path.normpath(Path(path).absolute()))


@cache
def _library_folders() -> tuple[str, ...]:
    standard = sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")
    folders = [*standard, *site.getsitepackages(), site.getusersitepackages(), str(PACKAGE)]
    return tuple(f"{absolute(folder)}{os.sep}" for folder in folders)


def is_installed(file: Path) -> bool:
    """Return whether a file belongs to Python, to acdq or to an installed package."""
    if str(file).startswith(_library_folders()):
        return True
    return "site-packages" in file.parts or "dist-packages" in file.parts


@cache
def own_installed_packages(plugins: tuple[str, ...]) -> set[str]:
    """Return the plugins' packages that were installed, but not from a package index.

    One that was installed from a folder, a wheel file or a repository counts as the user's own.
    """
    files = {module.partition(".")[0]: source_file(module) for module in plugins}
    packages = {name for name, file in files.items() if file and is_installed(file)}
    packages -= {"acdq", *sys.stdlib_module_names}
    providers = metadata.packages_distributions() if packages else {}
    return {
        package
        for package in packages
        if all(install_origin(metadata.distribution(name)) for name in providers.get(package, ()))
    }


def source_file(module: str) -> Path | None:
    """Return the file that an imported module was read from, if it is Python source."""
    attributes = getattr(sys.modules.get(module), "__dict__", {})
    file = str(COPIES.get(module) or attributes.get("__file__"))
    if not file.endswith(".py"):
        return None
    return _normalised(file) if file.startswith(os.sep) else absolute(file)


_normalised = cache(absolute)  # a run asks about each of its thousands of modules more than once


def module_name(relative: str | Path) -> str:
    """Return `lab.rewards` for lab/rewards.py, and `lab` for lab/__init__.py."""
    return ".".join(Path(relative).with_suffix("").parts).removesuffix(".__init__")


def relative_path(module: str, file: Path) -> str | None:
    """Return a module's path from its import folder, or None if its name doesn't fit its file."""
    depth = module.count(".") + (2 if file.name == "__init__.py" else 1)
    relative = Path(*file.parts[-depth:])
    return relative.as_posix() if module_name(relative) == module else None


def find_source(module: str) -> Path | None:
    """Return the source file that importing a module would read. Nothing is imported."""
    if module in COPIES:
        return COPIES[module]
    top, *rest = module.split(".")
    stems = [Path.cwd() / top]  # plugins may lie in the working folder, which is searched last
    with suppress(ImportError, ValueError):
        if spec := find_spec(top):
            origin = (
                [Path(spec.origin).with_suffix("")] if spec.has_location and spec.origin else []
            )
            stems = [*map(Path, spec.submodule_search_locations or origin)]
    for stem in (stem.joinpath(*rest) for stem in stems):
        for file in stem / "__init__.py", stem.with_name(f"{stem.name}.py"):
            if file.is_file():
                return absolute(file)
    return None


def with_their_imports(
    modules: Iterable[str], find: Callable[[str], Path | None]
) -> dict[str, Path]:
    """Return these modules and all that their import statements lead to, each with its file.

    Only the modules for which `find` gives a file are returned and followed.
    """
    found: dict[str, Path | None] = {}
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if not module or module in found:
            continue
        found[module] = file = find(module)
        waiting.append(module.rpartition(".")[0])
        if file:
            waiting += _import_statements(module, file)
    return {module: file for module, file in found.items() if file}


def _import_statements(module: str, file: Path) -> Iterator[str]:
    """Yield every name that a file imports, also inside its functions."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                parent = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{parent}.{alias.name}" for alias in node.names)
