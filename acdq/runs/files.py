"""Writes that a crash or a full disk can't leave half done."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from acdq.errors import AcdqError


@contextmanager
def replacing(path: Path, *, keep: Path | None = None, sync: bool = True) -> Iterator[BinaryIO]:
    """Yield a file that atomically replaces `path` on success. The old file moves to `keep`."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if sync:
                file.flush()
                os.fsync(file.fileno())
        if keep and path.exists():
            path.replace(keep)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if sync:
        with suppress(OSError):  # some file systems can't sync a directory
            directory = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)


def write_text(path: Path, text: str, *, sync: bool = True) -> None:
    """Replace a file's text atomically. With `sync`, wait until it is on the disk."""
    with replacing(path, sync=sync) as file:
        file.write(text.encode())


def require_writable(folder: Path, remedy: str) -> None:
    """Refuse a folder that this user may not write to or create, such as a colleague's."""
    folder = folder.absolute()
    existing = next(path for path in [folder, *folder.parents] if os.path.lexists(path))
    if not os.access(existing, os.W_OK | os.X_OK, effective_ids=True):
        raise AcdqError(f"you may not write to {existing}. {remedy}")
