"""Making a `Study`: scoring the selected runs, and grouping them by task and by method."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from acdq.errors import AcdqError
from acdq.report.load import labels, released
from acdq.report.load.catalogue import as_if_ending_at, catalogue
from acdq.report.load.filters import select
from acdq.report.load.records import LoadedRun, Unreadable
from acdq.report.load.scores import SCORED, SCORING, outcomes
from acdq.report.load.study import LeftOut, Setting, Study, Task, in_legend_order
from acdq.runs.folder import RunFolder
from acdq.runs.summary import SUMMARY_KEYS


def arrange(
    runs: list[LoadedRun],
    unreadable: Unreadable,
    filters: Sequence[str] = (),
    at: int | None = None,
) -> Study:
    """Return a Study of the runs that pass the filters, scored at their end or at step `at`."""
    chosen = select(runs, filters)
    of_any_status = select(runs, [f for f in filters if not f.lower().startswith("status=")])
    selected = {run.folder for run in chosen}
    filtered_out = {run.folder for run in of_any_status} - selected
    study = Study(at, unreadable)
    for family, scoring in SCORING.items():
        if not (members := [run for run in runs if run.family == family]):
            continue
        step = at if scoring.at_step else None
        table = catalogue(as_if_ending_at(members, step) if step else members)
        study.all_methods[family] = in_legend_order(table["method"])
        by_task = table.groupby("task", sort=False)
        tasks = [_task(rows, family, selected, filtered_out, step) for _, rows in by_task]
        for task in sorted(tasks, key=lambda task: labels.settings_order(task.values)):
            if any(other.slug == task.slug for other in study.all_tasks):
                task.slug += f"-{family}"
            study.all_tasks.append(task)
    if at and chosen and not study.used:
        raise _nothing_at(at, study.left_out, chosen)
    return study


def _task(
    rows: pd.DataFrame,
    family: str,
    selected: Collection[RunFolder],
    filtered_out: Collection[RunFolder],
    at: int | None,
) -> Task:
    """Make a task from its rows of the catalogue, and score the selected runs among them."""
    name = rows["task"].iloc[0]
    task = Task(name.title, name.slug, family, name.values | rows["usual"].iloc[0])
    runs = dict(iter(rows.groupby("method", sort=False)["run"]))
    for method in in_legend_order(rows["method"]):
        if own := [run for run in runs[method] if run.folder in selected]:
            others = [run for run in runs[method] if run.folder in filtered_out]
            values = task.values | method.values
            task.settings.append(Setting(method, values, outcomes(own, at), others))
    _fill_in_success(task)
    for setting in task.settings:
        _withhold_spoiled(setting, family)
    return task


def _fill_in_success(task: Task) -> None:
    """Give a success rate of 0 to the runs that log none on a task where others do.

    Some tasks mention success only when it happens.
    """
    if not any(setting.logs("eval/success") for setting in task.settings):
        return
    for outcome in (outcome for setting in task.settings for outcome in setting.scored):
        if released.asked_for_success(outcome.run) and "eval/return" in outcome.curves:
            steps = outcome.curves["eval/return"][0]
            outcome.scores.setdefault(SUMMARY_KEYS["eval/success"], 0.0)
            outcome.curves.setdefault("eval/success", (steps, np.zeros_like(steps)))


def _withhold_spoiled(setting: Setting, family: str) -> None:
    """Drop a metric from all a setting's scored runs if a warning marks it unreliable in one.

    The other seeds would be no fair sample, since a warning may follow from how well a run did.
    """
    metrics = {metric for outcome in setting.scored for metric in outcome.run.spoiled}
    scores = {key for key, metric in SCORING[family].metrics.items() if metric in metrics}
    setting.spoiled = _with_derived(metrics) | scores
    for outcome in setting.outcomes:
        is_scored = outcome.status == SCORED
        for name in setting.spoiled if is_scored else _with_derived(outcome.run.spoiled):
            outcome.scores.pop(name, None)
            outcome.curves.pop(name, None)


def _with_derived(metrics: set[str]) -> set[str]:
    """Return these metrics' names, each also with the endings `_std` and `_normalised`."""
    return {metric + end for metric in metrics for end in ("", "_std", "_normalised")}


def _nothing_at(at: int, left_out: Sequence[LeftOut], runs: Sequence[LoadedRun]) -> AcdqError:
    if any(each.status == "unevaluated" for each in left_out):
        every = min(filter(None, (run.settings.get("eval.every") for run in runs)), default=1)
        return AcdqError(
            f"--at {at}: no run was evaluated in the last 30% of those steps. "
            f"Choose a multiple of eval.every, which is {every}."
        )
    furthest = max(run.step for run in runs)
    return AcdqError(f"--at {at}: no run can be scored there. The furthest is at step {furthest}.")
