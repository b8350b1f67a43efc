"""Scores over several environments."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from acdq.report.load.catalogue import Method
from acdq.report.load.study import TaskResults, methods_of
from acdq.report.render.figures import Chart
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import compare
from acdq.report.sections.intervals import intervals
from acdq.report.sections.quantities import RETURN
from acdq.report.statistics import comparison, estimates
from acdq.report.statistics.comparison import Seeds
from acdq.report.text import listed


def pooled_sections(tasks: Sequence[TaskResults]) -> Iterator[Section]:
    for number, (pool, methods) in enumerate(_pools(tasks), start=1):
        yield _section("pooled" if number == 1 else f"pooled-{number}", pool, methods)


def _pools(tasks: Sequence[TaskResults]) -> Iterator[tuple[list[TaskResults], list[Method]]]:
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


def _section(name: str, tasks: Sequence[TaskResults], methods: Sequence[Method]) -> Section:
    scores: dict[str, list[Seeds]] = {method.label: [] for method in methods}
    left_out = 0
    for task in tasks:
        settings = [setting for setting in task.scored if setting.method in methods]
        returns = estimates.normalised([setting.scores(RETURN.key) for setting in settings])
        for setting, scaled in zip(settings, returns, strict=True):
            scores[setting.label].append(
                dict(zip(setting.by_seed(RETURN.key), scaled, strict=True))
            )
            left_out += setting.left_out
    strata = [comparison.strata(sample) for sample in scores.values()]
    means, iqms = ([f(s) for s in strata] for f in (estimates.mean, estimates.interquartile_mean))
    rows: list[list[Cell]] = [
        [label, sum(map(len, sample)), mean, iqm]
        for (label, sample), mean, iqm in zip(scores.items(), means, iqms, strict=True)
    ]
    note = (
        f"Final return on {listed([task.title for task in tasks])}, scaled so that each "
        "environment's worst run is 0 and its best 1, for the settings that have a score on each, "
        "with 95% intervals across the seeds of each environment."
    )
    panels = {"Mean normalised return": means, "Interquartile mean": iqms}
    parts: list[Chart | Table] = [
        intervals(name, "", note, methods, panels, sharex=True),
        Table(name, "Normalised final return", note, ["Setting", "Runs", "Mean", "IQM"], rows),
        compare.comparisons(f"{name}-comparisons", scores),
    ]
    finding = compare.verdict(scores) + compare.leaving_out(left_out)
    return Section(name, f"Across {len(tasks)} environments", [finding], parts)
