"""Finding, for a new run, the shorter run in the same `out` whose state it can start from."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from acdq.agents.families import FAMILIES
from acdq.agents.settings import applied
from acdq.errors import AcdqError
from acdq.runs import kept
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.runs.secrets import mask
from acdq.runs.user_files import have_changed
from acdq.schema import flat
from acdq.sweep.changed_files import FileChanges
from acdq.sweep.expand import RunSpec

_RECORDING_KEYS = {key for family in FAMILIES.values() for key in family.recording_keys}
_NOT_SAVED_YET = (
    "a shorter run of the same settings has saved nothing yet. It is used if it has by then; to be "
    "sure, let it finish first, with checkpoint.keep_state=true"
)
_FALLING_RATE = "with algo.final_lr the learning rate depends on the length, so no run can grow"
_NO_STATE = (
    "a shorter run of the same settings has finished, but holds no state. Next time give the "
    "shorter run checkpoint.keep_state=true"
)


@dataclass(frozen=True)
class Origin:
    """Where a new run starts: at `step` of the run `name`, or at 0 if `reason` bars growing.

    With both a name and a reason, the run will still grow if the named run saves a state in time.
    """

    name: str | None
    step: int = 0
    reason: str | None = None


class Origins:
    """Finds the shorter run that a new run can grow from, in `out` or in the same launch."""

    def __init__(self, out: Path, planned: Mapping[str, RunSpec], changes: FileChanges) -> None:
        self._out = out
        self._planned = planned
        self._changes = changes
        self._existing_by_stem: dict[str, list[str]] = defaultdict(list)
        with suppress(OSError):
            for name in sorted(path.name for path in out.iterdir()):
                self._existing_by_stem[_stem(name)].append(name)
        self._planned_by_stem: dict[str, list[str]] = defaultdict(list)
        if len({run.config.steps for run in planned.values()}) > 1:
            for name in planned:
                self._planned_by_stem[_stem(name)].append(name)
        self._records_by_length = cache(self._read)

    def of(self, run: RunSpec) -> Origin | None:
        """Return the origin that skips the most steps, or None if no shorter run matches `run`."""
        if not run.config.family.takes_steps:
            return None
        found = [*self._on_disk(run), *self._in_the_sweep(run)]
        if found and applied(run.config.algo, "final_lr") is not None:
            return Origin(None, reason=_FALLING_RATE)
        return max(found, key=lambda origin: (origin.step, bool(origin.name)), default=None)

    def _read(self, stem: str) -> dict[int, list[tuple[RunFolder, Record]]]:
        """Return the existing runs that are named `stem` and a hash, by their number of steps."""
        by_length = defaultdict(list)
        for folder in (RunFolder(self._out / name) for name in self._existing_by_stem[stem]):
            with suppress(AcdqError):
                record = folder.read()
                by_length[record.steps].append((folder, record))
        return by_length

    def _on_disk(self, run: RunSpec) -> Iterator[Origin]:
        by_length = self._records_by_length(_stem(run.config.name))
        for steps in sorted((s for s in by_length if s < run.config.steps), reverse=True):
            for folder, record in by_length[steps]:
                with suppress(AcdqError):
                    if origin := self._judge(folder, record, run):
                        yield origin

    def _judge(self, folder: RunFolder, record: Record, run: RunSpec) -> Origin | None:
        """Return the origin that the shorter run in `folder` gives `run`, or None if irrelevant."""
        tied = _tied_to_length(mask(record.settings), mask(run.config.settings))
        if tied is None:
            return None
        if reason := self._obstacle(folder, record, run, tied):
            return Origin(None, reason=reason)
        if kept.state_file(folder).exists():
            return Origin(folder.name, record.steps)
        if record.status == "finished":
            return Origin(None, reason=_NO_STATE)
        if record.checkpoint_step:
            return Origin(folder.name, record.checkpoint_step)
        return Origin(folder.name, reason=_NOT_SAVED_YET) if record.unended else None

    def _obstacle(
        self, folder: RunFolder, record: Record, run: RunSpec, tied: list[str]
    ) -> str | None:
        """Return why `run` can't grow from a shorter run of its setting, or None if it can."""
        if tied:
            values = ", ".join(f"{key}={record.settings[key]}" for key in tied)
            return (
                f"{values} in a shorter run changes with steps. Give it one value for all lengths"
            )
        if differing := _disagreements(folder.config(), run):
            return f"a shorter run had {differing}. Give the same to grow from it"
        if record.cannot_grow:
            return f"a shorter run can't be used, since {record.cannot_grow}"
        if not run.config.accept_changes and (changed := self._changes.since(record, run.config)):
            return (
                f"{have_changed(changed)} since a shorter run was made. If the change is harmless, "
                "accept_changes=true grows from that run"
            )
        return None

    def _in_the_sweep(self, run: RunSpec) -> Iterator[Origin]:
        others = (self._planned[name] for name in self._planned_by_stem[_stem(run.config.name)])
        shorter = [other for other in others if other.config.steps < run.config.steps]
        for other in sorted(shorter, key=lambda other: -other.config.steps):
            same = _tied_to_length(other.config.settings, run.config.settings) == []
            if same and not _disagreements(other.data, run):
                yield Origin(other.config.name, reason=_NOT_SAVED_YET)


def _stem(name: str) -> str:
    """Return a run's name without its hash, which is all that a longer run's name differs in."""
    return name.rpartition("-")[0]


def _tied_to_length(short: Data, long: Data) -> list[str] | None:
    """Return the keys that differ in proportion to `steps`, or None if other keys differ too."""
    tied = []
    for key in sorted((short.keys() | long.keys()) - {"steps", *_RECORDING_KEYS}):
        before, now = short.get(key), long.get(key)
        if before == now:
            continue
        if not (isinstance(before, int | float) and isinstance(now, int | float)):
            return None
        if key == "algo.replay_size" and min(before, now) >= short["steps"]:
            continue  # neither buffer has dropped anything by then
        if not math.isclose(before * long["steps"], now * short["steps"], rel_tol=1e-3):
            return None
        tied.append(key)
    return tied


def _disagreements(short: Data, run: RunSpec) -> str:
    """Return the overrides, as in "log.every=50", that `run` needs to grow from `short`, or ""."""
    keys = run.config.family.recording_keys
    before, now = flat(short), flat(run.data)
    return " ".join(f"{key}={before.get(key)}" for key in keys if before.get(key) != now.get(key))
