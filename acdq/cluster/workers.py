"""Training runs in parallel, in a process each: on this machine, or within one SLURM job."""

import os
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.context import ForkContext, ForkServerContext
from multiprocessing.process import BaseProcess

from acdq.cluster import machine
from acdq.errors import AcdqError
from acdq.runs.faults import kind_of_signal
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import mark_failed
from acdq.runs.signals import StopRequest

_GAVE_UP = 75  # a worker's exit code if its run has failed or is another process's
_CANCEL_SECONDS = 5  # between checks for runs that were cancelled individually


class Pool:
    """Runs at most `size` workers at once, which are spread evenly over the `gpus`."""

    def __init__(
        self, context: ForkContext | ForkServerContext, size: int, gpus: Sequence[str]
    ) -> None:
        self._context = context
        self._size = size
        self._gpus = gpus
        self._oom_kills = machine.oom_kills()  # the out-of-memory kills already accounted for
        self._running: dict[BaseProcess, RunFolder] = {}
        self._gpu_of: dict[BaseProcess, str | None] = {}

    def run(
        self,
        folders: Sequence[RunFolder],
        stop: StopRequest,
        is_due: Callable[[RunFolder], bool],
        on_change: Callable[[list[RunFolder]], None] | None = None,
    ) -> None:
        """Train the runs, and return when none `is_due` any more or all have saved after a stop.

        `on_change` is called about once a second, with the runs that had a worker in that time.
        """
        waiting = deque(folders)
        looked_at = time.monotonic()
        while self._running or (waiting and not stop):
            while waiting and len(self._running) < self._size and not stop:
                with suppress(AcdqError, EOFError):  # unreadable by now; Ctrl-C hit the server
                    if is_due(folder := waiting.popleft()):
                        self._start(folder)
            wait([process.sentinel for process in self._running], 1 if self._running else 0)
            changed = list(self._running.values())
            if look := time.monotonic() - looked_at > _CANCEL_SECONDS:
                looked_at = time.monotonic()
            for process, folder in list(self._running.items()):
                if process.exitcode is None:
                    if stop or (look and folder.cancelled):
                        process.terminate()
                elif self._reap(process, stop):
                    waiting.append(folder)
            if on_change:
                on_change(changed)

    def _start(self, folder: RunFolder) -> None:
        gpu = min(self._gpus, key=list(self._gpu_of.values()).count, default=None)
        process = self._context.Process(target=_work, args=(folder, gpu))
        process.start()
        self._running[process] = folder
        self._gpu_of[process] = gpu

    def _reap(self, process: BaseProcess, stop: StopRequest) -> bool:
        """Clean up after a worker, and return whether its run finished or was saved."""
        folder = self._running.pop(process)
        code = process.exitcode or 0
        if code not in (0, _GAVE_UP):
            self._record_death(folder, process.pid, code, stop)
        del self._gpu_of[process]
        process.close()
        return code == 0

    def _record_death(
        self, folder: RunFolder, pid: int | None, code: int, stop: StopRequest
    ) -> None:
        """Mark a dead worker's run as failed, to be retried only if it was killed from outside."""
        killed = code == -signal.SIGKILL
        if killed and machine.oom_kills() > self._oom_kills:
            self._oom_kills += 1
            in_a_job = "SLURM_JOB_ID" in os.environ
            remedy = "raise cluster.mem_gb" if in_a_job else "lower cluster.workers"
            reason = f"its process ran out of memory; {remedy} and launch again"
            mark_failed(folder, pid, "out_of_memory", reason)
        elif stop:  # the signal may have come before the worker could catch it
            return
        elif code < 0:
            reason = f"its process was killed by signal {-code}"
            mark_failed(folder, pid, kind_of_signal(-code), reason, retry=killed)
        else:
            mark_failed(folder, pid, "error", f"its process ended with the exit code {code}")


def _work(folder: RunFolder, gpu: str | None) -> None:
    """Train one run, in a worker process. All that it prints goes to the run's log."""
    with StopRequest() as stop:
        if gpu:
            os.environ["CUDA_VISIBLE_DEVICES"] = gpu
        from acdq.training.run import train

        with suppress(OSError), folder.log_file.open("ab") as log:  # `train` reports a fault
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        sys.exit(0 if train(folder, stop) else _GAVE_UP)
