"""Starting a run from the state of a shorter one, which `sweep/origins.py` has chosen."""

from contextlib import suppress

from acdq.config import Config
from acdq.errors import AcdqError
from acdq.runs import checkpoints, kept
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.runs.warnings import warn
from acdq.training.trainers.final_rewards import FINAL_STEPS, IN_THE_WINDOW, CannotGrowError


def obstacle(task: Data) -> str | None:
    """Why a task's state is not what a longer run would have had, and the way round that."""
    estimation = task.get("estimation", {})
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
    return None


def inherited_state(config: Config, source: RunFolder) -> Data:
    if (saved := checkpoints.whole_state(source)) is None:
        raise CannotGrowError("its state is gone or damaged")
    if reason := obstacle(saved["task"]):
        raise CannotGrowError(reason)
    windowless = config.algo.family == "tabular" and "final" not in saved["task"]
    moves = windowless and config.steps > FINAL_STEPS  # then only an empty total is still right
    if moves and saved["step"] > source.read().steps - FINAL_STEPS:
        raise CannotGrowError(IN_THE_WINDOW)
    return saved


def inherit_the_rest(config: Config, source: RunFolder, folder: RunFolder, record: Record) -> None:
    """The weights that were kept along the way, and whatever bears on the steps taken over."""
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
        before = source.read()
        for warning in before.warnings:
            warn(warning.kind, warning.text, warning.figures)
        was = [
            f"{name} {before.versions.get(name)}"
            for name, version in record.versions.items()
            if name != "git" and version != before.versions.get(name)
        ]
        if before.hardware and before.hardware != record.hardware:
            was.append(before.hardware)
        if was:
            warn("mixed_versions", f"the first {steps} steps ran with {', '.join(was)}")
