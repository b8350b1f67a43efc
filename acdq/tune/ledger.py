"""Keeps a search's trials in search.json, and says which are due to run at each rung."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from acdq.errors import AcdqError
from acdq.runs.faults import patiently
from acdq.runs.files import write_text
from acdq.runs.folder import FORMAT, Data
from acdq.tune import released
from acdq.tune.search_space import Space


@dataclass
class TuningTrial:
    """One setting that a search tries, on all its seeds."""

    number: int | None  # None for defaults that lie outside the space, and so can't win
    point: dict[str, str]
    group: str | None = None  # its full-length runs' group; None if a launch would refuse them
    outcome: str | None = None  # a hash that trials of one setting share, despite ignored keys
    figures: list[list[float]] = field(default_factory=list)  # tune.metric, by rung and seed
    runs: list[list[str]] = field(default_factory=list)  # folder names likewise, failed too
    failure: str | None = None  # why it is not ranked
    diverged: bool = False
    untrusted: bool = False  # its runs finished, but their metric is missing or has a warning

    @property
    def name(self) -> str:
        """The trial's name in messages: "trial 3", or "the defaults" if it has no number."""
        return "the defaults" if self.number is None else f"trial {self.number}"


class Ledger:
    """A search's trials and state, kept in search.json, which is written atomically."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.file: Path = space.launch.out / "search.json"
        # The runs that had a state.pt before the search began. The search never deletes those.
        self.borrowed = sorted(file.parent.name for file in self.file.parent.glob("*/state.pt"))
        self.lengths = space.lengths  # of the rungs
        self.forget_trials()
        if patiently(self.file.exists):
            self._load()

    def forget_trials(self) -> None:
        """Begin the search afresh. Runs that have finished stay, and may be used again."""
        self.trials: list[TuningTrial] = []
        self.defaults: TuningTrial | None = None  # the first trial, if they lie inside the space
        self.spread = 0  # the number of first trials that are spread evenly over the space
        self.exhausted = False  # whether the space has no untried point left
        self.user_files: dict[str, str] = {}  # the digests of the files that trials ran with
        self.accepted_changes: list[str] = []  # the files whose change the user called harmless

    def _identity(self, lengths: list[int]) -> Data:
        """Return what a command must repeat to go on with this search. `tune.trials` may differ."""
        space = self._space
        return {
            **{dimension.key: repr(dimension) for dimension in space.dimensions},
            "seed": space.seeds,
            "tune.metric": space.objective.metric,
            "tune.goal": space.objective.goal,
            "the lengths": lengths,
            "tune.reduction": space.tune.reduction,
            "tune.sampler": space.tune.sampler,
            "tune.seed": space.tune.seed,
            "the fixed settings": sorted({sample.config.group for sample in space.samples}),
        }

    def _load(self) -> None:
        try:
            self._restore(released.upgraded(json.loads(patiently(self.file.read_bytes))))
        except (ValueError, LookupError, TypeError) as error:
            raise AcdqError(
                f"can't read {self.file} ({error!r}). Move it away: the search then starts again, "
                "and reuses the runs that have finished."
            ) from None

    def _restore(self, saved: Data) -> None:
        """Load a stored search. One with other settings is refused, or dropped if unscored."""
        if saved["format"] > FORMAT:
            raise AcdqError(f"{self.file} has format {saved['format']}. Upgrade acdq.")
        self.borrowed = list(saved["borrowed"])
        trials = [TuningTrial(**trial) for trial in saved["trials"]]
        before = dict(saved["search"])
        lengths = self.lengths if self._space.tune.rungs else list(before["the lengths"])
        now = self._identity(lengths)
        if differing := [key for key in now | before if now.get(key) != before.get(key)]:
            if any(trial.figures for trial in trials):
                raise AcdqError(
                    f"{self.file.parent} holds another search, which differs in {differing[0]}. "
                    "Give this one an out= of its own."
                )
            return
        self.lengths = lengths
        self.trials = trials
        if defaults := saved["defaults"]:
            number = defaults["number"]
            self.defaults = TuningTrial(**defaults) if number is None else trials[number]
        self.spread = saved["spread"]
        self.user_files = saved["user_files"]
        self.accepted_changes = saved["accepted_changes"]

    def save(self) -> None:
        """Write search.json."""
        content = {
            "format": FORMAT,
            "search": self._identity(self.lengths),
            "borrowed": self.borrowed,
            "spread": self.spread,
            "user_files": self.user_files,
            "accepted_changes": self.accepted_changes,
            "defaults": self.defaults and asdict(self.defaults),
            "trials": [asdict(trial) for trial in self.trials],
        }
        write_text(self.file, json.dumps(content, indent=1) + "\n")

    @property
    def size(self) -> int:
        """The number of trials that the search will have."""
        return max(len(self.trials), 0 if self.exhausted else self._space.tune.trials)

    def with_defaults(self, trials: Iterable[TuningTrial]) -> list[TuningTrial]:
        """Return these trials, with the defaults' trial appended if it is not among them."""
        trials = list(trials)
        return trials if not self.defaults or self.defaults in trials else [*trials, self.defaults]

    def quota(self, rung: int) -> int:
        """Return how many trials run at this rung: `size / reduction**rung`, rounded up."""
        return math.ceil(self.size / self._space.tune.reduction**rung)

    def ranked(self, rung: int, among: Iterable[TuningTrial]) -> list[TuningTrial]:
        """Return the trials in `among` with a score at this rung and no failure, best first."""
        scored = [trial for trial in among if len(trial.figures) > rung and not trial.failure]
        return sorted(scored, key=lambda trial: self._space.objective.loss(trial.figures[rung]))

    def due(self, rung: int) -> list[TuningTrial]:
        """Return the trials that have yet to run at this rung. The defaults run at every rung."""
        entitled = self.with_defaults(self._promoted(rung))
        return [trial for trial in entitled if len(trial.figures) == rung and not trial.failure]

    def _promoted(self, rung: int) -> list[TuningTrial]:
        """Return the trials promoted to this rung. The next best replaces one that has failed."""
        if rung == 0:
            return self.trials
        return self.ranked(rung - 1, self._promoted(rung - 1))[: self.quota(rung)]
