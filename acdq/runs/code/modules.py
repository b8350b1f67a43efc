"""Finding the user's own modules, without importing any.

A module's name, here and in `user_files`, is its path from the folder that it is imported from,
such as `lab/rewards.py`. Its dotted name is then `lab.rewards`.
"""

import ast
import json
import os
import site
import sys
import sysconfig
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).parents[2]
# The start of the name of each module that `acdq.launch` writes for what a script has registered.
SCRIPT_MODULE = "__script__"

_LIBRARY_FOLDERS = tuple(
    f"{os.path.normpath(folder)}{os.sep}"
    for folder in (sysconfig.get_path("stdlib"), *site.getsitepackages(), str(PACKAGE))
)


class Copy(NamedTuple):
    """A stored module."""

    file: Path
    original: Path  # its `__file__`, so that it finds the data beside it


# What this process imports in place of the originals, by dotted name.
COPIES: dict[str, Copy] = {}


def absolute(path: str | Path) -> Path:
    """Return the absolute path without any `..`. Links are not followed."""
    return Path(os.path.normpath(Path(path).absolute()))


def is_installed(file: Path) -> bool:
    """Return whether a file belongs to Python, to acdq or to an installed package."""
    in_packages = "site-packages" in file.parts or "dist-packages" in file.parts
    return in_packages or str(file).startswith(_LIBRARY_FOLDERS)


def install_origin(distribution: metadata.Distribution) -> dict:
    """Return the folder, file or repository that pip installed from; {} for a package index."""
    with suppress(ValueError):
        return json.loads(distribution.read_text("direct_url.json") or "{}")
    return {}


@cache
def _is_own_package(package: str) -> bool:
    """Return whether an installed package is the user's own, as it is not from a package index."""
    if package in ("acdq", *sys.stdlib_module_names):
        return False
    providers = metadata.packages_distributions().get(package, ())
    return all(install_origin(metadata.distribution(name)) for name in providers)


def dotted(name: str) -> str:
    """Return `lab.rewards` for lab/rewards.py, and `lab` for lab/__init__.py."""
    return name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def find_source(module: str) -> Path | None:
    """Return the source file that importing this dotted name would read, or None."""
    if module in COPIES:
        return COPIES[module].file
    top, *rest = module.split(".")
    stems = [Path.cwd() / top]  # plugins may lie in the working folder, which is searched last
    with suppress(ImportError, ValueError):
        if spec := find_spec(top):
            origin = [spec.origin.removesuffix(".py")] if spec.has_location and spec.origin else []
            stems = [*map(Path, spec.submodule_search_locations or origin)]
    for stem in (stem.joinpath(*rest) for stem in stems):
        for file in stem / "__init__.py", stem.with_name(f"{stem.name}.py"):
            if file.is_file():
                return absolute(file)
    return None


def users_modules(plugins: Collection[str], executed: Collection[Path] = ()) -> dict[str, Path]:
    """Return the file of each of the user's modules that a run may import, by its name.

    These are the plugins, the modules whose files were `executed`, and all that their import
    statements lead to.
    """
    packages = {plugin.partition(".")[0] for plugin in plugins}
    found = {}
    waiting = list({*plugins, *_modules_read_from(executed)})
    seen = {"", *waiting}
    while waiting:
        module = waiting.pop()
        package = module.partition(".")[0]
        leads = {module.rpartition(".")[0]}
        file = find_source(module)
        if file and (not is_installed(file) or (package in packages and _is_own_package(package))):
            name = module.replace(".", "/") + ("/__init__" if file.stem == "__init__" else "")
            found[f"{name}.py"] = file
            leads.update(_imported_by(name, file))
        waiting += leads - seen
        seen |= leads
    return dict(sorted(found.items()))


def _modules_read_from(files: Iterable[Path]) -> Iterator[str]:
    """Yield the dotted names under which this process has imported these files."""
    paths = set(map(str, files))
    for module, imported in list(sys.modules.items()) if paths else ():
        file = getattr(imported, "__dict__", {}).get("__file__")
        if os.path.normpath(COPIES[module].file if module in COPIES else str(file)) in paths:
            yield module


def _imported_by(name: str, file: Path) -> Iterator[str]:
    """Yield every dotted name that a module imports, also inside its functions."""
    package = dotted(name.rpartition("/")[0])
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    parent = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{parent}.{alias.name}" for alias in node.names)
