"""The settings that a whole launch shares: where its runs go, and where they are run."""

import math
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from omegaconf import OmegaConf

from acdq.cluster import machine
from acdq.cluster.slurm.site import GB, Site
from acdq.errors import AcdqError
from acdq.schema import Count, Natural, NonNegative, added, parse
from acdq.sweep.expand import Sweep

_STOCK_SLURM = "hydra_submitit_launcher.submitit_launcher.SlurmLauncher"

Redo = bool | Literal["changed"]  # "changed": only the runs whose user's files have changed


@dataclass(frozen=True)
class Cluster:
    """The keys under `cluster`."""

    backend: Literal["auto", "local", "slurm"]
    workers: Count | None
    wait: bool
    partition: str | int | None
    account: str | int | None
    qos: str | int | None
    constraint: str | None
    timeout_min: Count
    max_num_timeout: Natural
    signal_delay_s: Count
    mem_gb: NonNegative | None
    cpus_per_task: Count | None
    gpus_per_node: Natural | str | None
    gres: str | None
    array_parallelism: Count
    setup: list[str]
    additional_parameters: dict[str, Any]
    runs_per_job: Count = added(1)
    max_jobs: Count | None = added(None)
    max_resubmits: Natural = added(3)
    python: str | None = added(None)


@dataclass(frozen=True)
class _Flags:
    """The top-level keys that only the launcher reads."""

    out: str
    redo: Redo
    dry_run: bool | Literal["list"]


@dataclass(frozen=True)
class Launch:
    """The settings of a whole launch: its output folder, its flags, and what executes its runs."""

    out: Path
    redo: Redo
    dry_run: bool | Literal["list"]
    backend: Literal["here", "local", "slurm", "hydra"]  # "here" is in this process
    workers: int | None
    wait: bool
    site: Site

    @cached_property
    def memory_limit(self) -> float:
        """The bytes of memory that one run may take."""
        if self.backend != "slurm":
            return machine.memory(free=False)
        # Without cluster.mem_gb we ask for what is needed, and sbatch may refuse that.
        return (self.site.options["mem_gb"] or math.inf) * GB

    @cached_property
    def has_gpu(self) -> bool:
        """Whether the runs will have a GPU where they are run."""
        return self.site.asks_for_gpu if self.backend == "slurm" else machine.has_gpu()

    @property
    def again(self) -> str:
        """The phrase, such as "the same command", for the command that resumes this launch."""
        return "the same command without redo=true" if self.redo is True else "the same command"

    @classmethod
    def of(cls, sweep: Sweep) -> "Launch":
        """Return the settings that all of a sweep's runs share."""
        first = next(iter(sweep.runs.values())).data  # `Sweep.add` has checked that all agree
        flags = parse(_Flags, {key: first.get(key) for key in ("out", "redo", "dry_run")}, "")
        if not flags.out.strip():
            raise AcdqError("out is empty. Name a folder, as in out=runs.")
        cluster = parse(Cluster, first.get("cluster"), "cluster")
        ours = "backend", "workers", "wait", "runs_per_job", "max_jobs", "max_resubmits"
        options = {key: value for key, value in vars(cluster).items() if key not in ours}

        backend: Any = cluster.backend
        launcher = sweep.composed.hydra.launcher._target_ if sweep.multirun else "BasicLauncher"
        if launcher.endswith(_STOCK_SLURM):
            backend = "slurm"
            options |= _set_in_stock_launcher(sweep.composed.hydra)
        elif not launcher.endswith("BasicLauncher"):
            backend = "hydra"
        elif backend != "slurm" and not sweep.multirun:
            backend = "here"
        elif backend == "auto":
            backend = "slurm" if shutil.which("sbatch") else "local"
        site = Site(options, cluster.runs_per_job, cluster.max_jobs, cluster.max_resubmits)
        out = Path(flags.out).expanduser()
        if backend == "slurm":
            site.check(out)
        return cls(out, flags.redo, flags.dry_run, backend, cluster.workers, cluster.wait, site)


def _set_in_stock_launcher(hydra: Any) -> dict[str, Any]:
    """Return the options that the user has set under `hydra/launcher=submitit_slurm`."""
    from hydra_plugins.hydra_submitit_launcher.config import SlurmQueueConf

    stock = vars(SlurmQueueConf())
    typed = " ".join(hydra.overrides.hydra)
    given: Any = OmegaConf.to_container(hydra.launcher)
    return {k: v for k, v in given.items() if v != stock.get(k) or f"launcher.{k}=" in typed}
