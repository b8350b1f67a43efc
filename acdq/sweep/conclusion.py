"""The last lines of a launch: how its runs ended, and what to do next."""

import shlex
import sys
from collections.abc import Sequence

from acdq.cluster.states import observe
from acdq.cluster.status import tally
from acdq.runs.folder import RunFolder
from acdq.sweep.settings import Launch


def conclude(folders: Sequence[RunFolder], settings: Launch) -> int:
    """Print how the runs ended, and return the exit code."""
    states = observe(folders)
    for state in states:
        for note in state.record.notes if state.record else []:
            print(f"Note on {state.folder.name}: {note}.")
    if len(states) == 1 and states[0].status == "finished" and states[0].record:
        figures = ", ".join(f"{k} {v:.5g}" for k, v in states[0].record.summary.items())
        print(f"{states[0].folder.path}: {figures}")
    print(f"{tally(states)}.", flush=True)
    failed = [state for state in states if state.status in ("failed", "unreadable")]
    for state in failed:
        print(f"FAILED {state.folder.name}: {state.reason}\n  log: {state.log}", file=sys.stderr)
    stopped = [state for state in states if state.status == "interrupted"]
    for state in stopped:
        if state.record and state.record.error:
            print(f"STOPPED {state.folder.name}: {state.reason}.", file=sys.stderr)
    if stopped:
        print(f"To resume what was interrupted, give {settings.again}.")
    if len(failed) < len(states):
        print(f"See the results with: acdq report {shlex.quote(str(settings.out))}")
    return 1 if failed or stopped else 0
