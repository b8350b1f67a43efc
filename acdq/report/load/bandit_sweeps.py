"""Finding the bandit's sweeps in a folder: tasks along which one quantity varies."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from acdq.report.load import labels
from acdq.report.load.study import Task
from acdq.report.text import compact, show, slug

AXES = {"env.visitors": "Visitors", "env.ads": "Ads", "env.max_rate": "Highest click rate"}


@dataclass(frozen=True)
class BanditSweep:
    """Bandit tasks that differ along one axis, such as the number of ads. Each gets a figure."""

    name: str
    axis: str  # the key that varies
    fixed: str  # the other keys, in words
    tasks: list[Task]


def find_sweeps(tasks: Sequence[Task]) -> list[BanditSweep]:
    """Return a few sweeps that together hold every task.

    The sweep with the most tasks not yet shown is chosen first, and so on. Tasks from two launches
    may line up by chance, but such a sweep is never chosen, as by then it holds nothing new.
    """
    others = {show(each): each for each in map(_other_settings, tasks)}
    told = labels.tell_apart(list(others.values()), [""] * len(others), lambda *_: None)
    extras = dict(zip(others, told, strict=True))
    sweeps = defaultdict(list)
    for task in tasks:
        extra = extras[show(_other_settings(task))]
        for axis, fixed in _sweeps_through(task):
            sweeps[axis, fixed + (f",{extra}" if extra else "")].append(task)

    chosen = []
    unshown = set(tasks)
    while unshown:
        best = max(sweeps, key=lambda s: (len(unshown.intersection(sweeps[s])), len(sweeps[s])))
        unshown -= set(sweeps[best])
        chosen.append(best)
    chosen.sort(key=lambda sweep: list(AXES).index(sweep[0]))
    names = [slug(f"bandit-by-{axis.removeprefix('env.')}-{fixed}") for axis, fixed in chosen]
    names = labels.unique(names, [{axis: fixed} for axis, fixed in chosen], "-")
    return [
        BanditSweep(name, axis, fixed, sorted(sweeps[axis, fixed], key=lambda t: t.values[axis]))
        for name, (axis, fixed) in zip(names, chosen, strict=True)
    ]


def _other_settings(task: Task) -> dict[str, object]:
    """Return a task's config values, without the visitors, ads and highest click rate."""
    return {key: value for key, value in task.values.items() if key not in AXES}


def _sweeps_through(task: Task) -> Iterator[tuple[str, str]]:
    """Yield each sweep that a task could be part of: its axis, and what stays fixed, in words."""
    visitors, ads, rate = (task.values[key] for key in AXES)
    yield "env.visitors", f"{ads} ads, max rate {rate}"
    yield "env.ads", f"{compact(visitors)} visitors, max rate {rate}"
    yield "env.ads", f"{compact(visitors / ads)} visitors per ad, max rate {rate}"
    yield "env.max_rate", f"{ads} ads, {compact(visitors)} visitors"
