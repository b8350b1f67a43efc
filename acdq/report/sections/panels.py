"""Finding the bandit's sweeps in a folder: settings along which one quantity varies."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from acdq.report.load import labels
from acdq.report.load.study import TaskResults
from acdq.report.text import compact, show, slug

AXES = {"env.visitors": "Visitors", "env.ads": "Ads", "env.max_rate": "Highest click rate"}


@dataclass(frozen=True)
class Panel:
    name: str
    axis: str  # the key that varies
    fixed: str  # the rest, in words
    tasks: list[TaskResults]


def find_panels(tasks: Sequence[TaskResults]) -> list[Panel]:
    """Few panels that show every task: each time, the sweep with the most tasks not yet shown.

    Sweeps that cross make many chance pairs, but those hold nothing that is not shown by then.
    """
    rests = {show(rest): rest for rest in map(_rest, tasks)}
    told = labels.tell_apart(list(rests.values()), [""] * len(rests), lambda *_: None)
    extras = dict(zip(rests, told, strict=True))
    sweeps = defaultdict(list)
    for task in tasks:
        extra = extras[show(_rest(task))]
        for axis, fixed in _sweeps_through(task):
            sweeps[axis, fixed + (f",{extra}" if extra else "")].append(task)

    chosen, unshown = [], set(tasks)
    while unshown:
        best = max(sweeps, key=lambda s: (len(unshown.intersection(sweeps[s])), len(sweeps[s])))
        unshown -= set(sweeps[best])
        chosen.append(best)
    chosen.sort(key=lambda sweep: list(AXES).index(sweep[0]))
    names = [slug(f"bandit-by-{axis.removeprefix('env.')}-{fixed}") for axis, fixed in chosen]
    names = labels.unique(names, [{axis: fixed} for axis, fixed in chosen], "-")
    return [
        Panel(name, axis, fixed, sorted(sweeps[axis, fixed], key=lambda t: t.settings[axis]))
        for name, (axis, fixed) in zip(names, chosen, strict=True)
    ]


def _rest(task: TaskResults) -> dict[str, object]:
    return {key: value for key, value in task.settings.items() if key not in AXES}


def _sweeps_through(task: TaskResults) -> Iterator[tuple[str, str]]:
    visitors, ads, rate = (task.settings[key] for key in AXES)
    yield "env.visitors", f"{ads} ads, max rate {rate}"
    yield "env.ads", f"{compact(visitors)} visitors, max rate {rate}"
    yield "env.ads", f"{compact(visitors / ads)} visitors per ad, max rate {rate}"
    yield "env.max_rate", f"{ads} ads, {compact(visitors)} visitors"
