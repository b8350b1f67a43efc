"""One attempt at a run: lock its folder, train, and record the outcome however the attempt ends."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

import torch

from acdq.compose.callbacks import as_hydra_job
from acdq.config import Config
from acdq.errors import FAILURES, AcdqError, describe, where
from acdq.runs.faults import disk_is_full, kind_of
from acdq.runs.folder import RunFolder
from acdq.runs.log import logging_to
from acdq.runs.ownership import (
    LEASE_SECONDS,
    BusyError,
    find_process,
    lease,
    mark_failed,
    this_process,
)
from acdq.runs.record import Record
from acdq.runs.secrets import mask
from acdq.runs.signals import StopRequest
from acdq.tracking.mirror import mirrored
from acdq.training.device import with_device
from acdq.training.loop import Loop
from acdq.training.provenance import UserFileTracker, launched_code, record_platform

log = logging.getLogger(__name__)


def train(
    folder: RunFolder, stop: StopRequest, on_report: Callable[[], None] | None = None
) -> bool:
    """Train a run until its end or a stop. Return False if it failed or another process has it."""
    step = 0
    try:
        record = folder.read()
        step = record.step
        surely_busy = record.status == "running" and find_process(record.process)
        with lease(folder.lock_file, wait=0 if surely_busy else 1.25 * LEASE_SECONDS) as check:
            record = folder.read()
            stopped = record.status == "interrupted" and not record.job  # a requeued job goes on
            if not (stop or stopped or folder.cancelled or record.status == "finished"):
                _Attempt(folder, record, check, on_report).run(stop)
            return record.status != "failed"
    except BusyError as error:
        print(f"Backing off: {error}.")
    except (AcdqError, OSError) as error:  # it could not even take the lease or open its log
        mark_failed(folder, os.getpid(), kind_of(error), _reason(error, step))
    return False


class _Attempt:
    """Trains a run whose lease this process holds, and keeps its run.json up to date."""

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
                self._record.fail(kind_of(error), _reason(error, self._record.step))
                self._prepare_to_write()
                self._folder.write_failure(self._record)

    def _train(self, stop: StopRequest, observers: ExitStack) -> None:
        folder, record = self._folder, self._record
        record.start(this_process())
        self._write_status()
        for leftover in folder.path.glob(".*.partial"):
            leftover.unlink()
        activity = observers.enter_context(launched_code(folder))
        observers.enter_context(as_hydra_job(folder, train))
        config = with_device(Config.parse(folder.config()), folder, record)
        self._user_files = UserFileTracker(config, folder, record, activity)
        record_platform(config, record)
        loop = Loop(config, folder, record, self._write_progress, self._check_lease, stop)
        with arithmetic(config.threads), closing(loop):
            try:
                loop.load()
            except FAILURES as error:
                if not stop:
                    raise
                # The signal also kills a library's new subprocesses, so the run is not at fault.
                log.info("stopped while starting up, with %s", describe(error))
                record.interrupt()
                self._write_status()
                return
            self._write_progress()  # with the step that the run goes on from
            observers.enter_context(mirrored(folder, stop))
            loop.run()
        self._user_files.update()
        self._user_files.check_data_files()
        self._write_status()

    def _write_progress(self) -> None:
        self._prepare_to_write()
        self._folder.note_progress(self._record)
        if self._on_report:
            self._on_report()

    def _write_status(self) -> None:
        self._prepare_to_write()
        self._folder.write(self._record)

    def _prepare_to_write(self) -> None:
        """Bring the record up to date, and check that the run is still this process's."""
        self._record.updated = time.time()
        if self._user_files:
            self._user_files.update()
        self._check_lease()


def _reason(error: BaseException, step: int) -> str:
    """Return the one line that run.json gives as the `error`."""
    if kind_of(error) == "disk_full":
        return disk_is_full(step)
    if isinstance(error, AcdqError):
        return str(error)
    first_line = mask(str(error)).partition("\n")[0]
    text = f": {first_line}" if first_line else ""
    return f"{type(error).__name__} at step {step}{text}{where(error)}"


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
