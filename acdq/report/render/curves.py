"""Drawing curves with their bands. Every figure over training is made of these panels."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from acdq.report.load.published import PublishedCurve
from acdq.report.load.scores import MOST_POINTS, Smoothing, across_seeds, is_main
from acdq.report.load.study import Setting, Task
from acdq.report.render import figures, palette
from acdq.report.render.figures import Look
from acdq.report.text import sentences

MEAN, UNFINISHED, PUBLISHED = "mean", "unfinished", "published"
_THIN: Look = {"linewidth": 0.5, "alpha": 0.7}
_DOTTED: Look = {"marker": "", "linestyle": (0, (1, 1.2)), "linewidth": 1.3}
# The metrics that published curves are drawn beside, and whether each is one of training.
_IS_TRAINING = {"eval/return": False, "eval/reward": False, "train/return": True}
_MOST_STRETCH = 1.5  # the factor by which untrained points may widen the y axis


@dataclass(frozen=True, eq=False)
class Trace:
    """One line with its band: a mean of seeds, an unfinished run or a published curve."""

    label: str
    metric: str
    source: str
    look: Look
    points: pd.DataFrame  # by step: the `value`, and the band's `low` and `high`, which may be NaN
    seeds: int
    window: int = 1  # the points in its moving average
    published: PublishedCurve | None = None

    def rows(self) -> pd.DataFrame:
        """Return the trace's rows of the figure's CSV file."""
        names = {"setting": self.label, "metric": self.metric, "source": self.source}
        numbers = {str(name): column for name, column in self.points.reset_index().items()}
        return pd.DataFrame(names | numbers | {"seeds": self.seeds})


@dataclass
class Panel:
    """One panel of a figure over training."""

    traces: list[Trace]
    settings: Sequence[Setting]  # whose warm-up may be left off its y axis
    title: str = ""
    axis: str = ""  # the label of its y axis
    signed: bool = False  # whether it gets a line at zero
    in_view: list[Trace] | None = None  # all the traces on its y axis, if it shares that


def of_setting(setting: Setting, metric: str, smoothing: Smoothing, **look: Any) -> list[Trace]:
    """Return one trace for the mean of the scored runs, and one for each unfinished run."""
    look = figures.look_of(setting.method) | look
    found = []
    if curves := setting.curves(metric):
        seeds, window = across_seeds(curves, smoothing)
        error = None
        if setting.trials > 1 and len(errors := setting.curves(f"{metric}_se")) == len(curves):
            error = np.linalg.norm(across_seeds(errors, smoothing)[0], axis=1) / len(errors)
        points = _mean(seeds, error)
        found.append(Trace(setting.label, metric, MEAN, look, points, len(curves), window))
    for run in (each for each in setting.left_out if metric in each.curves):
        seeds, window = across_seeds([run.curves[metric]], smoothing)
        found.append(
            Trace(setting.label, metric, UNFINISHED, look | _THIN, _mean(seeds), 1, window)
        )
    return found


def published(
    tasks: Sequence[Task], beside: Sequence[Setting], metric: str
) -> dict[Task, list[Trace]]:
    """Return each task's published traces. A curve named like a setting takes its colour."""
    ours = {s.method.head.casefold(): s.method.colour for s in reversed(beside)}
    ours |= {s.label.casefold(): s.method.colour for s in beside}
    colours = {setting.method.colour for setting in beside}
    looks: dict[str, tuple[str, Look]] = {}
    found: dict[Task, list[Trace]] = {task: [] for task in tasks}
    for task in tasks:
        own = [curve for curve in task.published if curve.is_training is _IS_TRAINING.get(metric)]
        uses = Counter(curve.name.casefold() for curve in own)
        for curve in own:
            name = curve.name.casefold()
            label = f"{curve.name} ({'published' if uses[name] == 1 else curve.task})"
            if label.casefold() not in looks:
                taken = colours | {look["color"] for _, look in looks.values()}
                colour = ours.pop(name, None) or palette.for_name(curve.name, taken)
                looks[label.casefold()] = label, {"color": colour} | _DOTTED
            label, look = looks[label.casefold()]
            points = _mean(across_seeds(curve.seeds, smoothing=1)[0], curve.spread)
            trace = Trace(label, "return", PUBLISHED, look, points, len(curve.seeds), 1, curve)
            found[task].append(trace)
    return found


