"""`acdq status`: the runs' states, as a table or as JSON."""

import json
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from acdq.cluster.observe import State, observe
from acdq.runs.folder import Data, find_runs
from acdq.runs.wording import describe_warnings
from acdq.tracking.receipt import describe_missing, read_receipt

_HEADINGS = "run", "status", "step", "return", "time left", ""
_ALIGNMENTS = "<<>>><"
_RECORD_KEYS = "algo", "env", "estimator", "k", "seed", "step", "steps", "latest_return", "summary"


def status(directory: Path, as_json: bool) -> None:
    """Print the state of each run in `directory`."""
    states = observe(find_runs(directory), patient=False)
    if as_json:
        print(json.dumps([_as_json(state) for state in states], indent=1))
    else:
        last_lines = [*warning_lines(states), tally(states), *wandb_lines(states, directory)]
        print(*table(states), "", *last_lines, sep="\n")
    if error := next((state.unanswered for state in states if state.unanswered), None):
        note = f"Note: what is not confirmed is shown as the folders have it. {error}"
        print(note, file=sys.stderr if as_json else sys.stdout)


def table(states: Sequence[State]) -> list[str]:
    """Return a table of the runs as aligned lines. `rich` takes seconds for thousands of rows."""
    rows = [_HEADINGS, *map(_row, states)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    template = "  ".join(
        f"{{:{side}{width}}}" for side, width in zip(_ALIGNMENTS, widths, strict=True)
    )
    return [template.format(*row).rstrip() for row in rows]


def tally(states: Sequence[State]) -> str:
    """Count the runs by their status, as in "3 finished, 1 running"."""
    counts = Counter(state.label for state in states)
    return ", ".join(f"{count} {label}" for label, count in sorted(counts.items()))


def warning_lines(states: Sequence[State]) -> list[str]:
    """Return a line for each distinct warning of these runs."""
    return describe_warnings({s.folder.name: s.record.warnings for s in states if s.record})


def wandb_lines(states: Sequence[State], directory: Path) -> list[str]:
    """Return lines that say how many of the runs W&B lacks, and how to upload them.

    A run that is still under way counts only if its upload is failing.
    """
    receipts = []
    for state in states:
        receipt = read_receipt(state.folder)
        if receipt and (receipt.status == "failed" or not state.active):
            receipts.append(receipt)
    return describe_missing(receipts, directory)


def duration(seconds: float | None) -> str:
    """Format seconds as H:MM:SS, and None as an empty string."""
    if seconds is None:
        return ""
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _row(state: State) -> tuple[str, ...]:
    steps = latest_return = ""
    remarks = [state.reason] if state.reason else []
    if record := state.record:
        steps = f"{record.step:,}/{record.steps:,}"
        if record.latest_return is not None:
            latest_return = f"{record.latest_return:.5g}"
        if kinds := dict.fromkeys(warning.kind for warning in record.warnings):
            remarks.append(f"warning: {', '.join(kinds)}")
    time_left = duration(state.seconds_left)
    return state.folder.name, state.label, steps, latest_return, time_left, "; ".join(remarks)


def _as_json(state: State) -> Data:
    warnings = state.record.warnings if state.record else []
    receipt = read_receipt(state.folder)
    never_started = state.label != state.status
    return {
        "run": state.folder.name,
        "status": state.status,
        **{key: getattr(state.record, key, None) for key in _RECORD_KEYS},
        "seconds_left": state.seconds_left,
        "reason": state.reason or ("it was never started" if never_started else None),
        "failure": state.failure,
        "warnings": [warning.to_json() for warning in warnings],
        "notes": [warning.text for warning in warnings],
        "wandb": asdict(receipt) if receipt else None,
        "job": state.job,
        "log": state.log,
    }
