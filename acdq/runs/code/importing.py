"""Importing the modules that a sweep has stored, and refusing those in an opened run's folder."""

import os
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType

from acdq.errors import AcdqError
from acdq.runs.code.modules import COPIES, Copy, dotted
from acdq.runs.code.store import Store
from acdq.runs.folder import RunFolder
from acdq.runs.user_files import locate

_opened_runs: set[Path] = set()


@contextmanager
def importing(copies: Mapping[str, Path], originals: Mapping[str, str]) -> Iterator[None]:
    """Within the block, import these stored copies in place of the modules with the same names."""
    _install_finder()
    COPIES.update({dotted(name): Copy(copies[name], Path(originals[name])) for name in copies})
    try:
        yield
    finally:
        COPIES.clear()


@contextmanager
def opening(folder: RunFolder, user_files: dict[str, str]) -> Iterator[None]:
    """Refuse from now on to import anything out of this run's folder.

    An `AcdqError` within the block gains the commands that copy the run's missing modules from its
    sweep, so that it is the user who decides to trust them.
    """
    _install_finder()
    _opened_runs.add(folder.path.resolve())
    try:
        yield
    except AcdqError as error:
        copies = Store.of(folder).modules(user_files)
        missing = {name: copy for name, copy in copies.items() if not locate(name).exists()}
        if not missing:
            raise
        packages = sorted({str(Path(name).parent) for name in missing} - {"."})
        commands = [["mkdir", "-p", *packages]] if packages else []
        commands += [["cp", os.path.relpath(copy), name] for name, copy in missing.items()]
        lines = [
            str(error),
            "The sweep has stored the run's modules. If you trust them, copy them here with:",
            *(f"  {shlex.join(command)}" for command in commands),
        ]
        raise AcdqError("\n".join(lines)) from None


def _install_finder() -> None:
    if _Finder() not in sys.meta_path:
        sys.meta_path.insert(0, _Finder())


@dataclass(frozen=True)
class _Finder:
    """An import hook that loads stored copies, and refuses modules in an opened run's folder."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if name in COPIES:
            original = str(COPIES[name].original)
            return spec_from_file_location(name, original, loader=_CopyLoader(name, original))
        holds_copies = any(module.startswith(f"{name}.") for module in COPIES)
        found = PathFinder.find_spec(name, path) if holds_copies or _opened_runs else None
        if (
            found
            and found.origin
            and _opened_runs.intersection(Path(found.origin).resolve().parents)
        ):
            raise ImportError(
                f"{found.origin} lies in the run's own folder, whose code is not run unasked. If "
                "you trust it, move it to a folder of your own and work there."
            )
        if holds_copies and not found:  # a package with no __init__.py, whose folder is not here
            return ModuleSpec(name, None, is_package=True)
        return None


class _CopyLoader(SourceFileLoader):
    """Loads a module from its stored copy's source, but with its original's `__file__`."""

    def get_code(self, fullname: str) -> CodeType:
        file = COPIES[fullname].file
        return self.source_to_code(file.read_bytes(), str(file))
