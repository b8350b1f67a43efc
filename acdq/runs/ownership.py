"""Who is working on a run, and keeping a second process out."""

import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path

import psutil
from filelock import SoftFileLease, Timeout

from acdq.errors import AcdqError
from acdq.runs.faults import LASTING_ERRORS, Failure
from acdq.runs.folder import RunFolder
from acdq.runs.record import Process, Record

# A holder on another host can't be looked up, and flock doesn't reach across hosts on every cluster
# file system. So the lock is a lease: a file that its holder touches, and loses when it stops.
LEASE_SECONDS = 60.0


class BusyError(AcdqError):
    """Another process is working on the run."""


def this_process() -> Process:
    """Return a description of this process, by which another can tell whether it is alive."""
    started = psutil.Process().create_time() - psutil.boot_time()  # unmoved when the clock is set
    return Process(socket.gethostname(), os.getpid(), round(started, 2))


def is_here(process: Process | None) -> bool:
    """Return whether a process was started on this host."""
    return process is not None and process.host == socket.gethostname()


def find_process(process: Process | None) -> psutil.Process | None:
    """Return the described process as psutil's, or None unless it is alive on this host."""
    if process is None or not is_here(process):
        return None
    try:
        found = psutil.Process(process.pid)
        same = abs(found.create_time() - psutil.boot_time() - process.started) < 2
        return found if same and found.status() != psutil.STATUS_ZOMBIE else None
    except psutil.Error:
        return None


@contextmanager
def lease(path: Path, wait: float) -> Iterator[Callable[[], None]]:
    """Hold the lock at `path`. Yield a function that raises `BusyError` if the lock is lost."""
    lock = SoftFileLease(path, lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 12)

    def check() -> None:
        owner = lock.owner  # None after a passing read error too, which is no loss
        if lock.compromise or (owner and owner.token != lock.token):
            raise BusyError(f"another process has taken over {path.parent}")

    try:
        lock.acquire(timeout=wait, poll_interval=0.2)
    except Timeout:
        holder = f"process {lock.owner.pid} on {lock.owner.hostname}" if lock.owner else "a process"
        raise BusyError(f"{holder} is already working on {path.parent}") from None
    try:
        yield check
    finally:
        lock.release()


@contextmanager
def amending(folder: RunFolder) -> Iterator[Record]:
    """Lock a run, yield its record, and save any changes. Raise `BusyError` if it is in use."""
    with lease(folder.lock_file, wait=0):
        record = folder.read()
        before = deepcopy(record)
        yield record
        if record != before:
            folder.write(record, sync=record.checkpoint_step > 0)


def mark_interrupted(folder: RunFolder, status: str) -> None:
    """Mark a run as interrupted if it still has this `status` and no worker holds it."""
    with suppress(AcdqError), amending(folder) as record:
        if record.status == status:
            record.interrupt()


def mark_failed(
    folder: RunFolder, pid: int | None, kind: Failure, reason: str, retry: bool = False
) -> None:
    """Mark a run as failed on behalf of worker `pid`, unless it has ended or has another worker."""
    with suppress(AcdqError):
        record = folder.read()
        ours = record.status == "running" and record.process and record.process.pid == pid
        if ours or record.status == "queued" or (record.status == "interrupted" and record.job):
            record.fail(kind, reason, retry)
            folder.write_failure(record)


@contextmanager
def planning(out: Path) -> Iterator[None]:
    """Hold the lock that lets one launcher at a time decide about the runs in `out`."""
    with lease(out / ".lock", wait=5 * LEASE_SECONDS):
        yield


def lease_is_fresh(path: Path) -> bool:
    """Return whether the lock was touched in the last two minutes, or the disk gave no answer."""
    try:
        return time.time() - path.stat().st_mtime < 2 * LEASE_SECONDS
    except OSError as error:
        return not isinstance(error, LASTING_ERRORS)


def is_at_work(process: Process | None, lock: Path) -> bool:
    """Return whether a lock's holder is alive. On another host, only its lease can show that."""
    return find_process(process) is not None if is_here(process) else lease_is_fresh(lock)
