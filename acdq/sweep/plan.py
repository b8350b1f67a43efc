"""Which of a sweep's runs are still to do, and making their folders."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from acdq.cluster.states import State, observe
from acdq.config import ARITHMETIC_KEYS
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import this_process
from acdq.runs.record import Process, Record
from acdq.runs.versions import code_digest, versions
from acdq.sweep.expand import Run


@dataclass
class Plan:
    todo: dict[RunFolder, Run] = field(default_factory=dict)
    earlier: dict[RunFolder, State] = field(default_factory=dict)  # of those in `todo`
    finished: list[State] = field(default_factory=list)
    active: list[State] = field(default_factory=list)
    other_code: int = 0  # how many of the finished

    def describe(self, redo: bool) -> str:
        total = len(self.todo) + len(self.finished) + len(self.active)
        since = f", {self.other_code} of them with other code" if self.other_code else ""
        parts = {
            "to start": len(self.todo) - len(self.earlier),
            "to redo" if redo else "to resume": len(self.earlier),
            "already queued or running": len(self.active),
            f"already finished{since} (skipped; redo=true runs them again)": len(self.finished),
        }
        counts = ", ".join(f"{count} {what}" for what, count in parts.items() if count)
        return f"{total} run{'s' * (total != 1)}: {counts}."


def make_plan(runs: dict[str, Run], out: Path, redo: bool) -> Plan:
    plan = Plan({RunFolder(out / name): run for name, run in runs.items()})
    for state in observe([folder for folder in plan.todo if folder.record_file.exists()]):
        if (record := state.record) is None:
            raise AcdqError(f"{state.reason} Nothing was started; move the folder away to redo it.")
        if record.process == this_process() and not state.job:
            state = replace(state, active=False)  # left over from this process's last launch
        if state.active and redo:
            raise AcdqError(f"{state.folder.path} is {state.status}. `acdq cancel` it before redo.")
        if state.active or (state.status == "finished" and not redo):
            (plan.active if state.active else plan.finished).append(state)
            code = code_digest(plan.todo.pop(state.folder).config.plugins)
            plan.other_code += not state.active and record.versions.get("code") != code
        else:
            plan.earlier[state.folder] = state
    return plan


def set_aside(folders: Iterable[RunFolder]) -> None:
    """Keep results that are to be redone, in a folder that is itself a folder of runs."""
    stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    for folder in folders:
        shelf = folder.path.parent / ".replaced" / stamp
        if not shelf.exists():
            shelf.mkdir(parents=True)
            print(f"The old results are kept in {shelf}.")
        folder.path.rename(shelf / folder.name)


def enqueue(folder: RunFolder, run: Run, launcher: Process) -> None:
    """Make the folder ready for a worker. The `launcher` answers for it until one starts."""
    folder.path.mkdir(exist_ok=True)
    exists = folder.record_file.exists()
    record = folder.read() if exists else _new_record(run)
    if not record.checkpoint_step:
        record.versions = versions(run.config.plugins)
    elif folder.config_file.exists():
        before = folder.config()
        for key in (key for key in ARITHMETIC_KEYS if before.get(key) != run.data[key]):
            steps = record.checkpoint_step
            record.notes.append(f"the first {steps} steps ran with {key}={before.get(key)}")
    config = {key: value for key, value in run.data.items() if key not in ("redo", "dry_run")}
    folder.write_config(config, sync=exists)
    record.queue(launcher)
    folder.write(record, sync=exists)


def _new_record(run: Run) -> Record:
    config = run.config
    return Record(
        status="queued",
        family=config.algo.family,
        algo=config.names["algo"],
        env=config.names["env"],
        estimator=config.names["estimator"],
        k=config.k,
        seed=config.seed,
        step=0,
        steps=config.length,
        group=config.group,
        # A run that is redone is another W&B run, not more of the old one.
        wandb_id=f"{config.name.rpartition('-')[2]}-{secrets.token_hex(3)}",
        settings=config.settings,
    )
