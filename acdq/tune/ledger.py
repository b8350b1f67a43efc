"""A search's trials, kept in search.json, and which of them have earned a longer run."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

from acdq.errors import AcdqError
from acdq.runs.files import write_text
from acdq.runs.folder import FORMAT, Data
from acdq.tune.space import Space


@dataclass
class TuningTrial:
    number: int
    point: dict[str, str]
    group: str | None = None  # of its full-length runs; None if its settings were refused
    outcome: str | None = None  # the same for trials that differ only in keys that are ignored
    figures: list[list[float]] = field(default_factory=list)  # by rung, then by seed
    runs: list[list[str]] = field(default_factory=list)  # likewise, and of a rung that failed
    failure: str | None = None
    diverged: bool = False


def _identity(space: Space) -> Data:
    """What a command must repeat to go on with a search. It may ask for more trials."""
    tune = space.tune
    return {
        **{dimension.key: repr(dimension) for dimension in space.dimensions},
        "seed": space.seeds,
        "tune.metric": space.objective.metric,
        "tune.goal": space.objective.goal,
        "the lengths": space.lengths,
        "tune.reduction": tune.reduction,
        "tune.sampler": tune.sampler,
        "tune.seed": tune.seed,
        "the fixed settings": sorted({run.config.group for run in space.samples}),
    }


class Ledger:
    """It is replaced whole at each change, which needs no lock of the file system's."""

    def __init__(self, space: Space) -> None:
        self._space, self._identity = space, _identity(space)
        self.file: Path = space.launch.out / "search.json"
        self.trials: list[TuningTrial] = []
        self.exhausted = False  # the space has no untried point left
        # Runs whose state the user had kept before the search began, which it leaves alone.
        self.borrowed = sorted(file.parent.name for file in self.file.parent.glob("*/state.pt"))
        if self.file.exists():
            self._load()

    def _load(self) -> None:
        try:
            saved = json.loads(self.file.read_bytes())
            if saved["format"] > FORMAT:
                raise AcdqError(f"{self.file} has format {saved['format']}. Upgrade acdq.")
            trials, before = (
                [TuningTrial(**trial) for trial in saved["trials"]],
                dict(saved["search"]),
            )
            self.borrowed = list(saved["borrowed"])
        except (ValueError, KeyError, TypeError) as error:
            raise AcdqError(
                f"can't read {self.file} ({error!r}). Move it away: the search then starts again, "
                "and reuses the runs that have finished."
            ) from None
        now = self._identity
        differing = [key for key in now | before if now.get(key) != before.get(key)]
        if not differing:
            self.trials = trials
        elif any(trial.figures for trial in trials):
            raise AcdqError(
                f"{self.file.parent} holds another search, which differs in {differing[0]}. "
                "Give this one an out= of its own."
            )

    def save(self) -> None:
        trials = [asdict(trial) for trial in self.trials]
        content = {
            "format": FORMAT,
            "search": self._identity,
            "borrowed": self.borrowed,
            "trials": trials,
        }
        write_text(self.file, json.dumps(content, indent=1) + "\n")

    @property
    def size(self) -> int:
        """How many trials there will be."""
        return max(len(self.trials), 0 if self.exhausted else self._space.tune.trials)

    def quota(self, rung: int) -> int:
        return math.ceil(self.size / self._space.tune.reduction**rung)

    def ranked(self, rung: int, among: list[TuningTrial]) -> list[TuningTrial]:
        """Those with a score at this rung, best first."""
        scored = [trial for trial in among if len(trial.figures) > rung and not trial.failure]
        return sorted(scored, key=lambda trial: self._space.objective.loss(trial.figures[rung]))

    def entitled(self, rung: int) -> list[TuningTrial]:
        """Those that should run at this rung. One that fails leaves its place to the next."""
        if rung == 0:
            return [trial for trial in self.trials if not trial.failure]
        return self.ranked(rung - 1, self.entitled(rung - 1))[: self.quota(rung)]

    def due(self, rung: int) -> list[TuningTrial]:
        return [trial for trial in self.entitled(rung) if len(trial.figures) == rung]
