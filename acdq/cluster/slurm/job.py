"""The code that runs inside a SLURM job: it trains the runs, and requeues the job after a stop."""

import multiprocessing
import os
import re
import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from acdq.cluster import machine
from acdq.cluster.observe import recorded
from acdq.cluster.slurm.arrays import ArraySpec
from acdq.cluster.slurm.squeue import slurm
from acdq.cluster.workers import Pool
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import amending
from acdq.runs.signals import StopRequest

_REQUEUE_PAUSES = (0, 1, 2, 4, 8, 12)
_REQUEUE_IS_FORBIDDEN = re.compile("disabled|denied|not permitted", re.IGNORECASE)
_EARLY_SECONDS = 90  # SLURM's warning may come up to a minute before it is due


@dataclass(frozen=True)
class _Cause:
    """Why the job was told to stop. SIGTERM may mean a time limit, a preemption or `scancel`."""

    requeue: bool  # whether we have to requeue it, since SLURM won't
    timed_out: bool = False
    preempted: bool = False


class Job:
    """The SLURM job in which this process runs, and the runs that the job has to train."""

    def __init__(self, home: Path, stop: StopRequest) -> None:
        self._name = home.name
        self._spec = ArraySpec.read(home)
        self._stop = stop
        self._index = int(os.environ.get("SLURM_ARRAY_TASK_ID", 0))
        self._id = os.environ["SLURM_JOB_ID"]
        if array := os.environ.get("SLURM_ARRAY_JOB_ID"):  # the array's id alone names all its jobs
            self._id = f"{array}_{self._index}"
        self._folders = [RunFolder(home.parents[1] / run) for run in self._spec.runs[self._index]]

    def run(self) -> int:
        """Train the runs, and return the exit code: 0 unless one failed or is unfinished."""
        due = self._due()
        print(f"Job {self._id} on {os.uname().nodename} has {len(due)} runs to do.")
        os.environ.setdefault("CUDA_VISIBLE_DEVICES", "")  # no card that SLURM didn't give us
        if self._stop:
            print("It was told to stop before it began.")
        elif len(self._folders) > 1:
            self._run_side_by_side(due)
        elif due:
            from acdq.training.run import train

            train(due[0], self._stop)
        if self._stop and (left := self._due()):
            self._go_on_later(left)
        states = [recorded(folder) for folder in due if not folder.cancelled]
        for state in states:
            if state.status == "failed":
                print(f"{state.folder.name} failed: {state.reason}")
        return int(any(state.status != "finished" for state in states))

    def _due(self) -> list[RunFolder]:
        return [folder for folder in self._folders if self._is_due(folder)]

    def _is_due(self, folder: RunFolder) -> bool:
        """Return whether this job should still train the run.

        Since the job was submitted, the run may have ended, been cancelled or got another job.
        """
        try:
            record = folder.read()
        except AcdqError as error:
            print(error)
            return False
        ours = record.job and (record.job.name, record.job.index) == (self._name, self._index)
        return bool(ours) and not record.is_final and not folder.cancelled

    def _run_side_by_side(self, folders: Sequence[RunFolder]) -> None:
        """Train each run in a plain fork, since SLURM's signals would kill a fork server."""
        if folders:
            import_module("acdq.cluster.preload")
            if self._spec.kernels:  # compiled once, and not by every worker
                import_module("acdq.kernels.tuned")
            gpus = machine.usable_gpus() if os.environ["CUDA_VISIBLE_DEVICES"] else []
            pool = Pool(multiprocessing.get_context("fork"), len(folders), gpus)
            pool.run(folders, self._stop, self._is_due)

    def _go_on_later(self, folders: Sequence[RunFolder]) -> None:
        """Requeue the job after a stop, unless it was cancelled or has timed out too often.

        The records are marked for retry first, so a waiting launcher resubmits if requeueing fails.
        """
        cause = self._cause()
        limit = self._spec.max_num_timeout
        if not (cause.requeue or cause.preempted):
            return
        given_up = []
        for folder in folders:
            with suppress(AcdqError, OSError), amending(folder) as record:
                record.expect_another_job(cause.timed_out)
                if record.timeouts > limit:
                    record.give_up(
                        f"it ran out of time {limit + 1} times (cluster.max_num_timeout)"
                    )
                    given_up.append(folder)
        if cause.requeue and len(given_up) < len(folders):
            self._requeue()

    def _requeue(self) -> None:
        for pause in _REQUEUE_PAUSES:
            time.sleep(pause)
            # A call that got no answer may have worked, and a cancelled job must not be revived.
            if pause and not self._cause().requeue:
                return
            try:
                slurm("scontrol", "requeue", self._id)
            except AcdqError as error:
                print(error)
                if _REQUEUE_IS_FORBIDDEN.search(str(error)):
                    return
            else:
                print(f"Requeued job {self._id}.")
                return

    def _cause(self) -> _Cause:
        """Return why the job must stop, from `scontrol` or, without an answer, from the signal."""
        for pause in (1, 2, 0):
            with suppress(AcdqError):
                job = dict(re.findall(r"(\w+)=(\S*)", slurm("scontrol", "show", "job", self._id)))
                state = job.get("JobState")
                preempted = job.get("PreemptTime", "")[:1].isdigit()
                over = state == "TIMEOUT" or job.get("Reason") == "TimeLimit"
                left = _seconds(job.get("TimeLimit", "")) - _seconds(job.get("RunTime", "0"))
                warned = state == "RUNNING" and left <= self._spec.signal_delay_s + _EARLY_SECONDS
                return _Cause(
                    requeue=over or state == "RUNNING",
                    timed_out=over or (warned and not preempted),
                    preempted=preempted,
                )
            time.sleep(pause)
        warned = signal.SIGUSR2 in self._stop.signals
        return _Cause(requeue=warned, timed_out=warned)


def _seconds(duration: str) -> float:
    """Convert SLURM's [days-]hours:minutes:seconds, or UNLIMITED, to seconds."""
    parts = [int(part) for part in reversed(re.findall(r"\d+", duration))]
    units = zip(parts, (1, 60, 3600, 86400), strict=False)
    return sum(part * unit for part, unit in units) if parts else float("inf")
