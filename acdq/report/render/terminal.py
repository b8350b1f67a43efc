"""The report's summary, in the terminal."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Literal

import rich.box
import rich.console
import rich.table

from acdq.report.render.section import Section
from acdq.report.render.tables import Table
from acdq.report.text import printable

_MOST_LEFT_OUT = 10
_MINOR_COLUMNS = ("IQM", "Variance", "MSE")  # left to the page when the terminal is narrow
_PIPE_WIDTH = 200  # a file or a pipe has no edge to wrap a table at


def print_summary(sections: Sequence[Section], census: str, page: Path) -> None:
    console = rich.console.Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    for section in sections:
        for table in section.printed:
            _print_table(console, table, _MOST_LEFT_OUT if table.name == "left-out" else None)
    findings = [f"{section.title}: {section.finding}" for section in sections if section.finding]
    for line in [*findings, census, f"Report: {page}"]:
        console.print(printable(line), soft_wrap=True)


def _print_table(console: rich.console.Console, table: Table, most: int | None) -> None:
    grid = _grid(table, most, without=())
    if console.measure(grid, options=console.options.update_width(10_000)).maximum > console.width:
        grid = _grid(table, most, without=_MINOR_COLUMNS)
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
