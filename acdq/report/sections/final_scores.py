"""A task's figures of final scores: against each swept key, as a heat map, and side by side."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from acdq.report.load.catalogue import Method
from acdq.report.load.study import Setting, Task
from acdq.report.load.sweeps import SweptKey, method_sweeps
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart
from acdq.report.render.page import Drawings
from acdq.report.render.tables import texts
from acdq.report.sections import caveats
from acdq.report.sections.by_key import by_key
from acdq.report.sections.quantities import TARGET_LIFT, Quantity, headline
from acdq.report.statistics.estimates import Interval
from acdq.report.text import sentences, slug

_MOST_BASELINES = 3  # from sweeps of their own; settings that stand alone are always drawn
_LABEL_WIDTH = 36  # letters


def final_scores(task: Task) -> Drawings:
    """Return a function that draws each figure of final scores, by name, the main one first."""
    drawings: Drawings = {}
    shown = headline(task.family, task.scored)
    sweeps = method_sweeps(task)
    for name, sweep in sweeps.items():
        if own := headline(task.family, sweep.settings):
            drawing = partial(by_key, task.title, sweep, own, _baselines(task, sweep))
            drawings[f"{name}-{task.slug}"] = drawing
    if len(sweeps) > 1 and (mapped := [each for each in shown if each is not TARGET_LIFT]):
        across, down, *_ = sweeps.values()
        if cells := _grid(across, down):
            name = f"{slug(f'map-{across.name}-{down.name}')}-{task.slug}"
            drawings[name] = partial(_heat_map, task.title, across, down, cells, mapped)
    in_one_sweep = any(len(sweep.settings) == len(task.scored) for sweep in sweeps.values())
    if shown and len(task.scored) > 1 and not in_one_sweep:
        drawings[f"final-{task.slug}"] = partial(_every_setting, task, shown)
    return drawings


def side_by_side(
    caption: str,
    methods: Sequence[Method],
    panels: Mapping[str, Sequence[Interval | None]],
    *,
    title: str = "",
    signed: Sequence[str] = (),
    sharex: bool = False,
) -> Chart:
    """Draw each method's intervals as a row of points with whiskers.

    `panels` holds, by axis label, an interval for each method. The `signed` get a line at zero.
    """
    labels = [fill(method.label, _LABEL_WIDTH) for method in methods]
    lines = max(label.count("\n") + 1 for label in labels)
    height = (0.8 if title else 0.6) + len(labels) * (0.08 + 0.12 * lines)
    figure, grid = figures.canvas(
        1, len(panels), width=2 * figures.COLUMN, height=height, sharex=sharex, sharey=True
    )
    data = []
    for axes, (score, column) in zip(grid, panels.items(), strict=True):
        for row, (method, interval) in enumerate(zip(methods, column, strict=True)):
            if interval:
                data.append({"setting": method.label, "score": score} | asdict(interval))
                look = {"color": method.colour, "marker": palette.marker(method.marker) or "o"}
                figures.point(axes, row, interval, lying=True, markersize=5, linewidth=1.6, **look)
        if score in signed:
            axes.axvline(0, **figures.ZERO_LINE)
        axes.set(xlabel=score, ylim=(len(methods) - 0.5, -0.5))
        axes.locator_params("x", nbins=4)
    grid[0].set_yticks(range(len(methods)), labels)
    if title:
        figure.suptitle(title)
    return Chart(figure, data, caption)


def _every_setting(task: Task, quantities: Sequence[Quantity]) -> Chart:
    caption = "Final scores of every setting: means with 95% intervals."
    return side_by_side(
        sentences(caption, caveats.beside_scores(task.settings, quantities)),
        [setting.method for setting in task.scored],
        {each.axis: list(map(each.interval, task.scored)) for each in quantities},
        title=task.title,
        signed=[each.axis for each in quantities if each.signed],
    )


def _baselines(task: Task, sweep: SweptKey) -> list[Setting]:
    """Return the settings of other algorithms to draw as dashed lines beside a sweep."""
    swept = {setting.method.kind for setting in sweep.settings}
    others = [setting for setting in task.scored if setting.method.kind not in swept]
    if len(others) <= _MOST_BASELINES:
        return others
    settings = Counter(setting.method.kind for setting in others)
    return [setting for setting in others if settings[setting.method.kind] == 1]


def _grid(across: SweptKey, down: SweptKey) -> dict[tuple[str, str], Setting]:
    """Return the settings by row and column, or {} unless the two sweeps form a grid."""
    crossed = {setting.method.kind for setting in across.settings if setting in down.settings}
    settings = [s for s in across.settings + down.settings if s.method.kind in crossed]
    settings = [
        s for s in settings if down.tick(s) in down.ticks and across.tick(s) in across.ticks
    ]
    cells = {(down.tick(setting), across.tick(setting)): setting for setting in settings}
    # Sweeps that vary one key at a time, around one setting, fill only a row and a column.
    is_a_cross = len(cells) < len({row for row, _ in cells}) + len({column for _, column in cells})
    return {} if len(crossed) != 1 or len(cells) < len(set(settings)) or is_a_cross else cells


def _heat_map(
    title: str,
    across: SweptKey,
    down: SweptKey,
    cells: Mapping[tuple[str, str], Setting],
    quantities: Sequence[Quantity],
) -> Chart:
    """Draw a heat map of each score, with a cell for each pair of values of two swept keys."""
    rows = [tick for tick in down.ticks if any(tick == row for row, _ in cells)]
    columns = [tick for tick in across.ticks if any(tick == column for _, column in cells)]
    height = 1 + 0.3 * len(rows)
    figure, panels = figures.canvas(1, len(quantities), width=2 * figures.COLUMN, height=height)
    data = []
    for axes, quantity in zip(panels, quantities, strict=True):
        means = np.full((len(rows), len(columns)), np.nan)
        for (row, column), setting in cells.items():
            if interval := quantity.interval(setting):
                means[rows.index(row), columns.index(column)] = interval.value
                data.append(quantity.row(setting, across.key, down.key))
        _draw_cells(axes, means, quantity.signed)
        axes.set_xticks(range(len(columns)), columns)
        axes.set_yticks(range(len(rows)), rows)
        axes.set(title=quantity.axis, xlabel=across.axis, ylabel=down.axis)
    figure.suptitle(title)
    settings = list(dict.fromkeys([*cells.values(), *across.unscored, *down.unscored]))
    caption = sentences(
        f"Mean final scores of {settings[0].method.head} by {across.name} and {down.name}, with a "
        "cell for each setting. The figures against each key are to scale, and have intervals.",
        caveats.beside_scores(settings, quantities),
    )
    return Chart(figure, data, caption)


def _draw_cells(axes: Axes, means: np.ndarray, signed: bool) -> None:
    reach = float(np.nanmax(np.abs(means), initial=0)) or 1.0
    around_zero: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    x, y = (np.arange(count + 1) - 0.5 for count in means.shape[::-1])
    mesh = axes.pcolormesh(x, y, means, **(around_zero if signed else {"cmap": "viridis"}))
    filled = np.argwhere(~np.isnan(means))
    values = [float(means[row, column]) for row, column in filled]
    for (row, column), value, text in zip(filled, values, texts(values), strict=True):
        is_dark = np.dot(mesh.to_rgba(np.array(value))[:3], (0.3, 0.59, 0.11)) < 0.5
        ink = "white" if is_dark else "black"
        axes.text(column, row, text, ha="center", va="center", color=ink, fontsize="small")
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
