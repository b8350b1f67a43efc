"""Noting which of the user's Python files this process executes, and which files it writes."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

from acdq.runs.code.modules import absolute, is_installed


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
    """Return what the innermost `watching` block has noted, or None outside one."""
    return next(reversed(_watches), None)


@cache
def _install_audit_hook() -> None:
    """Install the hook once, since Python can't remove it again."""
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
