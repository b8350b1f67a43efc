"""Copies of the code as it is at launch, out of reach of edits while a sweep waits its turn."""

import hashlib
import json
import os
import shutil
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from typing import Any

from acdq.runs.versions import PACKAGE, code_digest

_INDEX = "originals.json"


def freeze_acdq(store: Path) -> Path:
    """A folder on the `store` from which to import acdq."""
    frozen = store / f"code-{code_digest()}"
    if not frozen.exists():
        partial = frozen.with_suffix(f".{os.getpid()}")
        shutil.copytree(PACKAGE, partial / "acdq", ignore=shutil.ignore_patterns("__pycache__"))
        partial.rename(frozen)
    return frozen


def freeze_plugins(plugins: Iterable[str], store: Path) -> Path | None:
    """A folder for `use_plugins`, of these imported modules and those imported from beside them."""
    files = dict(_users_files(plugins))
    if not files:
        return None
    sources = {relative: original.read_bytes() for relative, original in sorted(files.items())}
    index = json.dumps({relative.as_posix(): str(files[relative]) for relative in sources})
    digest = hashlib.sha256(b"\0".join([index.encode(), *sources.values()])).hexdigest()[:12]
    frozen = store / f"plugins-{digest}"
    if not frozen.exists():
        partial = frozen.with_suffix(f".{os.getpid()}")
        for relative, source in sources.items():
            (partial / relative).parent.mkdir(parents=True, exist_ok=True)
            (partial / relative).write_bytes(source)
        (partial / _INDEX).write_text(index)
        partial.rename(frozen)
    return frozen


def use_plugins(frozen: Path | None) -> None:
    """Have this process import the copies."""
    if frozen:
        sys.meta_path.insert(0, _Finder(frozen))


def _users_files(plugins: Iterable[str]) -> Iterator[tuple[Path, Path]]:
    """Each file, by its path from the folder that it is imported from. Installed ones are left."""
    libraries = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")
    # The working folder may also hold Hydra's callbacks, which are no plugins.
    roots = {Path.cwd(), *filter(None, map(_root, plugins))} - set(map(Path, libraries))
    roots = {root for root in roots if root.name not in ("site-packages", "dist-packages")}
    for name in list(sys.modules):
        if name.partition(".")[0] != "acdq" and (root := _root(name)) in roots:
            file = Path(str(sys.modules[name].__file__)).absolute()
            for each in file.parent.rglob("*.py") if file.name == "__init__.py" else [file]:
                if each.is_file():
                    yield each.relative_to(root), each


def _root(name: str) -> Path | None:
    """The folder on `sys.path` that an imported module's source lies under."""
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    if not isinstance(file, str) or not file.endswith(".py"):
        return None
    parts, names = _module_path(Path(file).absolute()).parts, tuple(name.split("."))
    return Path(*parts[: -len(names)]) if parts[-len(names) :] == names else None


def _module_path(file: Path) -> Path:
    return file.parent if file.name == "__init__.py" else file.with_suffix("")


class _Finder:
    """A module runs its copy but keeps its own `__file__`, so that it finds the data beside it."""

    def __init__(self, frozen: Path) -> None:
        self._files = {
            ".".join(_module_path(Path(relative)).parts): (str(frozen / relative), original)
            for relative, original in json.loads((frozen / _INDEX).read_bytes()).items()
        }

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self._files:
            return None
        copy, original = self._files[name]
        return spec_from_file_location(name, original, loader=_Loader(name, copy, original))


class _Loader(SourceFileLoader):
    def __init__(self, name: str, copy: str, original: str) -> None:
        super().__init__(name, copy)
        self._original = SourceFileLoader(name, original)

    def get_resource_reader(self, name: str | None = None) -> Any:
        return self._original.get_resource_reader(name)
