"""Handing runs to the Hydra launcher that `hydra/launcher` names."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from acdq.compose.overrides import quoted
from acdq.runs.folder import RunFolder


def hand_to_hydra(
    config: DictConfig, job: Callable[[DictConfig], None], folders: Sequence[RunFolder], logs: Path
) -> None:
    """Have Hydra's launcher call `job` for each run, with the run's folder as `out`.

    The launcher keeps its files in `logs`. It calls no callbacks, since each run calls its own.
    """
    config.hydra.sweep.dir = str(logs.absolute())
    where = f"hydra.sweep.dir={quoted(config.hydra.sweep.dir)}"
    jobs = [[f"out={quoted(str(folder.path.absolute()))}", where] for folder in folders]
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=context, task_function=job, config=config
    )
    launcher.launch(jobs, initial_job_idx=0)
