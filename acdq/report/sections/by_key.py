"""The figures of final scores against one swept key, such as `k-ant`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from acdq.report.load.study import Setting
from acdq.report.load.sweeps import SweptKey
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart, Look
from acdq.report.render.key_axis import KeyAxis
from acdq.report.sections import caveats
from acdq.report.sections.quantities import CANDIDATE_LIFT, TARGET_LIFT, Quantity
from acdq.report.text import sentences
from acdq.runs.folder import Data

_CANDIDATES: Look = {"linestyle": ":", "markerfacecolor": "white"}
_TICK_LETTERS = 76  # the letters that fit across a wide figure
# These are shares of the range of the key's values.
_MARGIN = 0.15
_BASELINE_GAP = 0.06  # between the baselines' intervals, which stand beyond the right margin
_SEED_OFFSET = 0.04
_MOST_DODGE = 0.08  # by which lines are moved apart, so that their intervals don't overlap


def by_key(
    title: str,
    sweep: SweptKey,
    quantities: Sequence[Quantity],
    baselines: Sequence[Setting],
) -> Chart:
    """Draw a panel for each score against the swept key, with the baselines as dashed lines."""
    width = figures.COLUMN * min(2, len(quantities))
    figure, panels = figures.canvas(1, len(quantities), width=width, height=2.3)
    axis = KeyAxis(sweep.values, to_scale=sweep.has_one_unit)
    looks = _looks(sweep)
    dodges = min(_MOST_DODGE, axis.least_gap / 4) * np.linspace(-1, 1, len(sweep.lines) + 2)[1:-1]
    with_candidate_lift = sweep.key == "k" and TARGET_LIFT in quantities
    data = []
    for axes, quantity in zip(panels, quantities, strict=True):
        both_lifts = with_candidate_lift and quantity is TARGET_LIFT
        for line, look, offset in zip(sweep.lines, looks, dodges, strict=True):
            data += _draw_line(axes, axis, sweep, line, quantity, offset, look)
            if both_lifts:
                dotted = look | _CANDIDATES
                data += _draw_line(axes, axis, sweep, line, CANDIDATE_LIFT, offset, dotted)
        for place, baseline in enumerate(baselines):
            if mean := quantity.interval(baseline):
                axes.axhline(mean.value, **figures.look_of(baseline.method) | figures.DASHED)
                x = axis.x(sweep.values[-1], _MARGIN + _BASELINE_GAP * place)
                figures.point(axes, x, mean, color=baseline.method.colour, marker="", cap="_")
                data.append(quantity.row(baseline))
        if quantity.signed:
            axes.axhline(0, **figures.ZERO_LINE)
        margins = _MARGIN, _MARGIN + _BASELINE_GAP * len(baselines)
        axis.apply(axes, sweep.ticks, _TICK_LETTERS / max(2, len(quantities)), margins)
        axes.set(xlabel=sweep.axis, ylabel="Lift" if both_lifts else quantity.axis)
    figure.suptitle(title)

    lines = zip(sweep.lines, looks, strict=True)
    legend = [figures.legend_entry(sweep.label(line), **look) for line, look in lines]
    legend += [
        figures.legend_entry(s.label, **figures.look_of(s.method) | figures.DASHED)
        for s in baselines
    ]
    if with_candidate_lift:
        legend.append(figures.legend_entry("target lift", marker="o"))
        legend.append(figures.legend_entry("candidate lift", marker="o", **_CANDIDATES))
    return Chart(figure, data, _caption(sweep, axis, quantities, baselines), legend)


def _looks(sweep: SweptKey) -> list[Look]:
    """Return each line's colour and marker. Lines keep their settings' colours unless two match."""
    lines = sweep.lines
    colours = [
        line[0].method.colour if len({s.method.colour for s in line}) == 1 else line[0].method.hue
        for line in lines
    ]
    if len(set(colours)) < len(colours):
        one_kind = len({line[0].method.kind for line in lines}) == 1
        distinct = [palette.DISTINCT[n % len(palette.DISTINCT)] for n in range(len(lines))]
        colours = palette.second_key(len(lines)) if one_kind else distinct
    return [
        {"color": colour, "marker": palette.marker(place) or "o", "linewidth": 1}
        for place, colour in enumerate(colours)
    ]


def _draw_line(
    axes: Axes,
    axis: KeyAxis,
    sweep: SweptKey,
    line: Sequence[Setting],
    quantity: Quantity,
    offset: float,
    look: Look,
) -> list[Data]:
    """Draw the settings of one line as joined points, and return their rows of the CSV file."""
    alone = len(sweep.lines) == 1
    means = {setting: mean for setting in line if (mean := quantity.interval(setting))}
    joined = {}
    for setting, mean in means.items():
        value = sweep.value(setting)
        seeds = setting.scores(quantity.key)
        own: Look = look | {"color": setting.method.colour} if alone else look
        if alone and len(seeds) > 1 and setting.trials == 1:
            beside = axis.x(value, min(_SEED_OFFSET, axis.least_gap / 3))
            axes.plot(
                np.full(len(seeds), beside), seeds, ".", color=own["color"], alpha=0.45, mew=0
            )
        figures.point(axes, axis.x(value, offset), mean, **own)
        if axis.joins(value) and sweep.is_comparable:
            joined[axis.x(value, offset)] = mean.value
    unmarked: Look = look | {"marker": ""}
    axes.plot(list(joined), list(joined.values()), **unmarked)
    return [quantity.row(setting, sweep.key) for setting in means]


def _caption(
    sweep: SweptKey, axis: KeyAxis, quantities: Sequence[Quantity], baselines: Sequence[Setting]
) -> str:
    over_trials = sweep.settings[0].trials > 1
    against = f"{sweep.name}, on a log scale" if axis.is_log else sweep.name
    spread = "over trials" if over_trials else "across seeds, over the last 30% of training"
    parts = [f"Final scores against {against}: means with 95% intervals {spread}."]
    if len(sweep.lines) == 1 and not over_trials:
        parts.append("Small points are single seeds.")
    if not sweep.is_comparable:
        parts.append("A K below 1 is a share of the actions, so the values are not in order.")
    if baselines:
        parts.append("Dashed lines are the other algorithms, with their intervals on the right.")
    if TARGET_LIFT in quantities:
        parts.append("The target lift is how far the target lies above the clipped double one.")
        if sweep.key == "k":
            parts.append("The candidate lift is the part of it that is due to K.")
    settings = [*sweep.settings, *sweep.unscored, *baselines]
    return sentences(*parts, caveats.beside_scores(settings, quantities))
