"""Running on this machine: one run in this process, or many in a process each."""

import multiprocessing
import os
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from acdq.cluster.progress import Progress
from acdq.errors import AcdqError
from acdq.runs.environment import environment
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import BusyError
from acdq.runs.signals import StopRequest

_FAILED, _BUSY = 1, 75


def run_here(folder: RunFolder) -> None:
    with StopRequest() as stop, Progress([folder]) as progress:
        from acdq.training.run import train

        try:
            train(folder, stop, progress.refresh)
        except BusyError as error:
            print(f"Backing off: {error}.")
        except AcdqError as error:
            _record_failure(folder, os.getpid(), str(error))


def work(folder: RunFolder) -> None:
    """The body of a worker process. All that it prints goes to the run's log."""
    with StopRequest() as stop:
        from acdq.training.run import train

        with folder.log_file.open("ab") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        try:
            train(folder, stop)
        except AcdqError as error:
            sys.exit(_BUSY if isinstance(error, BusyError) else _FAILED)


def run_in_processes(folders: Sequence[RunFolder], workers: int, kernels: bool) -> None:
    """Each run is forked from a server that has imported torch, so it starts clean and at once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["acdq.cluster.preload"] + ["acdq.kernels.tuned"] * kernels)
    waiting, running = deque(folders), dict[BaseProcess, RunFolder]()
    # The server must import this very acdq, not one that lies in the working folder.
    imports = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    with environment(os.environ | imports), StopRequest() as stop, Progress(folders) as progress:
        while running or (waiting and not stop):
            while waiting and len(running) < workers and not stop:
                folder = waiting.popleft()
                with suppress(AcdqError, EOFError):  # unreadable by now; Ctrl-C hit the server
                    if folder.read().status == "queued":  # spares a fork for a cancelled one
                        process: BaseProcess = context.Process(target=work, args=(folder,))
                        process.start()
                        running[process] = folder
            wait([process.sentinel for process in running], timeout=1 if running else 0)
            changed = list(running.values())
            for process in list(running):
                if process.exitcode is None:
                    if stop:
                        process.terminate()
                    continue
                folder = running.pop(process)
                if process.exitcode not in (0, _BUSY) and not stop:
                    code = process.exitcode
                    how = (
                        f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
                    )
                    _record_failure(folder, process.pid, f"its process {how}")
                process.close()
            progress.refresh(changed)


def _record_failure(folder: RunFolder, pid: int | None, reason: str) -> None:
    """For a run that could not say so itself."""
    with suppress(AcdqError, OSError):
        record = folder.read()
        ours = record.status == "running" and record.process and record.process.pid == pid
        if ours or record.status == "queued":
            record.fail(reason)
            folder.write(record)
