"""What all figures share: the look, the curves, the legend and the files."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from acdq.report.load.study import COLOURS, Method
from acdq.report.text import compact

# Once the colours run out they come again, with the next marker on lines and hatch on bars.
_MARKERS = ("", "s", "^", "D", "v", "P", "X", "*", "<", ">", "p", "h")
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "----")

COLUMN = 3.4  # inches: one column of a two-column paper
DPI = 300
_LEGEND_CHARS_PER_INCH = 17
_LOOK = {
    "font.family": ["DejaVu Serif", "DejaVu Sans"],  # the serif is much the quicker to embed
    "font.size": 8,
    "axes.titlesize": 9,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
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

Legend = Sequence[tuple[Artist, str]]


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str
    wide: bool
    png: bytes
    pdf: bytes


@contextmanager
def look() -> Iterator[None]:
    """Figures made within look the same whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _LOOK]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def canvas(
    rows: int = 1, columns: int = 1, *, height: float, width: float = COLUMN, **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), dpi=DPI)
    FigureCanvasAgg(figure)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def colour(method: Method) -> str:
    return COLOURS[method.style % len(COLOURS)]


def marker(method: Method) -> str:
    return _MARKERS[method.style // len(COLOURS) % len(_MARKERS)]


def hatch(method: Method) -> str:
    return _HATCHES[method.style // len(COLOURS) % len(_HATCHES)]


def key(method: Method, **style: Any) -> tuple[Artist, str]:
    style = {"color": colour(method), "marker": marker(method)} | style
    return Line2D([], [], **style), method.label


def grey_key(label: str, **style: Any) -> tuple[Artist, str]:
    return Line2D([], [], color="#444444", **style), label


def draw_curve(
    axes: Axes,
    method: Method,
    steps: np.ndarray,
    values: np.ndarray,
    error: np.ndarray | None = None,
    **style: Any,
) -> None:
    shape = marker(method) or ("o" if len(steps) == 1 else "")
    every = max(1, len(steps) // 8)
    axes.plot(steps, values, color=colour(method), marker=shape, markevery=every, **style)
    if error is not None:
        low, high = values - error, values + error
        edge = 3 if len(steps) == 1 else 0  # a band of no width shows only as its edge
        axes.fill_between(steps, low, high, color=colour(method), alpha=0.16, linewidth=edge)


def steps_axis(axes: Axes) -> None:
    axes.set_xlabel("Environment steps")
    axes.set_xlim(0, axes.dataLim.x1 * 1.02)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10], integer=True))
    axes.xaxis.set_major_formatter(lambda step, _: compact(step))


def wrapped(text: str, inches: float = COLUMN) -> str:
    """A title or an axis label, in lines that fit the width."""
    return textwrap.fill(text, int(inches * 12))


def chart(figure: Figure, name: str, caption: str, legend: Legend = ()) -> Chart:
    if legend:
        _add_legend(figure, legend)
    # Run by hand, since a figure that has a layout engine is drawn twice for each file.
    ConstrainedLayoutEngine(wspace=0.06).execute(figure)
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Chart(name, caption, figure.get_figwidth() > COLUMN, png.getvalue(), pdf.getvalue())


def _add_legend(figure: Figure, legend: Legend) -> None:
    """Below the axes, where it hides no data; the figure grows to hold it."""
    room, handle = int(figure.get_figwidth() * _LEGEND_CHARS_PER_INCH), 6
    labels = [textwrap.fill(label, room - 2 * handle) for _, label in legend]
    fit = max(1, room // (max(map(len, labels)) + handle))
    rows = math.ceil(len(labels) / fit)
    lines = rows + sum(label.count("\n") for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.15 * lines)
    handles = [artist for artist, _ in legend]
    figure.legend(handles, labels, loc="outside lower center", ncols=math.ceil(len(labels) / rows))
