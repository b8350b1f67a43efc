"""Writing style.yaml beside a report, as a starting point for the user's own style."""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from acdq.report.load.study import Study, methods_of
from acdq.report.load.style import Style
from acdq.runs.files import write_text


def as_yaml(study: Study, style: Style) -> str:
    """Return `style` as YAML that lists every name and colour. Call it before `style.apply`."""
    tasks = [task for family in study.tasks.values() for task in family]
    methods = [method for family in study.tasks.values() for method in methods_of(family)]
    names = {name: name for name in [*(m.label for m in methods), *(t.title for t in tasks)]}
    colours = {m.label: m.colour for m in methods if not style.colour_of(m)} | style.colours
    order = style.order or list(dict.fromkeys(method.label for method in methods))
    limits = {name: ends.model_dump(exclude_none=True) for name, ends in style.limits.items()}
    listed = "".join(f"\n  - {_yaml(label)}" for label in order)
    return f"""\
# Edit this file and pass it to `acdq report --style`. Every key may be left out.

# What to call a setting, an algorithm in all its settings, a task or an axis.
names:{_block(names | style.names)}

# The order of legends and tables. Settings that are not listed follow.
order:{listed}

colours:{_block(colours)}

# Of a one-column figure, in inches and points. Wide figures are twice as wide.
size: {_yaml(style.size.model_dump())}

# By figure, as in "return-*": {{x: [0, 1e6], y: [0, null]}}. Further panels are y2, y3 and y4.
limits:{_block(limits)}

# The points in a curve's moving average: 1 for none, or auto for about 2.5% of the run.
smoothing: {style.smoothing}

# What follows each mean in the results table: sd, se or interval.
spread: {style.spread}

# Which figures to draw, by their file names, as in ["return-*", "k-ant"].
figures: {_yaml(style.figures)}
"""


def write(folder: Path, text: str, in_use: Path | None) -> list[str]:
    """Write style.yaml unless it is edited or in use. Return a note if its edits go unused."""
    path = folder / "style.yaml"
    with suppress(FileNotFoundError):
        if in_use and path.samefile(in_use.expanduser()):
            return []
        found = path.read_bytes().decode(errors="replace")
        if found != _signed(found.partition("\n")[2]):
            return [] if in_use else [f"{path} has been edited. Pass it as --style to use it."]
    write_text(path, _signed(text), sync=False)
    return []


def _signed(text: str) -> str:
    """Put a checksum above the text, by which an edit can be noticed."""
    checksum = zlib.crc32(text.encode(errors="replace"))
    return (
        f"# Written by acdq report ({checksum:08x}), which never replaces it once edited.\n{text}"
    )


def _block(entries: dict[str, Any]) -> str:
    return "".join(f"\n  {_yaml(name)}: {_yaml(value)}" for name, value in entries.items())


def _yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_yaml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
