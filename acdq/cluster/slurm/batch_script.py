"""Writes an array's batch script. This is the only module that uses submitit's private names."""

import shlex
import sys
from pathlib import Path
from typing import Any

import submitit

_NOT_FOR_SUBMITIT = "submitit_folder", "max_num_timeout", "python"
# From SLURM 22.05 to 23.02, srun doesn't inherit the number of CPUs. Later ones refuse to, where
# the site has raised it to cover the job's memory.
_CPUS = '${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"}'


class _ScriptWriter(submitit.SlurmExecutor):
    """Writes submitit's batch script with our own entry point.

    submitit saves a job's pickle only after sbatch answers, so a timed-out sbatch would leave the
    job with nothing to run. Our jobs read an `ArraySpec` that is saved beforehand.
    """

    def script(self, parameters: dict[str, Any], jobs: int, python: str) -> str:
        """Return the script for this many jobs, each of which starts acdq with `python`."""
        self.update_parameters(**self._convert_parameters(parameters))
        if jobs > 1:  # some sites allow no arrays
            self.parameters["map_count"] = jobs
        command = f"{_CPUS} {python} -u -m acdq.cluster.start_job {shlex.quote(str(self.folder))}"
        return self._make_submission_file_text(command, "")  # which puts srun before it


def batch_script(home: Path, jobs: int, parameters: dict[str, Any], code: Path) -> str:
    """Return the script of the array whose folder is `home`. Its jobs import acdq from `code`."""
    setup = [
        *parameters.get("setup", []),
        # The safe path keeps the working folder, which may be a checkout, from coming first.
        f"export PYTHONSAFEPATH=1 PYTHONPATH={shlex.quote(str(code))}${{PYTHONPATH:+:$PYTHONPATH}}",
    ]
    theirs = {key: value for key, value in parameters.items() if key not in _NOT_FOR_SUBMITIT}
    ours = {
        "name": home.name,
        "setup": setup,
        "srun_args": ["--ntasks=1", "--nodes=1", "--export=ALL"],
    }
    python = parameters.get("python") or shlex.quote(sys.executable)
    return _ScriptWriter(home).script(theirs | ours, jobs, python)
