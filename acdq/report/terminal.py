"""The report's summary, in the terminal."""

from collections.abc import Sequence
from pathlib import Path

import rich.box
import rich.console
import rich.table

from acdq.report.sections import Section
from acdq.report.tables import Table
from acdq.report.text import printable

_MOST_LEFT_OUT = 10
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
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, numeric in zip(table.columns, table.numeric(), strict=True):
        grid.add_column(column, justify="right" if numeric else "left", overflow="fold")
    for row in table.text()[:most]:
        grid.add_row(*row)
    console.print(table.title, style="bold")
    console.print(grid)
    if more := len(table.rows) - grid.row_count:
        console.print(f"… and {more:,} more, listed on the page.")
    console.print(table.note.strip(), style="dim", end="\n\n")