def smoothing_note(traces: Sequence[Trace]) -> str:
    """Return a caption's sentence on how these traces are smoothed, or "" if they aren't."""
    window = max((trace.window for trace in traces), default=1)
    own = [trace for trace in traces if not (trace.published or is_main(trace.metric))]
    may_be_thinned = any(2 * len(trace.points) > MOST_POINTS for trace in own)
    smoothed = f"The runs are smoothed by a moving average of up to {window} points."
    thinned = f"A log of over {MOST_POINTS} points is first averaged down to that many."
    return sentences(smoothed if window > 1 else "", thinned if may_be_thinned else "")


def over_training(
    panels: Sequence[Panel], title: str, columns: int = 1, **canvas: Any
) -> tuple[Figure, str]:
    """Draw panels row by row. Return the figure, and a sentence if a y axis cuts a curve, or ""."""
    figure, grid = figures.canvas(math.ceil(len(panels) / columns), columns, **canvas)
    is_cut = False
    for place, (axes, panel) in enumerate(zip(grid, panels, strict=False)):
        draw(axes, panel.traces)
        if panel.signed:
            axes.axhline(0, **figures.ZERO_LINE)
        if not panel.traces:
            axes.text(0.5, 0.5, "no data", ha="center", transform=axes.transAxes)
        is_cut |= _fit_to_trained(axes, panel)
        figures.steps_axis(axes, 5 if columns < 3 else 3)
        axes.set(title=panel.title, ylabel=panel.axis)
        if not title:  # each panel's title names a task, which takes more room
            axes.title.set_fontsize("medium")
        if place + columns < len(panels):
            axes.set_xlabel("")
    for axes in grid[len(panels) :]:
        axes.remove()
    if columns == 1:
        grid[0].set_title(title)
    elif title:
        figure.suptitle(title)
    figure.align_ylabels()
    return figure, "The untrained start runs off the axis." if is_cut else ""


def draw(axes: Axes, traces: Sequence[Trace]) -> None:
    """Draw some traces with their bands."""
    for trace in traces:
        steps, (value, low, high) = trace.points.index, trace.points.to_numpy().T
        line = dict(trace.look)
        is_one_point = len(steps) == 1
        if is_one_point and not line["marker"]:
            line["marker"] = "o"
        axes.plot(steps, value, markevery=max(1, len(steps) // 8), **line)
        if np.any(high > low):
            alpha = 0.08 if trace.source == PUBLISHED else 0.16
            edge = 3 if is_one_point else 0  # a band of no width shows only as its edge
            axes.fill_between(steps, low, high, color=line["color"], alpha=alpha, lw=edge)


def _fit_to_trained(axes: Axes, panel: Panel) -> bool:
    """Leave the first point and the warm-up off the y axis if they would flatten the curves.

    Return whether anything was left off. A published curve is always shown whole.
    """
    warmup = max(setting.values.get("algo.warmup", 0) for setting in panel.settings)
    zero = np.zeros((int(panel.signed), 3))
    everything, trained = [zero], [zero]
    for trace in panel.in_view or panel.traces:
        points, steps = trace.points.to_numpy(), trace.points.index
        later = points[steps > max(warmup, steps[0])]
        may_be_cut = trace.source == UNFINISHED or (trace.source == MEAN and len(later) >= 2)
        everything.append(points)
        trained.append(later if may_be_cut else points)
    whole, kept = (each[~np.isnan(each)] for each in map(np.concatenate, (everything, trained)))
    if not len(kept) or not 0 < _MOST_STRETCH * np.ptp(kept) < np.ptp(whole):
        return False
    axes.set_ylim(kept.min() - 0.08 * np.ptp(kept), kept.max() + 0.08 * np.ptp(kept))
    return True


def _mean(seeds: pd.DataFrame, error: Any = None) -> pd.DataFrame:
    """Return the seeds' mean at each step, with a band of ± `error` or of their standard error."""
    mean = seeds.mean(axis=1)
    error = seeds.sem(axis=1) if error is None else error
    return pd.DataFrame({"value": mean, "low": mean - error, "high": mean + error})
