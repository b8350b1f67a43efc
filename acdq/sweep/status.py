"""`acdq status` and `acdq cancel`."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.runs.ownership import BusyError, find_process, lease
from acdq.sweep.squeue import slurm
from acdq.sweep.states import State, observe

CANCEL_SECONDS = 120


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def tally(states: Sequence[State]) -> str:
    return ", ".join(
        f"{n} {status}" for status, n in sorted(Counter(s.status for s in states).items())
    )


def table(states: Sequence[State]) -> list[str]:
    """Plain aligned lines, since rich takes seconds over thousands of rows."""
    rows = [["run", "status", "step", "return", "time left", ""]]
    for state in states:
        record = state.record
        steps = f"{record['step']:,}/{record['steps']:,}" if record else ""
        latest = "" if record.get("latest_return") is None else f"{record['latest_return']:.5g}"
        left = duration(state.seconds_left)
        rows.append([state.folder.name, state.status, steps, latest, left, state.reason or ""])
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
        **{key: state.record.get(key) for key in copied},
        "seconds_left": state.seconds_left,
        "reason": state.reason,
        "notes": state.record.get("notes", []),
        "job": state.job,
        "log": state.log,
    }


def status(directory: Path, as_json: bool) -> None:
    states = observe(find_runs(directory))
    if as_json:
        print(json.dumps([_as_json(state) for state in states], indent=1))
    else:
        print(*table(states), "", tally(states), sep="\n")


def mark_interrupted(folder: RunFolder, status: str) -> None:
    """If the run still has that `status`, and no worker has taken it meanwhile."""
    with suppress(BusyError), lease(folder.lock_file, wait=0):
        if (record := folder.record())["status"] == status:
            folder.write_record(record | {"status": "interrupted"}, sync=False)


def cancel(directory: Path) -> None:
    """Stop the runs and wait until they have saved. It looks again, as a job may be requeued."""
    active = [state for state in observe(find_runs(directory)) if state.active]
    folders, deadline = [state.folder for state in active], time.monotonic() + CANCEL_SECONDS
    while active:
        if time.monotonic() > deadline:
            host = active[0].record["process"]["host"]
            raise AcdqError(f"{active[0].folder.name} has not stopped; its host is {host}.")
        if jobs := [state.job for state in active if state.job]:
            with suppress(AcdqError):  # one may have just ended; the next look tells
                slurm("scancel", *jobs)
        for state in sorted(active, key=lambda state: state.status != "queued"):
            if not state.job and state.status == "queued":
                mark_interrupted(state.folder, "queued")  # so that no worker starts it
            elif not state.job and (process := find_process(state.record["process"])):
                with suppress(psutil.Error):
                    process.terminate()
        time.sleep(1)
        active = [state for state in observe(folders) if state.active]
    for state in observe(folders):
        if state.record.get("status") in ("queued", "running"):
            mark_interrupted(state.folder, state.record["status"])
    stopped = f"{len(folders)} stopped. To resume, launch again (without redo)."
    print(stopped if folders else "Nothing is queued or running.")
