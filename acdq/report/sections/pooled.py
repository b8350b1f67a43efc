"""Comparing methods over several environments at once."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from acdq.report.load.catalogue import SET_BY_ENV, Method
from acdq.report.load.study import TaskResults, methods_of
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import compare, verdicts
from acdq.report.sections.findings import algorithms_of, not_ranked, with_caveats
from acdq.report.sections.quantities import RETURN
from acdq.report.sections.side_by_side import side_by_side
from acdq.report.statistics import comparison, estimates
from acdq.report.statistics.comparison import Seeds
from acdq.report.text import listed

_MOST_NAMED = 4


def pooled_sections(tasks: Sequence[TaskResults]) -> Iterator[Section]:
    """Yield a section for each block of methods that were all run on the same tasks."""
    for number, (pool, methods) in enumerate(_pools(tasks), start=1):
        others = [task for task in tasks if task not in pool]
        yield _section("pooled" if number == 1 else f"pooled-{number}", pool, methods, others)


def _pools(tasks: Sequence[TaskResults]) -> Iterator[tuple[list[TaskResults], list[Method]]]:
    """Yield blocks of tasks and methods in which every method has a return on every task.

    The largest comes first, and then any that brings in another method.
    """
    covered = defaultdict(set)
    for index, task in enumerate(tasks):
        for setting in task.scored:
            if RETURN.among([setting]):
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


def _section(
    name: str,
    tasks: Sequence[TaskResults],
    methods: Sequence[Method],
    other_tasks: Sequence[TaskResults],
) -> Section:
    scores: dict[str, list[Seeds]] = {method.label: [] for method in methods}
    for task in tasks:
        settings = [setting for setting in task.scored if setting.method in methods]
        returns = estimates.normalised([setting.scores(RETURN.key) for setting in settings])
        for setting, scaled in zip(settings, returns, strict=True):
            scores[setting.label].append(
                dict(zip(setting.by_seed(RETURN.key), scaled, strict=True))
            )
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
    columns = ["Setting", "Runs", "Mean", "IQM"]
    settings = [setting for task in tasks for setting in task.compared]
    verdict = verdicts.best(scores, algorithms=algorithms_of(settings))
    elsewhere = [s for task in other_tasks for s in task.compared if s.method in methods]
    unpooled = [s.label for s in settings if s.method not in methods]
    unpooled += [t.title for t in other_tasks if any(s in elsewhere for s in t.compared)]
    more = not_ranked(settings, RETURN), _not_pooled(list(dict.fromkeys(unpooled)))
    return Section(
        name,
        f"Across {len(tasks)} environments",
        verdict=[with_caveats(verdict, settings, *more, elsewhere=elsewhere)],
        details=[*filter(None, [verdict.doubt]), *_varying_by_task(methods)],
        charts=[side_by_side(name, "", note, methods, panels, sharex=True)],
        tables=[
            Table(name, "Normalised final return", note, columns, rows),
            compare.comparisons(f"{name}-comparisons", scores),
            *(
                compare.as_evidence(compare.comparisons(f"{name}-settled", compared))
                for compared in verdict.evidence.values()
            ),
        ],
    )


def _not_pooled(names: Sequence[str]) -> str:
    """Return a sentence on the settings and tasks that lie outside a block, or ""."""
    if not names:
        return ""
    return (
        "Only settings with a return on each environment are pooled, which leaves out "
        f"{listed(names, most=_MOST_NAMED)}."
    )


def _varying_by_task(methods: Sequence[Method]) -> Iterator[str]:
    """Own up to each key in which a pooled method differs from one environment to another."""
    for key in SET_BY_ENV:
        if labels := [m.label for m in methods if isinstance(m.settings.get(key), dict)]:
            whose = listed(labels, most=_MOST_NAMED)
            yield f"For {whose}, {key} has its own value on each environment."
