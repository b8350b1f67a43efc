"""The cost estimate that a dry run prints, and a launch's check of the free disk space."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cache

import psutil

from acdq.cluster import local, machine
from acdq.cluster.forecast import makespan
from acdq.cluster.needs import Needs
from acdq.errors import AcdqError
from acdq.runs.kept import size
from acdq.sweep.cost.disk import Disk, free_bytes, rough_sizes
from acdq.sweep.cost.survey import Survey, kind_of, survey
from acdq.sweep.cost.work import Timing, Work
from acdq.sweep.settings import Launch

_MIRROR_BYTES = 150 * 2**20
_MIRROR_IMPORTS = 0.5  # W&B's start and end, as a multiple of the time that our imports take
_WORTH_SAYING = 4 / 3  # the upper estimate is printed only if it is this many times the lower

Batches = Sequence[Sequence[Work]]  # each starts when the one before has ended


def slots(launch: Launch, needs: Needs) -> int:
    """Return how many runs may go at once."""
    if launch.backend == "slurm":
        jobs = launch.slurm["array_parallelism"]
        return min(jobs, launch.site.max_jobs or jobs) * launch.site.runs_per_job
    if launch.backend == "here":
        return 1
    gpus = len(machine.usable_gpus()) if needs.gpu and machine.has_gpu() else 0
    return launch.workers or local.room(needs, gpus)


def warn_of_the_disk(works: Sequence[Work], launch: Launch, needs: Needs) -> None:
    if warning := Disk.of(works, rough_sizes(), slots(launch, needs)).warning(launch.out):
        print(warning, flush=True)


def print_estimate(batches: Batches, launch: Launch, memory: float) -> None:
    """Time a few steps of each setting, and print what all the runs would take."""
    if not (works := [work for batch in batches for work in batch]):
        return
    needs = Needs.of([work.config for work in works], memory)
    at_once = min(slots(launch, needs), max(map(len, batches)))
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
    estimate = _Estimate(
        batches, launch, needs, at_once, found, lambda w: nearest(kinds[w.config.group])
    )
    print(*estimate.lines(min(checking, found.imports)), sep="\n")
    if len(found.timings) < len(examples):
        print(
            f"{len(found.timings)} of {len(examples)} settings were timed. The others are priced "
            "like the most similar one."
        )
    if warning := estimate.disk.warning(launch.out):
        print(warning)


class _Estimate:
    """The time, memory and disk of some runs, from the timings of a survey."""

    def __init__(
        self,
        batches: Batches,
        launch: Launch,
        needs: Needs,
        at_once: int,
        found: Survey,
        timing: Callable[[Work], Timing],
    ) -> None:
        self._batches = batches
        self._launch = launch
        self._needs = needs
        self._at_once = at_once
        self._imports = found.imports
        self._timing = timing
        self._slurm = launch.backend == "slurm"
        self._works = [work for batch in batches for work in batch]
        self.disk = Disk.of(self._works, timing, at_once, self._seconds)

    def lines(self, checking: float) -> list[str]:
        """Return the estimate's lines. `checking` is the seconds that a launch takes to begin."""
        launch, works = self._launch, self._works
        cores = (launch.slurm["cpus_per_task"] if self._slurm else 0) or self._needs.threads
        hours, most = (
            cores * (sum(self._seconds(work, lasting) for work in works) + self._once) / 3600
            for lasting in (False, True)
        )
        compute = f"{_figure(hours)} core-hours"
        if most > _WORTH_SAYING * hours:
            compute += (
                f" (up to {_figure(most)} if the agents soon learn to make their episodes last)"
            )
        largest = sorted(map(self._memory, works))[-self._at_once :]
        memory = f"{size(largest[-1])} a run"
        if len(largest) > 1 and not self._slurm:
            memory += f", {size(sum(largest))} for {len(largest)} at once"
        disk = f"{size(self.disk.final)} at the end, {size(self.disk.peak)} at the peak"
        if (free := free_bytes(launch.out)) is not None:
            disk += f"; {size(free)} are free"
        return [
            f"  compute      {compute}",
            f"  wall time    {_span(checking + self._wall())} {self._where()}",
            f"  peak memory  {memory}",
            f"  disk         {disk}",
        ]

    @property
    def _once(self) -> float:
        """The seconds of imports that local workers share. On SLURM, each job has its own."""
        return 0 if self._slurm else self._imports

    def _seconds(self, work: Work, lasting: bool = False) -> float:
        seconds = work.seconds(self._timing(work), lasting)
        if self._slurm:
            seconds += self._imports
        if work.config.wandb.mode != "disabled":
            seconds += _MIRROR_IMPORTS * self._imports
        return seconds

    def _memory(self, work: Work) -> float:
        timing = self._timing(work)
        mirror = 0 if work.config.wandb.mode == "disabled" else _MIRROR_BYTES
        return timing.memory + work.history(timing) + mirror

    def _wall(self) -> float:
        """Return the seconds until the last run ends."""
        durations = [list(map(self._seconds, batch)) for batch in self._batches]
        if not self._slurm:
            crowding = max(1, self._at_once * self._needs.threads / machine.cores())
            return self._once + crowding * sum(makespan(d, self._at_once) for d in durations)
        size = self._launch.site.runs_per_job  # a job lasts as long as its slowest run
        jobs = [[max(d[i : i + size]) for i in range(0, len(d), size)] for d in durations]
        return sum(makespan(each, math.ceil(self._at_once / size)) for each in jobs)

    def _where(self) -> str:
        """Return the words for where the runs go, and what the wall time assumes."""
        at_once = f"{self._at_once} runs at a time" if self._at_once > 1 else "1 run at a time"
        if not self._slurm:
            return f"on this machine, {at_once}"
        limit = 60 * self._launch.slurm["timeout_min"]
        turns = math.ceil(max(map(self._seconds, self._works)) / limit)
        where = f"on SLURM, {at_once}, on cores like these and with no wait in the queue"
        if turns > 1:
            where += f"; the longest run takes {turns} jobs of cluster.timeout_min"
        if self._launch.site.asks_for_gpu and not machine.has_gpu():
            where += "; timed without the GPU that the jobs ask for"
        return where


def _figure(number: float) -> str:
    """Return a number to two significant digits, which is all that the estimate has."""
    digits = 1 - math.floor(math.log10(number)) if number else 0
    return f"{round(number, digits):,.{max(0, digits)}f}"


def _span(seconds: float) -> str:
    """Return a duration in the unit that suits it."""
    units = ("days", 86_400, 3), ("h", 3600, 1.5), ("min", 60, 1.5), ("s", 1, 0)
    name, length, _ = next(unit for unit in units if seconds >= unit[1] * unit[2])
    return f"{_figure(seconds / length)} {name}"
