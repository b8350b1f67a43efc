"""Submitting one job array with `sbatch`, and reading its answer."""

import os
import re
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from acdq.cluster.slurm.arrays import ArraySpec
from acdq.cluster.slurm.batch_script import batch_script
from acdq.cluster.slurm.squeue import ANSWER_SECONDS, read_queue
from acdq.errors import AcdqError
from acdq.runs.faults import NoAnswerError
from acdq.runs.files import write_text
from acdq.runs.record import JobName

# A full queue. SLURM says "job submit limit" for every limit, and mostly names the real one too.
_FULL = re.compile(
    r"(Max|Grp)Submit|temporarily un(available|able)|job queue full"
    r"|\A(?!.*(QOS|Assoc)[A-Z]).*job submit limit",
    re.DOTALL,
)
# The limits above that other users' jobs count towards too.
_SHARED = re.compile("Grp|Account|temporarily|job queue full")
# On a full cluster (MaxJobCount), sbatch says this once and then retries in silence for 120 s.
_RETRYING = "sleeping and retrying"
_NO_ANSWER = re.compile(
    "timed out|did not answer|unable to contact|connect|zero bytes|standby|try again", re.IGNORECASE
)
_SETTLE_SECONDS = 2  # for a busy controller to list a job that it has taken

# Shell variables override the script. These would break a job even if the script omits the option.
_HARMFUL = re.compile(
    "SBATCH_(ARRAY_INX|ERROR|INPUT|WAIT|GET_USER_ENV|NO_REQUEUE|EXPORT|CLUSTERS)$|SRUN_"
    "|SLURM_(CLUSTERS|EXPORT_ENV|ARRAY_|NTASKS|NPROCS|CPUS_PER_|TRES_PER_|MEM_PER_|CPU_BIND"
    "|TIMELIMIT|LABELIO|STD(IN|OUT|ERR)MODE|WORKING_DIR|REMOTE_CWD|DEPENDENCY)"
)
_OF_A_JOB = re.compile("SLURM_(?!CONF|JWT)|SLURMD_")
# By option, the SBATCH_ variables that would override it, besides the one named after it.
_MEMORY = ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU")
_OVERRIDING = {
    "time": ("TIMELIMIT",),
    "cpus-per-task": ("CPUS_PER_GPU",),
    "no-requeue": ("REQUEUE",),
    **dict.fromkeys(("mem", "mem-per-cpu", "mem-per-gpu"), _MEMORY),
}


class QueueFullError(AcdqError):
    """SLURM refused a submission because of a limit on the number of queued jobs."""

    @property
    def shared(self) -> bool:
        """Whether the limit may be filled by other users' jobs."""
        return _SHARED.search(str(self)) is not None


def submit(
    home: Path, cluster: str | None, spec: ArraySpec, parameters: dict[str, Any], code: Path
) -> str:
    """Submit the array that is named after `home`, to run the acdq in `code`. Return its id.

    If the controller gives no answer and doesn't list the job, that is a `NoAnswerError`.
    """
    home.mkdir(parents=True)
    spec.write(home)
    script = batch_script(home, len(spec.runs), parameters, code)
    write_text(home / "job.sh", script)
    answer, refused = _sbatch(home / "job.sh", _environment(script))
    said = re.search(r"batch job (\d+)|^(\d+)(;\S+)?$", answer, re.MULTILINE)
    if said and not refused:
        array = said[1] or said[2]
    elif refused and (_FULL.search(answer) or not _NO_ANSWER.search(answer)):
        shutil.rmtree(home)
        raise QueueFullError(answer) if _FULL.search(answer) else AcdqError(answer)
    elif listed := _look_up(JobName(home.name, 0, cluster)):
        array = listed
    else:
        raise NoAnswerError(answer or "sbatch said nothing, and no job has appeared.")
    write_text(home / "id", array)
    return array


def _sbatch(script: Path, environment: dict[str, str]) -> tuple[str, bool]:
    """Run sbatch, and return all that it printed and whether it failed.

    It is stopped as soon as it starts to retry, so that a smaller array can be tried.
    """
    try:
        process = psutil.Popen(
            ["sbatch", str(script)],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
    except OSError as error:
        return f"sbatch did not answer: {error}", True
    timer = threading.Timer(ANSWER_SECONDS, _kill, [process])
    answer = ""
    with process:
        timer.start()
        try:
            for line in process.stdout:
                answer += line
                if _RETRYING in line:
                    return answer.strip(), True
            if process.wait() == -signal.SIGKILL:
                answer += f"\nsbatch did not answer within {ANSWER_SECONDS} s"
            return answer.strip(), process.wait() != 0
        finally:
            timer.cancel()
            _kill(process)


def _kill(process: psutil.Process) -> None:
    """Kill a process and its children, since a site may wrap sbatch in a script."""
    with suppress(psutil.Error):
        for each in [process, *process.children(recursive=True)]:
            with suppress(psutil.Error):
                each.kill()


def _environment(script: str) -> dict[str, str]:
    """Return the user's environment without the variables that would override the script."""
    overruled = {
        f"SBATCH_{variable}"
        for option in re.findall(r"^#SBATCH --([\w-]+)", script, re.MULTILINE)
        for variable in (option.upper().replace("-", "_"), *_OVERRIDING.get(option, ()))
    }
    in_a_job = "SLURM_JOB_ID" in os.environ
    return {
        name: value
        for name, value in os.environ.items()
        if not (name in overruled or _HARMFUL.match(name) or (in_a_job and _OF_A_JOB.match(name)))
    }


def _look_up(job: JobName) -> str | None:
    """Return an array's id from squeue, or None. SLURM may accept one without sbatch saying so."""
    for pause in 0, _SETTLE_SECONDS:
        time.sleep(pause)
        with suppress(AcdqError):
            for listed in read_queue([job], {os.getuid()}).values():
                return listed.id.partition("_")[0]
    return None
