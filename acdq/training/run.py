"""One attempt at a run: take its folder, train, and leave a true record however that ends."""

import errno
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch

from acdq.compose.callbacks import as_hydra_job
from acdq.config import Config
from acdq.errors import FAILURES, AcdqError, DivergedError
from acdq.runs.folder import RunFolder
from acdq.runs.log import logging_to
from acdq.runs.ownership import LEASE_SECONDS, BusyError, find_process, lease, this_process
from acdq.runs.record import Failure, Record
from acdq.runs.signals import StopRequest
from acdq.runs.versions import processor, versions
from acdq.runs.warnings import warn
from acdq.tracking.mirror import mirrored
from acdq.training.device import device_of
from acdq.training.loop import Loop

_WRITE_PAUSES = (0.2, 1.0, 3.0)

log = logging.getLogger(__name__)


def train(
    folder: RunFolder, stop: StopRequest, on_report: Callable[[], None] | None = None
) -> None:
    """Train until the end or a stop. A failure is recorded, logged, and raised as `AcdqError`."""
    record = folder.read()
    surely_busy = record.status == "running" and find_process(record.process)
    with lease(folder.lock_file, wait=0 if surely_busy else 1.25 * LEASE_SECONDS) as check:
        record = folder.read()
        stopped = record.status == "interrupted" and not record.job  # a job is requeued
        if stop or stopped or folder.cancelled or record.status == "finished":
            return

        def report() -> None:
            check()
            record.updated = time.time()
            folder.note_progress(record)
            if on_report:
                on_report()

        def publish() -> None:
            """A change of status must reach the disk, so a passing error is waited out."""
            record.updated = time.time()
            for pause in _WRITE_PAUSES:
                check()
                with suppress(OSError):
                    folder.write(record)
                    return
                time.sleep(pause)
            folder.write(record)

        with logging_to(folder, record), ExitStack() as attempt:
            try:
                record.start(this_process())
                publish()
                for leftover in folder.path.glob(".*.partial"):
                    leftover.unlink()
                attempt.enter_context(as_hydra_job(folder, train))
                config = Config.parse(folder.config())
                _record_provenance(config, record)
                with arithmetic(config.threads):
                    loop = Loop(config, folder, record, report, check)
                    attempt.enter_context(mirrored(folder, stop))
                    loop.run(stop)
                publish()
            except BusyError:
                raise
            except FAILURES as error:
                log.exception("failed at step %d", record.step)
                record.fail(_kind_of(error), _reason(error, record.step))
                with suppress(OSError):
                    publish()
                raise AcdqError(record.error) from error


def _record_provenance(config: Config, record: Record) -> None:
    """What this attempt runs with, and a note of whatever was different before the checkpoint."""
    before, now = record.versions, versions(config.plugins)
    # A job's frozen copy of the code is no git checkout, so the launcher's commit stands for it.
    changed = [name for name in now if name != "git" and now[name] != before.get(name)]
    was = [f"{name} {before.get(name)}" for name in changed]
    hardware = torch.cuda.get_device_name() if device_of(config) == "cuda" else processor()
    if record.hardware and record.hardware != hardware:
        was.append(record.hardware)
    if was and (steps := record.checkpoint_step):
        warn("mixed_versions", f"the first {steps} steps ran with {', '.join(was)}")
    record.versions, record.hardware = now if changed else before, hardware


def _kind_of(error: BaseException) -> Failure:
    """Return the kind of failure that an exception stands for."""
    if isinstance(error, DivergedError):
        return "diverged"
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return "out_of_memory"
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "disk_full"
    return "error"


def _reason(error: BaseException, step: int) -> str:
    if isinstance(error, AcdqError):
        return str(error)
    if isinstance(error, OSError) and _kind_of(error) == "disk_full":
        return (
            f"the disk is full at step {step} ({error.strerror}). The last checkpoint is intact: "
            "make room and launch again."
        )
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__} at step {step}" + (f": {first_line}" if first_line else "")


@contextmanager
def arithmetic(threads: int) -> Iterator[None]:
    """Denormals, which the moments of dead units decay into, are many times slower on some CPUs."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
