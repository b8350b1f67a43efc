"""Formatting tables as text, as CSV and as LaTeX."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

from acdq.report.statistics.estimates import Interval, Measured
from acdq.report.text import printable


class PValue(float):
    """A p-value, which is shown to three decimals or as "<0.001"."""


Cell = str | int | float | Interval | Measured | None

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}  # a row that starts so would be read by \\
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "×": r"$\times$",
        "−": "$-$",
        "²": "$^2$",
        "…": r"\ldots{}",
    }
)


@dataclass(frozen=True)
class Table:
    """A titled table. `name` is the stem of its files."""

    name: str
    title: str
    note: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    folded: bool = True  # whether the page hides it until its title is clicked

    def text(self) -> list[list[str]]:
        """Return the rows as text, with one precision in each column."""
        columns = [texts(column) for column in zip(*self.rows, strict=True)]
        return [list(row) for row in zip(*columns, strict=True)]

    def numeric(self) -> list[bool]:
        """Return, for each column, whether it holds nothing but numbers."""
        return [not self._holds(str, column) for column in range(len(self.columns))]

    def csv(self) -> str:
        """Return the table as CSV: in full precision, with columns for intervals and errors."""
        suffixes = [self._suffixes(column) for column in range(len(self.columns))]
        header = [
            name + end for name, ends in zip(self.columns, suffixes, strict=True) for end in ends
        ]
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(no_formula, header))
        for row in self.rows:
            fields: list[Cell] = []
            for cell, ends in zip(row, suffixes, strict=True):
                parts = astuple(cell) if isinstance(cell, Interval | Measured) else (cell,)
                fields += [*parts, None, None][: len(ends)]
            writer.writerow(map(no_formula, fields))
        return out.getvalue()

    def latex(self) -> str:
        """Return a booktabs tabular to \\input, with the caption in a comment."""

        def line(cells: Sequence[str]) -> str:
            return " & ".join(printable(cell).translate(_LATEX) for cell in cells) + r" \\"

        alignment = "".join("r" if numeric else "l" for numeric in self.numeric())
        lines = [
            "% " + printable(f"{self.title}. {self.note}").translate(_LATEX),
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            line(self.columns),
            r"\midrule",
            *map(line, self.text()),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def _holds(self, kind: type, column: int) -> bool:
        return any(isinstance(row[column], kind) for row in self.rows)

    def _suffixes(self, column: int) -> tuple[str, ...]:
        if self._holds(Interval, column):
            return "", " low", " high"
        return ("", " ±") if self._holds(Measured, column) else ("",)


def texts(cells: Sequence[Cell]) -> list[str]:
    """Format the cells of a column, or the numbers of a sentence, all with one precision."""
    form = _format([cell for cell in cells if isinstance(cell, float | Interval | Measured)])

    def number(value: float) -> str:
        return format(value, form).replace("-", "−")

    def text(cell: Cell) -> str:
        match cell:
            case None:
                return ""
            case str() | int():
                return printable(str(cell))
            case PValue():
                return f"{cell:.3f}" if cell >= 0.001 else "<0.001"
            case Interval(value, float(low), float(high)):
                return f"{number(value)} [{number(low)}, {number(high)}]"
            case Measured(value, float(error)):
                return f"{number(value)} ± {number(error)}"
            case Interval(value) | Measured(value):
                return number(value)
        return number(cell)

    return list(map(text, cells))


def told_apart(first: float, second: float) -> list[str]:
    """Format two numbers of a sentence, with more digits if they would otherwise look equal."""
    pair = texts([first, second])
    if pair[0] != pair[1] or math.isclose(first, second):
        return pair
    decimals = 1 - math.floor(math.log10(abs(first - second)))
    return [f"{value:z.{max(1, decimals)}f}".replace("-", "−") for value in (first, second)]


def _format(cells: Sequence[float | Interval | Measured]) -> str:
    """Return a format that gives the smallest number three digits, or the largest at most five."""
    sizes = []
    largest = 0.0
    for cell in cells:
        parts = (cell,) if isinstance(cell, float) else astuple(cell)
        size = max(abs(part) for part in parts if part is not None)
        largest = max(largest, size)
        if isinstance(cell, Measured) and cell.error:
            size = min(size, 100 * cell.error)  # the error keeps a digit
        if size:
            sizes.append(size)
    if not sizes:
        return "z.1f"
    tiny = 1e-3 if all(isinstance(cell, float) for cell in cells) else 1e-5
    if not tiny <= largest < 1e7:
        return ".2e"
    wanted = 2 - math.floor(math.log10(min(sizes)))  # decimals
    most = 4 - math.floor(math.log10(largest))
    return f"z.{max(1, min(wanted, most))}f"


def no_formula(cell: Cell) -> Cell:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
