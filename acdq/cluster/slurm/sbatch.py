"""Submitting one array: submitit writes the script, and we see to it that SLURM heeds it."""

import os
import re
import shlex
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import submitit

from acdq.cluster.slurm.arrays import ArraySpec
from acdq.cluster.slurm.squeue import read_queue, slurm
from acdq.errors import AcdqError
from acdq.runs.files import write_text
from acdq.runs.record import JobName

# SLURM speaks of a "job submit limit" for every limit, and mostly names the real one beside it.
_FULL = re.compile(
    r"(Max|Grp)Submit|temporarily un(available|able)|\A(?!.*(QOS|Assoc)[A-Z]).*job submit limit",
    re.DOTALL,
)
_NO_ANSWER = re.compile(
    "timed out|did not answer|unable to contact|connect|zero bytes|standby|try again", re.IGNORECASE
)
_SETTLE_SECONDS = 2  # for a busy controller to list a job that it has taken

# A variable in the shell beats the script. These would undo a job even where the script is silent.
_HARMFUL = re.compile(
    "SBATCH_(ARRAY_INX|ERROR|INPUT|WAIT|GET_USER_ENV|NO_REQUEUE|EXPORT|CLUSTERS)$|SRUN_"
    "|SLURM_(CLUSTERS|EXPORT_ENV|ARRAY_|NTASKS|NPROCS|CPUS_PER_|TRES_PER_|MEM_PER_|CPU_BIND"
    "|TIMELIMIT|LABELIO|STD(IN|OUT|ERR)MODE|WORKING_DIR|REMOTE_CWD|DEPENDENCY)"
)
_OF_A_JOB = re.compile("SLURM_(?!CONF|JWT)|SLURMD_")
# The variables that fight an option, where they are not just named after it.
_MEMORY = ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU")
_RIVALS = {
    "time": ("TIMELIMIT",),
    "cpus-per-task": ("CPUS_PER_GPU",),
    "no-requeue": ("REQUEUE",),
    **dict.fromkeys(("mem", "mem-per-cpu", "mem-per-gpu"), _MEMORY),
}


class QueueFullError(AcdqError):
    """The site takes no more jobs for now, or not so many."""


class NoAnswerError(AcdqError):
    """The controller didn't answer, and doesn't list the job."""


class _Executor(submitit.SlurmExecutor):
    """Its jobs read their orders, where submitit's wait for a pickle that a lost answer strands."""

    def script(self, parameters: dict[str, Any], jobs: int) -> str:
        self.update_parameters(**self._convert_parameters(parameters))
        if jobs > 1:  # some sites allow no arrays
            self.parameters["map_count"] = jobs
        command = f"{shlex.quote(sys.executable)} -u -m acdq.cluster.start_job"
        return self._make_submission_file_text(f"{command} {shlex.quote(str(self.folder))}", "")


def submit(
    home: Path, cluster: str | None, spec: ArraySpec, parameters: dict[str, Any], code: Path
) -> str:
    """Submit the array that is named after `home`, to run the acdq in `code`. Gives its id."""
    home.mkdir(parents=True)
    spec.write(home)
    script = _script(home, len(spec.runs), parameters, code)
    write_text(home / "job.sh", script)
    try:
        answer = slurm("sbatch", str(home / "job.sh"), env=_environment(script))
    except AcdqError as error:
        answer = str(error).removeprefix("sbatch failed: ")
        if (full := _FULL.search(answer)) or not _NO_ANSWER.search(answer):
            shutil.rmtree(home)
            raise (QueueFullError if full else AcdqError)(answer) from None
    said = re.search(r"batch job (\d+)|^(\d+)(;\S+)?$", answer, re.MULTILINE)
    if not (array := (said[1] or said[2]) if said else _look_up(JobName(home.name, 0, cluster))):
        raise NoAnswerError(answer.strip() or "sbatch said nothing, and no job has appeared.")
    write_text(home / "id", array)
    return array


def _script(home: Path, jobs: int, parameters: dict[str, Any], code: Path) -> str:
    setup = [
        *parameters.get("setup", []),
        # The safe path keeps the working folder, which may be a checkout, from coming first.
        f"export PYTHONSAFEPATH=1 PYTHONPATH={shlex.quote(str(code))}${{PYTHONPATH:+:$PYTHONPATH}}",
        # From SLURM 22.05 to 23.02, srun doesn't inherit it.
        '[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK',
    ]
    ours = {"name": home.name, "setup": setup}
    ours["srun_args"] = ["--ntasks=1", "--nodes=1", "--export=ALL"]
    unused = "submitit_folder", "max_num_timeout"
    return _Executor(home).script(
        {k: v for k, v in parameters.items() if k not in unused} | ours, jobs
    )


def _environment(script: str) -> dict[str, str]:
    """The user's, in which SBATCH_ variables stay defaults for what the script doesn't set."""
    overruled = {
        f"SBATCH_{variable}"
        for option in re.findall(r"^#SBATCH --([\w-]+)", script, re.MULTILINE)
        for variable in (option.upper().replace("-", "_"), *_RIVALS.get(option, ()))
    }
    in_a_job = "SLURM_JOB_ID" in os.environ
    return {
        name: value
        for name, value in os.environ.items()
        if not (name in overruled or _HARMFUL.match(name) or (in_a_job and _OF_A_JOB.match(name)))
    }


def _look_up(job: JobName) -> str | None:
    """The id of an array that the controller may have taken without our hearing so."""
    for pause in (0, _SETTLE_SECONDS):
        time.sleep(pause)
        try:
            for listed in (read_queue([job]) or {}).values():
                return listed.id.partition("_")[0]
        except AcdqError:
            continue
    return None
