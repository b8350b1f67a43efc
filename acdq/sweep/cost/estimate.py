"""The cost estimate that a dry run prints, and a launch's check of the free disk space."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import psutil

from acdq.cluster import local, machine
from acdq.cluster.forecast import makespan
from acdq.cluster.needs import Needs
from acdq.errors import AcdqError
from acdq.runs.kept import size
from acdq.sweep.cost.disk import Disk, rough_sizes
from acdq.sweep.cost.survey import kind_of, survey
from acdq.sweep.cost.work import Timing, Work
from acdq.sweep.settings import Launch

_MIRROR_BYTES = 150 * 2**20
_MIRROR_IMPORTS = 0.5  # W&B's start and end, as a multiple of the time that our imports take
_WORTH_SAYING = 4 / 3  # the upper estimate is printed only if it is this many times the lower

Batches = Sequence[Sequence[Work]]  # each starts when the one before has ended


def _slots(launch: Launch, needs: Needs) -> int:
    """Return how many runs may train at the same time."""
    if launch.backend == "slurm":
        jobs = launch.site.options["array_parallelism"]
        return min(jobs, launch.site.max_jobs or jobs) * launch.site.runs_per_job
    if launch.backend == "here":
        return 1
    return launch.workers or local.room(needs, len(needs.gpus_here()))


def warn_of_the_disk(works: Sequence[Work], launch: Launch, needs: Needs) -> None:
    """Print a warning if these runs would not fit on the disk, estimated from their settings."""
    Disk.of(works, rough_sizes(), _slots(launch, needs)).warn(launch.out)


def print_estimate(batches: Batches, launch: Launch, memory: float) -> None:
    """Time a few steps of each setting, and print the time, memory and disk that all runs need."""
    if not (works := [work for batch in batches for work in batch]):
        return
    needs = Needs.of([work.config for work in works], memory)
    at_once = min(_slots(launch, needs), max(map(len, batches)))
    runs = {work.config.group: work.run for work in works}
    kinds = {group: kind_of(run.config) for group, run in runs.items()}
    examples = {kinds[group]: run for group, run in runs.items()}
    checking = time.time() - psutil.Process().create_time()
    print("Timing a few steps of each setting… (dry_run=list skips this)", flush=True)
    try:
        workers = min(2, at_once) if launch.backend == "slurm" else at_once  # spares a login node
        found = survey(examples, min(workers, local.room(needs, 0)), needs.kernels)
    except AcdqError as error:
        print(f"The cost is unknown, since {error}")
        warn_of_the_disk(works, launch, needs)
        return
    nearest = cache(found.nearest)
    timings = {group: nearest(kind) for group, kind in kinds.items()}
    estimate = _Estimate(batches, launch, needs.threads, at_once, found.imports, timings)
    disk = Disk.of(works, lambda work: timings[work.config.group], at_once, estimate.seconds)
    wall = min(checking, found.imports) + estimate.wall()
    print(f"  compute      {estimate.compute(works)}")
    print(f"  wall time    {_span(wall)} {estimate.where(works)}")
    print(f"  peak memory  {estimate.memory(works)}")
    print(f"  disk         {disk.describe(launch.out)}")
    if len(found.timings) < len(examples):
        print(
            f"{len(found.timings)} of {len(examples)} settings were timed. The others are priced "
            "like the most similar one."
        )
    disk.warn(launch.out)


@dataclass(frozen=True)
class _Estimate:
    """Estimates a launch's time and memory from the measured timings of its settings."""

    batches: Batches
    launch: Launch
    threads: int  # of a run
    at_once: int
    imports: float  # seconds, which local workers share and each SLURM job takes anew
    timings: dict[str, Timing]  # by the runs' group

    @property
    def _on_slurm(self) -> bool:
        return self.launch.backend == "slurm"

    def seconds(self, work: Work, lasting: bool = False) -> float:
        """Return a run's remaining seconds. `lasting` assumes long episodes from the start."""
        seconds = work.seconds(self.timings[work.config.group], lasting)
        if self._on_slurm:
            seconds += self.imports
        if work.config.wandb.mode != "disabled":
            seconds += _MIRROR_IMPORTS * self.imports
        return seconds

    def compute(self, works: Sequence[Work]) -> str:
        """Return a phrase that gives the core-hours of all the runs."""
        cores = (self._on_slurm and self.launch.site.options["cpus_per_task"]) or self.threads
        shared = 0 if self._on_slurm else self.imports
        hours, most = (
            cores * (shared + sum(self.seconds(work, lasting) for work in works)) / 3600
            for lasting in (False, True)
        )
        text = f"{_figure(hours)} core-hours"
        if most > _WORTH_SAYING * hours:
            text += f" (up to {_figure(most)} if the agents soon learn to make their episodes last)"
        return text

    def memory(self, works: Sequence[Work]) -> str:
        """Return a phrase with the largest run's memory and, locally, that of concurrent runs."""
        peaks = []
        for work in works:
            timing = self.timings[work.config.group]
            mirror = 0 if work.config.wandb.mode == "disabled" else _MIRROR_BYTES
            peaks.append(timing.memory + work.history(timing) + mirror)
        largest = sorted(peaks)[-self.at_once :]
        if len(largest) == 1 or self._on_slurm:
            return f"{size(largest[-1])} a run"
        return f"{size(largest[-1])} a run, {size(sum(largest))} for {len(largest)} at once"

    def wall(self) -> float:
        """Return the seconds until the last run ends."""
        durations = [list(map(self.seconds, batch)) for batch in self.batches]
        if not self._on_slurm:
            crowding = max(1, self.at_once * self.threads / machine.cores())
            return self.imports + crowding * sum(makespan(d, self.at_once) for d in durations)
        size = self.launch.site.runs_per_job  # a job lasts as long as its slowest run
        jobs = [[max(d[i : i + size]) for i in range(0, len(d), size)] for d in durations]
        return sum(makespan(each, math.ceil(self.at_once / size)) for each in jobs)

    def where(self, works: Sequence[Work]) -> str:
        """Return a phrase that says where the runs will train, and what the wall time assumes."""
        at_once = f"{self.at_once} runs at a time" if self.at_once > 1 else "1 run at a time"
        if not self._on_slurm:
            return f"on this machine, {at_once}"
        time_limit = 60 * self.launch.site.options["timeout_min"]
        turns = math.ceil(max(map(self.seconds, works)) / time_limit)
        where = f"on SLURM, {at_once}, on cores like these and with no wait in the queue"
        if turns > 1:
            where += f"; the longest run takes {turns} jobs of cluster.timeout_min"
        if self.launch.site.asks_for_gpu and not machine.has_gpu():
            where += "; timed without the GPU that the jobs ask for"
        return where


def _figure(number: float) -> str:
    """Format a number to two significant digits, which is the precision of the estimate."""
    digits = 1 - math.floor(math.log10(number)) if number else 0
    return f"{round(number, digits):,.{max(0, digits)}f}"


def _span(seconds: float) -> str:
    """Format a duration in seconds, minutes, hours or days, whichever suits its size."""
    units = ("days", 86_400, 3), ("h", 3600, 1.5), ("min", 60, 1.5), ("s", 1, 0)
    name, length, _ = next(unit for unit in units if seconds >= unit[1] * unit[2])
    return f"{_figure(seconds / length)} {name}"
