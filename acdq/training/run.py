"""One attempt at a run: take its folder, train, and leave a true record however that ends."""

import errno
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch

from acdq.compose.callbacks import as_hydra_job
from acdq.config import Config
from acdq.errors import FAILURES, AcdqError, DivergedError, describe
from acdq.runs.folder import RunFolder
from acdq.runs.imports import current_watch, watching
from acdq.runs.log import logging_to
from acdq.runs.ownership import LEASE_SECONDS, BusyError, find_process, lease, this_process
from acdq.runs.record import Failure, Record
from acdq.runs.signals import StopRequest
from acdq.tracking.mirror import mirrored
from acdq.training.loop import Loop
from acdq.training.provenance import UserFileTracker, record_platform

_WRITE_PAUSES = (0.2, 1.0, 3.0)  # seconds between tries at writing run.json

log = logging.getLogger(__name__)


def train(
    folder: RunFolder, stop: StopRequest, on_report: Callable[[], None] | None = None
) -> None:
    """Train until the end or a stop. A failure is recorded, logged, and raised as `AcdqError`."""
    record = folder.read()
    surely_busy = record.status == "running" and find_process(record.process)
    with lease(folder.lock_file, wait=0 if surely_busy else 1.25 * LEASE_SECONDS) as check_lease:
        record = folder.read()
        stopped = record.status == "interrupted" and not record.job  # a requeued job goes on
        if stop or stopped or folder.cancelled or record.status == "finished":
            return
        _Attempt(folder, record, check_lease, on_report).run(stop)


class _Attempt:
    """Trains a run whose lease this process holds, and keeps its run.json true."""

    def __init__(
        self,
        folder: RunFolder,
        record: Record,
        check_lease: Callable[[], None],
        on_report: Callable[[], None] | None,
    ) -> None:
        self._folder = folder
        self._record = record
        self._check_lease = check_lease
        self._on_report = on_report
        self._user_files: UserFileTracker | None = None

    def run(self, stop: StopRequest) -> None:
        # Hydra's callbacks and the W&B mirror end last, so that they see the final record.
        with logging_to(self._folder, self._record), ExitStack() as observers:
            try:
                self._train(stop, observers)
            except BusyError:
                raise
            except FAILURES as error:
                log.exception("failed at step %d", self._record.step)
                self._record.fail(_kind_of(error), _reason(error, self._record.step))
                with suppress(OSError):
                    self._write_status()
                raise AcdqError(self._record.error) from error

    def _train(self, stop: StopRequest, observers: ExitStack) -> None:
        folder, record = self._folder, self._record
        record.start(this_process())
        self._write_status()
        for leftover in folder.path.glob(".*.partial"):
            leftover.unlink()
        # A launcher that trains its one run itself has been watching since before its checks.
        activity = current_watch() or observers.enter_context(watching())
        observers.enter_context(as_hydra_job(folder, train))
        config = Config.parse(folder.config())
        self._user_files = UserFileTracker(config, folder, record, activity)
        record_platform(config, record)
        with arithmetic(config.threads):
            try:
                loop = Loop(config, folder, record, self._write_progress, self._check_lease)
            except FAILURES as error:
                if not stop:
                    raise
                # The signal also kills what a library has just started, so this proves no fault.
                log.info("stopped while starting up, with %s", describe(error))
                record.interrupt()
                self._write_status()
                return
            self._write_progress_quietly()  # a kill must not leave a checkpoint without digests
            observers.enter_context(mirrored(folder, stop))
            loop.run(stop)
        self._user_files.update()
        self._user_files.check_data_files()
        self._write_status()

    def _write_progress(self) -> None:
        self._write_progress_quietly()
        if self._on_report:
            self._on_report()

    def _write_progress_quietly(self) -> None:
        self._check_lease()
        self._update_record()
        self._folder.note_progress(self._record)

    def _write_status(self) -> None:
        """Write a change of status. It must reach the disk, so a passing error is waited out."""
        self._update_record()
        for pause in _WRITE_PAUSES:
            self._check_lease()
            with suppress(OSError):
                self._folder.write(self._record)
                return
            time.sleep(pause)
        self._folder.write(self._record)

    def _update_record(self) -> None:
        self._record.updated = time.time()
        if self._user_files:
            self._user_files.update()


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
    """Return the one line that run.json gives as the `error`."""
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
    """Set torch's threads, and flush denormal numbers to zero within the block.

    The optimiser's moments for dead units decay into denormals, which are many times slower on
    some CPUs.
    """
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
