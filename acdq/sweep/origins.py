"""Finding, for a new run, the shorter run in the same `out` whose state it can start from."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from acdq.config import ARITHMETIC_KEYS
from acdq.errors import AcdqError
from acdq.runs import kept
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.schema import flat
from acdq.sweep.expand import RunSpec

# These leave training as it is, but not the lines that are logged, or not the rounding.
_MUST_AGREE = ("eval.every", "eval.episodes", "log.every", *ARITHMETIC_KEYS)
_SIDE_BY_SIDE = (
    "a shorter run of the same settings has saved nothing yet. It is used if it has by then; to be "
    "sure, let it finish first, with checkpoint.keep_state=true"
)
_NO_STATE = (
    "a shorter run of the same settings has finished, but holds no state. Next time give the "
    "shorter run checkpoint.keep_state=true"
)


@dataclass(frozen=True)
class Origin:
    """A run starts at `step` of the run called `name`. Step 0 has a `reason`."""

    name: str | None
    step: int = 0
    reason: str | None = None


class Origins:
    def __init__(self, out: Path, planned: Mapping[str, RunSpec]) -> None:
        self._out, self._planned = out, planned
        # A name is label-seed-hash, and a longer run differs in the hash alone.
        self._kin: dict[str, list[str]] = defaultdict(list)
        with suppress(OSError):
            for name in sorted(path.name for path in out.iterdir()):
                self._kin[_stem(name)].append(name)
        self._coming: dict[str, list[str]] = defaultdict(list)
        if len({run.config.steps for run in planned.values()}) > 1:
            for name in planned:
                self._coming[_stem(name)].append(name)
        self._records = cache(self._read)

    def of(self, run: RunSpec) -> Origin | None:
        """The one that saves the most steps. None if there is no shorter run to speak of."""
        if run.config.algo.family == "bandit":
            return None
        found = [*self._on_disk(run), *self._in_the_sweep(run)]
        return max(found, key=lambda origin: (origin.step, bool(origin.name)), default=None)

    def _read(self, stem: str) -> dict[int, list[tuple[RunFolder, Record]]]:
        by_length = defaultdict(list)
        for folder in (RunFolder(self._out / name) for name in self._kin[stem]):
            with suppress(AcdqError):
                record = folder.read()
                by_length[record.steps].append((folder, record))
        return by_length

    def _on_disk(self, run: RunSpec) -> Iterator[Origin]:
        by_length = self._records(_stem(run.config.name))
        for steps in sorted((s for s in by_length if s < run.config.steps), reverse=True):
            for folder, record in by_length[steps]:
                if (tied := _tied_to_length(record.settings, run.config.settings)) is not None:
                    with suppress(AcdqError):
                        yield from _judge(folder, record, run, tied)

    def _in_the_sweep(self, run: RunSpec) -> Iterator[Origin]:
        others = (self._planned[name] for name in self._coming[_stem(run.config.name)])
        shorter = [other for other in others if other.config.steps < run.config.steps]
        for other in sorted(shorter, key=lambda other: -other.config.steps):
            same = _tied_to_length(other.config.settings, run.config.settings) == []
            if same and not _disagreements(other.data, run):
                yield Origin(other.config.name, reason=_SIDE_BY_SIDE)


def _stem(name: str) -> str:
    return name.rpartition("-")[0]


def _judge(folder: RunFolder, record: Record, run: RunSpec, tied: list[str]) -> Iterator[Origin]:
    if tied:
        values = ", ".join(f"{key}={record.settings[key]}" for key in tied)
        reason = f"{values} in a shorter run changes with steps. Give it one value for all lengths"
        yield Origin(None, reason=reason)
    elif differing := _disagreements(folder.config(), run):
        yield Origin(None, reason=f"a shorter run had {differing}. Give the same to grow from it")
    elif record.cannot_grow:
        yield Origin(None, reason=f"a shorter run can't be used, since {record.cannot_grow}")
    elif kept.state_file(folder).exists():
        yield Origin(folder.name, record.steps)
    elif record.status == "finished":
        yield Origin(None, reason=_NO_STATE)
    elif record.checkpoint_step:
        yield Origin(folder.name, record.checkpoint_step)
    elif record.unended:
        yield Origin(folder.name, reason=_SIDE_BY_SIDE)


def _tied_to_length(short: Data, long: Data) -> list[str] | None:
    """The settings that differ in proportion to `steps`. None if others differ too."""
    tied = []
    for key in sorted((short.keys() | long.keys()) - {"steps", *_MUST_AGREE}):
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
    """The shorter run's values of the keys that must agree, and don't."""
    deep = run.config.algo.family == "deep"
    keys = _MUST_AGREE if deep else ("eval.every", "threads")
    before, now = flat(short), flat(run.data)
    return " ".join(f"{key}={before.get(key)}" for key in keys if before.get(key) != now.get(key))
