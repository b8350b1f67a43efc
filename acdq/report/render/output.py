"""Writing to the report's folder, where acdq replaces and removes only files that it wrote."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from acdq.errors import AcdqError
from acdq.runs.files import replacing, write_text

_MANIFEST = ".acdq-report"  # the names of those files, one a line


def claim(folder: Path, names: Iterable[str]) -> set[str]:
    """Add `names` to the folder's list of files that acdq wrote, and return the whole list.

    Raise if one of `names` already exists and no earlier report wrote it.
    """
    manifest = folder / _MANIFEST
    try:
        folder.mkdir(parents=True, exist_ok=True)
        ours = set(manifest.read_text("utf-8", "replace").split()) if manifest.exists() else set()
        new = set(names) - ours
        if taken := sorted(path.name for path in folder.iterdir() if path.name in new):
            raise AcdqError(
                f"{folder / taken[0]} is not from an earlier report. "
                "Move it, or name another folder with --to."
            )
        _record(folder, ours | new)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return ours | new


def publish(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write the files, and remove those of an earlier report that this one doesn't have."""
    stale = claim(folder, files) - set(files)
    try:
        for name, content in files.items():
            with replacing(folder / name, sync=False) as file:
                file.write(content)
        for path in list(folder.iterdir()):
            if path.name in stale:
                path.unlink(missing_ok=True)
        _record(folder, files)
    except OSError as error:
        raise _unwritable(folder, error) from None


def _record(folder: Path, names: Iterable[str]) -> None:
    write_text(folder / _MANIFEST, "".join(f"{name}\n" for name in sorted(names)), sync=False)


def _unwritable(folder: Path, error: OSError) -> AcdqError:
    return AcdqError(f"can't write to {folder}: {error.strerror}. Name another folder with --to.")
