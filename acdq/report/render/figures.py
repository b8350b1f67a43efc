"""What all figures share: their fonts and sizes, their legend, and how they are saved."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from acdq.report.load.catalogue import Method
from acdq.report.load.style import COLUMN, FONT, HEIGHT, Style
from acdq.report.render import palette
from acdq.report.render.tables import as_csv
from acdq.report.statistics.estimates import Interval
from acdq.report.text import compact
from acdq.runs.files import replacing

DPI = 300
_NARROW_WIDTH = 3.2  # inches
_NARROW_DPI = 240
_RC_PARAMS = {
    "font.family": ["DejaVu Serif", "DejaVu Sans"],  # the serif is much the quicker to embed
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a $ in a name is a dollar sign
}
# These are shares of the font's size.
_SMALL = 7 / 8
_LARGE = 9 / 8
_FONTS = {
    "font.size": 1,
    **dict.fromkeys(("axes.titlesize", "figure.titlesize"), _LARGE),
    **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize"), _SMALL),
}

Look = dict[str, Any]  # the properties of a matplotlib line
DASHED: Look = {"linestyle": "--", "linewidth": 1}
ZERO_LINE: Look = {"color": palette.INK, "linewidth": 0.6, "zorder": 1}
Legend = list[tuple[Artist, str]]


@dataclass
class Chart:
    """A figure that is drawn but not yet saved, with its data and caption."""

    figure: Figure
    data: pd.DataFrame | Sequence[Mapping[str, Any]]  # what it draws, for the CSV
    caption: str = ""
    legend: Legend | None = None  # by default, the artists that have a label

    def __post_init__(self) -> None:
        # These are as drawn, before a style or a legend resizes the figure.
        self.wide = self.figure.get_figwidth() > COLUMN
        self.height = self.figure.get_figheight()


@contextmanager
def fonts_and_lines(font: float = FONT) -> Iterator[None]:
    """Use the report's fonts and lines within the block, whatever the user's matplotlibrc says."""
    fonts = {key: share * font for key, share in _FONTS.items()}
    with matplotlib.style.context(["default", _RC_PARAMS, fonts]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def canvas(
    rows: int = 1, columns: int = 1, *, height: float, width: float = COLUMN, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Return an empty figure of that many inches, and its panels row by row."""
    figure = Figure(figsize=(width, height), dpi=DPI)
    FigureCanvasAgg(figure)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def look_of(method: Method) -> Look:
    """Return the colour and the marker of a method's lines."""
    return {"color": method.colour, "marker": palette.marker(method.marker)}


def legend_entry(label: str, **look: Any) -> tuple[Artist, str]:
    """Return a legend's entry for a line, which is grey unless `look` has a colour."""
    look.setdefault("color", palette.INK)
    return Line2D([], [], **look), label


def point(
    axes: Axes, place: float, interval: Interval, *, lying: bool = False, cap: str = "", **look: Any
) -> None:
    """Draw a value as a marker, and its interval as a whisker with a `cap` at each end.

    The whisker stands at x = `place`, or lies at y = `place` if it is `lying`.
    """
    look = {"linewidth": 1, "markersize": 4.5} | look
    order = -1 if lying else 1
    if interval.low is not None and interval.high is not None:
        ends = [place, place], [interval.low, interval.high]
        axes.plot(*ends[::order], color=look["color"], lw=look["linewidth"], marker=cap, zorder=3)
    if look["marker"]:
        axes.plot(*(place, interval.value)[::order], zorder=4, **look)


def steps_axis(axes: Axes, ticks: int = 5) -> None:
    """Label the x axis with environment steps, as in 500k."""
    axes.set_xlabel("Environment steps")
    axes.set_xlim(0, max(axes.dataLim.x1, 1) * 1.02)
    axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10], integer=True))
    axes.xaxis.set_major_formatter(lambda step, _: compact(step))


def texts(chart: Chart) -> list[Text]:
    """Return the titles and axis labels, which a style may rename."""
    own = [(a.title, a.xaxis.label, a.yaxis.label) for a in chart.figure.axes]
    return [text for text in (*chart.figure.texts, *sum(own, ())) if text.get_text()]


def files(name: str, chart: Chart, style: Style) -> dict[str, bytes]:
    """Finish the figure in the style, and return its PNG, PDF and CSV by file name."""
    _restyle(name, chart, style)
    png, pdf = _finished_png(chart, DPI), io.BytesIO()
    chart.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    table = as_csv(pd.DataFrame(chart.data)).encode(errors="replace")
    return {f"{name}.png": png, f"{name}.pdf": pdf.getvalue(), f"{name}.csv": table}


