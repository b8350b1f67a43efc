"""The selected runs arranged for comparison: by task, then by method, each with its scores."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from acdq.report.load.catalogue import Method
from acdq.report.load.published import PublishedCurve
from acdq.report.load.records import LoadedRun, Unreadable
from acdq.report.load.scores import SCORED, SCORING, Curve, Outcome, across_seeds
from acdq.report.statistics import estimates, thresholds
from acdq.report.statistics.comparison import Sample
from acdq.runs.folder import Data

_GRAVEST_FIRST = (
    *("failed", "unreadable", "duplicate", "too short", "unevaluated"),
    *("interrupted", "running", "not started", "queued"),
)


@dataclass(eq=False)
class Setting:
    """One method on one task, with the outcomes of its runs."""

    method: Method
    values: Data  # the method's settings and the task's
    outcomes: list[Outcome]  # of its selected runs
    filtered_out: list[LoadedRun]  # runs excluded only by a `status` filter; failures count
    spoiled: set[str] = field(default_factory=set)  # metrics and scores hidden due to warnings

    @property
    def label(self) -> str:
        return self.method.label

    @property
    def trials(self) -> int:
        """The number of independent trials that each of the setting's runs holds."""
        return self.values.get("trials", 1)

    @property
    def runs(self) -> list[LoadedRun]:
        """All the setting's selected runs, scored or not."""
        return sorted((each.run for each in self.outcomes), key=lambda run: run.folder.name)

    @property
    def scored(self) -> list[Outcome]:
        """The outcomes that have a final score."""
        return [each for each in self.outcomes if each.status == SCORED]

    @property
    def left_out(self) -> list[Outcome]:
        """The outcomes without a final score, duplicates aside."""
        return [each for each in self.outcomes if each.status not in (SCORED, "duplicate")]

    @property
    def failures(self) -> list[str]:
        """The kind of error of each run that has no score because it failed."""
        runs = [each.run for each in self.outcomes if each.status == "failed"]
        return [run.failure for run in runs + self.filtered_out if run.failure]

    @cached_property
    def is_climbing(self) -> bool:
        """Whether the start state's estimated value is still moving towards the true value.

        The logged true value omits entropy. For an agent whose values include it, the distance that
        is left is taken from the bias over visited states.
        """
        is_soft = self.fact("values_include_entropy")
        metrics = "eval/value_estimate", "eval/visited_bias" if is_soft else "eval/value_true"
        curves = list(map(self.curves, metrics))
        if not all(curves):
            return False
        estimate, other = (across_seeds(each, 1)[0].mean(axis=1) for each in curves)
        steps = estimate.index.to_numpy()
        aligned = np.interp(steps, other.index, other)
        truths = estimate.to_numpy() - aligned if is_soft else aligned
        return thresholds.still_climbing(steps, estimate.to_numpy(), truths)

    def fact(self, name: str) -> Any:
        """Return an entry of `facts` in the runs' run.json, or None if no run has recorded it."""
        return next(filter(None, (each.run.facts.get(name) for each in self.outcomes)), None)

    def scores(self, key: str) -> np.ndarray:
        """Return the final score named `key` of each run that has it, as an array."""
        return np.array(list(self.by_seed(key).values()))

    def by_seed(self, key: str) -> dict[int, float]:
        """Return the final score named `key` of each run that has it, keyed by seed."""
        return {each.run.seed: each.scores[key] for each in self.outcomes if key in each.scores}

    def sample(self, key: str) -> Sample | None:
        """Return the score `key` by seed, or its Estimate over trials, or None if absent."""
        if not (seeds := self.by_seed(key)):
            return None
        if self.trials > 1 and len(errors := self.scores(f"{key}_se")):
            return estimates.over_trials(self.scores(key), errors, self.trials)
        return [seeds]

    def curves(self, metric: str) -> list[Curve]:
        """Return the scored runs' curves of a metric."""
        return [each.curves[metric] for each in self.scored if metric in each.curves]

    def logs(self, metric: str) -> bool:
        """Return whether any of the runs, scored or not, has a curve of this metric."""
        return any(metric in each.curves for each in self.outcomes)


@dataclass(frozen=True)
class Scale:
    """The returns of one task that count as 0 and as 1."""

    low: float
    high: float
    meaning: str  # a clause that says what they are

    def of(self, returns: Any) -> Any:
        """Rescale an array or a DataFrame of returns, so that `low` is 0 and `high` is 1."""
        return (returns - self.low) / (self.high - self.low)


@dataclass(eq=False)
class Task:
    """A task, with the settings that were run on it."""

    title: str
    slug: str  # its name in file names
    family: str
    values: Data  # the keys of `env`, and the usual `steps` and `eval` of its runs
    settings: list[Setting] = field(default_factory=list)
    published: list[PublishedCurve] = field(default_factory=list)
    scale: Scale | None = None  # if it has a fixed one

    @property
    def length(self) -> int:
        """The `steps` that over half of the task's runs share, or else the largest `steps`."""
        return self.values.get("steps") or max(s.values["steps"] for s in self.settings)

    def fact(self, name: str) -> Any:
        """Return an entry of `facts` in the runs' run.json, or None if no run has recorded it."""
        return next(filter(None, (setting.fact(name) for setting in self.settings)), None)

    @property
    def scored(self) -> list[Setting]:
        """The settings that have at least one run with a final score."""
        return [setting for setting in self.settings if setting.scored]


class LeftOut(NamedTuple):
    """A run that gives no score, and why."""

    run: str  # the name of its folder
    status: str
    reason: str


@dataclass
class Study:
    """All that a report is made from. Each selected run is in either `used` or `left_out`."""

    at: int | None  # the step at which runs are scored, if not their last
    unreadable: Unreadable
    # These two also hold what the filters did not select.
    all_tasks: list[Task] = field(default_factory=list)
    all_methods: dict[str, list[Method]] = field(default_factory=dict)  # by family

    @property
    def tasks(self) -> dict[str, list[Task]]:
        """The tasks with a selected run, by family."""
        return {f: [t for t in self.all_tasks if t.family == f and t.settings] for f in SCORING}

    @property
    def settings(self) -> list[Setting]:
        return settings_of(self.all_tasks)

    @property
    def used(self) -> list[LoadedRun]:
        """The runs that have a final score."""
        return [each.run for setting in self.settings for each in setting.scored]

    @property
    def left_out(self) -> list[LeftOut]:
        """The runs without a score, sorted by status from failed to queued."""
        found = [LeftOut(f.name, "unreadable", reason) for f, reason in self.unreadable.items()]
        unscored = (each for s in self.settings for each in s.outcomes if each.status != SCORED)
        found += [LeftOut(each.run.folder.name, each.status, each.reason) for each in unscored]
        return sorted(found, key=lambda each: (_GRAVEST_FIRST.index(each.status), each.run))


def settings_of(tasks: Iterable[Task]) -> list[Setting]:
    """Return the settings that were run on these tasks, scored or not."""
    return [setting for task in tasks for setting in task.settings]


def methods_of(tasks: Iterable[Task]) -> list[Method]:
    """Return the methods that were run on these tasks, in the order of legends."""
    return in_legend_order(setting.method for setting in settings_of(tasks))


def algorithms_of(settings: Sequence[Setting]) -> dict[str, str]:
    """Return the name of each setting's algorithm, by the setting's label."""
    return {setting.label: setting.method.head for setting in settings}


def in_legend_order(methods: Iterable[Method]) -> list[Method]:
    """Return the methods, each once, in the order of legends and tables."""
    return sorted(set(methods), key=lambda method: method.place)
