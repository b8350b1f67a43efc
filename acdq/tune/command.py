"""Runs `acdq tune`, from its overrides to its exit code."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from acdq.cluster.needs import Needs
from acdq.errors import AcdqError
from acdq.report.text import counted
from acdq.runs.files import require_writable
from acdq.runs.ownership import LEASE_SECONDS, BusyError, lease
from acdq.runs.user_files import changed_files
from acdq.sweep.callbacks import launching
from acdq.sweep.checks import cautions
from acdq.sweep.conclusion import print_warnings_and_uploads
from acdq.sweep.cost.estimate import print_estimate, warn_of_the_disk
from acdq.sweep.cost.work import Work
from acdq.tune.ledger import Ledger
from acdq.tune.runner import SearchRunner, check_changes
from acdq.tune.schedule import next_batch
from acdq.tune.search_space import Space, shortened
from acdq.tune.settings import Tune


def search(
    config_name: str, overrides: Sequence[str], flags: Sequence[str], command: Sequence[str]
) -> int:
    """Run or resume a search, and return the exit code.

    Hydra's `flags` go into the printed command that tests the winner.
    """
    space = Space(config_name, overrides)
    space.example.command = command
    launch = space.launch
    if launch.redo is True:
        raise AcdqError("a search is not redone in place. Give the new one an out= of its own.")
    ledger = _open_ledger(space)
    if not ledger.trials:
        next_batch(space, ledger)  # adds the defaults, which the plan must count
    _announce(space, ledger)
    memory = space.samples[0].memory
    batches = _remaining_work(space, ledger)
    if launch.dry_run:
        if launch.dry_run != "list":
            print_estimate(batches, launch, memory)
        return 0
    require_writable(launch.out, "Give the search an out= of your own.")
    if works := [work for batch in batches for work in batch]:
        warn_of_the_disk(works, launch, Needs.of([work.config for work in works], memory))

    launch.out.mkdir(parents=True, exist_ok=True)
    with _search_lease(launch.out) as check_lease, launching(space.example):
        ledger = _open_ledger(space)  # another search may have gone on while we waited
        ending = SearchRunner(space, ledger, check_lease).run()
        if ending == "ended":
            from acdq.tune.conclusion import conclude  # loads matplotlib

            print_warnings_and_uploads(launch.out)
            return conclude(space, ledger, flags)
    if ending == "left":
        print("These jobs go on. The same command takes the search further from their results.")
        return 1 if launch.wait else 0
    print("The search has stopped. The same command goes on with it.")
    return 1


def _open_ledger(space: Space) -> Ledger:
    """Return the stored search or a new one. Changed user files need `redo` or `accept_changes`."""
    ledger = Ledger(space)
    changed = changed_files(ledger.user_files)
    if changed and space.launch.redo:
        ledger.forget_trials()
    else:
        check_changes(space, ledger, changed)
    return ledger


def _announce(space: Space, ledger: Ledger) -> None:
    notes = [*space.example.notes, *cautions(space.example, space.launch)]
    if len(ledger.lengths) == 1 and space.tune.reduction != Tune().reduction:
        notes.append("tune.reduction has no effect with one rung. To stop early, set tune.rungs.")
    for note in notes:
        print(f"Note: {note}")
    rungs = [f"{ledger.quota(rung)} to step {steps:,}" for rung, steps in enumerate(ledger.lengths)]
    plan = (
        f"Searching for the best {space.objective.name} over {counted(len(space.seeds), 'seed')}. "
        f"Trials: {', then the best '.join(rungs)}."
    )
    if ledger.defaults and ledger.defaults.number is None:
        plan += " The defaults lie outside the ranges, and also run, for comparison."
    elif ledger.defaults:
        plan += " Trial 0 has the defaults, and runs to the end."
    print(plan, flush=True)


def _remaining_work(space: Space, ledger: Ledger) -> list[list[Work]]:
    """Return the batches that are still to run, as if every trial were like the first sample."""
    batches = []
    last = len(ledger.lengths) - 1
    for rung, steps in enumerate(ledger.lengths):
        dropped = None  # the share of this rung's kept states deleted before the disk is fullest
        if rung < last and not space.keeps_state:
            held = ledger.quota(rung) if rung else ledger.quota(1) + space.tune.batch
            dropped = max(0, 1 - held / ledger.quota(rung))
        first_step = ledger.lengths[rung - 1] if rung else 0
        trial = [Work(shortened(run, steps), first_step, dropped) for run in space.samples[0].runs]
        left = _trials_left(ledger, rung)
        size = max(1, left) if rung else space.tune.batch
        batches += [trial * min(size, left - before) for before in range(0, left, size)]
    return batches


def _trials_left(ledger: Ledger, rung: int) -> int:
    """Return the most trials that may still run at a rung, the defaults included."""
    left = ledger.quota(rung)
    for trial in ledger.trials:
        if len(trial.figures) > rung or (rung == 0 and trial.failure):
            left -= 1
    defaults = ledger.defaults
    if defaults and not defaults.failure and len(defaults.figures) <= rung:
        is_in_quota = defaults.number is not None and ledger.quota(rung) == ledger.size
        left += 0 if is_in_quota else 1
    return left


@contextmanager
def _search_lease(out: Path) -> Iterator[Callable[[], None]]:
    """Hold the lease that lets one process work on a search. Yield a check that it is still held.

    Refuse if another process still renews the lease. If its holder died, wait for it to expire.
    """
    file = out / ".search.lock"
    with ExitStack() as held:
        try:
            check = held.enter_context(lease(file, wait=0))
        except BusyError:
            renewed = _renewed_at(file)
            time.sleep(LEASE_SECONDS / 8)
            if _renewed_at(file) not in (renewed, None):
                raise
            print("Waiting for the lease of the last search to run out…", flush=True)
            check = held.enter_context(lease(file, wait=1.25 * LEASE_SECONDS))
        yield check


def _renewed_at(file: Path) -> float | None:
    with suppress(OSError):
        return file.stat().st_mtime
    return None
