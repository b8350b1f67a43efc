"""Finding a run's data files again after its project was moved."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from acdq.runs.user_files import name_of
from acdq.runs.warnings import warn


def _exists(path: Path) -> bool:
    with suppress(OSError):  # such as another user's folder, which we may not look into
        return path.exists()
    return False


def relocated(value: Any, run: Path, user_files: Mapping[str, str]) -> Any:
    """Return a part of a run's config, with each absolute path that is gone leading to its file.

    `${hydra:runtime.cwd}` was resolved at launch. We look for the longest ending of such a path
    in the working folder, and then in the folders that hold the run.
    """
    if isinstance(value, dict):
        return {key: relocated(item, run, user_files) for key, item in value.items()}
    if isinstance(value, list):
        return [relocated(item, run, user_files) for item in value]
    if not (isinstance(value, str) and Path(value).is_absolute()) or _exists(Path(value)):
        return value
    parts = Path(value).parts
    for first in range(1, len(parts)):
        for project in Path.cwd(), *run.absolute().parents[:-1]:
            if _exists(found := project.joinpath(*parts[first:])):
                if name_of(found) not in user_files:  # or its digest shows whether it is the same
                    warn("moved_file", f"{value} is gone, so {found} is used in its place")
                return str(found)
    return value
