"""The folder of one job array, under <out>/.sweeps: its script, runs, id and logs."""

import json
import secrets
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Self

from acdq.runs.faults import LASTING_ERRORS, patiently
from acdq.runs.files import write_text
from acdq.runs.folder import RunFolder
from acdq.runs.record import JobName


def unique_name(prefix: str) -> str:
    """Return a new name for a job array, such as acdq-20250131-1a2b3c."""
    return f"{prefix}-{time.strftime('%Y%m%d')}-{secrets.token_hex(3)}"


def job_folder(out: Path, name: str) -> Path:
    """Return the folder that holds the script and the logs of the array of this name."""
    return out.absolute() / ".sweeps" / name


@dataclass(frozen=True)
class ArraySpec:
    """The runs and options of a job array, saved for its jobs before `sbatch` is called."""

    runs: list[list[str]]  # for each job, the names of its runs' folders
    kernels: bool  # whether any run uses the compiled kernels
    max_num_timeout: int
    signal_delay_s: int

    def write(self, home: Path) -> None:
        """Save the spec in the array's folder."""
        write_text(home / "orders.json", json.dumps(asdict(self)))

    @classmethod
    def read(cls, home: Path) -> Self:
        """Load the spec from the array's folder."""
        data = json.loads(patiently((home / "orders.json").read_bytes))
        return cls(*(data[field.name] for field in fields(cls)))


def _home(folder: RunFolder, job: JobName) -> Path:
    return job_folder(folder.path.resolve().parent, job.name)


def job_mates(folder: RunFolder, job: JobName) -> list[RunFolder]:
    """Return the other runs that were given to this run's job."""
    home = _home(folder, job)
    with suppress(FileNotFoundError):  # a job of acdq 0.1 has one run, and no orders.json
        names = ArraySpec.read(home).runs[job.index]
        return [RunFolder(home.parents[1] / n) for n in names if n != folder.path.resolve().name]
    return []


def job_id(folder: RunFolder, job: JobName) -> str | None:
    """Return the id that `sbatch` gave to the run's array, or None if it has not been submitted."""
    with suppress(*LASTING_ERRORS):
        return patiently((_home(folder, job) / "id").read_text)
    return None


def job_log(folder: RunFolder, job: JobName) -> Path | None:
    """Return the path of SLURM's log of the run's job, or None if that job never started."""
    array = job_id(folder, job)
    home = _home(folder, job)
    logs = home / f"{array}_{job.index}_0_log.out", home / f"{array}_0_log.out"
    return next((log for log in logs if patiently(log.exists)), None)


def last_attempt(log: Path) -> str:
    """Return what a job's log holds since the job last started. A requeued job appends to it."""
    return patiently(log.read_bytes).decode(errors="replace").rpartition(" runs to do.\n")[2]
