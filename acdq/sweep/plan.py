"""Which of a sweep's runs are still to do, and making their folders."""

import secrets
import time
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from acdq.cluster.observe import State, observe_or_refuse
from acdq.config import ARITHMETIC_KEYS
from acdq.errors import AcdqError
from acdq.runs import kept
from acdq.runs.code.store import REPLACED
from acdq.runs.faults import patiently
from acdq.runs.files import require_writable
from acdq.runs.folder import Data, RunFolder
from acdq.runs.ownership import this_process
from acdq.runs.record import Process, Record
from acdq.runs.secrets import conceal, mask
from acdq.runs.user_files import have_changed
from acdq.runs.versions import code_digest, versions
from acdq.runs.warnings import RunWarning
from acdq.runs.wording import count_runs
from acdq.sweep.changed_files import FileChanges, all_names, notes_on_a_move, refusal
from acdq.sweep.cost.work import Work
from acdq.sweep.expand import RunSpec
from acdq.sweep.origins import Origin, Origins
from acdq.sweep.settings import Redo

_NOT_WRITTEN = ("redo", "dry_run", "tune")  # to config.yaml
_USE_YOUR_OWN = "Nothing was started. Launch into an out= of your own."
_MOST_REASONS = 5  # that are given for runs that can't grow


@dataclass
class Plan:
    """What a launch will do with each run of its sweep."""

    todo: dict[RunFolder, RunSpec] = field(default_factory=dict)
    finished: list[State] = field(default_factory=list)
    active: list[State] = field(default_factory=list)  # queued or running for another launch
    # Among the runs to do:
    resumed: dict[RunFolder, State] = field(default_factory=dict)
    redone: dict[RunFolder, State] = field(default_factory=dict)
    origins: dict[RunFolder, Origin] = field(default_factory=dict)
    # Among the finished runs, how many:
    other_code: int = 0  # were made by another acdq, or by plugins that they have no record of
    stateless: int = 0  # are asked to keep their state, but hold none
    file_notes: list[str] = field(default_factory=list)

    def verb(self, folder: RunFolder) -> str:
        """Return "start", "grow", "resume" or "redo" for one of the runs in `todo`."""
        if folder in self.origins and self.origins[folder].step:
            return "grow"
        for verb, states in ("resume", self.resumed), ("redo", self.redone):
            if folder in states and (record := states[folder].record) and record.started:
                return verb
        return "start"

    def first_step(self, folder: RunFolder) -> int:
        """Return the step that a run resumes or grows from, or 0 if it starts from nothing."""
        if folder in self.origins:
            return self.origins[folder].step
        record = self.resumed[folder].record if folder in self.resumed else None
        return record.checkpoint_step if record else 0

    def works(self) -> list[Work]:
        """Return the part of each run that is still to do, for the cost estimate."""
        return [Work(run, self.first_step(folder)) for folder, run in self.todo.items()]

    def describe(self) -> str:
        """Return one line that counts the runs to start, grow, resume, redo or skip."""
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
        return f"{count_runs(total)}: {counts}."

    def notes(self) -> Iterator[str]:
        """Yield notes on changed files, on why runs can't grow, and on runs that kept no state."""
        yield from self.file_notes
        reasons = Counter((bool(o.name), o.reason) for o in self.origins.values() if o.reason)
        for (may_still_grow, reason), count in reasons.most_common(_MOST_REASONS):
            start = "may start" if may_still_grow else "starts" if count == 1 else "start"
            yield f"{count_runs(count)} {start} from nothing: {reason}."
        if self.stateless:
            yield f"{self.stateless} of the finished hold no state; only redo=true would keep it."


def make_plan(runs: dict[str, RunSpec], out: Path, redo: Redo) -> Plan:
    """Return which runs to start, grow, resume, redo or skip, given `out`. Nothing is written."""
    plan = Plan({RunFolder(out / name): run for name, run in runs.items()})
    changes = FileChanges()
    refused: dict[RunFolder, list[str]] = {}
    tolerated: dict[RunFolder, list[str]] = {}
    new = {f: run.config for f, run in plan.todo.items() if not patiently(f.record_file.exists)}
    for state in observe_or_refuse([folder for folder in plan.todo if folder not in new]):
        folder, record = state.folder, state.record
        if record is None:
            raise AcdqError(f"{state.reason} Nothing was started; move the folder away to redo it.")
        if record.process == this_process() and not state.job:
            state = replace(state, active=False)  # left over from this process's last launch
        config = plan.todo[folder].config
        has_results = state.active or state.status == "finished" or has_saved(folder, record)
        changed = changes.since(record, config) if has_results else []
        if redo is True or (redo and changed):
            if state.active:
                raise AcdqError(f"{folder.path} is {state.status}. `acdq cancel` it before redo.")
            plan.redone[folder] = state
            continue
        if changed:
            (tolerated if config.accept_changes or state.active else refused)[folder] = changed
        _keep(plan, state, record, bool(changed))
    if refused:
        raise refusal(refused)
    for folder in [*plan.redone, *plan.resumed]:
        require_writable(folder.path, _USE_YOUR_OWN)

    if tolerated:
        plan.file_notes.append(
            f"{have_changed(all_names(tolerated))} since {count_runs(len(tolerated))} of this "
            "launch began. The report will say so."
        )
    configs = [run.config for run in plan.todo.values()]
    folders = [RunFolder(out / name) for name in runs]
    plan.file_notes += changes.notes_on_other_runs(out, folders, configs)
    plan.file_notes += notes_on_a_move(out, new.values())
    _find_origins(plan, out, redo, changes)
    return plan


