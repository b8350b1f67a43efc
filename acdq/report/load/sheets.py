"""Reading text files and CSV tables in the many forms in which spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from acdq.errors import AcdqError
from acdq.report.text import listed, naming, plain, printable

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = ",;\t|"
_MOST_TITLE_ROWS = 30
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not errors such as #DIV/0!

# For each column, the headings that it may have, in lower case and without punctuation. They come
# in groups, and a later group counts only if the file has no heading of an earlier one.
Headings = Mapping[str, Sequence[str]]
TASK_HEADINGS = ("task", "env environment envid game", "envname taskname environmentname")


@dataclass
class Row:
    """One row of a CSV table. Its errors name the file and the line."""

    path: Path
    line: int
    cells: dict[str, str]  # by the column's key in `Headings`
    decimal: str = "."  # the decimal mark of its table

    def text(self, key: str, required: bool = False) -> str:
        """Return a cell's text, or "" without that column. A blank `required` cell raises."""
        if required and self.cells.get(key) == "":
            raise self.error(f"the {key} is missing")
        return self.cells.get(key, "")

    def number(self, key: str) -> float:
        """Return the number in a cell, which may start with ±."""
        if (value := number(self.cells[key].lstrip("± "), self.decimal)) is None:
            raise self.refusal(key, f"the {key} must be a number")
        return value

    def refusal(self, key: str, rule: str) -> AcdqError:
        """Return the error for a cell that breaks a rule."""
        text = printable(self.cells[key])[:40]
        return self.error(f"{rule}, not '{text}'" if text else f"{rule}, but the cell is empty")

    def error(self, problem: str) -> AcdqError:
        """Return the error for a problem in this row."""
        return AcdqError(f"{self.path}, line {self.line}: {problem}.")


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


def read_sheet(
    path: Path,
    headings: Headings,
    notes: list[str],
    required: Sequence[str],
    decimals: Sequence[str] = (),
) -> list[Row]:
    """Return the rows of a table, without empty ones, comments and repeats of the header.

    The columns `required` must exist, and the columns `decimals` show which decimal mark it has.
    """
    lines = read_text(path, notes).split("\n")
    try:
        start, separator = _find_header(path, lines, headings)
        (_, header), *rest = _split("\n".join(lines[start:]), separator)
    except csv.Error as error:
        raise AcdqError(f"can't read {path} as CSV: {error}.") from None
    while not header[-1]:
        header.pop()
    places = _checked_places(path, header, headings, required)
    if unread := [name for n, name in enumerate(header) if name and n not in places.values()]:
        notes.append(f"{path} has columns that were not read: {printable(', '.join(unread))}.")
    rows = []
    for line, cells in rest:
        if not any(cells) or _COMMENT.match(cells[0]) or cells[: len(header)] == header:
            continue
        cells += [""] * len(header)
        rows.append(Row(path, start + line, {key: cells[place] for key, place in places.items()}))
        if any(cells[len(header) :]):
            raise rows[-1].error(
                f"more cells than the header's {len(header)}. "
                f"Put quotes round a name or a number that has a '{separator}' in it"
            )
    if not rows:
        raise AcdqError(f"{path} has no rows below its header.")
    mark = _decimal_mark(rows, decimals, separator)
    for row in rows:
        row.decimal = mark
    return rows


def _find_header(path: Path, lines: Sequence[str], headings: Headings) -> tuple[int, str]:
    """Return the header's line index and its separator.

    Among the first lines, the line and separator that give the most known headings are chosen.
    """
    filled = [n for n, line in enumerate(lines) if line.strip(' "' + _SEPARATORS)]
    tries = [(n, mark) for n in filled[:_MOST_TITLE_ROWS] for mark in _SEPARATORS]
    if not tries:
        raise AcdqError(f"{path} is empty.")
    headers = {(n, mark): next(_split(lines[n], mark))[1] for n, mark in tries}
    return max(tries, key=lambda each: len(_places(headers[each], headings)))


def _checked_places(
    path: Path, header: Sequence[str], headings: Headings, required: Sequence[str]
) -> dict[str, int]:
    """Return each known column's index. Raise if one is ambiguous, or required and missing."""
    places = _places(header, headings)
    if missing := [key for key in required if key not in places]:
        optional = naming(
            ", and may have {}", (k for k in headings if k not in required), None, "or"
        )
        raise AcdqError(
            f"{path} has no column named {listed(missing, 'or')}; its header reads "
            f"'{printable(', '.join(header))[:200]}'. It needs {listed(required)}{optional}."
        )
    for key, found in places.items():
        if len(found) > 1:
            both = listed([header[place] for place in found])
            raise AcdqError(f"{path}: the columns {both} could each be the {key}. Keep one.")
    return {key: place for key, (place,) in places.items()}


def _decimal_mark(rows: Sequence[Row], keys: Sequence[str], separator: str) -> str:
    """Return the decimal mark, "." or ",", of the columns `keys`. Raise if it is ambiguous."""
    proof: dict[str, str] = {}  # where each mark was first seen
    doubt = None
    for row, text in ((row, row.text(key)) for row in rows for key in keys):
        point, comma = number(text, "."), number(text, ",")
        if (point is None) != (comma is None):
            proof.setdefault("." if comma is None else ",", f"line {row.line} ({text})")
        elif point != comma and not (separator == "," and "." in text):
            doubt = doubt or row.error(
                f"{text} could be {point:g} or {comma:g}. Save the numbers without marks between "
                "thousands, and with other than three decimals"
            )
    if len(proof) > 1:
        raise AcdqError(
            f"{rows[0].path} has a decimal point on {proof['.']} and a decimal comma on "
            f"{proof[',']}. Use one of them."
        )
    if doubt and not proof:
        raise doubt
    return next(iter(proof), ".")


def _places(header: Sequence[str], headings: Headings) -> dict[str, list[int]]:
    """Return, for each column in `headings`, the indices of the header's cells that match it."""
    places: dict[str, list[int]] = {}
    for key, groups in headings.items():
        for group in groups:
            if found := [n for n, name in enumerate(header) if plain(name) in group.split()]:
                places.setdefault(key, found)
    return places


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the trimmed cells of each row of a CSV text."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [" ".join(cell.split()) for cell in cells]


def number(text: str, decimal: str) -> float | None:
    """Parse a number with this decimal mark and optional thousands separators, or return None."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").lstrip("'")
    between = r"[ '’_" + ("," if decimal == "." else ".") + "]"
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{between}\d{{3}})+"
    found = re.fullmatch(rf"([+-]?)({whole})(?:[{decimal}](\d*))?([eE][+-]?\d\d?)? ?([kKM]?)", text)
    if not found or not (found[2] or found[3]):
        return None
    digits = f"{found[1]}{re.sub(between, '', found[2])}.{found[3] or 0}{found[4] or ''}"
    return float(Decimal(digits) * {"": 1, "k": 1_000, "K": 1_000, "M": 1_000_000}[found[5]])
