"""The selected runs arranged for comparison: by task, then by method, each with its scores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from acdq.errors import AcdqError
from acdq.report.load.catalogue import Method, catalogue
from acdq.report.load.filters import select
from acdq.report.load.grouping import as_if_ending_at
from acdq.report.load.records import LeftOut, LoadedRun
from acdq.report.load.scores import SCORING, Curves, Scores, curves_of, drawn_lines, final_scores
from acdq.report.statistics import estimates
from acdq.report.statistics.comparison import Sample
from acdq.report.text import listed
from acdq.runs.folder import Data
from acdq.runs.summary import SUMMARY_KEYS
from acdq.runs.user_files import differing_files

_GRAVEST_FIRST = (
    *("failed", "unreadable", "duplicate", "too short", "unevaluated"),
    *("interrupted", "running", "not started", "queued"),
)


@dataclass(frozen=True)
class ScoredRun:
    """A run that has a final score."""

    run: LoadedRun
    scores: Scores
    curves: Curves


@dataclass(eq=False)
class Setting:
    """One method on one task, with what its runs gave."""

    method: Method
    values: Data  # the method's settings and the task's
    runs: list[LoadedRun]  # all of them, scored or not
    results: list[ScoredRun] = field(default_factory=list)
    under_way: list[Curves] = field(default_factory=list)  # the curves of its unfinished runs
    left_out: list[LeftOut] = field(default_factory=list)  # its unscored runs, duplicates aside
    spoiled: set[str] = field(default_factory=set)  # the metrics and scores that are withheld
    # The runs that only a filter on `status` kept out. Their failures still count.
    of_other_status: list[LoadedRun] = field(default_factory=list)

    @property
    def label(self) -> str:
        return self.method.label

    @property
    def trials(self) -> int:
        """How many independent trials each run holds."""
        return self.values.get("trials", 1)

    @property
    def failures(self) -> list[str]:
        """The kind of error of each run that has no score because it failed."""
        kinds = [each.failure for each in self.left_out]
        kinds += [run.failure for run in self.of_other_status]
        return [kind for kind in kinds if kind]

    def scores(self, key: str) -> np.ndarray:
        return np.array(list(self.by_seed(key).values()))

    def by_seed(self, key: str) -> dict[int, float]:
        return {each.run.seed: each.scores[key] for each in self.results if key in each.scores}

    def sample(self, key: str) -> Sample | None:
        """Return a score as the statistics take it, or None if no run has it."""
        if not (seeds := self.by_seed(key)):
            return None
        if self.trials > 1 and len(errors := self.scores(f"{key}_se")):
            return estimates.over_trials(self.scores(key), errors, self.trials)
        return [seeds]

    def curves(self, metric: str) -> list[np.ndarray]:
        return [each.curves[metric] for each in self.results if metric in each.curves]

    def logs(self, metric: str) -> bool:
        return bool(self.curves(metric)) or any(metric in run for run in self.under_way)


@dataclass(eq=False)
class TaskResults:
    """A task, with the settings that were run on it."""

    title: str
    slug: str
    family: str
    settings: Data
    compared: list[Setting]

    @property
    def scored(self) -> list[Setting]:
        return [setting for setting in self.compared if setting.results]


@dataclass
class Study:
    """All that a report is made from. Each selected run is in `used` or in `left_out`, once."""

    at: int | None  # the step at which runs are scored, if not their last
    tasks: dict[str, list[TaskResults]] = field(default_factory=dict)  # by family
    used: list[LoadedRun] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    # These two also hold what the filters did not select.
    all_tasks: list[TaskResults] = field(default_factory=list)
    all_methods: dict[str, list[Method]] = field(default_factory=dict)  # by family

    @property
    def settings(self) -> list[Setting]:
        return [setting for task in self.all_tasks for setting in task.compared]


def arrange(
    runs: Sequence[LoadedRun],
    unreadable: Sequence[LeftOut],
    filters: Sequence[str] = (),
    at: int | None = None,
) -> Study:
    """Score the runs that pass the filters, at their end or at the step `at`."""
    chosen = select(list(runs), filters)
    selected = {run.folder.path for run in chosen}
    of_any_status = select(list(runs), [f for f in filters if not f.lower().startswith("status=")])
    hidden = {run.folder.path for run in of_any_status} - selected
    study = Study(at, left_out=list(unreadable))
    for family, scoring in SCORING.items():
        members = [run for run in runs if run.family == family]
        step = at if scoring.at_step else None
        entries = catalogue(as_if_ending_at(members, step) if step else members)
        study.all_methods[family] = _in_order(m for entry in entries for m in entry.runs)
        for entry in entries:
            task = TaskResults(entry.title, entry.slug, family, entry.settings, [])
            if any(other.slug == task.slug for other in study.all_tasks):
                task.slug += f"-{family}"
            study.all_tasks.append(task)
            for method, own in entry.runs.items():
                if seeds := [run for run in own if run.folder.path in selected]:
                    setting = Setting(method, entry.settings | method.settings, seeds)
                    setting.of_other_status = [run for run in own if run.folder.path in hidden]
                    task.compared.append(setting)
            for setting in task.compared:
                _score(setting, step, study)
            _count_silence_as_failure(task)
            for setting in task.compared:
                _withhold_spoiled(setting, family)
        study.tasks[family] = [t for t in study.all_tasks if t.family == family and t.compared]
    study.left_out.sort(key=_gravity)
    if at and chosen and not study.used:
        raise _nothing_at(at, study.left_out, chosen)
    return study


def methods_of(tasks: Iterable[TaskResults]) -> list[Method]:
    """Return the methods that were run on these tasks, in the order of legends."""
    return _in_order(setting.method for task in tasks for setting in task.compared)


def _in_order(methods: Iterable[Method]) -> list[Method]:
    return sorted(set(methods), key=lambda method: method.place)


def _gravity(each: LeftOut) -> tuple[int, str]:
    return [*_GRAVEST_FIRST, each.status].index(each.status), each.folder.name


def _score(setting: Setting, at: int | None, study: Study) -> None:
    """Score one run of each seed. Enter each run in the study, as used or as left out."""
    counted: dict[int, LoadedRun] = {}
    # Of two runs that could stand for a seed, the one that was meant to end nearest `at` is taken.
    for run in sorted(setting.runs, key=lambda run: (run.seed, run.steps < (at or 0), run.steps)):
        try:
            outcome, curves = _outcome(run, at)
        except AcdqError as error:
            outcome, curves = LeftOut(run.folder, str(error)), {}
        if run.seed in counted and not (isinstance(outcome, LeftOut) and outcome.failure):
            study.left_out.append(_duplicate(run, counted[run.seed]))
        elif isinstance(outcome, LeftOut):
            study.left_out.append(outcome)
            setting.left_out.append(outcome)
            if curves:
                setting.under_way.append(_without(curves, run.spoiled))
        else:
            study.used.append(run)
            setting.results.append(ScoredRun(run, outcome, curves))
            counted[run.seed] = run


def _outcome(run: LoadedRun, at: int | None) -> tuple[Scores | LeftOut, Curves]:
    """Return a run's scores, or why it has none, and the curves to draw of it."""
    failed = LeftOut(run.folder, run.error or f"see {run.folder.log_file}", "failed", run.failure)
    if run.status == "failed" and at is None:
        return failed, {}
    lines = drawn_lines(run)
    if run.status == "finished" and at in (None, run.steps):
        return final_scores(run), curves_of(lines)
    scores_at = SCORING[run.family].at_step
    if at and scores_at and lines and lines[-1]["step"] >= at:
        lines = [line for line in lines if line["step"] <= at]
        if scores := scores_at(lines, at):
            return scores, curves_of(lines)
        reason = f"no evaluation in the last 30% of {at:,} steps"
        return LeftOut(run.folder, reason, "unevaluated"), {}
    if run.status == "failed":
        return failed, {}
    if run.status == "finished":
        status, reason = "too short", f"ended at step {run.step:,}, before {at:,}"
    elif run.status == "interrupted" and not (run.step or run.hardware):
        status, reason = "not started", "the launch was stopped before its turn"
    else:
        status, reason = run.status, f"at step {run.step:,} of {run.steps:,}"
    return LeftOut(run.folder, reason, status), curves_of(lines)


