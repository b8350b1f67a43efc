"""Finding the sweeps in a study: settings that differ in one key and in nothing else."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

from acdq.report.groups import grouped
from acdq.report.load import labels
from acdq.report.load.catalogue import is_shared
from acdq.report.load.study import Setting, Task, settings_of
from acdq.report.load.task_names import env_name
from acdq.report.text import show, slug

_NAMES = ("algo.name", "estimator.name", "env.name", "env.id")


@dataclass(frozen=True)
class SweptKey:
    """A key that was swept, with the settings that it was swept over.

    A *line* is a list of settings that differ in this key alone, as one line of a figure does.
    """

    key: str
    lines: list[list[Setting]]  # each in rising order of the key
    without_score: list[Setting]  # the task's unscored settings, as when every run diverged

    @property
    def name(self) -> str:
        """The key's short name in labels, such as K or lr."""
        return labels.short_key(self.key, self.lines[0][0].values)

    @property
    def axis(self) -> str:
        """The label of the key's axis in a figure."""
        return "Action candidates K" if self.key == "k" else self.name

    @property
    def settings(self) -> list[Setting]:
        return [setting for line in self.lines for setting in line]

    @property
    def unscored(self) -> list[Setting]:
        """The settings without a score that belong on one of the lines."""
        return [s for s in self.without_score if any(self.is_on(s, line) for line in self.lines)]

    @property
    def values(self) -> list[Any]:
        """The key's values in rising order, each once."""
        return sorted(labels.distinct(map(self.value, self.settings)), key=self._order)

    @property
    def ticks(self) -> list[str]:
        """The text of each of the key's values, in rising order."""
        return list(map(self._text, self.values))

    @property
    def has_one_unit(self) -> bool:
        """Whether the values have one unit. False if K mixes shares of actions with counts."""
        return labels.has_one_unit(self.key, map(self.value, self.settings))

    @cached_property
    def actions(self) -> int | None:
        """The task's number of actions, if that is known and K mixes shares with counts."""
        known = (s.fact("actions") or s.values.get("env.ads") for s in self.settings)
        return None if self.has_one_unit else next(filter(None, known), None)

    @property
    def is_comparable(self) -> bool:
        """Whether the numeric values can be sorted: in one unit, or with the actions known."""
        return self.has_one_unit or bool(self.actions)

    @property
    def is_ordered(self) -> bool:
        """Whether the values have an order, so that one can be said to lie between two others."""
        return self.is_comparable and all(
            value == "all" or isinstance(value, int | float | list) for value in self.values
        )

    def is_on(self, setting: Setting, line: Sequence[Setting]) -> bool:
        """Return whether a setting differs from those of a line in nothing but the key."""
        return _others(setting, self.key) == _others(line[0], self.key)

    def tick(self, setting: Setting) -> str:
        """Return a setting's value of the key, as text."""
        return self._text(self.value(setting))

    def pair(self, setting: Setting) -> str:
        """Return the key and a setting's value of it, as in "K=32"."""
        return f"{self.name}={self.tick(setting)}"

    def label(self, line: Sequence[Setting]) -> str:
        """Return a label for what a line's settings have in common."""
        return line[-1].method.label_without(self.key)

    def value(self, setting: Setting) -> Any:
        """Return a setting's value of the key, or `...` if it states none."""
        return setting.values.get(self.key, ...)

    def rising(self, line: Sequence[Setting]) -> list[Setting]:
        """Return a line's settings in the order of the key's values."""
        return sorted(line, key=lambda setting: self._order(self.value(setting)))

    def _order(self, value: Any) -> tuple[int, list[float], str]:
        """Return a value's sort key. A share of the actions sorts as its number of candidates."""
        return labels.value_order(self._candidates(value) or value)

    def _candidates(self, k: Any) -> int | None:
        """Return a share `k` as a number of candidates if K also has counts, or else None."""
        if self.actions and isinstance(k, float) and k < 1:
            return max(1, int(Fraction(str(k)) * self.actions))
        return None

    def _text(self, value: Any) -> str:
        count = self._candidates(value)
        return labels.value_text(value) + (f" ({count} of {self.actions})" if count else "")


def method_sweeps(task: Task) -> dict[str, SweptKey]:
    """Return the sweeps on one task, K first, by the start of their file names."""
    found = []
    keys = {key for setting in task.scored for key in setting.method.values}
    for sweep in _sweeps(task.settings, lambda key: key in keys):
        # Two estimators may mean different things by one key, as convex and softmax do by beta.
        owners = {"": sweep.lines}
        if sweep.key.startswith("estimator."):
            owners = grouped(sweep.lines, lambda line: line[0].method.kind[1])
        for owner, lines in owners.items():
            found.append((f"{owner}-" if len(owners) > 1 else "", replace(sweep, lines=lines)))
    names = [slug("k" if s.key == "k" else f"by-{owner}{s.name}") for owner, s in found]
    names = labels.unique(names, [{sweep.key: owner} for owner, sweep in found], "-")
    return {name: sweep for name, (_, sweep) in zip(names, found, strict=True)}


def task_sweeps(tasks: Sequence[Task]) -> dict[str, SweptKey]:
    """Return the sweeps over a key of the environment, such as env.size, by their file names."""
    by_env = grouped(settings_of(tasks), lambda setting: env_name(setting.values))
    return {
        slug(f"by-{sweep.name}-{env}"): sweep
        for env, settings in by_env.items()
        for sweep in _sweeps(settings, lambda key: key.startswith("env."))
    }


def _without_pilots(line: list[Setting]) -> list[Setting]:
    """Return the settings that have several scored runs, or the whole line if none has."""
    return [setting for setting in line if len(setting.scored) > 1] or line


def _sweeps(settings: Sequence[Setting], wanted: Callable[[str], bool]) -> Iterator[SweptKey]:
    """Yield a sweep for each `wanted` key that is the only difference between scored settings."""
    scored = [setting for setting in settings if setting.scored]
    unscored = [setting for setting in settings if not setting.scored]
    shown = [_as_text(setting) for setting in scored]
    keys = {key for values in shown for key in values if wanted(key) and key not in _NAMES}
    for key in sorted(keys, key=labels.key_order):
        if len({values.get(key) for values in shown}) < 2:
            continue
        rising = sorted(scored, key=lambda s: labels.value_order(s.values.get(key, ...)))
        lines = list(grouped(rising, partial(_others, key=key)).values())
        if is_shared(key):  # one short pilot run makes no sweep over `steps`
            lines = list(map(_without_pilots, lines))
        lines = [line for line in lines if len({_as_text(s).get(key) for s in line}) > 1]
        if lines:
            sweep = SweptKey(key, sorted(lines, key=lambda line: line[0].method.place), unscored)
            yield replace(sweep, lines=list(map(sweep.rising, sweep.lines)))


def _as_text(setting: Setting) -> dict[str, str]:
    """Return a setting's values as text, without an empty section such as env.kwargs."""
    return {key: show(value) for key, value in setting.values.items() if value != {}}


def _others(setting: Setting, key: str) -> frozenset[tuple[str, str]]:
    """Return a setting's values other than that of `key`. The settings of one line share them."""
    return frozenset(item for item in _as_text(setting).items() if item[0] != key)
