"""The selected runs arranged for comparison: by task, then by method, each with its scores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from acdq.errors import AcdqError
from acdq.report.load import logs
from acdq.report.load.catalogue import Method, catalogue
from acdq.report.load.filters import select
from acdq.report.load.labels import IGNORED
from acdq.report.load.logs import Curves, Scores
from acdq.report.load.records import LoadedRun, Unusable
from acdq.report.statistics import estimates
from acdq.report.statistics.comparison import Sample
from acdq.report.text import listed
from acdq.runs.folder import Data

_FAMILIES = ("deep", "tabular", "bandit")
_GRAVEST_FIRST = (
    *("failed", "unreadable", "duplicate", "too short", "unevaluated"),
    *("interrupted", "running", "not started", "queued"),
)


@dataclass(frozen=True)
class Result:
    run: LoadedRun
    scores: Scores
    curves: Curves


@dataclass(eq=False)
class Setting:
    """One method on one task."""

    method: Method
    values: Data  # the method's settings and the task's
    results: list[Result] = field(default_factory=list)  # of the runs that have a final score
    under_way: list[Curves] = field(default_factory=list)
    left_out: int = 0  # runs that are failed, unfinished or damaged

    @property
    def label(self) -> str:
        return self.method.label

    @property
    def trials(self) -> int:
        """How many independent trials each run holds."""
        return self.values.get("trials", 1)

    def scores(self, key: str) -> np.ndarray:
        return np.array(list(self.by_seed(key).values()))

    def by_seed(self, key: str) -> dict[int, float]:
        return {each.run.seed: each.scores[key] for each in self.results if key in each.scores}

    def sample(self, key: str) -> Sample | None:
        """A score as the statistics take it, or None if no run has it."""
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
    at: int | None  # the step at which runs are scored, if not their last
    tasks: dict[str, list[TaskResults]] = field(default_factory=dict)  # by family
    # These two hold what the filters left out too.
    all_tasks: list[TaskResults] = field(default_factory=list)
    all_methods: dict[str, list[Method]] = field(default_factory=dict)  # by family
    used: list[LoadedRun] = field(default_factory=list)
    left_out: list[Unusable] = field(default_factory=list)


def arrange(
    runs: Sequence[LoadedRun],
    unreadable: Sequence[Unusable],
    filters: Sequence[str] = (),
    at: int | None = None,
) -> Study:
    chosen = select(list(runs), filters)
    selected = {run.folder.path for run in chosen}
    study = Study(at, left_out=list(unreadable))
    for family in _FAMILIES:
        members = [run for run in runs if run.family == family]
        if at and family != "bandit":  # so that runs of any length are seeds of one setting
            members = [
                r.model_copy(update={"settings": r.settings | {"steps": at}}) for r in members
            ]
        entries = catalogue(members)
        study.all_methods[family] = _in_order(m for entry in entries for m in entry.runs)
        for entry in entries:
            task = TaskResults(entry.title, entry.slug, family, entry.settings, [])
            if any(other.slug == task.slug for other in study.all_tasks):
                task.slug += f"-{family}"
            study.all_tasks.append(task)
            for method, seeds in entry.runs.items():
                if seeds := [run for run in seeds if run.folder.path in selected]:
                    task.compared.append(Setting(method, entry.settings | method.settings))
                    _gather(seeds, task.compared[-1], study)
            _count_silence_as_failure(task)
        study.tasks[family] = [t for t in study.all_tasks if t.family == family and t.compared]
    study.left_out.sort(key=_gravity)
    if at and chosen and not study.used:
        raise _nothing_at(at, study.left_out, chosen)
    return study


def methods_of(tasks: Iterable[TaskResults]) -> list[Method]:
    return _in_order(setting.method for task in tasks for setting in task.compared)


def _in_order(methods: Iterable[Method]) -> list[Method]:
    return sorted(set(methods), key=lambda method: method.place)


def _gravity(each: Unusable) -> tuple[int, str]:
    return [*_GRAVEST_FIRST, each.status].index(each.status), each.folder.name


def _gather(runs: Sequence[LoadedRun], setting: Setting, study: Study) -> None:
    counted: dict[int, str] = {}
    # Of two runs that could stand for a seed, the one that was meant to end nearest is taken.
    for run in sorted(runs, key=lambda run: (run.seed, run.steps < (study.at or 0), run.steps)):
        if run.seed in counted:
            reason = f"the same settings and seed as {counted[run.seed]}"
            if ignored := [key for key, value in run.settings.items() if value == IGNORED]:
                reason += f", since both ignore {listed(ignored)}"
            study.left_out.append(Unusable(run.folder, reason, "duplicate"))
            continue
        try:
            problem = _add(run, setting, None if run.family == "bandit" else study.at)
        except AcdqError as error:
            problem = Unusable(run.folder, str(error))
        if problem:
            study.left_out.append(problem)
            setting.left_out += 1
        else:
            study.used.append(run)
            counted[run.seed] = run.folder.name


def _add(run: LoadedRun, setting: Setting, at: int | None) -> Unusable | None:
    """Give the setting what the run can offer, and say why if that is no final score."""
    failure = Unusable(run.folder, run.error or f"see {run.folder.log_file}", "failed")
    if run.status == "failed" and at is None:
        return failure
    curves, reached = logs.read_curves(run)
    if run.status == "finished" and at in (None, run.steps):
        setting.results.append(Result(run, logs.final_scores(run), curves))
        return None
    if at and reached >= at:
        curves = logs.until(curves, at)
        if scores := logs.scores_at(run, curves, at):
            setting.results.append(Result(run, scores, curves))
            return None
        reason = f"no evaluation in the last 30% of {at:,} steps"
        return Unusable(run.folder, reason, "unevaluated")
    if run.status == "failed":
        return failure
    setting.under_way.append(curves)
    if run.status == "finished":
        return Unusable(run.folder, f"ended at step {run.step:,}, before {at:,}", "too short")
    if run.status == "interrupted" and not (run.step or run.hardware):
        return Unusable(run.folder, "the launch was stopped before its turn", "not started")
    return Unusable(run.folder, f"at step {run.step:,} of {run.steps:,}", run.status)


def _count_silence_as_failure(task: TaskResults) -> None:
    """Some tasks mention success only when it happens, so a run that has none logs nothing."""
    if any(setting.logs("eval/success") for setting in task.compared):
        for result in (result for setting in task.compared for result in setting.results):
            # A run of the release, which has no visited bias, was never asked about success.
            if {"eval/success", "eval/visited_bias"} & result.curves.keys():
                result.scores.setdefault("success_last_30pct", 0.0)
                result.curves.setdefault("eval/success", result.curves["eval/return"] * [[1], [0]])


def _nothing_at(at: int, left_out: Sequence[Unusable], runs: Sequence[LoadedRun]) -> AcdqError:
    if any(each.status == "unevaluated" for each in left_out):
        every = min(run.settings.get("eval.every", 1) for run in runs if run.family != "bandit")
        return AcdqError(
            f"--at {at}: no run was evaluated in the last 30% of those steps. "
            f"Choose a multiple of eval.every, which is {every}."
        )
    furthest = max(run.step for run in runs)
    return AcdqError(f"--at {at}: no run can be scored there. The furthest is at step {furthest}.")
