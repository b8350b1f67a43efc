"""Turning the user's settings for a SLURM cluster into the parameters of a job."""

import math
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from acdq.errors import AcdqError

GB = 2**30
_MEMORY_MARGIN = 1.25
_OTHER_MEMORY = ("mem", "mem_per_cpu", "mem_per_gpu")
_LINE_BREAK = re.compile(r"[\n\r]")


@dataclass(frozen=True)
class Site:
    """The user's settings for a SLURM cluster."""

    options: dict[str, Any]  # of each job, named as in Hydra's submitit launcher
    runs_per_job: int
    max_jobs: int | None
    max_resubmits: int

    @cached_property
    def _additional(self) -> dict[str, Any]:
        given = self.options["additional_parameters"] or {}
        return {key.replace("-", "_"): value for key, value in given.items()}

    def _given(self, key: str) -> Any:
        return self._additional.get(key, self.options.get(key))

    @property
    def prefix(self) -> str:
        """The start of the jobs' names, without the commas that would confuse squeue."""
        return re.sub(
            r"[^\w.-]+", "_", str(self._given("job_name") or self._given("name") or "acdq")
        )

    @property
    def cluster(self) -> str | None:
        """The value of sbatch's --clusters, from the config or else the shell, or None."""
        shell = os.environ.get("SLURM_CLUSTERS") or os.environ.get("SBATCH_CLUSTERS")
        return self._given("clusters") or self._given("cluster") or shell or None

    @property
    def asks_for_gpu(self) -> bool:
        """Whether the config or the shell's SBATCH_ variables request a GPU."""
        from_shell = {
            name.removeprefix("SBATCH_").lower(): value
            for name, value in os.environ.items()
            if name.startswith("SBATCH_")
        }
        asked = self.options | self._additional | from_shell
        counts = (value for key, value in asked.items() if key.startswith("gpus"))
        return any(counts) or any(
            kind in str(asked.get("gres")) for kind in ("gpu", "shard", "mps")
        )

    def check(self, out: Path) -> None:
        """Refuse settings that SLURM would reject, or that would break our jobs."""
        given = self.options | self._additional | {"clusters": self.cluster}
        for key, value in (given | {"out": str(out.absolute())}).items():
            if key != "setup" and _LINE_BREAK.search(f"{key}={value}"):
                raise AcdqError(f"{key!r} holds a line break, which would break the job's script.")
        asked = [key for key in ("mem_gb", *_OTHER_MEMORY) if self._given(key)]
        if len(asked) > 1:
            raise AcdqError(f"SLURM takes one request for memory, not {' and '.join(asked)}.")
        for key in ("array", "wait", "wrap", "test_only"):
            if self._additional.get(key):
                raise AcdqError(f"additional_parameters.{key} would undo acdq's jobs. Take it out.")

    def parameters(self, runs: int, memory: float, threads: int) -> dict[str, Any]:
        """Return submitit's parameters for a job of `runs` runs, each of `memory` bytes."""
        ours = self.options | {
            "stderr_to_stdout": True,
            "signal_delay_s": min(self.options["signal_delay_s"], 30 * self.options["timeout_min"]),
            "cpus_per_task": None,
            "mem_gb": None,
        }
        if not self._given("cpus_per_gpu"):  # SLURM refuses the two together
            ours["cpus_per_task"] = runs * (self.options["cpus_per_task"] or threads)
        if not any(self._given(key) is not None for key in _OTHER_MEMORY):
            needed = math.ceil(4 * _MEMORY_MARGIN * memory / GB) / 4
            each = needed if self.options["mem_gb"] is None else self.options["mem_gb"]
            ours["mem_gb"] = runs * each or None

        # Without ntasks, a job that is given more CPUs than it asked for starts once on each.
        extra = {"ntasks": 1, "export": "ALL", "requeue": not self._given("no_requeue")}
        if self._given("tasks_per_node") or self._given("ntasks_per_node"):
            del extra["ntasks"]
        extra |= self._additional | {"clusters": self.cluster, "cluster": None, "job_name": None}
        if extra["requeue"] is False:
            extra["no_requeue"] = True
        # null or false turns an option off, whoever set it.
        off = {key for key, value in extra.items() if value is None or value is False}
        ours["additional_parameters"] = {k: v for k, v in extra.items() if k not in off}
        kept = {key: value for key, value in ours.items() if value is not None and key not in off}
        return kept | {"wckey": None}  # submitit's own is refused where a site checks them
