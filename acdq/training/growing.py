"""Starting a run from the state of a shorter one, which `sweep/origins.py` has chosen."""

from contextlib import suppress

from acdq.agents.settings import applied
from acdq.config import Config
from acdq.errors import AcdqError
from acdq.runs import checkpoints, kept
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.runs.user_files import changed_files, have_changed
from acdq.runs.warnings import warn
from acdq.training import released
from acdq.training.provenance import warn_of_another_platform, warn_of_changed_files, without
from acdq.training.trainers.base import CannotGrowError


def obstacle(config: Config, trainer_state: Data) -> str | None:
    """Return why a longer run can't start from this state, or None if it can."""
    if applied(config.algo, "final_lr") is not None:
        return "algo.final_lr ties its learning rate to its length"
    estimation = trainer_state.get("estimation", {})
    if estimation.get("length_was_read"):
        return (
            "its estimator or agent reads `progress` or the run's length; a schedule in terms of "
            "`step` would let it grow"
        )
    if not estimation.get("whole", True):
        return (
            "its estimator changes as it runs and isn't saved; keeping that in `run_state` would "
            "let it grow"
        )
    if names := trainer_state.get("unsaved"):
        return (
            f"its agent's attributes {', '.join(names)} change and aren't saved; keeping them in "
            "`run_state` would let it grow"
        )
    return None


def inherited_state(config: Config, source: RunFolder) -> Data:
    """Return the shorter run's saved state, or raise `CannotGrowError` with the reason."""
    if (saved := checkpoints.whole_state(source)) is None:
        raise CannotGrowError("its state is gone or damaged")
    if reason := obstacle(config, saved["task"]):
        raise CannotGrowError(reason)
    try:
        shorter = source.read()
    except AcdqError:
        raise CannotGrowError("its run.json is gone or damaged") from None
    if not config.accept_changes and (changed := changed_files(shorter.user_files)):
        raise CannotGrowError(f"{have_changed(changed)} since")
    return saved | {"task": released.with_final_window(saved["task"], saved["step"], shorter.steps)}


def inherit_the_rest(config: Config, source: RunFolder, folder: RunFolder, record: Record) -> None:
    """Give a grown run the shorter run's kept weights, warnings and list of user's files."""
    steps = record.grown_at
    if every := config.checkpoint.weights_every:
        shared = [s for s in kept.weight_steps(source) if s <= steps and s % every == 0]
        for step in shared:
            kept.share_weights(source, folder, step)
        if len(shared) < steps // every:
            warn(
                "missing_weights",
                f"up to step {steps} it has only the weights that {source.name} kept",
            )
    with suppress(AcdqError):
        shorter = source.read()
        for warning in shorter.warnings:
            warn(warning.kind, warning.text, warning.figures)
        warn_of_another_platform(shorter, record.versions, record.hardware, steps)
        if changed := changed_files(shorter.user_files):
            warn_of_changed_files(changed)
        record.user_files = without(shorter.user_files, changed) | record.user_files
