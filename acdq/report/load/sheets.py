"""Reading text files and CSV tables in the many forms in which spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from acdq.errors import AcdqError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = ",;\t|"
_MOST_TITLE_ROWS = 30


@dataclass(frozen=True)
class SheetCell:
    """The text of a cell, and the line of the file that it is on."""

    text: str
    line: int


@dataclass(frozen=True)
class Sheet:
    """A table as it was read from a CSV file."""

    separator: str
    header: list[str]
    rows: list[list[SheetCell]]  # each as long as the header


def read_text(path: Path, notes: list[str]) -> str:
    """Return a file's text, whether it is in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        data = path.expanduser().read_bytes()
    except OSError as error:
        raise AcdqError(f"can't read {path}: {error.strerror}.") from None
    if data.startswith(_WORKBOOKS):
        raise AcdqError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig" or not data.decode(errors="ignore").isascii():
            line = data[: error.start].count(b"\n") + 1
            raise AcdqError(f"{path}, line {line}: unknown encoding. Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        notes.append(
            f"{path} is not UTF-8 and was read as Windows-1252. If a name looks wrong, save the "
            "file as UTF-8."
        )
    text = re.sub("[\0\x1a\ufeff\u200b]", "", re.sub(r"\r\n?", "\n", text))
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))


def read_sheet(path: Path, fitness: Callable[[list[str]], int], notes: list[str]) -> Sheet:
    """Read a table. Its header is the one among the first rows with the highest `fitness`.

    Empty rows, comments and repeats of the header are skipped.
    """
    text = read_text(path, notes)
    lines = text.split("\n")
    try:
        first = [n for n, line in enumerate(lines) if line.strip(' "' + _SEPARATORS)]
        tries = [(n, mark) for n in first[:_MOST_TITLE_ROWS] for mark in _SEPARATORS]
        if not tries:
            raise AcdqError(f"{path} is empty.")
        start, separator = max(tries, key=lambda t: fitness(next(_split(lines[t[0]], t[1]))[1]))
        (_, header), *rest = _split("\n".join(lines[start:]), separator)
    except csv.Error as error:
        raise AcdqError(f"can't read {path} as CSV: {error}.") from None
    while not header[-1]:
        header.pop()
    rows = []
    for line, cells in rest:
        if not any(cells) or cells[0].startswith("#") or cells[: len(header)] == header:
            continue
        if any(cells[len(header) :]):
            raise AcdqError(
                f"{path}, line {start + line}: more cells than the header's {len(header)}. "
                f"Put quotes round a name or a number that has a '{separator}' in it."
            )
        rows.append(
            [SheetCell(cell, start + line) for cell in (cells + [""] * len(header))[: len(header)]]
        )
    return Sheet(separator, header, rows)


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [" ".join(cell.split()) for cell in cells]


def number(text: str, decimal: str) -> float | None:
    """Read a number with that decimal mark, or return None. Thousands may be marked off too."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").lstrip("'")
    between = r"[ '’_" + ("," if decimal == "." else ".") + "]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{between}\d{{3}})+"
    found = re.fullmatch(rf"([+-]?)({whole})(?:[{decimal}](\d*))?([eE][+-]?\d\d?)? ?([kKM]?)", text)
    if not found or not (found[2] or found[3]):
        return None
    digits = f"{found[1]}{re.sub(between, '', found[2])}.{found[3] or 0}{found[4] or ''}"
    return float(Decimal(digits) * {"": 1, "k": 1_000, "K": 1_000, "M": 1_000_000}[found[5]])


def decimal_mark(path: Path, cells: Sequence[SheetCell], separator: str) -> str:
    """Return the decimal mark that the cells use. It is an error if they leave that in doubt."""
    proof: dict[str, SheetCell] = {}
    doubtful = None
    for cell in cells:
        point, comma = number(cell.text, "."), number(cell.text, ",")
        if (point is None) != (comma is None):
            proof.setdefault("." if comma is None else ",", cell)
        elif point != comma and not (separator == "," and "." in cell.text):
            doubtful = doubtful or cell
    if len(proof) > 1:
        raise AcdqError(
            f"{path} has a decimal point on line {proof['.'].line} ({proof['.'].text}) and a "
            f"decimal comma on line {proof[','].line} ({proof[','].text}). Use one of them."
        )
    if doubtful and not proof:
        readings = " or ".join(f"{number(doubtful.text, mark):g}" for mark in ".,")
        raise AcdqError(
            f"{path}, line {doubtful.line}: {doubtful.text} could be {readings}. Save the numbers "
            "without marks between thousands, and with other than three decimals."
        )
    return next(iter(proof), ".")
