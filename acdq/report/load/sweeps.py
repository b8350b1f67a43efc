"""Finding the sweeps in a study: settings that differ in one key and in nothing else."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from acdq.report.load import labels
from acdq.report.load.catalogue import is_shared
from acdq.report.load.study import Setting, TaskResults
from acdq.report.text import show, slug

_NAMES = ("algo.name", "estimator.name", "env.name", "env.id")


@dataclass(frozen=True)
class SweptKey:
    """A key that was swept, with the settings that it was swept over."""

    key: str
    lines: list[list[Setting]]  # along each, only the key changes, and it rises
    # The settings that belong on a line but have no score, as when all their runs diverged.
    unscored: list[Setting]

    @property
    def name(self) -> str:
        """The key as labels have it, such as K or lr."""
        return labels.short_key(self.key, self.lines[0][0].values)

    @property
    def settings(self) -> list[Setting]:
        return [setting for line in self.lines for setting in line]

    @property
    def values(self) -> list[Any]:
        """The key's values in rising order, each once."""
        distinct = {repr(value): value for value in map(self.value, self.settings)}
        return sorted(distinct.values(), key=labels.value_order)

    @property
    def ticks(self) -> list[str]:
        return list(map(labels.value_text, self.values))

    @property
    def has_one_unit(self) -> bool:
        """Whether its numbers can share a scale. A K below 1 is a share, and any other a count."""
        numbers = [value for value in self.values if isinstance(value, int | float)]
        return self.key != "k" or len({k < 1 for k in numbers}) < 2

    @property
    def is_ordered(self) -> bool:
        """Whether its values have an order, so that one can be said to lie between two others."""
        return self.has_one_unit and all(
            value == "all" or isinstance(value, int | float | list) for value in self.values
        )

    def unscored_on(self, line: Sequence[Setting]) -> list[Setting]:
        """Return the settings without a score that belong on this line."""
        return [s for s in self.unscored if _others(s, self.key) == _others(line[0], self.key)]

    def tick(self, setting: Setting) -> str:
        return labels.value_text(self.value(setting))

    def pair(self, setting: Setting) -> str:
        return f"{self.name}={self.tick(setting)}"

    def label(self, line: Sequence[Setting]) -> str:
        """Return a label for what a line's settings have in common."""
        return line[-1].method.label_without(self.key)

    def value(self, setting: Setting) -> Any:
        return setting.values.get(self.key, ...)


def method_sweeps(task: TaskResults) -> dict[str, SweptKey]:
    """Return the sweeps on one task, K first, by the start of their file names."""
    found = []
    for sweep in _sweeps(task.compared, {key for s in task.scored for key in s.method.settings}):
        # Two estimators may mean different things by one key, as convex and softmax do by beta.
        owners = defaultdict(list)
        for line in sweep.lines:
            _, estimator = line[0].method.kind
            owners[estimator if sweep.key.startswith("estimator.") else ""].append(line)
        for owner, lines in owners.items():
            unscored = [setting for line in lines for setting in sweep.unscored_on(line)]
            prefix = f"{owner}-" if len(owners) > 1 else ""
            found.append((prefix, SweptKey(sweep.key, lines, unscored)))
    names = [slug("k" if s.key == "k" else f"by-{owner}{s.name}") for owner, s in found]
    names = labels.unique(names, [{sweep.key: owner} for owner, sweep in found], "-")
    return {name: sweep for name, (_, sweep) in zip(names, found, strict=True)}


def task_sweeps(tasks: Sequence[TaskResults]) -> dict[str, SweptKey]:
    """Return the sweeps over a key of the environment, such as env.size, by their file names."""
    by_env: dict[str, list[Setting]] = defaultdict(list)
    for task in tasks:
        by_env[labels.env_name(task.settings)] += task.compared
    return {
        slug(f"by-{sweep.name}-{env}"): sweep
        for env, settings in by_env.items()
        for sweep in _sweeps(settings, _env_keys(settings))
    }


def _env_keys(settings: Sequence[Setting]) -> set[str]:
    return {key for setting in settings for key in setting.values if key.startswith("env.")}


def _without_pilots(line: list[Setting]) -> list[Setting]:
    """Drop the settings that have a single run, unless all do."""
    return [setting for setting in line if len(setting.results) > 1] or line


def _sweeps(settings: Sequence[Setting], keys: Iterable[str]) -> Iterator[SweptKey]:
    """Yield each key in which some scored settings differ, while they agree in all others."""
    unscored = [setting for setting in settings if not setting.results]
    shown = {setting: _as_text(setting) for setting in settings if setting.results}
    for key in sorted(set(keys) - set(_NAMES), key=labels.key_order):
        if len({values.get(key) for values in shown.values()}) < 2:
            continue
        lines: dict[Any, list[Setting]] = defaultdict(list)
        for setting in sorted(shown, key=lambda s: labels.value_order(s.values.get(key, ...))):
            lines[_others(setting, key)].append(setting)
        if is_shared(key):  # one short pilot run makes no sweep over `steps`
            lines = {k: _without_pilots(line) for k, line in lines.items()}
        swept = [line for line in lines.values() if len({shown[s].get(key) for s in line}) > 1]
        if swept:
            swept.sort(key=lambda line: line[0].method.place)
            shared = {_others(line[0], key) for line in swept}
            yield SweptKey(key, swept, [s for s in unscored if _others(s, key) in shared])


def _as_text(setting: Setting) -> dict[str, str]:
    """Return a setting's values as text, without an empty section such as env.kwargs."""
    return {key: show(value) for key, value in setting.values.items() if value != {}}


def _others(setting: Setting, key: str) -> frozenset[tuple[str, str]]:
    """Return a setting's values other than that of `key`. The settings of one line share them."""
    return frozenset(item for item in _as_text(setting).items() if item[0] != key)
