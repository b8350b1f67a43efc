"""Splitting each setting into a task (the environment) and a method (everything else).

A method has one name and colour on all tasks. The catalogue is made from every run in the folder,
so that no filter changes them.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from acdq.report.load import labels
from acdq.report.load.grouping import RunGroup, group_by_setting
from acdq.report.load.records import LoadedRun
from acdq.report.text import show
from acdq.runs.folder import Data

# The keys whose default depends on the environment.
SET_BY_ENV = ("algo.candidate_noise", "algo.target_entropy", "estimator.beta")

Kind = tuple[str, str]  # the names of an algorithm and of its estimator


@dataclass(eq=False)
class Method:
    """An algorithm with all its settings, but without a task."""

    settings: Data
    unnamed: frozenset[str]  # the keys that it ignores, and that no label needs
    head: str  # the start of its label, such as "AC-TD3"
    pairs: dict[str, str]  # the rest of its label by key, such as "K=32"
    label: str
    place: int  # in legends and tables
    colour: str = "black"  # until `palette.paint` sets it
    hue: str = "black"  # the colour of its algorithm as a whole
    marker: int = 0  # which of the markers or hatches tells it from others of its colour

    @property
    def kind(self) -> Kind:
        return _kind(self.settings)

    @property
    def renamed(self) -> bool:
        """Whether a style has given it a label of its own."""
        return self.label != self.label_without(None)

    def label_without(self, key: str | None) -> str:
        return " ".join([self.head, *(pair for k, pair in self.pairs.items() if k != key)])

    @property
    def counts_entropy(self) -> bool:
        """Whether its value of the start state holds a bonus that the true return lacks."""
        return self.settings.get("algo.agent") == "sac"


@dataclass(eq=False)
class TaskRuns:
    """A task, with the runs of each method on it."""

    title: str
    slug: str
    settings: Data
    runs: dict[Method, list[LoadedRun]] = field(default_factory=dict)


def catalogue(runs: Sequence[LoadedRun]) -> list[TaskRuns]:
    """Sort one family's runs by task and method. Runs that share both are of one setting."""
    groups = _without_unused_keys(group_by_setting(runs))
    by_env = defaultdict(list)
    for group in groups:
        by_env[show(_env_keys(group.settings))].append(group)
    defaults = _set_by_env(groups)
    # Until they have names, tasks and methods go by their settings as text.
    task_settings, method_settings = {}, {}
    ignored: dict[str, frozenset[str]] = {}
    task_runs: dict[str, list[LoadedRun]] = defaultdict(list)
    method_runs: dict[str, list[LoadedRun]] = defaultdict(list)
    cells: dict[tuple[str, str], list[LoadedRun]] = defaultdict(list)
    for env, members in by_env.items():
        task = task_settings[env] = _env_keys(members[0].settings) | _usual(members)
        for group in members:
            own = {key: v for key, v in group.settings.items() if key not in task or task[key] != v}
            own |= defaults[_kind(own)]
            method = show(own)
            method_settings[method] = own
            ignored[method] = ignored.get(method, group.ignored) & group.ignored
            task_runs[env] += group.runs
            method_runs[method] += group.runs
            cells[env, method] += group.runs
    _fill_in_defaults(task_settings, task_runs)
    _fill_in_defaults(method_settings, method_runs)

    methods = _named_methods(method_settings, ignored)
    envs = sorted(task_settings, key=lambda env: labels.settings_order(task_settings[env]))
    titles = labels.task_names([task_settings[env] for env in envs])
    tasks = []
    for env, (title, slug) in zip(envs, titles, strict=True):
        on_it = {method: cells[env, key] for key, method in methods.items() if (env, key) in cells}
        tasks.append(TaskRuns(title, slug, task_settings[env], on_it))
    return tasks


def is_shared(key: str) -> bool:
    """Return whether a key belongs to neither algorithm nor environment, as `steps` doesn't."""
    return key.split(".")[0] not in ("algo", "estimator", "k", "env")


def _named_methods(
    settings: dict[str, Data], ignored: dict[str, frozenset[str]]
) -> dict[str, Method]:
    """Make a method of each item of `settings`, in the order of legends."""

    def unnamed(ours: str) -> frozenset[str]:
        """Return the ignored keys to leave out of a label, as they tell no methods apart."""
        used = {key: value for key, value in settings[ours].items() if key not in ignored[ours]}
        alike = [theirs for theirs in settings if used.items() <= settings[theirs].items()]
        return ignored[ours].intersection(*(ignored[theirs] for theirs in alike))

    ids = sorted(settings, key=lambda each: labels.method_order(settings[each]))
    hidden = list(map(unnamed, ids))
    names = labels.method_names([settings[each] for each in ids], hidden)
    return {
        each: Method(settings[each], hidden[place], *names[place], place)
        for place, each in enumerate(ids)
    }


def _kind(settings: Data) -> Kind:
    return settings["algo.name"], settings["estimator.name"]


def _env_keys(settings: Data) -> Data:
    return {key: value for key, value in settings.items() if key.startswith("env.")}


def _without_unused_keys(groups: Sequence[RunGroup]) -> list[RunGroup]:
    """Drop the keys that every run of an algorithm ignores, so that they split no method."""
    used: dict[str, set[str]] = defaultdict(set)
    for group in groups:
        used[group.settings["algo.name"]] |= group.settings.keys() - group.ignored
    trimmed = []
    for group in groups:
        keys = used[group.settings["algo.name"]]
        settings = {key: value for key, value in group.settings.items() if key in keys}
        trimmed.append(replace(group, settings=settings))
    return trimmed


def _usual(groups: Sequence[RunGroup]) -> Data:
    """Return the shared values that most of a task's runs have. Only other values get a label."""
    runs = [group.settings for group in groups for _ in group.runs]
    usual: Data = {}
    for key in filter(is_shared, runs[0]):
        if all(key in settings for settings in runs):
            ((text, count),) = Counter(show(settings[key]) for settings in runs).most_common(1)
            if 2 * count > len(runs):
                usual[key] = next(each[key] for each in runs if show(each[key]) == text)
    return usual


def _set_by_env(groups: Sequence[RunGroup]) -> dict[Kind, Data]:
    """Find the keys that have one value on each environment, but not the same on all.

    With these values by environment in place of its own, a method is the same on all of them.
    """
    defaults: dict[Kind, Data] = defaultdict(dict)
    for key in SET_BY_ENV:
        values: dict[Kind, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for settings in (group.settings for group in groups):
            values[_kind(settings)][labels.env_name(settings)].add(show(settings.get(key)))
        for kind, envs in values.items():
            one_each = all(len(found) == 1 for found in envs.values())
            if one_each and len(set().union(*envs.values())) > 1:
                defaults[kind][key] = {env: min(found) for env, found in envs.items()}
    return defaults


def _fill_in_defaults(items: dict[str, Data], runs: dict[str, list[LoadedRun]]) -> None:
    """Give each task or method the keys that its peers have, and that its own run.json omits."""

    def peers(item: Data) -> tuple[Any, ...]:
        return tuple(item.get(f"{section}.name") for section in ("algo", "estimator", "env"))

    given: dict[tuple[Any, ...], set[str]] = defaultdict(set)
    for item in items.values():
        given[peers(item)] |= {key for key in item if not is_shared(key)}
    for which, item in items.items():
        missing = given[peers(item)] - item.keys()
        for run in runs[which]:
            item |= {key: value for key, value in run.omitted.items() if key in missing}
