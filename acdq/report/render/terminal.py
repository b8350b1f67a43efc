"""Printing the report's summary, in whatever encoding the terminal has."""

import sys
import textwrap
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Literal

import rich.box
import rich.console
import rich.table

from acdq.report.render.page import Section
from acdq.report.render.tables import Table
from acdq.report.text import printable

_MOST_LEFT_OUT = 10
# These are left to the page when the terminal is narrow.
_MINOR_COLUMNS = ("IQM", "Variance", "MSE", "Clip rate", "V*")
_TEXT_WIDTH = 110
_PIPE_WIDTH = 200  # a file or a pipe has no edge to wrap a table at
_IN_ASCII = {"−": "-", "–": "-", "±": "+/-", "×": "x", "²": "^2", "•": "*", "γ": "gamma"}


def print_summary(sections: Sequence[Section], notes: Sequence[str], page: Path) -> None:
    """Print the main tables, then every section's sentences, and then where the page is."""
    for section in sections:
        for table in section.printed:
            print_table(table, _MOST_LEFT_OUT if table.name == "left-out" else None)
    console = _console()
    for section in sections:
        if section.paragraphs:
            first, *rest = "\n".join(section.paragraphs).splitlines()
            _print_text(console, f"{section.title}: {first}", "")
            for line in rest:
                _print_text(console, line, "  ")
            console.print()
    for note in notes:
        console.print(_encodable(printable(note)), soft_wrap=True)
    console.print(_encodable(f"Report: {page}"), soft_wrap=True)


def print_table(table: Table, most: int | None = None) -> None:
    """Print a table's first `most` rows, between its title and its note."""
    console = _console()
    grid = _grid(table, most, without=())
    if console.measure(grid, options=console.options.update_width(10_000)).maximum > console.width:
        minor = [*_MINOR_COLUMNS, "Bias"] if "Visited bias" in table.columns else _MINOR_COLUMNS
        grid = _grid(table, most, without=minor)
    console.print(_encodable(table.title), style="bold")
    console.print(grid)
    if more := len(table.rows) - grid.row_count:
        console.print(_encodable(f"… and {more:,} more, listed on the page."))
    console.print(_encodable(table.note.strip()), style="dim", end="\n\n")


def _console() -> rich.console.Console:
    console = rich.console.Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    return console


def _encodable(text: str) -> str:
    """Replace each character that stdout can't write with the nearest in ASCII."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    # Under an ASCII locale, this lets the bytes of a path that isn't ASCII pass unchanged.
    passes_bytes = getattr(sys.stdout, "errors", None) == "surrogateescape"

    def nearest(char: str) -> str:
        with suppress(UnicodeError):
            char.encode(encoding, "surrogateescape" if passes_bytes else "strict")
            return char
        unaccented = unicodedata.normalize("NFKD", char).encode("ascii", "ignore").decode()
        return _IN_ASCII.get(char) or unaccented or "?"

    return text if text.isascii() else "".join(map(nearest, text))


def _print_text(console: rich.console.Console, text: str, indent: str) -> None:
    text = indent + _encodable(printable(text))
    if console.is_terminal:
        width = min(console.width, _TEXT_WIDTH)
        text = textwrap.fill(text, width, subsequent_indent="    ", break_on_hyphens=False)
    console.print(text, soft_wrap=True)


def _grid(table: Table, most: int | None, without: Sequence[str]) -> rich.table.Table:
    """Return a table's first `most` rows for the terminal, `without` some of its columns."""
    grid = rich.table.Table(
        box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    kept = [column not in without for column in table.columns]
    for column, numeric in compress(zip(table.columns, table.numeric(), strict=True), kept):
        justify: Literal["right", "left"] = "right" if numeric else "left"
        grid.add_column(_encodable(column), justify=justify, no_wrap=numeric, overflow="fold")
    for row in table.text()[:most]:
        grid.add_row(*map(_encodable, compress(row, kept)))
    return grid
