"""Any other `hydra/launcher`: each of its jobs is told one run folder, through `out`."""

from collections.abc import Sequence
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from acdq.cluster.local import run_here
from acdq.compose.overrides import quoted
from acdq.runs.folder import RunFolder


def _job(config: DictConfig) -> None:
    run_here(RunFolder(Path(config.out)))


def hand_to_hydra(config: DictConfig, folders: Sequence[RunFolder], logs: Path) -> None:
    config.hydra.sweep.dir = str(logs.absolute())
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=context, task_function=_job, config=config
    )
    where = f"hydra.sweep.dir={quoted(config.hydra.sweep.dir)}"
    jobs = [[f"out={quoted(str(folder.path.absolute()))}", where] for folder in folders]
    launcher.launch(jobs, initial_job_idx=0)
