"""The figure of final scores side by side: a row for each setting, and a panel for each score."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from textwrap import fill

from acdq.report.load.catalogue import Method
from acdq.report.render import figures, palette
from acdq.report.render.figures import Chart
from acdq.report.statistics.estimates import Interval

_LABEL_WIDTH = 36  # letters


def side_by_side(
    name: str,
    title: str,
    caption: str,
    methods: Sequence[Method],
    panels: Mapping[str, Sequence[Interval | None]],
    *,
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
            if interval is None:
                continue
            data.append({"setting": method.label, "score": score} | asdict(interval))
            marker = palette.marker(method.marker) or "o"
            axes.plot(interval.value, row, color=method.colour, marker=marker, markersize=5)
            if interval.low is not None and interval.high is not None:
                axes.plot([interval.low, interval.high], [row, row], color=method.colour, lw=1.6)
        if score in signed:
            axes.axvline(0, color=palette.INK, linewidth=0.6, zorder=1)
        axes.set(xlabel=score, ylim=(len(methods) - 0.5, -0.5))
        axes.locator_params("x", nbins=4)
    grid[0].set_yticks(range(len(methods)), labels)
    if title:
        figure.suptitle(title)
    return Chart(name, figure, data, caption)
