"""The user's own code and data that a run depends on: `user_files` in run.json.

Its names stay true when a project is moved. A module is named by its path from the folder that it
is imported from, and any other file by its path from the working folder, if it lies there.
"""

import hashlib
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from acdq.runs.code.modules import SCRIPT_MODULE, absolute, dotted, find_source, is_installed
from acdq.runs.faults import LASTING_ERRORS, patiently
from acdq.runs.secrets import each_text

# A module that `acdq.launch` writes for a class of the calling script starts with its own digest,
# because the pickle in it differs from one call to the next.
DIGEST_LINE = "# acdq digest: "
_DIGEST_LENGTH = 16
_CHOICES = ("algo.name", "algo.agent", "env.name", "env.id", "estimator.name")  # never paths


def differing_files(user_files: Iterable[Mapping[str, str]]) -> list[str]:
    """Return the names of the files whose digests differ among several runs' `user_files`.

    A run that doesn't list a file says nothing about it.
    """
    digests = defaultdict(set)
    for files in user_files:
        for name, digest in files.items():
            digests[name].add(digest)
    return sorted(name for name, seen in digests.items() if len(seen) > 1)


def changed_files(user_files: Mapping[str, str]) -> list[str]:
    """Return the names in a run's `user_files` whose files have since changed or gone.

    Call it once the run's plugins are imported, since they may add to `sys.path`.
    """
    return sorted(name for name, digest in user_files.items() if current_digest(name) != digest)


def have_changed(names: Iterable[str]) -> str:
    """Return a clause such as "rewards.py and ant.xml have changed"."""
    *others, last = map(_for_people, sorted(names))
    if len(others) > 5:
        return f"{', '.join(others[:5])} and {len(others) - 4} more files have changed"
    return f"{', '.join(others)} and {last} have changed" if others else f"{last} has changed"


def _for_people(name: str) -> str:
    if name.startswith(SCRIPT_MODULE):
        section, _, registered = Path(name).stem.removeprefix(SCRIPT_MODULE).partition("_")
        return f"the {section} '{registered}' of your script or notebook"
    return name


def locate(name: str) -> Path:
    """Return the path on this machine for a name in `user_files`. The file may not exist."""
    module = dotted(name)
    if name.endswith(".py") and re.fullmatch(r"[\w-]+(\.[\w-]+)*", module):
        return find_source(module) or absolute(name)
    return absolute(Path(name).expanduser())


def current_digest(name: str) -> str | None:
    """Return the current digest of a file in `user_files`, or None if it is gone or unreadable."""
    with suppress(*LASTING_ERRORS):
        return patiently(lambda: _digest_of(name))
    return None


def _digest_of(name: str) -> str:
    with locate(name).open("rb") as file:
        if name.endswith(".py"):
            return source_digest(file.read())
        return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]


def source_digest(source: bytes) -> str:
    """Return the digest of a module's source. Line endings don't count, as git may convert them."""
    if stated := re.match(f"{DIGEST_LINE}([0-9a-f]+)".encode(), source):
        return stated[1].decode()
    return hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()[:_DIGEST_LENGTH]


def name_of(path: str | Path) -> str:
    """Return the name in `user_files` of a file that is not found by importing it."""
    file = absolute(path)
    if not Path(path).is_absolute() or file.is_relative_to(Path.cwd()):
        return Path(os.path.relpath(file)).as_posix()
    return file.as_posix()


def named_files(settings: Mapping[str, Any], plugins: Iterable[str] = ()) -> list[str]:
    """Return the names of the files that a run's settings name, and that a MuJoCo model loads.

    A relative path is looked for in the working folder, and then beside the plugins.
    """
    sources = filter(None, (getattr(sys.modules.get(name), "__file__", None) for name in plugins))
    folders = [Path(), *(Path(source).parent for source in sources)]
    names: dict[str, None] = {}
    texts: list[str] = []
    each_text([value for key, value in settings.items() if key not in _CHOICES], texts.append)
    for text in texts:
        with suppress(OSError, ValueError, RuntimeError):  # it is no path at all
            paths = (folder / Path(text).expanduser() for folder in folders)
            path = next(filter(Path.is_file, paths), None)
            if path and not is_installed(absolute(path)):
                names |= dict.fromkeys(map(name_of, [path, *_parts_of_model(path)]))
    return list(names)


def _parts_of_model(model: Path) -> list[Path]:
    """Return the included files, meshes and textures of a MuJoCo model, or [] for another file."""
    parts, folders = [model], [model.parent]
    for part in parts:  # the list grows while we walk it
        for element in _xml_elements(part):
            asset_folders = filter(None, map(element.get, ("assetdir", "meshdir", "texturedir")))
            folders += [model.parent / folder for folder in asset_folders]
            if name := element.get("file"):
                places = (Path(os.path.normpath(each / name)) for each in [*folders, part.parent])
                parts += [file for file in set(places) if file.is_file() and file not in parts]
    return parts[1:]


def _xml_elements(file: Path) -> Iterable[ElementTree.Element]:
    with suppress(ElementTree.ParseError):
        return ElementTree.parse(file).iter() if file.suffix == ".xml" else []
    return []
