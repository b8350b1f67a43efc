"""Telling a run's own faults from those of the disk or the machine, and retrying brief ones."""

import errno
import re
import signal
import time
from collections.abc import Callable
from typing import Literal, TypeVar

from acdq.errors import AcdqError, DivergedError

Failure = Literal["diverged", "error", "out_of_memory", "disk_full", "disk_error", "killed"]
OWN_FAULTS = ("diverged", "error")  # the other kinds say nothing about the run's settings

_BY_ERRNO: dict[int | None, Failure] = {
    errno.ENOSPC: "disk_full",
    errno.EDQUOT: "disk_full",
    errno.EFBIG: "disk_full",
    errno.EIO: "disk_error",
    errno.ESTALE: "disk_error",
    errno.ESHUTDOWN: "disk_error",  # Lustre has evicted the node
    errno.EROFS: "disk_error",
    errno.ENOMEM: "out_of_memory",
}
_NO_MEMORY = re.compile("out of memory|allocate memory")  # in torch's RuntimeErrors
_CRASHES = (signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE, signal.SIGILL)

# Retrying can't cure these errors.
LASTING_ERRORS = FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError
_PAUSES = (0.05, 0.2, 1.0, 3.0)  # seconds between tries

T = TypeVar("T")


class NoAnswerError(AcdqError):
    """The file system or SLURM gave no answer, so what was asked of it is unknown."""


def patiently(action: Callable[[], T]) -> T:
    """Return `action()`, retrying for a few seconds after an `OSError` that may be temporary."""
    for pause in _PAUSES:
        try:
            return action()
        except LASTING_ERRORS:
            raise
        except OSError:
            time.sleep(pause)
    return action()


def kind_of(error: BaseException | None) -> Failure:
    """Classify an exception, or the one that caused it, as a `Failure`. The default is "error"."""
    if error is None:
        return "error"
    if isinstance(error, DivergedError):
        return "diverged"
    if isinstance(error, NoAnswerError):
        return "disk_error"
    if isinstance(error, MemoryError):
        return "out_of_memory"
    if isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)):
        return "out_of_memory"
    if isinstance(error, OSError) and error.errno in _BY_ERRNO:
        return _BY_ERRNO[error.errno]
    return kind_of(error.__cause__ or error.__context__)


def kind_of_signal(number: int) -> Failure:
    """Classify the signal that ended a process: "error" for a crash, and otherwise "killed"."""
    return "error" if number in _CRASHES else "killed"


def disk_is_full(step: int) -> str:
    """Return the error message for a run that failed on a full disk at `step`."""
    return (
        f"the disk is full at step {step}, or your quota is. The last checkpoint is intact: "
        "make room and launch again."
    )
