"""Asking SLURM about our jobs. Only the controller is asked: many sites have no `sacct`.

A run knows its job by a unique name and an array index, which are written down before `sbatch` is
called. So no crash can leave a job that nobody knows of, and a reused job id misleads nobody.
"""

import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.record import JobName


class Job(NamedTuple):
    id: str
    state: str
    reason: str


Queue = dict[tuple[str, int], Job]


def slurm(*command: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise AcdqError(f"{command[0]} did not answer: {error}") from None
    if done.returncode:
        raise AcdqError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


def read_queue(names: set[str]) -> Queue | None:
    """The jobs of these names that have yet to end; None on a machine without SLURM."""
    if not shutil.which("squeue"):
        return None
    options = "--noheader", "--all", "--array", "--format=%j|%K|%i|%T|%r"
    listing = slurm("squeue", *options, f"--name={','.join(sorted(names))}") if names else ""
    rows = (line.split("|", 4) for line in listing.splitlines())
    return {(name, int(i) if i.isdecimal() else 0): Job(*job) for name, i, *job in rows}


def max_array_size() -> int:
    config = slurm("scontrol", "show", "config")
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
    return max(1, min(map(int, limits), default=1001))


def job_folder(out: Path, name: str) -> Path:
    """Where an array's script, logs and id are."""
    return out / ".sweeps" / name


def job_id(folder: RunFolder, job: JobName) -> str | None:
    """The id that `sbatch` gave to the run's array; None if it has not been submitted."""
    with suppress(OSError):
        return (job_folder(folder.path.absolute().parent, job.name) / "id").read_text()
    return None


def job_log(folder: RunFolder, job: JobName) -> Path | None:
    """What SLURM and submitit said of the run, if its job ever started."""
    array, home = job_id(folder, job), job_folder(folder.path.absolute().parent, job.name)
    logs = home / f"{array}_{job.index}_0_log.out", home / f"{array}_0_log.out"
    return next((log for log in logs if log.exists()), None)
