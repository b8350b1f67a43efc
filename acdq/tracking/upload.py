"""Bringing W&B up to date with one run. As a program, this is the child that `mirrored` starts."""

import atexit
import gc
import os
import re
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from acdq.runs.folder import Data, RunFolder
from acdq.runs.ownership import LEASE_SECONDS, BusyError, amending, lease
from acdq.tracking.login import connected, default_entity, one_line, retry_when_busy, session
from acdq.tracking.mirror import GRACE_SECONDS
from acdq.tracking.receipt import upload_lock, wandb_folder, write_receipt
from acdq.tracking.wandb_run import RunAddress, address_of, log_to_end, open_run, outcome_of

if TYPE_CHECKING:
    import wandb

_RETRY_SECONDS = 300
_CONFIRMATION_PAUSES = (0, 1, 2, 4, 8, 15)  # the server may take a while to count new rows
_DELETED = re.compile("previously created and deleted|Duplicate entry")
_MOST_DELETIONS = 20


class Upload:
    """Sends W&B the metrics that it lacks, and then new ones until the event `ended` is set."""

    def __init__(
        self,
        folder: RunFolder,
        ended: threading.Event,
        project: str | None = None,
        entity: str | None = None,
    ) -> None:
        own = address_of(folder)
        self._folder = folder
        self._ended = ended
        self._address = RunAddress(entity or own.entity, project or own.project, own.id)
        self._deletions = 0
        self.sent_anything = False
        self.doubt: str | None = None  # why the server has not confirmed the whole run

    def run(self, timeouts: int = 0) -> None:
        """Upload the run, and write a receipt whether that succeeds or raises."""
        with _only_uploader(self._folder):
            write_receipt(self._folder, "uploading")
            try:
                while not retry_when_busy(self._attempt, timeouts):
                    self._take_next_id()
            except Exception as error:
                write_receipt(self._folder, "failed", one_line(error))
                raise
            write_receipt(self._folder, "unconfirmed" if self.doubt else "uploaded", self.doubt)
        if self._deletions:
            # While the run trains, its record is not ours to write. The next sync will do it.
            with suppress(BusyError), amending(self._folder) as record:
                record.wandb_id = self._address.id

    def _attempt(self) -> bool:
        """Upload the run and return True, or return False if it has been deleted on W&B."""
        with connected() as api:  # a new session, since one session can't always reopen a run
            entity = self._address.entity or default_entity(api)
            self._address = self._address._replace(entity=entity)
            try:
                self._send(api)
            except Exception as error:
                if _DELETED.search(str(error)) and self._deletions < _MOST_DELETIONS:
                    return False
                raise
        return True

    def _take_next_id(self) -> None:
        """Append "x" to the W&B id, as a deleted run's can't be reused. All uploaders do alike."""
        print(f"{self._address} was deleted on W&B, so it gets a new id.", flush=True)
        self._address = self._address._replace(id=f"{self._address.id}x")
        self._deletions += 1

    def _send(self, api: "wandb.Api") -> None:
        """Send what the server lacks, and then ask it for a while whether it has everything.

        wandb drops what the server refuses, and finishes as if all were well. But a server that
        doesn't confirm a run may only be slow, so the run is left there as it was sent.
        """
        folder = self._folder
        if self._ended.is_set():
            self.doubt = self._ask_server(api, len(folder.metrics()), outcome_of(folder.read()))
            if not self.doubt:
                return
            self._rewind_if_empty(api)
        self.sent_anything = True
        rows, outcome = log_to_end(open_run(folder, "online", self._address), folder, self._ended)
        write_receipt(folder, "confirming")
        for pause in _CONFIRMATION_PAUSES:
            time.sleep(pause)
            self.doubt = self._ask_server(api, rows, outcome)
            if not self.doubt:
                return
            write_receipt(folder, "confirming", self.doubt)  # we may be killed before the next try

    def _rewind_if_empty(self, api: "wandb.Api") -> None:
        """Drop the row number from the summary of a W&B run that has lost all its rows.

        wandb would resume after that row, and the rows before it would never be sent.
        """
        with suppress(Exception):
            run = api.run(self._address.path)
            if not run.history_line_count and "_step" in run.summary_metrics:
                del run.summary["_step"]
                run.summary.update()

    def _ask_server(self, api: "wandb.Api", rows: int, outcome: Data) -> str | None:
        """Return what W&B lacks of `rows` and `outcome` as a phrase, or None if it has them all."""
        api.flush()
        try:
            run = api.run(self._address.path)
            counted = run.history_line_count or 0
            stale = [key for key in outcome if run.summary_metrics.get(key) != outcome[key]]
        except Exception as error:  # wandb's errors have no common base
            return f"asking W&B for the run failed with {type(error).__name__}: {one_line(error)}"
        if counted < rows:
            return f"W&B counts {counted:,} of {rows:,} rows"
        return f"W&B's summary lacks the run's last {stale[0]}" if stale else None


def write_offline(folder: RunFolder, ended: threading.Event) -> None:
    """Once training has ended, write the whole run as one offline run in place of any earlier."""
    ended.wait()  # before wandb is imported, so that it takes no memory from training
    with _only_uploader(folder):
        earlier = list(wandb_folder(folder).glob("offline-run-*"))
        with session():
            log_to_end(open_run(folder, "offline", address_of(folder)), folder, ended)
        for directory in earlier:
            shutil.rmtree(directory)
        write_receipt(folder, "offline")


@contextmanager
def _only_uploader(folder: RunFolder) -> Iterator[None]:
    """Hold the run's upload lease, first waiting for any uploader that a killed attempt left."""
    with ExitStack() as held:
        try:
            held.enter_context(lease(upload_lock(folder), wait=1))
        except BusyError as busy:
            print(f"Waiting: {busy}.", flush=True)
            held.enter_context(lease(upload_lock(folder), wait=GRACE_SECONDS + 1.5 * LEASE_SECONDS))
        yield


def _watch_training(ended: threading.Event) -> None:
    """Set `ended` when training closes our stdin, and exit if the upload then takes too long."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    ended.set()
    # The training process kills this one after GRACE_SECONDS, unless it was itself killed.
    time.sleep(GRACE_SECONDS + 5)
    os._exit(1)  # wandb-core exits with us


def _speed_up_wandb() -> None:
    """Block needless imports and put off garbage collection.

    This nearly halves the time that wandb takes to start and end, which is most of a short upload.
    """
    for unneeded in ("numpy", "pandas"):  # wandb imports them if it can
        sys.modules[unneeded] = None  # type: ignore[assignment]
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _main(folder: RunFolder, mode: str) -> int:
    """Mirror a run, trying again after each failure until training has ended."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)  # SLURM signals every process of a job
    _speed_up_wandb()
    ended = threading.Event()
    threading.Thread(target=_watch_training, args=[ended], daemon=True).start()
    while True:
        last_try = ended.is_set()
        try:
            if mode == "online":
                Upload(folder, ended).run()
            else:
                write_offline(folder, ended)
            return 0
        except Exception as error:
            print(f"W&B mirror: {error}", flush=True)
            write_receipt(folder, "failed", one_line(error))
        if last_try:
            return 1
        ended.wait(_RETRY_SECONDS)


if __name__ == "__main__":
    sys.exit(_main(RunFolder(Path(sys.argv[1])), sys.argv[2]))
