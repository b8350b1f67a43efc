"""Scores over several environments."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from acdq.report.load.study import Method, Task, methods_of
from acdq.report.render import figures
from acdq.report.render.figures import Chart
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import compare
from acdq.report.statistics import estimates
from acdq.report.statistics.estimates import Interval
from acdq.report.text import counted, listed


def pooled_sections(tasks: Sequence[Task]) -> Iterator[Section]:
    for number, (pool, methods) in enumerate(_pools(tasks), start=1):
        yield _section("pooled" if number == 1 else f"pooled-{number}", pool, methods)


def _pools(tasks: Sequence[Task]) -> Iterator[tuple[list[Task], list[Method]]]:
    """Blocks in which every method has a score on every task: the largest first, then any that
    brings in another method."""
    covered = defaultdict(set)
    for index, task in enumerate(tasks):
        for setting in task.scored:
            covered[setting.method].add(index)
    spans = {frozenset(indices) for indices in covered.values()}
    methods = methods_of(tasks)
    blocks = [
        (sorted(span), [method for method in methods if span <= covered[method]])
        for span in {a & b for a in spans for b in spans}
    ]
    shown: set[Method] = set()
    for indices, members in sorted(blocks, key=lambda b: (-len(b[0]) * len(b[1]), b[0])):
        if len(indices) > 1 and len(members) > 1 and not shown.issuperset(members):
            shown.update(members)
            yield [tasks[index] for index in indices], members


def _section(name: str, tasks: Sequence[Task], methods: Sequence[Method]) -> Section:
    scores: dict[str, list[np.ndarray]] = {method.label: [] for method in methods}
    left_out = 0
    for task in tasks:
        settings = [setting for setting in task.scored if setting.method in methods]
        returns = estimates.normalised([setting.scores(compare.RETURN) for setting in settings])
        for setting, seeds in zip(settings, returns, strict=True):
            scores[setting.method.label].append(seeds)
            left_out += setting.left_out
    means = [estimates.mean(strata) for strata in scores.values()]
    iqms = [estimates.interquartile_mean(strata) for strata in scores.values()]
    rows: list[list[Cell]] = [
        [label, sum(map(len, strata)), mean, iqm]
        for (label, strata), mean, iqm in zip(scores.items(), means, iqms, strict=True)
    ]
    note = (
        f"Final return on {listed([task.title for task in tasks])}, scaled so that each "
        "environment's worst run is 0 and its best 1, for the settings that have a score on each. "
        "Intervals are 95% bootstrap intervals, stratified by environment. "
    ) + compare.caution(compare.fewest_seeds(scores))
    finding = compare.verdict(scores)
    if left_out:
        finding += f" This leaves out {counted(left_out, 'run')} without a final score."
    parts: list[Chart | Table] = [
        _intervals(name, note, methods, {"Mean": means, "Interquartile mean": iqms}),
        Table(name, "Normalised final return", note, ["Setting", "Runs", "Mean", "IQM"], rows),
        compare.comparisons(f"{name}-comparisons", scores),
    ]
    return Section(name, f"Across {len(tasks)} environments", finding, parts)


def _intervals(
    name: str, caption: str, methods: Sequence[Method], columns: dict[str, list[Interval]]
) -> Chart:
    labels = [figures.wrapped(method.label) for method in methods]
    lines = len(labels) * max(label.count("\n") + 1 for label in labels)
    figure, panels = figures.canvas(
        1, 2, width=2 * figures.COLUMN, height=0.8 + 0.2 * lines, sharex=True, sharey=True
    )
    for axes, (title, intervals) in zip(panels, columns.items(), strict=True):
        for row, (method, interval) in enumerate(zip(methods, intervals, strict=True)):
            colour, marker = figures.colour(method), figures.marker(method) or "o"
            axes.plot(interval.value, row, color=colour, marker=marker, markersize=5)
            if interval.low is not None and interval.high is not None:
                axes.plot([interval.low, interval.high], [row, row], color=colour, linewidth=1.6)
        axes.set(title=title, xlabel="Normalised final return", ylim=(len(methods) - 0.5, -0.5))
    panels[0].set_yticks(range(len(methods)), labels)
    return figures.chart(figure, name, caption)
