"""Job arrays through Hydra's submitit launcher, extended so that an interruption loses nothing."""

import math
import os
import re
import shlex
import shutil
import signal
from collections.abc import Sequence
from contextlib import redirect_stderr, suppress
from io import StringIO
from pathlib import Path
from typing import Any

import submitit
from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf
from hydra_plugins.hydra_submitit_launcher.submitit_launcher import SlurmLauncher
from submitit.core.utils import FailedJobError, FailedSubmissionError

from acdq.cluster.squeue import job_folder, slurm
from acdq.errors import AcdqError
from acdq.runs.environment import environment
from acdq.runs.files import write_text
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import BusyError
from acdq.runs.signals import StopRequest
from acdq.runs.versions import PACKAGE, code_digest


class ResumingLauncher(SlurmLauncher):
    """Its jobs run a folder's own config.yaml, where the stock launcher's compose one afresh."""

    def submit(self, folders: Sequence[RunFolder]) -> str:
        """Submit one array without waiting, and give its id."""
        params = dict(self.params)
        home = Path(params.pop("submitit_folder"))
        executor = submitit.AutoExecutor(
            home, cluster="slurm", slurm_max_num_timeout=params.pop("max_num_timeout")
        )
        general = vars(BaseQueueConf())
        executor.update_parameters(
            **{key if key in general else f"slurm_{key}": value for key, value in params.items()}
        )
        try:
            # submitit echoes a refusal as well as raising it.
            with (
                environment(_outside_any_job()),
                redirect_stderr(StringIO()),
            ):
                jobs = executor.map_array(self, [str(folder.path.absolute()) for folder in folders])
        except (FailedJobError, FailedSubmissionError) as error:
            raise AcdqError(str(error).strip()) from None
        array = jobs[0].job_id.partition("_")[0]
        write_text(home / "id", array)
        return array

    def __call__(self, path: str) -> None:
        """The job. submitit's handler requeues at once, so it is called only after the save."""
        requeue: Any = signal.getsignal(signal.SIGUSR2)
        folder = RunFolder(Path(path))
        with StopRequest() as stop:
            from acdq.training.run import train

            try:
                train(folder, stop)
            except BusyError as error:
                print(f"Backing off: {error}.")
                return
            if folder.read().status == "interrupted" and _wants_requeue(stop):
                requeue(signal.SIGUSR2, None)


def _outside_any_job() -> dict[str, str]:
    """The environment without the settings of a job that we may be launching from.

    submitit's `clean_env` would also drop SLURM_CONF, and the user's own SBATCH_ defaults.
    """
    inherited = re.compile(
        "SLURM_(?!CONF|JWT|CLUSTERS)|SLURMD_" if "SLURM_JOB_ID" in os.environ else "$"
    )
    return {name: value for name, value in os.environ.items() if not inherited.match(name)}


def _wants_requeue(stop: StopRequest) -> bool:
    """SIGTERM may mean a time limit, `scancel`, or a preemption that SLURM requeues by itself."""
    with suppress(AcdqError):
        job = slurm("scontrol", "show", "job", submitit.JobEnvironment().job_id)
        return bool(re.search(r"JobState=(RUNNING|TIMEOUT)|Reason=TimeLimit", job))
    return signal.SIGUSR2 in stop.signals


def _frozen_code(out: Path) -> Path:
    """A folder with a copy of the package as it is now, out of reach of later edits."""
    frozen = job_folder(out, f"code-{code_digest()}")
    if not frozen.exists():
        partial = frozen.with_suffix(f".{os.getpid()}")
        shutil.copytree(PACKAGE, partial / "acdq", ignore=shutil.ignore_patterns("__pycache__"))
        partial.rename(frozen)
    return frozen


def launcher(
    out: Path, name: str, site: dict[str, Any], memory_gb: float, threads: int, arrays: int
) -> ResumingLauncher:
    """The launcher for one of a sweep's `arrays`, with the `site`'s blanks filled in."""
    code = shlex.quote(str(_frozen_code(out.absolute())))
    # The safe path keeps the working folder, which may be a checkout, from coming first.
    imports = f"export PYTHONSAFEPATH=1 PYTHONPATH={code}${{PYTHONPATH:+:$PYTHONPATH}}"
    params = site | {
        "name": name,
        "submitit_folder": str(job_folder(out.absolute(), name)),
        "stderr_to_stdout": True,
        "setup": [*site["setup"], imports],
        "cpus_per_task": site["cpus_per_task"] or threads,
        "mem_gb": math.ceil(1.25 * memory_gb) if site["mem_gb"] is None else site["mem_gb"] or None,
        "signal_delay_s": min(site["signal_delay_s"], 30 * site["timeout_min"]),
        "array_parallelism": max(1, site["array_parallelism"] // arrays),
        "additional_parameters": {"requeue": True} | site["additional_parameters"],
    }
    return ResumingLauncher(**{key: value for key, value in params.items() if value is not None})
