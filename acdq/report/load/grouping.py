"""Which runs are seeds of one setting. Only what the runs themselves recorded decides that."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from acdq.report.load.labels import settings_order
from acdq.report.load.records import LoadedRun
from acdq.runs.folder import Data
from acdq.runs.setting import digest, known_ignored, setting_id


@dataclass(frozen=True)
class RunGroup:
    """The runs of one setting."""

    settings: Data  # those of one of its runs, from which the others differ in ignored keys only
    ignored: frozenset[str]
    runs: list[LoadedRun]


def group_by_setting(runs: Sequence[LoadedRun]) -> list[RunGroup]:
    """Group the runs whose records show the same setting."""
    ignored_by = known_ignored((run.settings, run.ignored) for run in runs)
    members = defaultdict(list)
    for run in runs:
        members[setting_id(run.settings, ignored_by(run.settings))].append(run)
    groups = []
    for seeds in members.values():
        first = min(seeds, key=lambda run: settings_order(run.settings))
        groups.append(RunGroup(first.settings, ignored_by(first.settings), seeds))
    return groups


def as_if_ending_at(runs: Sequence[LoadedRun], step: int) -> list[LoadedRun]:
    """Give the runs the settings of runs that end at `step`, so that their lengths don't matter.

    Where a run records that a longer one would have gone otherwise, as under a schedule that
    follows the run's length, that length still tells settings apart, as `planned_steps`.
    """

    def shortened(run: LoadedRun) -> Data:
        return run.settings | {"steps": step}

    follows_length = {digest(shortened(run)) for run in runs if run.cannot_grow}
    changed = []
    for run in runs:
        settings = shortened(run)
        if digest(settings) in follows_length:
            settings["planned_steps"] = run.steps
        # A replay buffer that a shorter run never fills may well be full by `step`.
        ignored = run.ignored if run.steps >= step else []
        changed.append(run.model_copy(update={"settings": settings, "ignored": ignored}))
    return changed