def has_saved(folder: RunFolder, record: Record) -> bool:
    """Return whether a run has a checkpoint, even one that a kill kept out of run.json."""
    return record.checkpoint_step > 0 or folder.checkpoint_file.exists()


def _keep(plan: Plan, state: State, record: Record, files_changed: bool) -> None:
    """Add an existing run that is not redone to the plan's active, finished or resumed runs."""
    if state.active:
        plan.active.append(state)
        del plan.todo[state.folder]
    elif state.status == "finished":
        plan.finished.append(state)
        config = plan.todo.pop(state.folder).config
        if not files_changed and record.versions.get("code") != code_digest(config.plugins):
            plan.other_code += 1
        wants_state = config.checkpoint.keep_state and config.family.takes_steps
        if wants_state and not kept.state_file(state.folder).exists():
            plan.stateless += 1
    else:
        plan.resumed[state.folder] = state


def _find_origins(plan: Plan, out: Path, redo: Redo, changes: FileChanges) -> None:
    if redo is True:
        return
    origins = Origins(out, {folder.name: run for folder, run in plan.todo.items()}, changes)
    for folder, run in plan.todo.items():
        if not plan.first_step(folder) and (origin := origins.of(run)):
            plan.origins[folder] = origin


def set_aside(folders: Collection[RunFolder], out: Path) -> None:
    """Move runs that are to be redone to `<out>/.replaced/<time>`, all of them or none."""
    if not folders:
        return
    store = out / REPLACED / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    if store.parent.exists():
        require_writable(store.parent, _USE_YOUR_OWN)
    store.mkdir(parents=True)
    for folder in folders:
        try:
            folder.path.rename(store / folder.name)
        except PermissionError:  # in a folder with the sticky bit, only the owner may move it
            for moved in list(store.iterdir()):
                moved.rename(out / moved.name)
            store.rmdir()
            raise AcdqError(f"{folder.path} is not yours to move. {_USE_YOUR_OWN}") from None
    print(f"The old results are kept in {store}.")


def enqueue(
    folder: RunFolder,
    run: RunSpec,
    launcher: Process,
    origin: Origin | None = None,
    launch_id: str | None = None,
) -> None:
    """Write a run's config.yaml, and mark it as queued in run.json.

    The record names the `launcher` until a worker starts, so that a dead launcher is noticed.
    """
    folder.path.mkdir(exist_ok=True)
    exists = patiently(folder.record_file.exists)
    record = folder.read() if exists else _new_record(run)
    if not record.checkpoint_step:
        record.versions = versions(run.config.plugins)
    elif folder.config_file.exists():
        _note_other_arithmetic(record, folder, run)
    if not has_saved(folder, record):
        record.grown_from = origin.name if origin else None
        record.grown_at = origin.step if origin else 0
        record.step = max(record.step, record.grown_at)
        record.user_files = {}
    folder.write_config(_stored_config(run), sync=exists)
    record.launch = launch_id
    record.queue(launcher)
    folder.write(record, sync=exists)


def _stored_config(run: RunSpec) -> Data:
    """Return the content of a run's config.yaml, which holds no secret."""
    config = conceal({key: value for key, value in run.data.items() if key not in _NOT_WRITTEN})
    if not run.config.accept_changes:
        config.pop("accept_changes", None)
    # No worker reads `cluster`, and none looks up a reference under `wandb`.
    return config | {"cluster": mask(config["cluster"]), "wandb": run.data["wandb"]}


def _note_other_arithmetic(record: Record, folder: RunFolder, run: RunSpec) -> None:
    before = folder.config()
    for key in ARITHMETIC_KEYS:
        if before.get(key) != run.data[key]:
            text = f"the first {record.checkpoint_step} steps ran with {key}={before.get(key)}"
            record.add_warning(RunWarning("mixed_arithmetic", text))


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
        # The random part makes a run that is redone a new W&B run.
        wandb_id=f"{config.name.rpartition('-')[2]}-{secrets.token_hex(3)}",
        settings=mask(config.settings),
        ignored=config.ignored,
    )
