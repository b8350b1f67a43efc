"""The text of a YAML file, in any encoding, once it is known to be of a size that can be parsed."""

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
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:  # without a mark, as the YAML standard tells them apart
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeError:
        raise AcdqError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from None


def _measure(text: str, loader: Any) -> None:
    """Parser events come one by one, so this stops at the limit and never recurses.

    An alias counts as all that it stands for, as OmegaConf copies it out.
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
            (anchor, before), depth = open_nodes.pop(), deepest.pop()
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
    """A file beyond the limits is a `ValueError`."""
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
