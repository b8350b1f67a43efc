"""Formatting tables as text, as CSV and as LaTeX."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd

from acdq.report.statistics.estimates import Interval, Measured
from acdq.report.text import printable


class PValue(float):
    """A p-value, which is shown to three decimals or as "<0.001"."""


@dataclass(frozen=True)
class Result:
    """A cell of the table `results`: one setting's score on one task."""

    score: Interval | Measured | None
    seeds: int
    left_out: int = 0  # the runs that gave no score
    best: bool = False
    marks: str = ""  # that refer to the table's note


Cell = str | int | float | Interval | Measured | Result | None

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
        "†": r"$^\dagger$",
        "‡": r"$^\ddagger$",
        "–": "--",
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
    collapsed: bool = True  # whether the page hides it until its title is clicked
    rule_before: int = 0  # the row at which its totals start, if it has any

    def text(self) -> list[list[str]]:
        """Return the rows as text, with one precision in each column, or in each row of results."""
        if any(isinstance(cell, Result) for row in self.rows for cell in row):
            return list(map(texts, self.rows))
        columns = [texts(column) for column in zip(*self.rows, strict=True)]
        return [list(row) for row in zip(*columns, strict=True)]

    def numeric(self) -> list[bool]:
        """Return, for each column, whether it holds nothing but numbers."""
        return [not any(isinstance(cell, str) for cell in cells) for cells in self._by_column()]

    def csv(self) -> str:
        """Return the table as CSV: in full precision, with a column for each part of a cell."""
        parts = [
            pd.DataFrame([_parts(cell) for cell in cells], dtype=object).add_prefix(name)
            for name, cells in zip(self.columns, self._by_column(), strict=True)
        ]
        return as_csv(pd.concat(parts, axis=1))

    def latex(self) -> str:
        """Return a booktabs tabular to \\input, with the caption in a comment."""

        def line(words: Sequence[str], cells: Sequence[Cell]) -> str:
            escaped = (printable(text).translate(_LATEX) for text in words)
            marked = zip(escaped, (getattr(cell, "best", False) for cell in cells), strict=True)
            return (
                " & ".join(rf"\textbf{{{text}}}" if best else text for text, best in marked)
                + r" \\"
            )

        body = list(map(line, self.text(), self.rows))
        if self.rule_before in range(1, len(body)):
            body.insert(self.rule_before, r"\midrule")
        alignment = "".join("r" if numeric else "l" for numeric in self.numeric())
        lines = [
            "% " + printable(f"{self.title}. {self.note}").translate(_LATEX),
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            line(self.columns, self.columns),
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def _by_column(self) -> Iterator[list[Cell]]:
        return ([row[place] for row in self.rows] for place in range(len(self.columns)))


def _parts(cell: Cell) -> dict[str, Cell]:
    """Split a cell into its CSV fields, keyed by the suffix for the column's name, as " low"."""
    match cell:
        case Result(score, seeds, left_out, best):
            return _parts(score) | {" seeds": seeds, " left out": left_out, " best": best}
        case Interval(value, low, high):
            return {"": value, " low": low, " high": high}
        case Measured(value, error):
            return {"": value, " ±": error}
    return {"": cell}


def texts(cells: Sequence[Cell]) -> list[str]:
    """Format the cells of a column, or the numbers of a sentence, all with one precision."""
    scores = [cell.score if isinstance(cell, Result) else cell for cell in cells]
    form = _format([cell for cell in scores if isinstance(cell, float | Interval | Measured)])

    def number(value: float) -> str:
        return format(value, form).replace("-", "−")

    def text(cell: Cell) -> str:
        match cell:
            case None:
                return ""
            case str() | int():
                return printable(str(cell))
            case Result(score):
                return (text(score) or "–") + cell.marks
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
    """Format two numbers for a sentence, with more digits if they would otherwise look equal."""
    pair = texts([first, second])
    if pair[0] != pair[1] or math.isclose(first, second):
        return pair
    decimals = 1 - math.floor(math.log10(abs(first - second)))
    return [f"{value:z.{max(1, decimals)}f}".replace("-", "−") for value in (first, second)]


def _format(cells: Sequence[float | Interval | Measured]) -> str:
    """Return a format spec with 3 digits for the smallest value, but about 5 at most for any."""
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


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV, in which no text can be taken for a formula."""
    table = table.rename(columns=_no_formula)
    for place in np.flatnonzero([dtype.kind == "O" for dtype in table.dtypes]).tolist():
        table.isetitem(place, np.array(list(map(_no_formula, table.iloc[:, place])), object))
    return table.to_csv(index=False, lineterminator="\n")


def _no_formula(cell: Cell) -> Cell:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