def _duplicate(run: LoadedRun, counted: LoadedRun) -> LeftOut:
    reason = f"the same settings and seed as {counted.folder.name}"
    if keys := [key for key, value in run.settings.items() if counted.settings.get(key) != value]:
        reason += f", since both ignore {listed(keys)}"
    if files := differing_files([run.user_files, counted.user_files]):
        reason += f", although {listed(files)} changed between them"
    return LeftOut(run.folder, reason, "duplicate")


def _without(curves: Curves, metrics: set[str]) -> Curves:
    return {metric: curve for metric, curve in curves.items() if metric not in metrics}


def _withhold_spoiled(setting: Setting, family: str) -> None:
    """Drop from all of a setting's scored runs each figure that a warning spoils in one of them.

    The other seeds would be no fair sample, since a warning may follow from how well a run did.
    """
    metrics = {metric for result in setting.results for metric in result.run.spoiled}
    scores = {key for key, metric in SCORING[family].metrics.items() if metric in metrics}
    setting.spoiled = metrics | scores
    for result in setting.results:
        for name in setting.spoiled:
            result.scores.pop(name, None)
            result.curves.pop(name, None)


def _count_silence_as_failure(task: TaskResults) -> None:
    """Give a success rate of 0 to the runs that log none on a task where others do.

    Some tasks mention success only when it happens. acdq 0.1 never logged it.
    """
    if not any(setting.logs("eval/success") for setting in task.compared):
        return
    for result in (result for setting in task.compared for result in setting.results):
        was_asked = not str(result.run.versions.get("acdq")).startswith("0.1.")
        if was_asked and "eval/return" in result.curves:
            steps = result.curves["eval/return"][0]
            result.scores.setdefault(SUMMARY_KEYS["eval/success"], 0.0)
            result.curves.setdefault("eval/success", np.array([steps, np.zeros_like(steps)]))


def _nothing_at(at: int, left_out: Sequence[LeftOut], runs: Sequence[LoadedRun]) -> AcdqError:
    if any(each.status == "unevaluated" for each in left_out):
        every = min(
            (r.settings["eval.every"] for r in runs if "eval.every" in r.settings), default=1
        )
        return AcdqError(
            f"--at {at}: no run was evaluated in the last 30% of those steps. "
            f"Choose a multiple of eval.every, which is {every}."
        )
    furthest = max(run.step for run in runs)
    return AcdqError(f"--at {at}: no run can be scored there. The furthest is at step {furthest}.")
