"""The figure of final scores against a swept key."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from acdq.report.load.study import Setting
from acdq.report.load.sweeps import SweptKey
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart
from acdq.report.render.scale import KeyScale
from acdq.report.sections import caveats
from acdq.report.sections.quantities import (
    CANDIDATE_LIFT,
    START_BIAS,
    TARGET_LIFT,
    Quantity,
    entropy_caution,
)
from acdq.report.statistics import comparison
from acdq.report.statistics.estimates import Interval
from acdq.report.text import sentences, show

_CANDIDATES = {"linestyle": ":", "markerfacecolor": "white"}
_TICK_LETTERS = 76  # that fit side by side across a wide figure
# These are shares of the range of the key's values.
_MARGIN = 0.15
_BASELINE_GAP = 0.06  # between the baselines' intervals, which stand beyond the right margin
_SEED_OFFSET = 0.04
_MOST_DODGE = 0.08  # by which lines are moved apart, so that their intervals don't overlap

Row = dict[str, Any]
Look = dict[str, Any]  # the properties of a matplotlib line


def ablation(
    name: str,
    title: str,
    sweep: SweptKey,
    quantities: Sequence[Quantity],
    baselines: Sequence[Setting] = (),
) -> Chart:
    """Draw a panel for each score against the swept key, with the baselines as dashed lines."""
    width = figures.COLUMN * min(2, len(quantities))
    figure, panels = figures.canvas(1, len(quantities), width=width, height=2.3)
    scale = KeyScale(sweep.values, to_scale=sweep.has_one_unit)
    looks = _looks(sweep)
    dodge = min(_MOST_DODGE, scale.least_gap / 4)
    dodges = dodge * np.linspace(-1, 1, len(sweep.lines) + 2)[1:-1]
    with_candidate_lift = sweep.key == "k" and TARGET_LIFT in quantities
    data = []
    for axes, quantity in zip(panels, quantities, strict=True):
        both_lifts = with_candidate_lift and quantity is TARGET_LIFT
        for line, look, offset in zip(sweep.lines, looks, dodges, strict=True):
            data += _draw_line(axes, scale, sweep, line, quantity, offset, look)
            if both_lifts:
                dotted = look | _CANDIDATES
                data += _draw_line(axes, scale, sweep, line, CANDIDATE_LIFT, offset, dotted)
        for place, baseline in enumerate(baselines):
            x = scale.x(sweep.values[-1], _MARGIN + _BASELINE_GAP * place)
            data += _draw_baseline(axes, baseline, quantity, x)
        if quantity.signed:
            axes.axhline(0, color=palette.INK, linewidth=0.6, zorder=1)
        margins = _MARGIN, _MARGIN + _BASELINE_GAP * len(baselines)
        scale.apply(axes, sweep.ticks, _TICK_LETTERS / max(2, len(quantities)), margins)
        axes.set(xlabel=axis_name(sweep), ylabel="Lift" if both_lifts else quantity.axis)
    figure.suptitle(title)

    legend = [figures.key(setting.method, linestyle="--", linewidth=1) for setting in baselines]
    lines = zip(sweep.lines, looks, strict=True)
    legend[:0] = [(Line2D([], [], **look), sweep.label(line)) for line, look in lines]
    if with_candidate_lift:
        legend.append(figures.grey_key("target lift", marker="o"))
        legend.append(figures.grey_key("candidate lift", marker="o", **_CANDIDATES))
    return Chart(name, figure, data, _caption(sweep, scale, quantities, baselines), legend)


def axis_name(sweep: SweptKey) -> str:
    return "Action candidates K" if sweep.key == "k" else sweep.name


def data_row(setting: Setting, quantity: Quantity, mean: Interval, *sweeps: SweptKey) -> Row:
    """Return the row of a figure's CSV file for one score of one setting."""
    where = {sweep.key: show(setting.values.get(sweep.key, "default")) for sweep in sweeps}
    seeds = setting.scores(quantity.key)
    row = {"setting": setting.label, **where, "score": quantity.key, **asdict(mean)}
    return row | {"seeds": len(seeds), "by_seed": " ".join(map(str, seeds))}


