"""The section of an experiment that changes one thing at a time, such as `ac_td3_parts`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

from acdq.report.load.study import Setting, Study, Task
from acdq.report.render.page import BULLET, Section
from acdq.report.render.tables import Cell, Table
from acdq.report.sections import caveats, quantities
from acdq.report.sections.final_scores import side_by_side
from acdq.report.sections.sweep_effects import Steps, change
from acdq.report.statistics import comparison
from acdq.report.statistics.comparison import ENOUGH_SEEDS
from acdq.report.statistics.estimates import Interval
from acdq.report.text import printable, sentences, slug
from acdq.runs.series import Variant

Series = Mapping[str, Sequence[Variant]]  # the variants of each series, by its name
_FEW_SEEDS = (
    f"With fewer than {ENOUGH_SEEDS} seeds, an interval can be too narrow if returns are skewed or "
    "some runs fail to learn. So a change is not judged, even where its interval leaves out zero."
)


def put_in_order(series: Series, study: Study) -> None:
    """Reorder the methods of each series among themselves, so that legends follow the series."""
    for variants in series.values():
        for tasks in study.tasks.values():
            found = (s.method for v in variants for task in tasks for s in _settings(v, task))
            methods = list(dict.fromkeys(found))
            for method, place in zip(methods, sorted(m.place for m in methods), strict=True):
                method.place = place


def series_sections(series: Series, task: Task) -> Iterator[Section]:
    """Yield a section for each series of which several variants were run on the task."""
    for name, variants in series.items():
        steps = {printable(variant.label): _settings(variant, task) for variant in variants}
        section = Section(f"{slug(name)}-{task.slug}", f"{task.title}, {printable(name)}")
        if any(len(settings) > 1 for settings in steps.values()):
            section.cautions.append(
                "A step of this series has more than one setting here, so the steps are not "
                "compared. Choose one with a filter, as in steps=1e6."
            )
            yield section
        elif sum(bool(s.scored) for settings in steps.values() for s in settings) > 1:
            _compare(steps, task, section)
            yield section


def steps_of(series: Series, task: Task) -> Steps:
    """Return the pairs of consecutive settings that the series compare on this task."""
    found = ([_settings(variant, task) for variant in variants] for variants in series.values())
    compared = [steps for steps in found if all(len(settings) < 2 for settings in steps)]
    return [(a[0], b[0]) for steps in compared for a, b in pairwise(steps) if a and b]


def _settings(variant: Variant, task: Task) -> list[Setting]:
    """Return the task's settings that belong to one variant of a series."""
    return [s for s in task.settings if any(run.group in variant.groups for run in s.runs)]


def _compare(steps: Mapping[str, Sequence[Setting]], task: Task, section: Section) -> None:
    """Fill a section with each step's return and bias, and their change from the step before."""
    present = {label: settings[0] for label, settings in steps.items() if settings}
    previous = {b: a for a, b in pairwise(steps) if a in present and b in present}
    settings = list(present.values())
    scores = quantities.CRITERIA[task.family].performance, quantities.bias(task.family, settings)
    shown = [score for score in scores if score.among(settings)]
    if not shown:
        return
    panels: dict[str, list[Interval | None]] = {}
    told: dict[str, list[str]] = {label: [] for label in previous}
    seeds = []  # the number of seeds in each comparison
    for score in shown:
        samples = {k: s.sample(score.key) for k, s in present.items() if score.is_comparable(s)}
        gaps = {}
        for label, before in previous.items():
            if (start := samples.get(before)) and (end := samples.get(label)):
                gap = comparison.difference(end, start)
                gaps[label] = gap.interval
                seeds.append(gap.units)
                told[label].append(change(start, end, score))
        panels[score.axis] = list(map(score.interval, settings))
        panels[f"Change in {'bias' if score.signed else score.noun}"] = list(map(gaps.get, present))
    points = [f"{label}: {sentences(*texts)}" for label, texts in told.items() if texts]
    section.verdict = [BULLET.join(["What each step changed from the one before:", *points])]
    few = _FEW_SEEDS if any(1 < count < ENOUGH_SEEDS for count in seeds) else ""
    caution = sentences(few, caveats.beside_scores(settings, shown), caveats.unfinished(settings))
    section.cautions += filter(None, [caution, caveats.still_climbing(task)])
    note = sentences(
        "Means with 95% intervals. A change is from the row above, on the seeds that both have.",
        caution,
    )
    methods = [replace(setting.method, label=label) for label, setting in present.items()]
    signed = [axis for axis in panels if axis != scores[0].axis]
    drawing = partial(side_by_side, note, methods, panels, title=task.title, signed=signed)
    section.drawings[section.name] = drawing
    rows: list[list[Cell]] = [list(row) for row in zip(present, *panels.values(), strict=True)]
    title = f"One change at a time on {task.title}"
    table = Table(section.name, title, note, ["Step", *panels], rows, collapsed=False)
    section.printed = section.tables = [table]
