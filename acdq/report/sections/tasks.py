"""A section for each task of the deep and the tabular agents: its findings and its figures."""

from collections import Counter
from collections.abc import Iterator, Sequence

from acdq.report.load.labels import env_name
from acdq.report.load.reference import PublishedCurve
from acdq.report.load.study import Setting, TaskResults
from acdq.report.load.sweeps import SweptKey, method_sweeps, task_sweeps
from acdq.report.render.figures import Chart
from acdq.report.render.section import Section
from acdq.report.sections import caveats, quantities
from acdq.report.sections.ablation import ablation, score_notes
from acdq.report.sections.curves import learning_curves
from acdq.report.sections.findings import task_findings
from acdq.report.sections.heat_map import heat_maps
from acdq.report.sections.side_by_side import side_by_side
from acdq.report.sections.traces import Smoothing
from acdq.report.text import sentences

_MOST_BASELINES = 3  # from sweeps of their own; settings that stand alone are always drawn


def task_section(
    task: TaskResults, smoothing: Smoothing = "auto", published: Sequence[PublishedCurve] = ()
) -> Section:
    """Return a task's section. Its first figure is the one that the page leads with."""
    section = task_findings(task)
    section.charts = [*_final_figures(task), *learning_curves(task, smoothing, published)]
    return section


def sweeps_of_tasks(family: str, tasks: Sequence[TaskResults]) -> Iterator[Section]:
    """Yield a section for each swept key of an environment, whose values are tasks of their own."""
    for name, sweep in task_sweeps(tasks).items():
        values = sweep.settings[0].values
        if family == "tabular" and "env.id" in values:  # deep agents can learn that task too
            name += "-tabular"
        if shown := quantities.headline(family, sweep.settings):
            section = Section(name, f"{env_name(values)} by {sweep.name}")
            section.charts = [ablation(name, env_name(values), sweep, shown)]
            section.cautions += filter(None, [caveats.changed_files(sweep.settings)])
            yield section


def _final_figures(task: TaskResults) -> Iterator[Chart]:
    if not (shown := quantities.headline(task.family, task.scored)):
        return
    sweeps = method_sweeps(task)
    for name, sweep in sweeps.items():
        if own := quantities.headline(task.family, sweep.settings):
            yield ablation(f"{name}-{task.slug}", task.title, sweep, own, _baselines(task, sweep))
    yield from heat_maps(task.slug, task.title, list(sweeps.values()), shown)
    in_one_sweep = any(len(sweep.settings) == len(task.scored) for sweep in sweeps.values())
    if len(task.scored) > 1 and not in_one_sweep:
        caption = "Final scores of every setting: means with 95% intervals."
        yield side_by_side(
            f"final-{task.slug}",
            task.title,
            sentences(caption, score_notes(task.compared, shown)),
            [setting.method for setting in task.scored],
            {each.axis: [each.interval(setting) for setting in task.scored] for each in shown},
            signed=[each.axis for each in shown if each.signed],
        )


def _baselines(task: TaskResults, sweep: SweptKey) -> list[Setting]:
    """Return the settings of other algorithms to draw as dashed lines beside a sweep."""
    swept = {setting.method.kind for setting in sweep.settings}
    others = [setting for setting in task.scored if setting.method.kind not in swept]
    if len(others) <= _MOST_BASELINES:
        return others
    settings = Counter(setting.method.kind for setting in others)
    return [setting for setting in others if settings[setting.method.kind] == 1]
