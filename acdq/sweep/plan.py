"""Which of a sweep's runs are still to do, and making their folders."""

import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from acdq.cluster.states import State, observe
from acdq.config import ARITHMETIC_KEYS
from acdq.errors import AcdqError
from acdq.runs import kept
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import this_process
from acdq.runs.record import Process, Record
from acdq.runs.versions import code_digest, versions
from acdq.runs.warnings import RunWarning
from acdq.sweep.cost.work import Work
from acdq.sweep.expand import RunSpec
from acdq.sweep.origins import Origin, Origins

_NOT_WRITTEN = ("redo", "dry_run", "tune")  # in config.yaml


@dataclass
class Plan:
    redo: bool
    todo: dict[RunFolder, RunSpec] = field(default_factory=dict)
    earlier: dict[RunFolder, State] = field(default_factory=dict)  # of those in `todo`
    origins: dict[RunFolder, Origin] = field(default_factory=dict)  # likewise
    finished: list[State] = field(default_factory=list)
    active: list[State] = field(default_factory=list)
    other_code: int = 0  # how many of the finished
    stateless: int = 0  # likewise, though they are asked to keep their state

    def verb(self, folder: RunFolder) -> str:
        """What becomes of a run that is to do."""
        if folder in self.origins and self.origins[folder].step:
            return "grow"
        record = self.earlier[folder].record if folder in self.earlier else None
        return "start" if not (record and record.started) else "redo" if self.redo else "resume"

    def first_step(self, folder: RunFolder) -> int:
        if folder in self.origins:
            return self.origins[folder].step
        record = self.earlier[folder].record if folder in self.earlier else None
        return record.checkpoint_step if record and not self.redo else 0

    def works(self) -> list[Work]:
        return [Work(run, self.first_step(folder)) for folder, run in self.todo.items()]

    def describe(self) -> str:
        total = len(self.todo) + len(self.finished) + len(self.active)
        verbs = Counter(map(self.verb, self.todo))
        since = f", {self.other_code} of them with other code" if self.other_code else ""
        parts = {
            "to start": verbs["start"],
            "to grow from a shorter run": verbs["grow"],
            "to resume": verbs["resume"],
            "to redo": verbs["redo"],
            "already queued or running": len(self.active),
            f"already finished{since} (skipped; redo=true runs them again)": len(self.finished),
        }
        counts = ", ".join(f"{count} {what}" for what, count in parts.items() if count)
        return f"{total} run{'s' * (total != 1)}: {counts}."

    def notes(self) -> Iterator[str]:
        """Why longer runs start from nothing, and how to avoid that."""
        reasons = Counter((bool(o.name), o.reason) for o in self.origins.values() if o.reason)
        for (hopeful, reason), count in reasons.most_common(5):
            start = "may start" if hopeful else "starts" if count == 1 else "start"
            yield f"{count} run{'s' * (count > 1)} {start} from nothing: {reason}."
        if self.stateless:
            yield f"{self.stateless} of the finished hold no state; only redo=true would keep it."


def make_plan(runs: dict[str, RunSpec], out: Path, redo: bool) -> Plan:
    plan = Plan(redo, {RunFolder(out / name): run for name, run in runs.items()})
    for state in observe([folder for folder in plan.todo if folder.record_file.exists()]):
        if (record := state.record) is None:
            raise AcdqError(f"{state.reason} Nothing was started; move the folder away to redo it.")
        if record.process == this_process() and not state.job:
            state = replace(state, active=False)  # left over from this process's last launch
        if state.active and redo:
            raise AcdqError(f"{state.folder.path} is {state.status}. `acdq cancel` it before redo.")
        if state.active or (state.status == "finished" and not redo):
            (plan.active if state.active else plan.finished).append(state)
            config = plan.todo.pop(state.folder).config
            if not state.active:
                plan.other_code += record.versions.get("code") != code_digest(config.plugins)
                wanted = config.checkpoint.keep_state and config.algo.family != "bandit"
                plan.stateless += wanted and not kept.state_file(state.folder).exists()
        else:
            plan.earlier[state.folder] = state
    origins = Origins(out, {folder.name: run for folder, run in plan.todo.items()})
    for folder, run in plan.todo.items():
        if not (redo or plan.first_step(folder)) and (origin := origins.of(run)):
            plan.origins[folder] = origin
    return plan


def set_aside(folders: Iterable[RunFolder]) -> None:
    """Keep results that are to be redone, in a folder that is itself a folder of runs."""
    stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    for folder in folders:
        store = folder.path.parent / ".replaced" / stamp
        if not store.exists():
            store.mkdir(parents=True)
            print(f"The old results are kept in {store}.")
        folder.path.rename(store / folder.name)


def enqueue(
    folder: RunFolder, run: RunSpec, launcher: Process, origin: Origin | None = None
) -> None:
    """Make the folder ready for a worker. The `launcher` answers for it until one starts."""
    folder.path.mkdir(exist_ok=True)
    exists = folder.record_file.exists()
    record = folder.read() if exists else _new_record(run)
    if not record.checkpoint_step:
        record.versions = versions(run.config.plugins)
        if not folder.checkpoint_file.exists():  # a kill may have come before the record told of it
            record.grown_from, record.grown_at = (origin.name, origin.step) if origin else (None, 0)
            record.step = max(record.step, record.grown_at)
    elif folder.config_file.exists():
        before = folder.config()
        for key in (key for key in ARITHMETIC_KEYS if before.get(key) != run.data[key]):
            steps = record.checkpoint_step
            text = f"the first {steps} steps ran with {key}={before.get(key)}"
            record.add_warning(RunWarning("mixed_arithmetic", text))
    config = {key: value for key, value in run.data.items() if key not in _NOT_WRITTEN}
    folder.write_config(config, sync=exists)
    record.queue(launcher)
    folder.write(record, sync=exists)


def _new_record(run: RunSpec) -> Record:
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
        ignored=config.ignored,
    )
