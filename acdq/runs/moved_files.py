"""Finding a run's data files again after its project was moved."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from acdq.runs.secrets import each_text
from acdq.runs.user_files import name_of
from acdq.runs.warnings import warn


def found_at(path: str, run: Path) -> str:
    """Return where an absolute path that is gone has moved to, or else `path` itself.

    `${hydra:runtime.cwd}` was resolved at launch. We look for the longest ending of such a path
    in the working folder, and then in the folders that hold the run.
    """
    if not Path(path).is_absolute() or os.access(path, os.F_OK):
        return path
    parts = Path(path).parts
    for first in range(1, len(parts)):
        for project in Path.cwd(), *run.absolute().parents[:-1]:
            if os.access(found := project.joinpath(*parts[first:]), os.F_OK):
                return str(found)
    return path


def relocated(values: Any, run: Path, user_files: Mapping[str, str]) -> Any:
    """Return config values with each missing absolute path replaced by its new one, if found."""

    def relocate(text: str) -> str:
        found = found_at(text, run)
        # For a file in `user_files`, its digest shows whether it is the same.
        if found != text and name_of(found) not in user_files:
            warn("moved_file", f"{text} is gone, so {found} is used in its place")
        return found

    return each_text(values, relocate)
