"""Runs arranged for comparison: by environment (a task), then by everything else (a method).

Two runs share a `Setting`, and so an average, only if all their settings are equal.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from acdq.errors import AcdqError
from acdq.report.load import labels
from acdq.report.load.records import Run, Unusable, read_lines
from acdq.report.text import show
from acdq.runs.folder import Data

# Okabe and Ito's colour-blind safe palette, with grey for the yellow that is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")

# By family: the metrics that are drawn, and the summary that a finished run must have.
_METRICS = {
    "deep": ("eval/return", "train/return", "eval/value_estimate", "eval/value_true", "eval/bias"),
    "tabular": ("eval/reward", "eval/reward_se", "eval/value_estimate", "eval/value_estimate_se"),
    "bandit": (),
}
_SUMMARY = {
    "deep": ("return_last_30pct",),
    "tabular": (
        "reward_last_1000",
        "reward_last_1000_se",
        "start_value",
        "start_value_se",
        "optimal_value",
    ),
    "bandit": ("bias", "bias_se", "variance", "mse"),
}
_NOISE = "algo.candidate_noise"  # whose default depends on the environment
_GRAVEST_FIRST = ("failed", "unreadable", "duplicate", "interrupted", "running", "queued")

# A run's metrics by name: the steps in row 0, the values in row 1.
Curves = dict[str, np.ndarray]


@dataclass(eq=False)
class Method:
    label: str
    settings: Data
    style: int = 0  # its place in the list of colours and markers

    @property
    def counts_entropy(self) -> bool:
        """Whether its values hold a bonus that the true return lacks."""
        return self.settings.get("algo.agent") == "sac"


@dataclass(eq=False)
class Setting:
    method: Method
    finished: list[Run] = field(default_factory=list)
    curves: list[Curves] = field(default_factory=list)  # of the finished runs
    under_way: list[Curves] = field(default_factory=list)
    left_out: int = 0  # runs that are failed, unfinished or damaged

    def scores(self, key: str) -> np.ndarray:
        """One value a finished seed, from those whose summary has it."""
        values = np.array([run.summary.get(key) for run in self.finished], dtype=float)
        return values[np.isfinite(values)]


@dataclass(eq=False)
class Task:
    title: str
    slug: str
    settings: Data
    compared: list[Setting]

    @property
    def scored(self) -> list[Setting]:
        return [setting for setting in self.compared if setting.finished]


@dataclass
class Study:
    tasks: dict[str, list[Task]]  # by family
    used: list[Run]
    left_out: list[Unusable]


def arrange(runs: Sequence[Run], unreadable: Sequence[Unusable]) -> Study:
    study = Study({}, [], list(unreadable))
    for family in _METRICS:
        study.tasks[family] = _tasks([run for run in runs if run.family == family], study)
    study.left_out.sort(key=lambda each: (_GRAVEST_FIRST.index(each.status), each.folder.name))
    return study


def methods_of(tasks: Iterable[Task]) -> list[Method]:
    methods = {setting.method for task in tasks for setting in task.compared}
    return sorted(methods, key=lambda method: (labels.method_order(method.settings), method.label))


def _tasks(runs: Sequence[Run], study: Study) -> list[Task]:
    of_task = _task_keys(runs)
    by_env = _set_by_env(runs)
    task_settings, method_settings = {}, {}
    grouped: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        task = {key: value for key, value in run.settings.items() if key in of_task}
        method = {key: value for key, value in run.settings.items() if key not in of_task}
        if _NOISE in method and run.algo in by_env:
            method[_NOISE] = by_env[run.algo]
        task_settings[show(task)], method_settings[show(method)] = task, method
        grouped[show(task)][show(method)].append(run)

    in_order = sorted(method_settings.values(), key=labels.method_order)
    methods = {
        show(settings): Method(label, settings)
        for settings, label in zip(in_order, labels.method_labels(in_order), strict=True)
    }
    tasks = []
    in_order = sorted(task_settings.values(), key=labels.settings_order)
    for task, (title, slug) in zip(in_order, labels.task_names(in_order), strict=True):
        seeds = grouped[show(task)]
        compared = [_setting(methods[key], seeds[key], study) for key in methods if key in seeds]
        tasks.append(Task(title, slug, task, compared))
    _assign_styles(tasks)
    return tasks


def _task_keys(runs: Sequence[Run]) -> set[str]:
    """env.*, and the likes of `steps` as long as no environment was run with two values."""
    keys = {key for run in runs for key in run.settings}
    of_env = sorted(key for key in keys if key.startswith("env."))
    envs = [show([run.settings.get(key) for key in of_env]) for run in runs]

    def follows_env(key: str) -> bool:
        values = (show(run.settings.get(key)) for run in runs)
        return len(set(zip(envs, values, strict=True))) == len(set(envs))

    shared = (key for key in keys if key.split(".")[0] not in ("algo", "estimator", "k", "env"))
    return {*of_env, *filter(follows_env, shared)}


def _set_by_env(runs: Sequence[Run]) -> dict[str, Data]:
    """σ̄ by environment, for each algo that has one σ̄ on each. It is then one method on all."""
    values: dict[str, dict[str, set[float]]] = defaultdict(lambda: defaultdict(set))
    for run in runs:
        if _NOISE in run.settings:
            values[run.algo][run.settings["env.id"]].add(run.settings[_NOISE])
    return {
        algo: {env: min(noises) for env, noises in envs.items()}
        for algo, envs in values.items()
        if max(map(len, envs.values())) == 1 < len(set().union(*envs.values()))
    }


def _setting(method: Method, runs: Sequence[Run], study: Study) -> Setting:
    setting = Setting(method)
    counted: dict[int, str] = {}
    for run in sorted(runs, key=lambda run: run.seed):
        if run.seed in counted:
            reason = f"the same settings and seed as {counted[run.seed]}"
            study.left_out.append(Unusable(run.folder, reason, "duplicate"))
        elif problem := _add(run, setting):
            study.left_out.append(problem)
            setting.left_out += 1
        else:
            study.used.append(run)
            counted[run.seed] = run.folder.name
    return setting


def _add(run: Run, setting: Setting) -> Unusable | None:
    """Give the setting what the run can offer, and say why if that is no final score."""
    if run.status == "failed":
        return Unusable(run.folder, run.error or f"see {run.folder.log_file}", run.status)
    try:
        curves = _curves(run)
    except AcdqError as error:
        return Unusable(run.folder, str(error))
    if run.status != "finished":
        setting.under_way.append(curves)
        return Unusable(run.folder, f"at step {run.step:,} of {run.steps:,}", run.status)
    for key in _SUMMARY[run.family]:
        value = run.summary.get(key)
        if value is None or not math.isfinite(value):
            return Unusable(run.folder, f"{run.folder.record_file} has no {key} in its summary")
    setting.finished.append(run)
    setting.curves.append(curves)
    return None


def _curves(run: Run) -> Curves:
    lines = read_lines(run)
    curves = {}
    for key in _METRICS[run.family]:
        points = [(line["step"], line[key]) for line in lines if key in line]
        if not all(isinstance(value, int | float) and math.isfinite(value) for _, value in points):
            raise AcdqError(f"can't read {run.folder.metrics_file}: {key} is not always a number")
        if points:
            curves[key] = np.array(points, dtype=float).T
    return curves


def _assign_styles(tasks: Sequence[Task]) -> None:
    """A style each while the colours last; then the first that no method beside it has."""
    taken: dict[Task, set[int]] = defaultdict(set)
    appears = defaultdict(list)
    for task in tasks:
        for setting in task.compared:
            appears[setting.method].append(task)
    for index, method in enumerate(methods_of(tasks)):
        used = set().union(*(taken[task] for task in appears[method]))
        method.style = index if index < len(COLOURS) else min(set(range(index + 1)) - used)
        for task in appears[method]:
            taken[task].add(method.style)
