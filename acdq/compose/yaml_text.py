"""Reading a YAML file in any Unicode encoding, and refusing one too large to parse."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from acdq.errors import AcdqError

MAX_BYTES = 1_000_000
MAX_VALUES = 20_000
MAX_DEPTH = 30


def _decode(path: Path) -> str:
    """Return a file's text with Unix line endings, whichever Unicode encoding it has."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:  # UTF-16 with no byte-order mark, by the YAML standard's rule
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeError:
        raise AcdqError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from None


def _measure(text: str, loader: Any) -> None:
    """Raise `ValueError` if the YAML has too many values or is nested too deep.

    It reads the parser's events one by one, so it stops at the limit and never recurses. An alias
    counts as all that it stands for, because OmegaConf copies that out.
    """
    values = 0
    open_nodes: list[tuple[str | None, int]] = []  # the anchor, and the values before it
    deepest = [0]  # the depth reached under each open node
    anchors: dict[str | None, tuple[int, int]] = {}  # the values under each, and their depth
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, values))
            deepest.append(len(open_nodes))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            depth = deepest.pop()
            anchors[anchor] = values - before, depth - len(open_nodes)
            deepest[-1] = max(deepest[-1], depth)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise ValueError(f"*{event.anchor} is used inside itself")
            count, depth = anchors.get(event.anchor, (1, 0))
            values += count
            deepest[-1] = max(deepest[-1], len(open_nodes) + depth)
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        if deepest[-1] > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep, which is the limit")
        if values > MAX_VALUES:
            raise ValueError(
                f"it has more than {MAX_VALUES:,} keys and values, which is the limit. Keep data "
                "in a file of its own, and name that"
            )


def read_yaml(path: Path) -> str:
    """Return the text of a YAML file. A file beyond the limits raises `ValueError`."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"it is larger than {MAX_BYTES:,} bytes, which is the limit. Keep data in a file of "
            "its own, and name that"
        )
    text = _decode(path)
    try:
        _measure(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError:
        _measure(text, yaml.SafeLoader)  # slower, but it explains the fault better
    return text
