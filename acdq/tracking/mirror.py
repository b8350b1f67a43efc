"""Training's side of the W&B mirror: it starts the uploader, and waits for it at the end.

wandb lives in a child process, `acdq.tracking.upload`, which reads the run folder like any other
reader. So nothing that W&B does can reach training's memory, generators or exit code.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import psutil

from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.signals import StopRequest
from acdq.tracking.login import logged_in, wandb_option
from acdq.tracking.receipt import (
    CUT_OFF,
    Receipt,
    read_receipt,
    sync_command,
    wandb_folder,
    write_receipt,
)

# How long the uploader may go on after training has ended.
GRACE_SECONDS = 60.0
GRACE_SECONDS_WHEN_STOPPED = 10.0  # SLURM kills a job 30 s after its SIGTERM


@contextmanager
def mirrored(folder: RunFolder, stop: StopRequest | None = None) -> Iterator[None]:
    """Send the run's metrics to W&B during the block, and then the status that run.json records.

    Leaving the block waits a while for the upload, and less long if `stop` has caught a signal.
    """
    mode = _resolve(folder.config()["wandb"]["mode"])
    uploader = None
    if mode != "disabled":
        write_receipt(folder, "uploading" if mode == "online" else "offline")
        uploader = _start(folder, mode)
    elif wandb_folder(folder).exists():  # an earlier attempt's receipt no longer holds
        write_receipt(folder, "disabled")
    try:
        yield
    finally:
        if uploader:
            _finish(folder, uploader, stop)


def wait_for_uploads(folders: Sequence[RunFolder]) -> None:
    """Wait until the uploaders of these ended runs have written their last receipts.

    A run's record can say "finished" up to `GRACE_SECONDS` before its last receipt is written.
    """
    deadline = time.monotonic() + GRACE_SECONDS + 5
    for folder in folders:
        while read_receipt(folder) == Receipt("uploading") and time.monotonic() < deadline:
            time.sleep(0.5)


def _resolve(mode: str) -> str:
    """Return "online", "offline" or "disabled" for a value of `wandb.mode`."""
    if mode != "auto":
        return mode
    users_mode = wandb_option("mode")
    if users_mode == "disabled":
        return "disabled"
    if users_mode in ("offline", "dryrun") or not logged_in():
        return "offline"
    return "online"


def _start(folder: RunFolder, mode: str) -> subprocess.Popen[bytes] | None:
    try:
        with folder.log_file.open("ab") as log:
            return subprocess.Popen(
                # -P and PYTHONPATH select the very acdq that trains, which may be a frozen copy.
                [sys.executable, "-P", "-m", "acdq.tracking.upload", folder.path.absolute(), mode],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.PIPE,  # closes when training ends, even by SIGKILL
                stdout=log,
                stderr=log,
                start_new_session=True,  # out of reach of Ctrl-C
            )
    except OSError as error:
        _record_failure(folder, f"could not start ({error})")
        return None


def _finish(folder: RunFolder, uploader: subprocess.Popen[bytes], stop: StopRequest | None) -> None:
    """Tell the uploader that training has ended, wait for it, and record if it has failed."""
    started = time.monotonic()
    grace = GRACE_SECONDS_WHEN_STOPPED
    with suppress(AcdqError):
        if folder.read().status in ("finished", "failed"):
            grace = GRACE_SECONDS
    try:
        assert uploader.stdin
        uploader.stdin.close()
        while uploader.poll() is None and time.monotonic() - started < grace:
            time.sleep(0.05)
            if stop:  # other runs of its job may be waiting to be requeued
                grace = min(grace, GRACE_SECONDS_WHEN_STOPPED)
    finally:
        if uploader.poll() is None:
            _kill(uploader)
            _record_failure(folder, f"did not finish within {grace:g} s")
        elif uploader.returncode:
            _record_failure(folder, "failed")


def _kill(uploader: subprocess.Popen[bytes]) -> None:
    """End the uploader and its wandb-core, which has a process group of its own."""
    children = []
    with suppress(psutil.Error):
        children = psutil.Process(uploader.pid).children(recursive=True)
    uploader.kill()  # first, or it would log the loss of its wandb-core
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    uploader.wait()


def _record_failure(folder: RunFolder, what_happened: str) -> None:
    """Note the mirror's failure in run.log, and in the receipt unless that has a better reason."""
    receipt = read_receipt(folder)
    if receipt and receipt.status == "unconfirmed":  # all was sent, and only not confirmed
        return
    if receipt is None or receipt.reason in (None, CUT_OFF):
        write_receipt(folder, "failed", f"the mirror {what_happened}; see run.log")
    command = sync_command(folder.path)
    with suppress(OSError), folder.log_file.open("a") as log:
        log.write(
            f"The W&B mirror {what_happened}. Nothing is lost: `{command}` uploads the run.\n"
        )
