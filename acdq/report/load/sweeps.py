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
    for sweep in _sweeps(task.scored, {key for s in task.scored for key in s.method.settings}):
        # Two estimators may mean different things by one key, as convex and softmax do by beta.
        owners = defaultdict(list)
        for line in sweep.lines:
            _, estimator = line[0].method.kind
            owners[estimator if sweep.key.startswith("estimator.") else ""].append(line)
        for owner, lines in owners.items():
            found.append((f"{owner}-" if len(owners) > 1 else "", SweptKey(sweep.key, lines)))
    names = [slug("k" if s.key == "k" else f"by-{owner}{s.name}") for owner, s in found]
    names = labels.unique(names, [{sweep.key: owner} for owner, sweep in found], "-")
    return {name: sweep for name, (_, sweep) in zip(names, found, strict=True)}


def task_sweeps(tasks: Sequence[TaskResults]) -> dict[str, SweptKey]:
    """Return the sweeps over a key of the environment, such as env.size, by their file names."""
    by_env: dict[str, list[Setting]] = defaultdict(list)
    for task in tasks:
        by_env[labels.env_name(task.settings)] += task.scored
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
    """Yield each of the keys in which some settings differ, while they agree in all others."""
    # An empty section, such as env.kwargs, says no more than the absence of its keys.
    shown = {s: {k: show(v) for k, v in s.values.items() if v != {}} for s in settings}
    for key in sorted(set(keys) - set(_NAMES), key=labels.key_order):
        if len({values.get(key) for values in shown.values()}) < 2:
            continue
        lines: dict[Any, list[Setting]] = defaultdict(list)
        for setting in sorted(settings, key=lambda s: labels.value_order(s.values.get(key, ...))):
            lines[frozenset((shown[setting] | {key: ""}).items())].append(setting)
        if is_shared(key):  # one short pilot run makes no sweep over `steps`
            lines = {k: _without_pilots(line) for k, line in lines.items()}
        swept = [line for line in lines.values() if len({shown[s].get(key) for s in line}) > 1]
        if swept:
            yield SweptKey(key, sorted(swept, key=lambda line: line[0].method.place))
