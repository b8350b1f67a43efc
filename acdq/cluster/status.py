"""`acdq status`: runs' states as a table or as JSON."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from acdq.cluster.states import State, observe
from acdq.runs.folder import Data, find_runs


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def tally(states: Sequence[State]) -> str:
    return ", ".join(
        f"{n} {status}" for status, n in sorted(Counter(s.label for s in states).items())
    )


def table(states: Sequence[State]) -> list[str]:
    """Plain aligned lines, since rich takes seconds over thousands of rows."""
    rows = [["run", "status", "step", "return", "time left", ""]]
    for state in states:
        record = state.record
        steps = f"{record.step:,}/{record.steps:,}" if record else ""
        latest = (
            f"{record.latest_return:.5g}" if record and record.latest_return is not None else ""
        )
        left = duration(state.seconds_left)
        rows.append([state.folder.name, state.label, steps, latest, left, state.reason or ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>><", widths, strict=True)
        ).rstrip()
        for row in rows
    ]


def _as_json(state: State) -> Data:
    copied = "algo", "env", "estimator", "k", "seed", "step", "steps", "latest_return", "summary"
    return {
        "run": state.folder.name,
        "status": state.status,
        **{key: getattr(state.record, key, None) for key in copied},
        "seconds_left": state.seconds_left,
        "reason": state.reason or ("it was never started" if state.label != state.status else None),
        "notes": state.record.notes if state.record else [],
        "job": state.job,
        "log": state.log,
    }


def status(directory: Path, as_json: bool) -> None:
    states = observe(find_runs(directory))
    if as_json:
        print(json.dumps([_as_json(state) for state in states], indent=1))
    else:
        print(*table(states), "", tally(states), sep="\n")
