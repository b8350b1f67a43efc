"""The figures over training with a line for each setting, such as `return-ant` and `return-all`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from acdq.report.groups import grouped
from acdq.report.load import labels
from acdq.report.load.scores import Smoothing
from acdq.report.load.study import Setting, Task, settings_of
from acdq.report.render import curves, figures, palette
from acdq.report.render.curves import Panel, Trace
from acdq.report.render.figures import COLUMN, Chart, Legend, Look
from acdq.report.render.page import Drawings
from acdq.report.sections import caveats
from acdq.report.sections.curve_layouts import AXES, FAMILIES, SIGNED, Layout, layouts_of
from acdq.report.text import naming, printable, sentences

_MANY_SETTINGS = 8  # settings, beyond which a figure is wide
_MOST_FACETS = 4
_ROW_HEIGHTS = {2: 2.1, 3: 1.7, 4: 1.35}  # inches, by the number of tasks in a row


def learning_curves(task: Task, smoothing: Smoothing = "auto") -> Drawings:
    """Return, by name, a function that draws each logged metric or group of metrics of a task."""
    drawings: Drawings = {}
    for name, (metrics, caption) in layouts_of(task).items():
        if logged := [metric for metric in metrics if _logging([task], [metric])]:
            stem = f"{name}-{task.slug}".lstrip("-")
            drawings[stem] = partial(_one_task, task, (logged, caption), smoothing)
    return drawings


def all_tasks_curves(tasks: Sequence[Task], smoothing: Smoothing) -> Drawings:
    """Return, by name, a function that draws each figure with a panel for each of the tasks."""
    return {
        f"{name}-all": partial(_all_tasks, tasks, layout, smoothing)
        for name, layout in FAMILIES[tasks[0].family].for_all_tasks.items()
        if _logging(tasks, layout[0])
    }


def _logging(tasks: Sequence[Task], metrics: Sequence[str]) -> list[Setting]:
    """Return the settings that log any of these metrics. A candidate lift counts only with a K."""
    return [
        setting
        for setting in settings_of(tasks)
        if any(
            setting.logs(m) and ("k" in setting.values or m != "eval/candidate_lift")
            for m in metrics
        )
    ]


def _one_task(task: Task, layout: Layout, smoothing: Smoothing) -> Chart:
    """Draw a panel for each metric or, if two keys were swept together, a row of panels."""
    metrics, caption = layout
    shown = _logging([task], metrics)
    key, facets = _facets(shown)
    panels, drawn = [], []
    for metric in metrics:
        row = _traces(task, metric, smoothing) + curves.published([task], shown, metric)[task]
        for place, (title, members) in enumerate(facets.items()):
            own = [t for t in row if t.published or any(t.label == s.label for s in members)]
            if key and len({s.method.colour for s in members}) == len(members):  # colours suffice
                own = [replace(trace, look=trace.look | {"marker": ""}) for trace in own]
            panel = _panel(own, metric, title if metric == metrics[0] else "", place == 0, shown)
            panels.append(replace(panel, in_view=row))
        drawn += row
    shape = _shape(task, len(metrics), len(facets), len(shown))
    figure, cut = curves.over_training(panels, task.title, sharex=True, **shape)

    if "eval/value_estimate" in metrics:
        metrics = [*metrics, "eval/value_true"]
    has_repeats = sum(map(len, facets.values())) > len(shown)
    caption = sentences(
        caption,
        _explanation(shown, drawn),
        "The other algorithms are the same in every panel." if has_repeats else "",
        cut,
        caveats.repeated_actions([task]),
        caveats.failures_left_out(task.settings),
        caveats.withheld(task.settings, metrics),
        caveats.entropy(shown) if {"eval/value_estimate", "eval/bias"} & set(metrics) else "",
    )
    legend = _legend(shown, key, drawn)
    if any(trace.metric == "eval/value_true" for trace in drawn):
        legend.append(figures.legend_entry(FAMILIES[task.family].truth, **figures.DASHED))
    return Chart(figure, pd.concat(map(Trace.rows, drawn), ignore_index=True), caption, legend)


def _all_tasks(tasks: Sequence[Task], layout: Layout, smoothing: Smoothing) -> Chart:
    """Draw one metric over training, with a panel for each task."""
    (metric,), caption = layout
    shown = _logging(tasks, [metric])
    theirs = curves.published(tasks, shown, metric)
    columns = min(3 if len(tasks) in (5, 6, 9) else 4, len(tasks))
    panels = []
    for place, task in enumerate(tasks):
        traces = _traces(task, metric, smoothing) + theirs[task]
        panels.append(_panel(traces, metric, task.title, place % columns == 0, task.settings))
    height = 0.2 + math.ceil(len(tasks) / columns) * _ROW_HEIGHTS[columns]
    figure, cut = curves.over_training(panels, "", columns, width=2 * COLUMN, height=height)

    drawn = [trace for panel in panels for trace in panel.traces]
    caption = sentences(
        caption,
        _explanation(shown, drawn),
        cut,
        caveats.repeated_actions(tasks),
        caveats.across_tasks(tasks, [metric]),
        caveats.other_units(tasks) if metric.endswith(SIGNED) else "",
    )
    rows = [trace.rows().assign(task=panel.title) for panel in panels for trace in panel.traces]
    one_each = {s.method: s for s in sorted(shown, key=lambda s: s.method.place)}.values()
    return Chart(figure, pd.concat(rows), caption, _legend(list(one_each), None, drawn))


def _panel(
    traces: list[Trace], metric: str, title: str, is_labelled: bool, settings: Sequence[Setting]
) -> Panel:
    axis = AXES.get(metric, printable(metric)) if is_labelled else ""
    return Panel(traces, settings, title, axis, signed=metric.endswith(SIGNED))


def _traces(task: Task, metric: str, smoothing: Smoothing) -> list[Trace]:
    """Return the traces of a metric on a task. A value estimate comes with the true value."""
    family = FAMILIES[task.family]
    smoothing = family.auto_smoothing if smoothing == "auto" else smoothing
    traces = []
    for setting in _logging([task], [metric]):
        traces += curves.of_setting(setting, metric, smoothing)
        if metric == "eval/value_estimate":
            traces += curves.of_setting(setting, "eval/value_true", smoothing, **family.truth_look)
    return traces


def _facets(settings: Sequence[Setting]) -> tuple[str | None, dict[str, list[Setting]]]:
    """Return the second of two keys swept together, and the settings of each panel by its title.

    Each value of that key gets a panel. Without such a key, return None and a single panel.
    """
    kinds = grouped((setting.method for setting in settings), lambda method: method.kind)
    varying = {kind: palette.varying_keys(methods) for kind, methods in kinds.items()}
    seconds = {key for keys in varying.values() for key in keys[1:]}
    if len(seconds) == 1:
        (key,) = seconds
        swept = [setting for setting in settings if key in varying[setting.method.kind]]
        swept.sort(key=lambda setting: labels.value_order(setting.values.get(key, ...)))
        titles = {setting: labels.pair(key, setting.values) for setting in swept}
        facets = {t: [s for s in settings if titles.get(s, t) == t] for t in titles.values()}
        if len(facets) <= min(_MOST_FACETS, len(swept) - len(facets)):  # only for a real grid
            # The other algorithms are in every panel, so a title must not seem to describe them.
            is_shared = any(key in s.values for s in settings if s not in swept)
            whose = naming("{} with ", (s.method.head for s in swept), most=2) if is_shared else ""
            return key, {whose + title: members for title, members in facets.items()}
    return None, {"": list(settings)}


def _shape(task: Task, metrics: int, facets: int, settings: int) -> Look:
    """Return the keyword arguments that set the columns and the size of one task's figure."""
    wide = {"width": 2 * COLUMN}
    if facets > 1:
        return wide | {"columns": facets, "height": 0.7 + 1.6 * metrics, "sharey": "row"}
    if metrics > 1 and (settings > _MANY_SETTINGS or not FAMILIES[task.family].stacks_panels):
        return wide | {"columns": metrics, "height": 2.2}
    return wide | {"height": 3.2} if settings > _MANY_SETTINGS else {"height": 0.8 + 1.5 * metrics}


