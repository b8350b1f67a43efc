"""Copies of the code as it is at launch, so that later edits reach no run of the sweep."""

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from typing import Any

from acdq.runs.imports import (
    COPIES,
    current_watch,
    find_source,
    is_installed,
    module_name,
    relative_path,
    source_file,
    with_their_imports,
)
from acdq.runs.versions import PACKAGE, code_digest

_INDEX = "originals.json"  # for each copy, the file that it stands in for


def freeze_acdq(store: Path) -> Path:
    """Copy acdq into `store`, and return the folder to import it from."""
    frozen = store / f"code-{code_digest()}"
    if not frozen.exists():
        partial = frozen.with_suffix(f".{os.getpid()}")
        shutil.copytree(PACKAGE, partial / "acdq", ignore=shutil.ignore_patterns("__pycache__"))
        partial.rename(frozen)
    return frozen


def freeze_plugins(plugins: Iterable[str], store: Path) -> Path | None:
    """Copy the user's modules into `store`, and return the folder to give to `use_plugins`."""
    originals = dict(sorted(_users_modules(plugins)))
    sources = {relative: file.read_bytes() for relative, file in originals.items()}
    return freeze_sources(sources, originals, store) if sources else None


def freeze_sources(
    sources: Mapping[str, bytes], originals: Mapping[str, Path], store: Path
) -> Path:
    """Write modules for `use_plugins`. One that is in `originals` gets that as its `__file__`."""
    index = json.dumps({relative: str(originals.get(relative, "")) for relative in sources})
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
    """Have this process import the copies in place of the originals."""
    if frozen:
        finder = _Finder(frozen)
        sys.meta_path.insert(0, finder)
        COPIES.update(finder.copies)


@contextmanager
def using_plugins(frozen: Path) -> Iterator[None]:
    """Import the copies within the block, even of modules that were imported before it."""
    finder = _Finder(frozen)
    before = {name: sys.modules.pop(name) for name in finder.copies if name in sys.modules}
    sys.meta_path.insert(0, finder)
    COPIES.update(finder.copies)
    # Folders that are no regular package are found through the path, as they were at first.
    folders = {frozen, *(copy.parent for copy in finder.copies.values())}
    entries = [str(folder) for folder in sorted(folders) if not (folder / "__init__.py").exists()]
    sys.path += entries
    try:
        yield
    finally:
        sys.path[:] = [entry for entry in sys.path if entry not in entries]
        sys.meta_path.remove(finder)
        for name in finder.copies:
            del COPIES[name]
            sys.modules.pop(name, None)
        sys.modules.update(before)


def _users_modules(plugins: Iterable[str]) -> Iterator[tuple[str, Path]]:
    """Yield each module that a run may import, by its path from its import folder.

    These are the plugins, whatever else the launcher has imported, all that their import
    statements name, and the whole of their packages. Installed modules are left where they are.
    """

    def users_file(module: str) -> Path | None:
        file = find_source(module)
        return file if file and not is_installed(file) else None

    watch = current_watch()
    imported = [name for name in list(sys.modules) if watch and source_file(name) in watch.executed]
    for module, file in with_their_imports([*plugins, *imported], users_file).items():
        if relative := relative_path(module, file):
            import_folder = file.parents[relative.count("/")]
            for each in file.parent.rglob("*.py") if file.name == "__init__.py" else [file]:
                if each.is_file():
                    yield each.relative_to(import_folder).as_posix(), each


class _Finder:
    """Imports a module from its copy, but with the original's `__file__`, to find data beside."""

    def __init__(self, frozen: Path) -> None:
        index = json.loads((frozen / _INDEX).read_bytes())
        self.copies = {module_name(relative): frozen / relative for relative in index}
        self._originals = {module_name(relative): file for relative, file in index.items()}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self.copies:
            return None
        original = self._originals[name] or str(self.copies[name])
        loader = _Loader(name, str(self.copies[name]), original)
        return spec_from_file_location(name, original, loader=loader)


class _Loader(SourceFileLoader):
    """Reads code from the copy, and `importlib.resources` from beside the original."""

    def __init__(self, name: str, copy: str, original: str) -> None:
        super().__init__(name, copy)
        self._original = SourceFileLoader(name, original)

    def get_resource_reader(self, name: str | None = None) -> Any:
        return self._original.get_resource_reader(name)
