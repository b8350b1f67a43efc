"""Tables, as text to read, as CSV and as LaTeX."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

from acdq.report.statistics.estimates import Interval, Measured
from acdq.report.text import printable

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
    name: str
    title: str
    note: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    folded: bool = False  # on the page, until it is clicked

    def text(self) -> list[list[str]]:
        return [[cell_text(cell) for cell in row] for row in self.rows]

    def numeric(self) -> list[bool]:
        return [not self._holds(str, column) for column in range(len(self.columns))]

    def csv(self) -> str:
        """Numbers in full, with a column for each end of an interval and for a standard error."""
        suffixes = [self._suffixes(column) for column in range(len(self.columns))]
        header = [
            name + end for name, ends in zip(self.columns, suffixes, strict=True) for end in ends
        ]
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(map(_no_formula, header))
        for row in self.rows:
            fields: list[Cell] = []
            for cell, ends in zip(row, suffixes, strict=True):
                parts = astuple(cell) if isinstance(cell, Interval | Measured) else (cell,)
                fields += [*parts, None, None][: len(ends)]
            writer.writerow(map(_no_formula, fields))
        return out.getvalue()

    def latex(self) -> str:
        """A booktabs tabular to \\input, with the caption in a comment."""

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


def cell_text(cell: Cell) -> str:
    match cell:
        case None:
            return ""
        case str():
            return printable(cell)
        case int():
            return str(cell)
        case Interval(value, float(low), float(high)):
            size = max(abs(low), abs(high))
            return f"{_number(value, size)} [{_number(low, size)}, {_number(high, size)}]"
        case Measured(value, float(error)):
            size = min(abs(value), 100 * error) or abs(value)  # the error keeps a digit
            return f"{_number(value, size)} ± {_number(error, size)}"
        case Interval(value) | Measured(value):
            return _number(value, abs(value))
    return _number(cell, abs(cell), tiny=1e-3)


def _number(value: float, size: float, tiny: float = 1e-5) -> str:
    """`value` with the decimals that give `size` three digits, and at least one."""
    if size and not tiny <= size < 1e7:
        text = f"{value:.2e}"
    else:
        text = f"{value:z.{max(1, 2 - math.floor(math.log10(size or 1)))}f}"
    return text.replace("-", "−")


def _no_formula(cell: Cell) -> Cell:
    """Spreadsheets run text that starts like a formula, unless an apostrophe leads."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
