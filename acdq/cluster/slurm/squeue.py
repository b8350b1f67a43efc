"""Asking SLURM about our jobs. Only the controller is asked: many sites have no `sacct`.

A run knows its job by a unique name and an array index, which are written down before `sbatch` is
called. So no crash can leave a job that nobody knows of, and a reused job id misleads nobody.
"""

import os
import re
import subprocess
import time
from collections.abc import Collection, Set
from contextlib import suppress
from typing import NamedTuple

from acdq.errors import AcdqError
from acdq.runs.record import JobName

# The user's own defaults for these commands would hide our jobs, or change what is done to them.
_PREFERENCES = re.compile("SQUEUE_(?!FEDERATION)|SCANCEL_|SCONTROL_|SLURM_(CLUSTERS|TIME_FORMAT)")
_ENDINGS = (
    *("COMPLETED", "FAILED", "CANCELLED", "DEADLINE", "OUT_OF_MEMORY"),
    *("TIMEOUT", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL"),
)
_COLUMNS = "Name", "ArrayTaskID", "JobArrayID", "State", "exit_code", "Reason"
_PAUSES = (1, 3)  # before asking a busy controller again
ANSWER_SECONDS = 60  # how long one of SLURM's commands may take
_GLANCE_SECONDS = 5  # the shorter limit for callers that would rather not wait, as `acdq status`


class ListedJob(NamedTuple):
    """A job as squeue lists it."""

    id: str
    state: str
    signal: int  # the one that ended it, or 0
    reason: str

    @property
    def ended(self) -> bool:
        """Whether the job is over. squeue goes on listing such a job for a few minutes."""
        return self.state in _ENDINGS


Queue = dict[JobName, ListedJob]


def slurm(*command: str, cluster: str | None = None, seconds: float = ANSWER_SECONDS) -> str:
    """Run one of SLURM's commands and return its output. Any failure is an `AcdqError`."""
    if cluster:
        command = command[0], f"--clusters={cluster}", *command[1:]
    env = {name: value for name, value in os.environ.items() if not _PREFERENCES.match(name)}
    try:
        done = subprocess.run(
            command,
            env=env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        raise AcdqError(f"{command[0]} did not answer within {seconds} s") from None
    except OSError as error:
        raise AcdqError(f"{command[0]} did not answer: {error}") from None
    if done.returncode:
        raise AcdqError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


def ask(*question: str, cluster: str | None = None, patient: bool = True) -> str:
    """Return the output of a SLURM command that only reads. If `patient`, retry a failure."""
    if not patient:
        return slurm(*question, cluster=cluster, seconds=_GLANCE_SECONDS)
    for pause in _PAUSES:
        with suppress(AcdqError):
            return slurm(*question, cluster=cluster)
        time.sleep(pause)
    return slurm(*question, cluster=cluster)


def read_queue(jobs: Collection[JobName], owners: Set[int | None], patient: bool = True) -> Queue:
    """Return, by name, every job that squeue lists in these jobs' arrays, even if it has ended.

    `owners` are the jobs' user ids. If one of them is None, squeue fetches everybody's jobs.
    """
    options = ["--noheader", "--all", "--array", "--states=all"]
    options.append("--Format=" + ",".join(f"{column}:0|" for column in _COLUMNS))
    if None not in owners:
        options.append(f"--user={','.join(map(str, owners))}")
    names = {job.name for job in jobs}
    queue: Queue = {}
    for cluster in {job.cluster for job in jobs}:
        for line in ask("squeue", *options, cluster=cluster, patient=patient).splitlines():
            if (row := [cell.strip() for cell in line.split("|")])[0] in names:
                name, index, id_, state, exit_code, reason = row[: len(_COLUMNS)]
                key = JobName(name, int(index) if index.isdecimal() else 0, cluster)
                if key not in queue or queue[key].ended:
                    queue[key] = ListedJob(id_, state, _signal(exit_code), reason)
    return queue


def _signal(exit_code: str) -> int:
    """Return the signal that ended a job, or 0.

    squeue gives a wait status or code:signal, and srun exits with 128 + its task's signal.
    """
    numbers = [int(number) for number in re.findall(r"\d+", exit_code)] or [0]
    code, signal = numbers[:2] if len(numbers) > 1 else divmod(numbers[0], 256)
    return signal % 128 or max(0, code - 128)


def user_has_jobs(cluster: str | None) -> bool:
    """Return whether this user has any job in the queue, of acdq's or not."""
    options = "--noheader", "--all", f"--user={os.getuid()}", "--format=job %i"
    return "job " in ask("squeue", *options, cluster=cluster)


def max_array_size(cluster: str | None) -> int:
    """Return the most jobs that the site allows in one array."""
    limits = [
        limit
        for one in (cluster or "").split(",")  # scontrol takes one at a time
        for limit in re.findall(
            r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)",
            ask("scontrol", "show", "config", cluster=None if one == "all" else one),
        )
    ]
    return max(1, min(map(int, limits), default=1001))
