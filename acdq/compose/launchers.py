"""Handing jobs to the launcher that `hydra/launcher` names."""

from collections.abc import Callable, Sequence

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig


def launch_jobs(
    config: DictConfig, job: Callable[[DictConfig], None], overrides: Sequence[Sequence[str]]
) -> None:
    """Have the launcher call `job` once for each list of overrides. It calls no callbacks."""
    context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=context, task_function=job, config=config
    )
    launcher.launch(overrides, initial_job_idx=0)
