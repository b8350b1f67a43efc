"""What each run is a run of: a task (the environment) and a method (everything else).

The catalogue is made from every run in the folder, so that no filter changes a name or a colour.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from acdq.errors import AcdqError
from acdq.report.load import labels
from acdq.report.load.records import LoadedRun
from acdq.report.text import show
from acdq.runs.folder import Data
from acdq.schema import flat

# The keys whose default depends on the environment.
SET_BY_ENV = ("algo.candidate_noise", "algo.target_entropy", "estimator.beta")


@dataclass(eq=False)
class Method:
    settings: Data
    head: str  # the label's start, such as "AC-TD3"
    pairs: dict[str, str]  # the rest of it by key, such as "K=32"
    label: str
    place: int  # in legends and tables
    colour: str = "black"  # until the palette has its say
    hue: str = "black"  # the colour of its algorithm as a whole
    marker: int = 0  # which of the markers or hatches tells it from others of its colour

    @property
    def kind(self) -> tuple[str, str]:
        return self.settings["algo.name"], self.settings["estimator.name"]

    @property
    def renamed(self) -> bool:
        return self.label != self.label_without(None)

    def label_without(self, key: str | None) -> str:
        return " ".join([self.head, *(pair for k, pair in self.pairs.items() if k != key)])

    @property
    def counts_entropy(self) -> bool:
        """Whether its value of the start state holds a bonus that the true return lacks."""
        return self.settings.get("algo.agent") == "sac"


@dataclass(eq=False)
class Entry:
    """A task, with the runs of each method on it."""

    title: str
    slug: str
    settings: Data
    runs: dict[Method, list[LoadedRun]] = field(default_factory=dict)


def catalogue(runs: Sequence[LoadedRun]) -> list[Entry]:
    """Of one family's runs. Two share a task and a method only if they differ in seed alone."""
    runs = _without_ignored(runs)
    by_env = defaultdict(list)
    for run in runs:
        by_env[show(_section(run.settings, "env."))].append(run)
    defaults = _set_by_env(runs)
    task_settings, method_settings = {}, {}
    method_runs, cells = defaultdict(list), defaultdict(list)
    for env, members in by_env.items():
        task = task_settings[env] = _section(members[0].settings, "env.") | _usual(members)
        for run in members:
            own = {key: v for key, v in run.settings.items() if key not in task or task[key] != v}
            own |= defaults[run.algo, run.estimator]
            method = show(own)
            method_settings[method] = own
            method_runs[method].append(run)
            cells[env, method].append(run)
    _fill_in_defaults(task_settings, by_env)
    _fill_in_defaults(method_settings, method_runs)

    keys = sorted(method_settings, key=lambda key: labels.method_order(method_settings[key]))
    names = labels.method_names([method_settings[key] for key in keys])
    methods = {
        key: Method(method_settings[key], *name, place)
        for place, (key, name) in enumerate(zip(keys, names, strict=True))
    }
    envs = sorted(task_settings, key=lambda env: labels.settings_order(task_settings[env]))
    titles = labels.task_names([task_settings[env] for env in envs])
    entries = []
    for env, (title, slug) in zip(envs, titles, strict=True):
        on_it = {method: cells[env, key] for key, method in methods.items() if (env, key) in cells}
        entries.append(Entry(title, slug, task_settings[env], on_it))
    return entries


def is_shared(key: str) -> bool:
    """Whether it is of the likes of `steps`, which belong to neither algorithm nor environment."""
    return key.split(".")[0] not in ("algo", "estimator", "k", "env")


def _section(settings: Data, prefix: str) -> Data:
    return {key: value for key, value in settings.items() if key.startswith(prefix)}


def _without_ignored(runs: Sequence[LoadedRun]) -> list[LoadedRun]:
    """A key that decided nothing tells no runs apart. Older runs learn which from their twins."""

    def masked(run: LoadedRun, keys: Sequence[str]) -> Data:
        return run.settings | {key: labels.IGNORED for key in keys if key in run.settings}

    twins = {show(masked(run, run.ignored)) for run in runs if run.ignored}
    lists = sorted({tuple(run.ignored) for run in runs if run.ignored})
    blanked = []
    for run in runs:
        borrowed = (keys for keys in lists if show(masked(run, keys)) in twins)
        keys = tuple(run.ignored) or next(borrowed, ())
        blanked.append(run.model_copy(update={"settings": masked(run, keys)}) if keys else run)
    return blanked


def _usual(runs: Sequence[LoadedRun]) -> Data:
    """The shared values that most of an environment's runs have. Only the others get a label."""
    usual: Data = {}
    for key in filter(is_shared, runs[0].settings):
        if all(key in run.settings for run in runs):
            ((text, count),) = Counter(show(run.settings[key]) for run in runs).most_common(1)
            if 2 * count > len(runs):
                usual[key] = next(r.settings[key] for r in runs if show(r.settings[key]) == text)
    return usual


def _set_by_env(runs: Sequence[LoadedRun]) -> dict[tuple[str, str], Data]:
    """By kind of method, the keys that have one value on each environment, with those values.

    Such a method is one method on all of them.
    """
    defaults: dict[tuple[str, str], Data] = defaultdict(dict)
    for key in SET_BY_ENV:
        values: dict[tuple[str, str], dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
        for run in runs:
            env = show(run.settings.get("env.id", run.env))
            values[run.algo, run.estimator][env].add(show(run.settings.get(key)))
        for kind, envs in values.items():
            if max(map(len, envs.values())) == 1 < len(set().union(*envs.values())):
                defaults[kind][key] = {env: min(found) for env, found in envs.items()}
    return defaults


def _fill_in_defaults(items: dict[str, Data], runs: dict[str, list[LoadedRun]]) -> None:
    """run.json omits a newer key at its default. Where that key is swept, config.yaml is asked."""

    def peers(item: Data) -> tuple[Any, ...]:
        return tuple(item.get(f"{section}.name") for section in ("algo", "estimator", "env"))

    given: dict[tuple[Any, ...], set[str]] = defaultdict(set)
    for item in items.values():
        given[peers(item)] |= {key for key in item if not is_shared(key)}
    for which, item in items.items():
        if missing := given[peers(item)] - item.keys():
            with suppress(AcdqError):
                config = flat(runs[which][-1].folder.config())
                item |= {key: config[key] for key in missing if config.get(key) is not None}
