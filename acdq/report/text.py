"""Turning values into short text, for sentences, labels and file names."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any


def show(value: Any) -> str:
    """Return a config value as one would type it."""
    if isinstance(value, str):
        return value
    return "none" if value is None else json.dumps(value, separators=(",", ":"), sort_keys=True)


def compact(number: float) -> str:
    """Write 30000 as 30k and 1500000 as 1.5M, but round nothing away."""
    for size, suffix in ((1_000_000, "M"), (1_000, "k")):
        if abs(number) >= size and number % (size // 100) == 0:
            return f"{number / size:.12g}{suffix}"
    return f"{number:.12g}"


def counted(number: int, noun: str) -> str:
    """Return a phrase such as "1 run" or "3 runs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(words: Sequence[str], joint: str = "and", most: int | None = None) -> str:
    """Return a phrase such as "a, b and c", or "a, b and 5 others" if there are over `most`."""
    if most and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} others"]
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def naming(template: str, names: Iterable[str], most: int | None = 4, joint: str = "and") -> str:
    """Put a list of names in place of a template's {}, or return "" if there are no names.

    Each name comes once, and beyond `most` the rest are counted.
    """
    text = listed(list(dict.fromkeys(names)), joint, most)
    return template.replace("{}", text, 1) if text else ""


def sentences(*parts: str) -> str:
    """Join some sentences into a paragraph, skipping those that are empty."""
    return " ".join(filter(None, parts))


def from_system(text: str) -> str:
    """Return a file name or an argument as UTF-8 text, even if the locale is ASCII."""
    with suppress(UnicodeError):
        return text.encode(errors="surrogateescape").decode()
    return text


def printable(text: str) -> str:
    """Return the text as one line without control characters, which a terminal would obey."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else " " for char in from_system(text))


def folded(text: str) -> str:
    """Return a text in lower case and in one form of Unicode, for comparing."""
    return unicodedata.normalize("NFKC", text).casefold()


def plain(text: str) -> str:
    """Return a name in lower case and without punctuation, for comparing."""
    return re.sub(r"[\W_]", "", folded(text).replace("×", "x"))


def slug(text: str) -> str:
    """Return the text as part of a file name that is safe in a URL, a shell and LaTeX."""
    text = re.sub(r"(?<=\d)\.(?=\d)", "p", text.lower())
    return re.sub(r"[^a-z0-9_]+", "-", text)[:80].strip("-")
