"""The fixed scales of return: those that acdq knows, and those of `--scale FILE`."""

from pathlib import Path

from acdq.errors import AcdqError
from acdq.report.load import sheets
from acdq.report.load.study import Scale, Study
from acdq.report.load.task_lookup import find_tasks, is_version_of

# The returns of a random policy and of TD3 after 1M steps, as SimbaV2 (Lee et al. 2025) has them.
_MUJOCO = {
    "Ant-v4": (-70.288, 3942),
    "HalfCheetah-v4": (-289.415, 10574),
    "Hopper-v4": (18.791, 3226),
    "Humanoid-v4": (120.423, 5165),
    "Walker2d-v4": (2.791, 3946),
}
_OF_MUJOCO = (
    "a random policy's return is 0 and that of TD3 at 1M steps 1 (SimbaV2's figures, for v4)"
)
_HEADINGS = {
    "task": sheets.TASK_HEADINGS,
    "low": ("low", "min minimum lower lowest worst random randomscore"),
    "high": ("high", "max maximum upper highest best expert expertscore human humanscore"),
}


def add_scales(path: Path | None, study: Study, notes: list[str]) -> None:
    """Set each task's `scale` from the CSV file at `path`, or else to a built-in one if known."""
    for task in study.all_tasks:
        if ends := task.fact("return_range"):
            low, high = ends
            task.scale = Scale(low, high, f"a return of {low:,g} is 0 and one of {high:,g} is 1")
        for name, (low, high) in _MUJOCO.items():
            if is_version_of(name, task) and not task.values.get("env.wrappers"):
                task.scale = Scale(low, high, _OF_MUJOCO)
    if not path:
        return
    given = _read(path, notes)
    named = find_tasks(study, given, f"{path} has scales", notes)
    for task in study.all_tasks:
        if len(scales := {given[name] for name in given if task in named[name]}) > 1:
            raise AcdqError(
                f"{path} has {len(scales)} different scales for {task.title}. Keep one."
            )
        task.scale = next(iter(scales), task.scale)


def _read(path: Path, notes: list[str]) -> dict[str, Scale]:
    scales: dict[str, Scale] = {}
    for row in sheets.read_sheet(path, _HEADINGS, notes, list(_HEADINGS), ("low", "high")):
        low, high = row.number("low"), row.number("high")
        if high <= low:
            raise row.refusal("high", f"the high must be above the low, {low:g}")
        scale = Scale(low, high, f"the low in {path.name} is 0 and its high 1")
        if scales.setdefault(row.text("task", required=True), scale) != scale:
            raise row.refusal("task", "each task must have one scale")
    return scales