def score_notes(settings: Sequence[Setting], quantities: Sequence[Quantity]) -> str:
    """Return what a reader must know beside the final scores of these settings, or ""."""
    samples = [sample for s in settings if (sample := s.sample(quantities[0].key))]
    unequal = (
        "Each mean is over all of a setting's seeds. Those differ here, so the verdict compares "
        "settings on the seeds that they share."
    )
    return sentences(
        "" if comparison.have_same_seeds(samples) else unequal,
        caveats.failures_left_out(settings),
        caveats.changed_files(settings),
        caveats.withheld(settings, [quantity.key for quantity in quantities]),
        entropy_caution(settings) if START_BIAS in quantities else "",
    )


def _looks(sweep: SweptKey) -> list[Look]:
    """Colour each line as its settings are, or as its algorithm is, unless two would look alike."""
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
    scale: KeyScale,
    sweep: SweptKey,
    line: Sequence[Setting],
    quantity: Quantity,
    offset: float,
    look: Look,
) -> list[Row]:
    alone = len(sweep.lines) == 1
    means = {setting: mean for setting in line if (mean := quantity.interval(setting))}
    joined = {}
    for setting, mean in means.items():
        value = sweep.value(setting)
        x = scale.x(value, offset)
        seeds = setting.scores(quantity.key)
        colour = setting.method.colour if alone else look["color"]
        if alone and len(seeds) > 1 and setting.trials == 1:
            beside = scale.x(value, min(_SEED_OFFSET, scale.least_gap / 3))
            axes.plot(np.full(len(seeds), beside), seeds, ".", color=colour, alpha=0.45, mew=0)
        if mean.low is not None and mean.high is not None:
            axes.plot([x, x], [mean.low, mean.high], color=colour, linewidth=1, zorder=3)
        point: Look = look | {"color": colour, "markersize": 4.5, "zorder": 4}
        axes.plot(x, mean.value, **point)
        if scale.joins(value) and sweep.has_one_unit:
            joined[x] = mean.value
    unmarked: Look = look | {"marker": ""}
    axes.plot(list(joined), list(joined.values()), **unmarked)
    return [data_row(setting, quantity, mean, sweep) for setting, mean in means.items()]


def _draw_baseline(axes: Axes, setting: Setting, quantity: Quantity, x: float) -> list[Row]:
    if not (mean := quantity.interval(setting)):
        return []
    colour = setting.method.colour
    marker = palette.marker(setting.method.marker)
    axes.axhline(mean.value, color=colour, marker=marker, linestyle="--", linewidth=1)
    if mean.low is not None and mean.high is not None:
        axes.plot([x, x], [mean.low, mean.high], color=colour, linewidth=1, marker="_")
    return [data_row(setting, quantity, mean)]


def _caption(
    sweep: SweptKey, scale: KeyScale, quantities: Sequence[Quantity], baselines: Sequence[Setting]
) -> str:
    over_trials = sweep.settings[0].trials > 1
    against = f"{sweep.name}, on a log scale" if scale.is_log else sweep.name
    spread = "over trials" if over_trials else "across seeds, over the last 30% of training"
    parts = [f"Final scores against {against}: means with 95% intervals {spread}."]
    if len(sweep.lines) == 1 and not over_trials:
        parts.append("Small points are single seeds.")
    if not sweep.has_one_unit:
        parts.append("A K below 1 is a share of the actions, so the values are not in order.")
    if baselines:
        parts.append("Dashed lines are the other algorithms, with their intervals on the right.")
    if TARGET_LIFT in quantities:
        parts.append("The target lift is how far the target lies above the clipped double one.")
        if sweep.key == "k":
            parts.append("The candidate lift is the part of it that is due to K.")
    return sentences(
        *parts, score_notes([*sweep.settings, *sweep.unscored, *baselines], quantities)
    )