def narrow_png(chart: Chart) -> bytes | None:
    """Return a PNG of a wide one-row figure with its panels stacked, or None for other figures.

    This rearranges the figure, so it comes after `files`.
    """
    figure = chart.figure
    panels = figure.axes
    grid = panels[0].get_gridspec()
    if not (chart.wide and grid and grid.nrows == 1 < grid.ncols):
        return None
    for legend in list(figure.legends):
        legend.remove()
    figure.set_size_inches(_NARROW_WIDTH, 0.3 + (chart.height - 0.5) * len(panels))
    rows = figure.add_gridspec(len(panels), 1)
    for row, axes in enumerate(panels):
        axes.set_subplotspec(rows[row])
        axes.tick_params(labelleft=True)
    for text in figure.texts:
        _wrap(text, _NARROW_WIDTH)
    return _finished_png(chart, _NARROW_DPI)


def _finished_png(chart: Chart, dpi: int) -> bytes:
    """Add a figure's legend, lay it out, and return it as a PNG."""
    figure = chart.figure
    _add_legend(figure, chart.legend or _labelled(figure))
    # Run by hand, since a figure that has a layout engine is drawn twice for each file.
    ConstrainedLayoutEngine(wspace=0.06).execute(figure)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    figure.canvas = FigureCanvasAgg(figure)  # lets go of the pixels
    return png.getvalue()


def save(name: str, chart: Chart, folder: Path) -> Path:
    """Write the PNG, PDF and CSV of a figure that is no part of a report. Return the PNG's path."""
    folder.mkdir(parents=True, exist_ok=True)
    for file_name, content in files(name, chart, Style()).items():
        with replacing(folder / file_name, sync=False) as file:
            file.write(content)
    return folder / f"{name}.png"


def _restyle(name: str, chart: Chart, style: Style) -> None:
    """Apply a style's size, names and limits, and wrap the texts that no longer fit."""
    figure = chart.figure
    size = style.size
    figure.set_size_inches(figure.get_size_inches() * (size.width / COLUMN, size.height / HEIGHT))
    for text in texts(chart):
        text.set_text(style.names.get(text.get_text(), text.get_text()))
    for text in figure.texts:
        _wrap(text, figure.get_figwidth())
    for axes in figure.axes:
        width, height = figure.get_size_inches() * axes.get_position().size / 0.8
        _wrap(axes.title, width - 0.3)
        _wrap(axes.yaxis.label, height)
    limits = style.limits_of(name)
    for axes in figure.axes if "x" in limits else ():
        axes.set_xlim(*limits["x"])
    # An unlabelled panel takes the y label before it. Panels with one label share limits.
    panels: dict[str, list[Axes]] = {}
    label = ""
    for axes in figure.axes:
        if label := axes.get_ylabel() or label:
            panels.setdefault(label, []).append(axes)
    for axis, alike in zip(("y", "y2", "y3", "y4"), panels.values(), strict=False):
        for axes in alike if axis in limits else ():
            axes.set_ylim(*limits[axis])


def _letters(inches: float, points: float) -> int:
    """Return about how many letters of a font of size `points` fit in `inches`, at least 12."""
    return max(12, int(inches * 120 / points))


def _wrap(text: Text, inches: float) -> None:
    room = _letters(inches, float(text.get_fontsize()))
    text.set_text("\n".join(textwrap.fill(line, room) for line in text.get_text().split("\n")))


def _labelled(figure: Figure) -> Legend:
    """Return a legend of the figure's artists that have a label, with each label once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    artists = {label: artist for each in pairs for artist, label in each}
    return [(artist, label) for label, artist in artists.items()]


def _add_legend(figure: Figure, legend: Legend) -> None:
    """Put the legend below the axes, where it hides no data. The figure grows to hold it."""
    if not legend:
        return
    points = matplotlib.rcParams["legend.fontsize"]
    handle = 6  # the width of an entry's line, in letters
    room = _letters(figure.get_figwidth(), points)
    labels = [textwrap.fill(label, max(12, room - 2 * handle)) for _, label in legend]
    fit = max(1, room // (max(map(len, labels)) + handle))
    rows = math.ceil(len(labels) / fit)
    lines = rows + sum(label.count("\n") for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.1 + points / 47 * lines)
    handles = [artist for artist, _ in legend]
    figure.legend(handles, labels, loc="outside lower center", ncols=math.ceil(len(labels) / rows))
