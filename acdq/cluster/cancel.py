"""`acdq cancel`: stop runs so that the same launch command resumes them."""

import time
from contextlib import suppress
from pathlib import Path

import psutil

from acdq.cluster.squeue import slurm
from acdq.cluster.states import observe
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.ownership import BusyError, find_process, lease

CANCEL_SECONDS = 120


def mark_interrupted(folder: RunFolder, status: str) -> None:
    """If the run still has that `status`, and no worker has taken it meanwhile."""
    with suppress(BusyError), lease(folder.lock_file, wait=0):
        if (record := folder.read()).status == status:
            record.interrupt()
            folder.write(record, sync=False)


def cancel(directory: Path) -> None:
    """Stop the runs and wait until they have saved. It looks again, as a job may be requeued."""
    active = [state for state in observe(find_runs(directory)) if state.active]
    folders, deadline = [state.folder for state in active], time.monotonic() + CANCEL_SECONDS
    while active:
        if time.monotonic() > deadline:
            host = active[0].process.host if active[0].process else "unknown"
            raise AcdqError(f"{active[0].folder.name} has not stopped; its host is {host}.")
        if jobs := [state.job for state in active if state.job]:
            with suppress(AcdqError):  # one may have just ended; the next look tells
                slurm("scancel", *jobs)
        for state in sorted(active, key=lambda state: state.status != "queued"):
            if not state.job and state.status == "queued":
                mark_interrupted(state.folder, "queued")  # so that no worker starts it
            elif not state.job and (process := find_process(state.process)):
                with suppress(psutil.Error):
                    process.terminate()
        time.sleep(1)
        active = [state for state in observe(folders) if state.active]
    for state in observe(folders):
        if state.record and state.record.unended:
            mark_interrupted(state.folder, state.record.status)
    stopped = f"{len(folders)} stopped. To resume, launch again (without redo)."
    print(stopped if folders else "Nothing is queued or running.")
