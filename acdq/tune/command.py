"""`acdq tune`, from its overrides to its exit code."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from acdq.cluster.needs import Needs
from acdq.errors import AcdqError
from acdq.runs.ownership import LEASE_SECONDS, BusyError, lease
from acdq.sweep.callbacks import launching
from acdq.sweep.checks import cautions
from acdq.sweep.cost.estimate import print_estimate, warn_of_the_disk
from acdq.sweep.cost.work import Work
from acdq.sweep.expand import Sweep
from acdq.tune.halving import Halving
from acdq.tune.ledger import Ledger
from acdq.tune.space import Space


def search(config_name: str, overrides: Sequence[str], flags: Sequence[str]) -> int:
    """`flags` are Hydra's, for the command that tests the winner to repeat."""
    space = Space(config_name, overrides)
    launch, ledger = space.launch, Ledger(space)
    if launch.redo:
        raise AcdqError("a search is not redone in place. Give the new one an out= of its own.")
    for note in [*space.example.notes, *cautions(space.example, launch)]:
        print(f"Note: {note}")
    seeds = len(space.seeds)
    rungs = [f"{ledger.quota(i)} to step {steps:,}" for i, steps in enumerate(space.lengths)]
    print(
        f"Searching for the best {space.objective.name} over {seeds} seed{'s' * (seeds > 1)}. "
        f"Trials: {', then the best '.join(rungs)}.",
        flush=True,
    )
    sample, memory = space.sweep(space.sample_point)
    batches = _batches(space, ledger, sample)
    if launch.dry_run:
        if launch.dry_run != "list":
            print_estimate(batches, launch, memory)
        return 0
    if works := [work for batch in batches for work in batch]:
        warn_of_the_disk(works, launch, Needs.of([work.config for work in works], memory))

    launch.out.mkdir(parents=True, exist_ok=True)
    with _only_search(launch.out) as check, launching(space.example):
        ledger = Ledger(space)
        ending = Halving(space, ledger, check).run()
        if ending == "ended":
            from acdq.tune.findings import conclude  # loads matplotlib

            return conclude(space, ledger, flags)
    if ending == "left":
        print("These jobs go on. The same command takes the search further from their results.")
        return 0
    print("The search has stopped. The same command goes on with it.")
    return 1


def _batches(space: Space, ledger: Ledger, sample: Sweep) -> list[list[Work]]:
    """What is still to run, were every trial like `sample`."""
    batches = []
    for rung, first in enumerate([0, *space.lengths[:-1]]):
        dropped = None
        if rung < len(space.lengths) - 1 and not space.keeps_state:
            held = ledger.quota(rung) if rung else ledger.quota(1) + space.tune.batch
            dropped = max(0, 1 - held / ledger.quota(rung))
        trial = [Work(space.at_rung(run, rung), first, dropped) for run in sample.runs.values()]
        done = sum(len(t.figures) > rung or (not rung and bool(t.failure)) for t in ledger.trials)
        left = ledger.quota(rung) - done
        size = left if rung else space.tune.batch
        batches += [trial * min(size, left - before) for before in range(0, left, max(1, size))]
    return batches


@contextmanager
def _only_search(out: Path) -> Iterator[Callable[[], None]]:
    """A search that lives renews its lease every few seconds. A dead one's has to run out."""
    file = out / ".search.lock"
    with ExitStack() as held:
        try:
            check = held.enter_context(lease(file, wait=0))
        except BusyError:
            renewed = _renewed(file)
            time.sleep(LEASE_SECONDS / 8)
            if _renewed(file) not in (renewed, None):
                raise
            print("Waiting for the lease of the last search to run out…", flush=True)
            check = held.enter_context(lease(file, wait=1.25 * LEASE_SECONDS))
        yield check


def _renewed(file: Path) -> float | None:
    with suppress(OSError):
        return file.stat().st_mtime
    return None
