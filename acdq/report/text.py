"""Values as short text."""

import json
import re
from collections.abc import Sequence
from typing import Any


def show(value: Any) -> str:
    """A config value as one would type it."""
    if isinstance(value, str):
        return value
    return "none" if value is None else json.dumps(value, separators=(",", ":"), sort_keys=True)


def compact(number: float) -> str:
    """30000 as 30k and 1500000 as 1.5M; nothing is rounded away."""
    for size, suffix in ((1_000_000, "M"), (1_000, "k")):
        if abs(number) >= size and number % (size // 100) == 0:
            return f"{number / size:.12g}{suffix}"
    return f"{number:.12g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(words: Sequence[str], joint: str = "and", most: int | None = None) -> str:
    if most and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} others"]
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def printable(text: str) -> str:
    """One line without control characters, which terminals obey and fonts lack."""
    return "".join(char if char.isprintable() else " " for char in text)


def slug(text: str) -> str:
    """Part of a file name that is safe in a URL, a shell and \\includegraphics."""
    text = re.sub(r"(?<=\d)\.(?=\d)", "p", text.lower())
    return re.sub(r"[^a-z0-9_]+", "-", text)[:80].strip("-")
