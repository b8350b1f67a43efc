"""The figure of final scores against two keys that were swept together."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from acdq.report.load.sweeps import SweptKey
from acdq.report.render import figures
from acdq.report.render.figures import Chart
from acdq.report.render.tables import texts
from acdq.report.sections.ablation import axis_name, data_row, score_notes
from acdq.report.sections.quantities import TARGET_LIFT, Quantity
from acdq.report.text import sentences, slug


def heat_maps(
    stem: str, title: str, sweeps: Sequence[SweptKey], quantities: Sequence[Quantity]
) -> Iterator[Chart]:
    """Yield one figure if the first two sweeps cross in a grid with one setting to a cell."""
    shown = [quantity for quantity in quantities if quantity is not TARGET_LIFT]
    if len(sweeps) < 2 or not shown:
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
    height = 1 + 0.3 * len(rows)
    figure, panels = figures.canvas(1, len(shown), width=2 * figures.COLUMN, height=height)
    data = []
    for axes, quantity in zip(panels, shown, strict=True):
        means = np.full((len(rows), len(columns)), np.nan)
        for (row, column), setting in cells.items():
            if interval := quantity.interval(setting):
                means[rows.index(row), columns.index(column)] = interval.value
                data.append(data_row(setting, quantity, interval, across, down))
        _draw_cells(axes, means, quantity.signed)
        axes.set_xticks(range(len(columns)), columns)
        axes.set_yticks(range(len(rows)), rows)
        axes.set(title=quantity.axis, xlabel=axis_name(across), ylabel=axis_name(down))
    figure.suptitle(title)
    caption = sentences(
        f"Mean final scores of {settings[0].method.head} by {across.name} and {down.name}, with a "
        "cell for each setting. The figures against each key are to scale, and have intervals.",
        score_notes(list(dict.fromkeys(settings + across.unscored + down.unscored)), shown),
    )
    yield Chart(f"{slug(f'map-{across.name}-{down.name}')}-{stem}", figure, data, caption)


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
