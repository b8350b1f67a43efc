"""Final scores against a swept key, and against two."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from acdq.report.load.study import Setting
from acdq.report.load.sweeps import SweptKey
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart, Legend
from acdq.report.render.tables import texts
from acdq.report.sections.quantities import (
    CANDIDATE_LIFT,
    START_BIAS,
    TARGET_LIFT,
    Quantity,
    entropy_caution,
)
from acdq.report.statistics.estimates import Interval
from acdq.report.text import show, slug

_AXIS_NAMES = {"k": "Action candidates K"}
_CANDIDATES = {"linestyle": ":", "markerfacecolor": "white"}
_MARGIN = 0.04  # the share of the x axis that is added for each baseline's interval
_TICK_LETTERS = 76  # that fit side by side across a wide figure

Row = dict[str, Any]


def ablation(
    name: str,
    title: str,
    sweep: SweptKey,
    quantities: Sequence[Quantity],
    baselines: Sequence[Setting] = (),
) -> Chart:
    width = figures.COLUMN * min(2, len(quantities))
    figure, panels = figures.canvas(1, len(quantities), width=width, height=2.3)
    looks, data = _looks(sweep), []
    dodges = np.linspace(-0.25, 0.25, len(sweep.lines) + 2)[1:-1]
    margin = len(sweep.ticks) * (1 + _MARGIN * np.arange(len(baselines))) - 0.5
    candidates = sweep.key == "k" and TARGET_LIFT in quantities
    for axes, quantity in zip(panels, quantities, strict=True):
        for line, look, dodge in zip(sweep.lines, looks, dodges, strict=True):
            data += _draw_line(axes, sweep, line, quantity, dodge, look)
            if candidates and quantity is TARGET_LIFT:
                data += _draw_line(axes, sweep, line, CANDIDATE_LIFT, dodge, look | _CANDIDATES)
        for baseline, x in zip(baselines, margin, strict=True):
            data += _draw_baseline(axes, baseline, quantity, x)
        if quantity.signed:
            axes.axhline(0, color=palette.INK, linewidth=0.6, zorder=1)
        _key_axis(axes, sweep, len(quantities))
        axes.set_xlim(-0.5, len(sweep.ticks) * (1 + _MARGIN * len(baselines)) - 0.5)
        axes.set_ylabel("Lift" if candidates and quantity is TARGET_LIFT else quantity.axis)
    figure.suptitle(title)

    legend: Legend = [
        *(
            (Line2D([], [], **o), sweep.label(line))
            for line, o in zip(sweep.lines, looks, strict=True)
        ),
        *(figures.key(setting.method, linestyle="--", linewidth=1) for setting in baselines),
        *[figures.grey_key("target lift", marker="o")] * candidates,
        *[figures.grey_key("candidate lift", marker="o", **_CANDIDATES)] * candidates,
    ]
    return Chart(name, figure, data, _caption(sweep, quantities, baselines, candidates), legend)


def heat_maps(
    stem: str, title: str, sweeps: Sequence[SweptKey], quantities: Sequence[Quantity]
) -> Iterator[Chart]:
    """One figure, if the first two sweeps cross in a grid with one setting to a cell."""
    if len(sweeps) < 2:
        return
    across, down = sweeps[:2]
    crossed = {setting.method.kind for setting in across.settings if setting in down.settings}
    settings = [
        s for s in dict.fromkeys(across.settings + down.settings) if s.method.kind in crossed
    ]
    cells = {(down.tick(setting), across.tick(setting)): setting for setting in settings}
    rows = [tick for tick in down.ticks if any(tick == row for row, _ in cells)]
    columns = [tick for tick in across.ticks if any(tick == column for _, column in cells)]
    is_a_cross = len(cells) < len(rows) + len(columns)
    if len(crossed) != 1 or len(cells) < len(settings) or is_a_cross:
        return
    shown = [quantity for quantity in quantities if quantity is not TARGET_LIFT]
    height = 1 + 0.3 * len(rows)
    figure, panels = figures.canvas(1, len(shown), width=2 * figures.COLUMN, height=height)
    data = []
    for axes, quantity in zip(panels, shown, strict=True):
        means = np.full((len(rows), len(columns)), np.nan)
        for (row, column), setting in cells.items():
            if interval := quantity.interval(setting):
                means[rows.index(row), columns.index(column)] = interval.value
                data.append(_row(setting, quantity, interval, across, down))
        _draw_cells(axes, means, quantity.signed)
        axes.set_xticks(range(len(columns)), columns)
        axes.set_yticks(range(len(rows)), rows)
        axes.set(title=quantity.axis, xlabel=_axis_name(across), ylabel=_axis_name(down))
    figure.suptitle(title)
    caption = (
        f"Mean final scores of {settings[0].method.head} by {across.name} and {down.name}. "
        "The figures against each key have their intervals."
    )
    yield Chart(f"{slug(f'map-{across.name}-{down.name}')}-{stem}", figure, data, caption)


def _looks(sweep: SweptKey) -> list[dict[str, Any]]:
    """A line has the colour that its settings share, or else its algorithm's, if no other has."""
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
    sweep: SweptKey,
    line: Sequence[Setting],
    quantity: Quantity,
    dodge: float,
    look: dict[str, Any],
) -> list[Row]:
    ticks, alone = sweep.ticks, len(sweep.lines) == 1
    means = {setting: mean for setting in line if (mean := quantity.interval(setting))}
    xs = [ticks.index(sweep.tick(setting)) + dodge for setting in means]
    for x, (setting, mean) in zip(xs, means.items(), strict=True):
        seeds = setting.scores(quantity.key)
        colour = setting.method.colour if alone else look["color"]
        if alone and len(seeds) > 1 and setting.trials == 1:
            axes.plot(np.full(len(seeds), x + 0.09), seeds, ".", color=colour, alpha=0.45, mew=0)
        if mean.low is not None and mean.high is not None:
            axes.plot([x, x], [mean.low, mean.high], color=colour, linewidth=1, zorder=3)
        point: dict[str, Any] = look | {"color": colour, "markersize": 4.5, "zorder": 4}
        axes.plot(x, mean.value, **point)
    joining: dict[str, Any] = look | {"marker": ""}
    axes.plot(xs, [mean.value for mean in means.values()], **joining)
    return [_row(setting, quantity, mean, sweep) for setting, mean in means.items()]


