"""`acdq cancel`: stop runs so that the same launch command resumes them."""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from acdq.cluster.observe import State, observe_or_refuse, recorded
from acdq.cluster.slurm.arrays import job_mates
from acdq.cluster.slurm.squeue import slurm
from acdq.errors import AcdqError
from acdq.runs.folder import find_runs
from acdq.runs.ownership import find_process, mark_interrupted

CANCEL_SECONDS = 120


def cancel(directory: Path) -> None:
    """Stop the runs in `directory`, and wait until they have saved.

    Their jobs are cancelled again every second, since one may have just been requeued.
    """
    states = observe_or_refuse(find_runs(directory))
    folders = [s.folder for s in states if s.active or s.lost or s.status == "queued"]
    count = sum(state.active or state.status == "queued" for state in states)
    for folder in folders:
        folder.set_cancelled(True)  # from here on, nothing starts or resubmits it
    deadline = time.monotonic() + CANCEL_SECONDS
    while left := list(filter(_has_yet_to_stop, observe_or_refuse(folders))):
        if time.monotonic() > deadline:
            host = left[0].process.host if left[0].process else "unknown"
            raise AcdqError(f"{left[0].folder.name} has not stopped; its host is {host}.")
        _cancel_jobs([state for state in left if state.job and not _job_is_needed(state)])
        for state in left:
            if (
                state.status == "running"
                and not state.job
                and (process := find_process(state.process))
            ):
                with suppress(psutil.Error):
                    process.terminate()
        time.sleep(1)
    for state in map(recorded, folders):
        if state.active:
            mark_interrupted(state.folder, state.status)
    stopped = f"{count} stopped. To resume, launch again (without redo)."
    print(stopped if count else "Nothing is queued or running.")


def _has_yet_to_stop(state: State) -> bool:
    return state.active or (state.job is not None and not _job_is_needed(state))


def _job_is_needed(state: State) -> bool:
    """Return whether another run needs this run's job.

    Such a job keeps running, and stops the cancelled run by itself.
    """
    job = state.record.job if state.record else None
    mates = job_mates(state.folder, job) if job else []
    return any(
        mate.record and mate.record.job == job and not mate.record.is_final
        for mate in (recorded(folder) for folder in mates if not folder.cancelled)
    )


def _cancel_jobs(states: Sequence[State]) -> None:
    ids: dict[tuple[str | None, str], set[str]] = defaultdict(set)
    for state in states:
        if state.job and state.record and (job := state.record.job):
            ids[job.cluster, job.name if job.cluster else ""].add(state.job)
    for (cluster, name), jobs in ids.items():
        # Among several clusters an id may also be somebody else's, so the name must match too.
        only_ours = [f"--name={name}"] if name else []
        for one in (cluster or "").split(","):
            with suppress(AcdqError):  # a job may have just ended; the next poll will show it
                slurm("scancel", *only_ours, *sorted(jobs), cluster=one)
