"""Choosing the tasks and methods to pool, and putting their scores on one scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acdq.report.load.catalogue import Method
from acdq.report.load.study import Scale, Setting, Task, methods_of, settings_of
from acdq.report.sections import caveats
from acdq.report.sections.quantities import Quantity
from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import Sample
from acdq.report.text import listed, naming, sentences

_RELATIVE = "each environment's worst run is 0 and its best 1"
_OF_BIAS = "over visited states, as a share of the true value's size, or of 10 if that is larger"


@dataclass(frozen=True)
class Pool:
    """Some tasks, and the methods that have a score on every one of them."""

    name: str
    quantity: Quantity
    tasks: list[Task]
    methods: list[Method]
    other_tasks: list[Task]
    wants_fixed_scale: bool = True

    def settings(self, method: Method) -> list[Setting]:
        """Return a method's setting on each task."""
        return [setting for setting in settings_of(self.tasks) if setting.method is method]

    @property
    def elsewhere(self) -> list[Setting]:
        """The settings of the pool's methods on the tasks that it leaves out."""
        return [s for s in settings_of(self.other_tasks) if s.method in self.methods]

    def scales(self) -> list[Scale]:
        """Return a Scale for each task: its fixed one, if those are wanted and all have one.

        Otherwise each task is scaled by the worst and the best of its pooled runs. A bias is
        normalised already.
        """
        if self.quantity.signed:
            return [Scale(0, 1, "")] * len(self.tasks)
        if self.wants_fixed_scale and all(task.scale for task in self.tasks):
            return [task.scale for task in self.tasks if task.scale]
        scales = []
        for task in self.tasks:
            own = [s.scores(self.quantity.key) for s in task.scored if s.method in self.methods]
            low, high = np.concatenate(own).min(), np.concatenate(own).max()
            margin = 0.5 if low == high else 0
            scales.append(Scale(float(low - margin), float(high + margin), _RELATIVE))
        return scales

    def samples(self) -> dict[str, Sample]:
        """Return each method's scaled scores on all the tasks, by its label."""
        ends = [(scale.low, scale.high) for scale in self.scales()]
        return {
            method.label: comparison.pooled(
                [sample for s in self.settings(method) if (sample := s.sample(self.quantity.key))],
                ends,
            )
            for method in self.methods
        }

    def scale_in_words(self) -> str:
        """Return the end of a sentence such as "scaled so that …", which says what 0 and 1 are."""
        meanings = list(dict.fromkeys(scale.meaning for scale in self.scales()))
        if self.quantity.signed:
            return _OF_BIAS
        if meanings != [_RELATIVE]:
            return f"on a fixed scale, where {', or '.join(meanings)}"
        lacking = [task.title for task in self.tasks if self.wants_fixed_scale and not task.scale]
        return f"scaled so that {_RELATIVE}" + naming(" (`--scale` can fix that of {})", lacking)

    def titles(self) -> str:
        """Return the tasks' titles as a list in words."""
        return listed([task.title for task in self.tasks])

    def omissions(self) -> str:
        """Return a sentence on the settings and tasks that the pool leaves out, or ""."""
        names = [s.label for s in settings_of(self.tasks) if s.method not in self.methods]
        names += [t.title for t in self.other_tasks if set(t.settings) & set(self.elsewhere)]
        return naming(
            f"Only settings with a {self.quantity.noun} on each environment are pooled, which "
            "leaves out {}.",
            names,
        )

    def caveats(self) -> str:
        """Return the caveats for the caption of a pooled figure, as one text or ""."""
        return sentences(
            caveats.across_tasks(self.tasks + self.other_tasks, [self.quantity.key]),
            caveats.partly_measured(settings_of(self.tasks), self.quantity),
            self.omissions(),
        )


def pools(tasks: Sequence[Task], quantity: Quantity) -> list[Pool]:
    """Return the pool with the largest tasks × methods, then each pool that adds a new method.

    A pool has at least two tasks. It has one method alone only if no two can be pooled.
    """
    covered = {method: set[int]() for method in methods_of(tasks)}
    for index, task in enumerate(tasks):
        for setting in task.scored:
            if quantity.among([setting]):
                covered[setting.method].add(index)
    spans = set(map(frozenset, covered.values()))
    blocks = [
        (sorted(span), [method for method in covered if span <= covered[method]])
        for span in {a & b for a in spans for b in spans}
        if len(span) > 1
    ]
    blocks = [block for block in blocks if len(block[1]) > 1] or blocks
    found: list[Pool] = []
    for indices, methods in sorted(blocks, key=lambda b: (-len(b[0]) * len(b[1]), b[0])):
        if set(methods) - {method for pool in found for method in pool.methods}:
            name = f"pooled-{len(found) + 1}" if found else "pooled"
            own = [tasks[index] for index in indices]
            found.append(Pool(name, quantity, own, methods, [t for t in tasks if t not in own]))
    return found
