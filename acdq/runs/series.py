"""The order of the settings in an experiment that changes one thing at a time.

It is stored beside the runs and not in them, since the same run may also be launched by hand, or
be part of several series.
"""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from acdq.runs.faults import LASTING_ERRORS, patiently
from acdq.runs.files import write_text

_FOLDER = ".series"


@dataclass(frozen=True)
class Variant:
    """One entry in a series: its label, and the groups of the runs that were launched for it."""

    label: str
    groups: frozenset[str]  # the `group` in run.json of its runs, on every task that was launched


def read_series(out: Path) -> dict[str, list[Variant]]:
    """Return the variants, in order, of each series that was launched into `out`, by its name."""
    found = {}
    for file in sorted((out / _FOLDER).glob("*.json")):
        with suppress(*LASTING_ERRORS, ValueError, KeyError, TypeError):  # a launch writes it anew
            stored = json.loads(patiently(file.read_bytes))
            found[file.stem] = [Variant(v["label"], frozenset(v["groups"])) for v in stored]
    return found


def store_series(out: Path, series: Mapping[str, Mapping[str, Collection[str]]]) -> None:
    """Add a launch's groups, given by series and label, to those that `out` already lists."""
    for name, groups in series.items():
        earlier = {variant.label: variant.groups for variant in read_series(out).get(name, [])}
        variants = [
            {"label": label, "groups": sorted({*groups[label], *earlier.get(label, ())})}
            for label in groups
        ]
        (out / _FOLDER).mkdir(exist_ok=True)
        write_text(out / _FOLDER / f"{name}.json", json.dumps(variants, indent=1) + "\n")
