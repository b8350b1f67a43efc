"""Training's side of the W&B mirror.

wandb lives in a child process, `acdq.tracking.upload`, which reads the run folder like any other
reader. So nothing that W&B does can reach training's memory, generators or exit code.
"""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.signals import StopRequest
from acdq.tracking.login import logged_in, setting

# Seconds that W&B gets once training has ended. SLURM kills a job 30 s after its SIGTERM.
PATIENCE = 60.0
PATIENCE_WHEN_INTERRUPTED = 10.0


@contextmanager
def mirrored(folder: RunFolder, stop: StopRequest | None = None) -> Iterator[None]:
    """Mirror the run while the block appends metrics; it ends with the status in run.json."""
    mode = _resolve(folder.config()["wandb"]["mode"])
    uploader = None if mode == "disabled" else _start(folder, mode)
    try:
        yield
    finally:
        if uploader:
            _finish(folder, uploader, stop)


def _resolve(mode: str) -> str:
    if mode != "auto":
        return mode
    wish = setting("mode")
    if wish == "disabled":
        return wish
    return "online" if wish not in ("offline", "dryrun") and logged_in() else "offline"


def _start(folder: RunFolder, mode: str) -> subprocess.Popen[bytes] | None:
    try:
        with folder.log_file.open("ab") as log:
            return subprocess.Popen(
                # -P and PYTHONPATH: the very acdq that trains, which may be a frozen copy.
                [sys.executable, "-P", "-m", "acdq.tracking.upload", folder.path.absolute(), mode],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.PIPE,  # closes when training ends, even by SIGKILL
                stdout=log,
                stderr=log,
                start_new_session=True,  # out of reach of Ctrl-C
            )
    except OSError as error:
        _note(folder, f"could not start ({error})")
        return None


def _finish(folder: RunFolder, uploader: subprocess.Popen[bytes], stop: StopRequest | None) -> None:
    patience, started = PATIENCE_WHEN_INTERRUPTED, time.monotonic()
    with suppress(AcdqError):
        if folder.read().status in ("finished", "failed"):
            patience = PATIENCE
    try:
        assert uploader.stdin
        uploader.stdin.close()
        while uploader.poll() is None and time.monotonic() - started < patience:
            time.sleep(0.05)
            if stop:  # other runs of its job may be waiting to be requeued
                patience = min(patience, PATIENCE_WHEN_INTERRUPTED)
        if uploader.poll() is None:
            _note(folder, f"did not finish within {patience:g} s")
        elif uploader.returncode:
            _note(folder, "failed")
    finally:
        if uploader.poll() is None:
            _kill(uploader)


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


def _note(folder: RunFolder, what: str) -> None:
    command = f"acdq sync {shlex.quote(str(folder.path))}"
    with suppress(OSError), folder.log_file.open("a") as log:
        print(f"The W&B mirror {what}. Nothing is lost: `{command}` uploads the run.", file=log)
