"""The report's summary, in the terminal."""

import textwrap
from collections.abc import Sequence
from itertools import compress
from typing import Literal

import rich.box
import rich.console
import rich.table

from acdq.report.render.section import Section
from acdq.report.render.tables import Table
from acdq.report.text import printable

_MOST_LEFT_OUT = 10
# Left to the page when the terminal is narrow.
_MINOR_COLUMNS = ("IQM", "Variance", "MSE", "Clip rate", "V*")
_TEXT_WIDTH = 110
_PIPE_WIDTH = 200  # a file or a pipe has no edge to wrap a table at


def print_summary(sections: Sequence[Section], closing: Sequence[str]) -> None:
    for section in sections:
        for table in section.printed:
            print_table(table, _MOST_LEFT_OUT if table.name == "left-out" else None)
    console = _console()
    for section in sections:
        if section.findings:
            first, *rest = "\n".join(section.findings).splitlines()
            _print_text(console, f"{section.title}: {first}", "")
            for line in rest:
                _print_text(console, line, "  ")
            console.print()
    for line in closing:
        console.print(printable(line), soft_wrap=True)


def _console() -> rich.console.Console:
    console = rich.console.Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    return console


def _print_text(console: rich.console.Console, text: str, indent: str) -> None:
    text = indent + printable(text)
    if console.is_terminal:
        width = min(console.width, _TEXT_WIDTH)
        text = textwrap.fill(text, width, subsequent_indent="    ", break_on_hyphens=False)
    console.print(text, soft_wrap=True)


def print_table(table: Table, most: int | None = None) -> None:
    """The table's first `most` rows, between its title and its note."""
    console = _console()
    grid = _grid(table, most, without=())
    if console.measure(grid, options=console.options.update_width(10_000)).maximum > console.width:
        lesser_bias = ("Bias",) * ("Visited bias" in table.columns)
        grid = _grid(table, most, without=_MINOR_COLUMNS + lesser_bias)
    console.print(table.title, style="bold")
    console.print(grid)
    if more := len(table.rows) - grid.row_count:
        console.print(f"… and {more:,} more, listed on the page.")
    console.print(table.note.strip(), style="dim", end="\n\n")


def _grid(table: Table, most: int | None, without: Sequence[str]) -> rich.table.Table:
    grid = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    kept = [column not in without for column in table.columns]
    for column, numeric in compress(zip(table.columns, table.numeric(), strict=True), kept):
        justify: Literal["right", "left"] = "right" if numeric else "left"
        grid.add_column(column, justify=justify, no_wrap=numeric, overflow="fold")
    for row in table.text()[:most]:
        grid.add_row(*compress(row, kept))
    return grid
