"""The launcher's side of `hydra.job.env_set` and `hydra.callbacks`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from acdq.compose.callbacks import JobCallbacks, has_callbacks
from acdq.compose.variables import stored_variables, variables_read
from acdq.runs.folder import RunFolder
from acdq.runs.secrets import reveal
from acdq.runs.variables import extra_variables
from acdq.sweep.expand import Sweep


@contextmanager
def launching(sweep: Sweep) -> Iterator[None]:
    """Set environment variables for the block, and call the launch's start and end callbacks.

    Only the variables that all runs share are set, so that workers have them before they import
    anything. Each set of callbacks gets the config of the first run that has that set.
    """
    configs = [run.data for run in sweep.runs.values()]
    common = set.intersection(*(set(stored_variables(data).items()) for data in configs))
    # A variable that extends itself, such as PATH, is left to the runs, or it would grow twice.
    shared = reveal({name: value for name, value in common if name not in variables_read(value)})
    firsts = {
        tuple(data["hydra"]["callbacks"]): data for data in filter(has_callbacks, configs[::-1])
    }
    with extra_variables(shared), ExitStack() as endings:
        for data in reversed(firsts.values()):
            endings.enter_context(_notifying(JobCallbacks(data), sweep.multirun))
        yield


@contextmanager
def _notifying(hooks: JobCallbacks, multirun: bool) -> Iterator[None]:
    """Call Hydra's `on_run_start` before the block, and `on_run_end` after it unless it raises.

    With `multirun`, call `on_multirun_start` and `on_multirun_end` instead.
    """
    callbacks = hooks.callbacks
    hydra = hooks.config.hydra
    given = {"config": hooks.config, "config_name": hydra.job.config_name}
    (callbacks.on_multirun_start if multirun else callbacks.on_run_start)(**given)
    yield
    if multirun:
        callbacks.on_multirun_end(**given)
    else:
        callbacks.on_run_end(**given, job_return=hooks.outcome(RunFolder(Path(hydra.run.dir))))
