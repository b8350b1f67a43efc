"""The grid world: reward per step, and the start state's value against V*."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from acdq.report.load.study import Setting, Task
from acdq.report.render import figures
from acdq.report.render.figures import Chart
from acdq.report.render.section import Section
from acdq.report.render.tables import Cell, Table
from acdq.report.statistics import estimates

_REWARD, _VALUE = "eval/reward", "eval/value_estimate"


def grid_sections(tasks: Sequence[Task]) -> Iterator[Section]:
    if not tasks:
        return
    section = Section("grid", "Grid world")
    section.parts += [chart for task in tasks for chart in _curves(task)]
    if rows := [_row(task, setting) for task in tasks for setting in task.scored]:
        note = (
            "Reward per step over the last 1,000 steps, and the final estimate of the start "
            "state's value; ± one standard error over trials. Bias is that estimate minus V*."
        )
        columns = ["Environment", "Setting", "Reward", "Start value", "V*", "Bias"]
        table = Table("grid", "Final reward and value", note, columns, rows)
        section.parts.append(table)
        section.printed.append(table)
    else:
        section.finding = "No run has finished."
    yield section


def _row(task: Task, setting: Setting) -> list[Cell]:
    reward, value = (
        estimates.over_trials(setting.scores(key), setting.scores(f"{key}_se"))
        for key in ("reward_last_1000", "start_value")
    )
    optimal = float(setting.scores("optimal_value")[0])
    return [task.title, setting.method.label, reward, value, optimal, value.value - optimal]


def _curves(task: Task) -> Iterator[Chart]:
    shown = [s for s in task.compared if any(_REWARD in run for run in s.curves + s.under_way)]
    if not shown:
        return
    figure, (reward, value) = figures.canvas(2, 1, height=3.8, sharex=True)
    for setting in shown:
        _draw(reward, setting, _REWARD)
        _draw(value, setting, _VALUE)
    legend = [figures.key(setting.method) for setting in shown]
    # V* depends on γ, which may differ between settings.
    optima = {float(v) for setting in shown for v in setting.scores("optimal_value")}
    for optimal in sorted(optima):
        value.axhline(optimal, color="#444444", linestyle="--", linewidth=1)
    if optima:
        legend.append(figures.grey_key("V*", linestyle="--", linewidth=1))
    reward.set(title=figures.wrapped(task.title), ylabel="Mean reward per step")
    value.set(ylabel="Value of the start state")
    figures.steps_axis(value)
    figure.align_ylabels()
    caption = (
        "Mean reward per step, and the largest action value at the start state against the optimal "
        "value V*. Means over trials; the band is ± one standard error over trials."
    )
    if any(setting.under_way for setting in shown):
        caption += " Thin lines are unfinished runs, which are in no mean."
    yield figures.chart(figure, task.slug, caption, legend)


def _draw(axes: Axes, setting: Setting, metric: str) -> None:
    if runs := [run for run in setting.curves if metric in run and f"{metric}_se" in run]:
        steps = runs[0][metric][0]
        means, errors = (
            np.array([np.interp(steps, *run[key]) for run in runs])
            for key in (metric, f"{metric}_se")
        )
        error = np.linalg.norm(errors, axis=0) / len(runs)
        figures.draw_curve(axes, setting.method, steps, means.mean(0), error, linewidth=1)
    for run in setting.under_way:
        if metric in run:
            figures.draw_curve(axes, setting.method, *run[metric], linewidth=0.5, alpha=0.7)