def _legend(shown: Sequence[Setting], key: str | None, drawn: Sequence[Trace]) -> Legend:
    """Return the legend. If panels are titled by `key`, settings that look alike share an entry."""

    def entry(setting: Setting) -> str:
        is_renamed = setting.label != setting.method.label_without(None)
        return setting.label if is_renamed else setting.method.label_without(key)

    legend = []
    for label, alike in grouped(shown, entry).items():
        if len(alike) > 1 and len({setting.method.colour for setting in alike}) == 1:
            legend.append(figures.legend_entry(label, color=alike[0].method.colour))
        else:
            legend += [figures.legend_entry(s.label, **figures.look_of(s.method)) for s in alike]
    looks = {trace.label: trace.look for trace in drawn if trace.published}
    return legend + [figures.legend_entry(label, **look) for label, look in looks.items()]


def _explanation(shown: Sequence[Setting], drawn: Sequence[Trace]) -> str:
    """Return the part of a caption that explains the lines and bands."""
    seeds = sorted({len(setting.scored) for setting in shown} - {0})
    parts = []
    if shown[0].trials > 1:
        parts.append("Means over trials; the band is ± one standard error over trials.")
    elif seeds == [1]:
        parts.append("One seed, so no band.")
    elif seeds:
        count = f"{seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else seeds[0]
        parts.append(f"Mean of {count} seeds; the band is ± one standard error across seeds.")
    if any(run.curves for setting in shown for run in setting.left_out):
        parts.append("Thin lines are unfinished runs, which are in no mean.")
    dotted = (
        "Dotted lines are published for {}, with the spread that the file gives, or ± one "
        "standard error of its seeds."
    )
    parts.append(naming(dotted, sorted(t.published.task for t in drawn if t.published), most=None))
    return sentences(*parts, curves.smoothing_note(drawn))
