"""Calling the `hydra.callbacks` in a run's config.yaml, as Hydra would around one of its jobs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from acdq import registry
from acdq.compose.variables import variables_in
from acdq.errors import FAILURES, AcdqError, describe
from acdq.runs.folder import Data, RunFolder
from acdq.runs.variables import extra_variables


def has_callbacks(data: Data) -> bool:
    """Return whether a run's config names any Hydra callback."""
    return bool(data.get("hydra", {}).get("callbacks"))


class JobCallbacks:
    """A run's Hydra callbacks, with the `config` that Hydra would pass to them."""

    def __init__(self, data: Data) -> None:
        from hydra._internal.callbacks import Callbacks
        from hydra.conf import HydraConf
        from omegaconf import OmegaConf

        self._job = {key: value for key, value in data.items() if key != "hydra"}
        config: Any = OmegaConf.merge({"hydra": OmegaConf.structured(HydraConf)}, data)
        self.config = config
        for name, callback in data["hydra"]["callbacks"].items():
            if not (isinstance(callback, dict) and "." in str(callback.get("_target_"))):
                raise AcdqError(f"hydra.callbacks.{name} needs a _target_, as module.Class.")
            registry.import_plugin(callback["_target_"].partition(".")[0])
        try:
            self.callbacks = Callbacks(self.config)
        except FAILURES as error:
            raise AcdqError(f"can't make hydra.callbacks: {describe(error)}") from None

    def outcome(self, folder: RunFolder) -> Any:
        """Return Hydra's `JobReturn` for a run, with its summary, or an error if unfinished."""
        from hydra.core.utils import JobReturn, JobStatus
        from omegaconf import OmegaConf

        hydra = self.config.hydra
        outcome = JobReturn(
            overrides=OmegaConf.to_container(hydra.overrides.task),  # type: ignore[arg-type]
            cfg=OmegaConf.create(self._job),
            hydra_cfg=OmegaConf.masked_copy(self.config, "hydra"),
            working_dir=str(Path.cwd()),
            task_name=hydra.job.name,
            status=JobStatus.FAILED,
        )
        try:
            record = folder.read()
            if record.status != "finished":
                raise AcdqError(record.error or f"{record.status} at step {record.step}")
            outcome.status = JobStatus.COMPLETED
            outcome.return_value = record.summary
        except AcdqError as error:
            outcome.return_value = error
        return outcome


@contextmanager
def as_hydra_job(folder: RunFolder, task_function: Callable[..., object]) -> Iterator[None]:
    """Set a run's environment variables for the block, and call `on_job_start` and `on_job_end`.

    The run's record must be final when the block ends, since `on_job_end` reads it.
    """
    data = {}
    with suppress(AcdqError):  # the attempt itself reports a config that can't be read
        data = folder.config()
    with extra_variables(variables_in(data)):
        if not has_callbacks(data):
            yield
            return
        from hydra.core.hydra_config import HydraConfig

        hooks = JobCallbacks(data)
        current = HydraConfig.instance()
        before = current.cfg
        current.set_config(hooks.config)
        hooks.callbacks.on_job_start(config=hooks.config, task_function=task_function)
        try:
            yield
        finally:
            hooks.callbacks.on_job_end(config=hooks.config, job_return=hooks.outcome(folder))
            current.cfg = before