def _draw_baseline(axes: Axes, setting: Setting, quantity: Quantity, x: float) -> list[Row]:
    if not (mean := quantity.interval(setting)):
        return []
    colour, marker = setting.method.colour, palette.marker(setting.method.marker)
    axes.axhline(mean.value, color=colour, marker=marker, linestyle="--", linewidth=1)
    if mean.low is not None and mean.high is not None:
        axes.plot([x, x], [mean.low, mean.high], color=colour, linewidth=1, marker="_")
    return [_row(setting, quantity, mean)]


def _draw_cells(axes: Axes, means: np.ndarray, signed: bool) -> None:
    reach = float(np.nanmax(np.abs(means), initial=0)) or 1.0
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    x, y = (np.arange(count + 1) - 0.5 for count in means.shape[::-1])
    mesh = axes.pcolormesh(x, y, means, **(scale if signed else {"cmap": "viridis"}))
    filled = np.argwhere(~np.isnan(means))
    values = [float(means[row, column]) for row, column in filled]
    for (row, column), value, text in zip(filled, values, texts(values), strict=True):
        is_dark = np.dot(mesh.to_rgba(np.array(value))[:3], (0.3, 0.59, 0.11)) < 0.5
        ink = "white" if is_dark else "black"
        axes.text(column, row, text, ha="center", va="center", color=ink, fontsize="small")
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def _row(setting: Setting, quantity: Quantity, mean: Interval, *sweeps: SweptKey) -> Row:
    where = {sweep.key: show(setting.values.get(sweep.key, "default")) for sweep in sweeps}
    seeds = setting.scores(quantity.key)
    row = {"setting": setting.label, **where, "score": quantity.key, **asdict(mean)}
    return row | {"seeds": len(seeds), "by_seed": " ".join(map(str, seeds))}


def _axis_name(sweep: SweptKey) -> str:
    return _AXIS_NAMES.get(sweep.key, sweep.name)


def _key_axis(axes: Axes, sweep: SweptKey, panels: int) -> None:
    """Evenly spaced, since values may be words, lists or of any scale."""
    ticks = sweep.ticks
    crowded = (max(map(len, ticks)) + 1) * len(ticks) > _TICK_LETTERS / max(2, panels)
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(ticks)), ticks, **(slanted if crowded else {}))
    axes.set_xlabel(_axis_name(sweep))


def _caption(
    sweep: SweptKey, quantities: Sequence[Quantity], baselines: Sequence[Setting], candidates: bool
) -> str:
    over_trials = sweep.settings[0].trials > 1
    text = f"Final scores against {sweep.name}: means with 95% intervals "
    text += "over trials." if over_trials else "across seeds, over the last 30% of training."
    if len(sweep.lines) == 1 and not over_trials:
        text += " Small points are single seeds."
    if baselines:
        text += " Dashed lines are the other algorithms, with their intervals on the right."
    if TARGET_LIFT in quantities:
        text += " The target lift is how far the target lies above the clipped double one"
        text += (
            ", and the candidate lift is the part of it that is K's doing." if candidates else "."
        )
    return text + entropy_caution([*sweep.settings, *baselines] * (START_BIAS in quantities))
