"""Final return and bias against K."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from acdq.report.load.labels import value_order
from acdq.report.load.study import Setting, Task
from acdq.report.render import figures
from acdq.report.render.figures import Chart
from acdq.report.sections.compare import BIAS, RETURN, caution, entropy_caution
from acdq.report.statistics import estimates
from acdq.report.text import show


def k_ablation(task: Task) -> Iterator[Chart]:
    """One figure, if the task has finished runs for more than one K."""
    baselines = [setting for setting in task.scored if _k(setting) is None]
    with_k = [setting for setting in task.scored if _k(setting) is not None]
    ks = sorted({_k(setting) for setting in with_k}, key=value_order)
    if len(ks) < 2:
        return
    series = defaultdict(list)
    for setting in with_k:
        series[show(setting.method.settings | {"k": None})].append(setting)

    figure, panels = figures.canvas(1, 2, width=2 * figures.COLUMN, height=2.4)
    dodges = np.linspace(-0.3, 0.3, len(series) + 2)[1:-1]
    for axes, score, label in zip(
        panels, (RETURN, BIAS), ("Final return", "Final bias (estimate − true)"), strict=True
    ):
        for settings, dodge in zip(series.values(), dodges, strict=True):
            _draw_series(axes, settings, [ks.index(_k(s)) + dodge for s in settings], score)
        for baseline in baselines:
            _draw_baseline(axes, baseline, score)
        axes.set_xticks(range(len(ks)), [show(k) for k in ks])
        axes.set(xlabel="Action candidates K", ylabel=label, xlim=(-0.5, len(ks) - 0.5))
    panels[1].axhline(0, color="#444444", linewidth=0.6, zorder=1)
    figure.suptitle(figures.wrapped(task.title, 2 * figures.COLUMN), fontsize=9)

    legend = [figures.key(s.method, marker=_point(s), linestyle="") for s in with_k]
    legend += [figures.key(setting.method, linestyle="--") for setting in baselines]
    caption = (
        "Final return and bias (means over the last 30% of training) against K. Large points are "
        "means with 95% bootstrap intervals, small points single seeds. "
        + ("Dashed lines are settings without K, with their intervals shaded. " * bool(baselines))
        + caution(min(len(setting.finished) for setting in task.scored))
    ).rstrip() + entropy_caution(baselines)
    yield figures.chart(figure, f"k-{task.slug}", caption, legend)


def _k(setting: Setting) -> int | float | str | None:
    return setting.finished[0].k


def _point(setting: Setting) -> str:
    return figures.marker(setting.method) or "o"


def _draw_series(axes: Axes, settings: Sequence[Setting], xs: Sequence[float], score: str) -> None:
    """Settings that differ in K alone, joined by a line."""
    means = []
    for setting, x in zip(settings, xs, strict=True):
        seeds = setting.scores(score)
        if not len(seeds):
            means.append(np.nan)
            continue
        mean, colour = estimates.mean([seeds]), figures.colour(setting.method)
        means.append(mean.value)
        axes.plot(np.full(len(seeds), x + 0.06), seeds, ".", color=colour, alpha=0.5, mew=0)
        axes.plot(x, mean.value, marker=_point(setting), markersize=5, color=colour, zorder=4)
        if mean.low is not None and mean.high is not None:
            axes.plot([x, x], [mean.low, mean.high], color=colour, zorder=3)
    axes.plot(xs, means, color="#777777", linewidth=0.7, zorder=2)


def _draw_baseline(axes: Axes, setting: Setting, score: str) -> None:
    if len(seeds := setting.scores(score)):
        mean, colour = estimates.mean([seeds]), figures.colour(setting.method)
        marker = figures.marker(setting.method)
        axes.axhline(mean.value, color=colour, marker=marker, linestyle="--", linewidth=1)
        if mean.low is not None and mean.high is not None:
            axes.axhspan(mean.low, mean.high, color=colour, alpha=0.1, linewidth=0)
