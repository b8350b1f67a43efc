"""Selecting runs with `key=value,value`, spelt as on the launch command."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from acdq.errors import AcdqError, unknown
from acdq.report.load.records import LoadedRun
from acdq.report.text import from_system, show

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[(]*[\])])")
_MOST_CHOICES = 30


def select(runs: list[LoadedRun], filters: Sequence[str]) -> list[LoadedRun]:
    """Return the runs that pass every filter. A run without the key has the value `none`."""
    keys = {key.lower(): key for run in runs for key in run.fields}
    for position, text in enumerate(filters):
        name, _, values = from_system(text).partition("=")
        if not name or not values:
            raise AcdqError(f"'{text}' is not a filter. Write key=value, as in env=ant k=32,64.")
        if not runs:
            break
        if name.lower() not in keys:
            raise unknown("filter key", name, keys.values())
        key = keys[name.lower()]
        wanted = _COMMA_OUTSIDE_BRACKETS.split(values)
        found = [run.fields.get(key) for run in runs]
        runs = [
            run
            for run, value in zip(runs, found, strict=True)
            if any(_matches(value, one.strip()) for one in wanted)
        ]
        if not runs:
            among = f" with {' '.join(filters[:position])}" if position else ""
            raise AcdqError(f"no run{among} has {text}. Choose {key} from: {_choices(found)}.")
    return runs


def _matches(value: Any, wanted: str) -> bool:
    """Return whether a run's value equals a filter's text, or lies in a range such as 0-4."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        if span := re.fullmatch(r"(\d+)-(\d+)", wanted):
            return int(span[1]) <= value <= int(span[2])
        if span := re.fullmatch(r"range\((\d+), *(\d+)\)", wanted):
            return int(span[1]) <= value < int(span[2])
        with suppress(ValueError):
            return float(wanted) == value
    if value is None:
        return wanted.lower() in ("none", "null")
    return _plain(show(value)) == _plain(wanted)


def _plain(text: str) -> str:
    return text.lower().replace("-", "_").replace(" ", "")


def _choices(values: list[Any]) -> str:
    numbers = sorted({value for value in values if type(value) in (int, float)})
    others = sorted({show(value) for value in values if type(value) not in (int, float)})
    choices = [*map(str, numbers), *others]
    if len(choices) > _MOST_CHOICES:
        choices = [*choices[:_MOST_CHOICES], "…"]
    return ", ".join(choices)
