"""Submitting a sweep's jobs as SLURM's limits allow, and resubmitting runs whose job was lost."""

import math
import os
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from acdq.cluster.frozen import freeze_acdq
from acdq.cluster.needs import Needs
from acdq.cluster.observe import State, recorded
from acdq.cluster.progress import wait_for
from acdq.cluster.slurm import sbatch
from acdq.cluster.slurm.arrays import ArraySpec, job_folder, unique_name
from acdq.cluster.slurm.sbatch import QueueFullError
from acdq.cluster.slurm.site import Site
from acdq.cluster.slurm.squeue import max_array_size, read_queue, user_has_jobs
from acdq.errors import AcdqError
from acdq.runs.faults import NoAnswerError
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import mark_interrupted, planning, this_process
from acdq.runs.record import JobName

_PROBE_SECONDS = 60  # between tries at a full queue, while none of our own jobs ends
_TRIES = 3  # when SLURM gives no answer, or reports a limit though the user has no jobs

Pack = Sequence[RunFolder]  # the runs of one job


class Feeder:
    """Submits the runs that this process has queued. Those that don't fit yet wait in `held`."""

    def __init__(self, out: Path, site: Site, needs: Needs) -> None:
        self._out = out
        self._site = site
        self._needs = needs
        try:
            self._array_size = max_array_size(site.cluster)
        except AcdqError as error:
            reason = str(error).splitlines()[-1]
            raise AcdqError(
                f"SLURM can't be reached ({reason}). cluster=local runs here."
            ) from None
        self._code = freeze_acdq(job_folder(out, ""))
        self.held: list[RunFolder] = []
        # Why SLURM refused the last try. Without a refusal, it is max_jobs that holds runs back.
        self.refusal: AcdqError | None = None
        self._jobs: set[JobName] = set()  # the sweep's jobs that may still be in the queue
        self._ceiling: int | None = None  # how many jobs the site seems to accept at once
        self._tried_at = 0.0
        self._unexplained = 0  # refusals in a row that no job in the queue accounts for
        self._total = 0  # of runs, for messages

    def start(self, folders: Sequence[RunFolder], others: Iterable[State]) -> None:
        """Submit as many `folders` as the limits allow. Jobs of `others` count towards max_jobs."""
        self.held = list(folders)
        self._total = len(folders)
        self._jobs = {state.record.job for state in others if state.record and state.record.job}
        for _ in range(_TRIES):
            self._feed(self._room() if self._site.max_jobs else len(folders))
            if not isinstance(self.refusal, NoAnswerError):
                break

    @property
    def stuck(self) -> bool:
        """Whether SLURM refuses the held runs for a reason that waiting would not remove."""
        passing = isinstance(self.refusal, QueueFullError | None)
        return bool(self.held) and (not passing or self._unexplained >= _TRIES)

    def release(self) -> int:
        """Mark the held runs as interrupted, for the next launch to take. Return their number."""
        held = self._still_ours(self.held)
        self.held = []
        for folder in held:
            mark_interrupted(folder, "queued")
        return len(held)

    def wait(self, folders: Sequence[RunFolder]) -> None:
        """Wait until these runs have ended, submitting any that are held or have lost their job.

        It reads the runs' records, since a preempted job exits with a failure and yet runs again.
        """
        self._total = len(folders)
        wait_for(folders, self._tend)

    def _tend(self, states: list[State]) -> list[State]:
        """Submit the held runs and those that lost their job, and return the updated states."""
        try:
            states = [self._reclaimed(state) for state in states]
            self._feed_more()
        except (AcdqError, OSError):  # the controller or the disk is busy, so look again later
            return [replace(state, active=state.active or state.lost) for state in states]
        return states

    def _reclaimed(self, state: State) -> State:
        """Add a run that has lost its job to `held`, and return the run's state.

        It is not added if it has used up `max_resubmits`, or another launcher has just taken it.
        """
        record = state.record
        if not (state.lost and record and record.resubmits < self._site.max_resubmits):
            return state
        with planning(self._out):
            if state.folder.read() == record:
                record.resubmit(this_process())
                state.folder.write(record)
                self.held.insert(0, state.folder)
                print(f"{state.folder.name} has lost its job, and is submitted again.", flush=True)
        return recorded(state.folder)

    def _feed_more(self) -> None:
        """Submit more of the held runs if the limits on jobs now seem to allow it."""
        if not self.held:
            return
        room = self._room()
        # Arrays can't share one array_parallelism, so later arrays keep to it by being small.
        room = min(room, self._site.options["array_parallelism"] - len(self._jobs))
        if self._ceiling is not None:
            probe = not self._jobs or time.monotonic() - self._tried_at > _PROBE_SECONDS
            room = min(room, max(self._ceiling - len(self._jobs), int(probe)))
        if room <= 0:
            return
        self._feed(room)
        if isinstance(self.refusal, QueueFullError) and not self._jobs:
            explained = self.refusal.shared or user_has_jobs(self._site.cluster)
            self._unexplained = 0 if explained else self._unexplained + 1
        if self.stuck and not isinstance(self.refusal, NoAnswerError):
            print(f"{self.refusal}\nNot submitted: {self.release()} of the runs.", flush=True)

    def _room(self) -> int:
        """Drop the ended jobs from `_jobs`, and return how many more jobs max_jobs allows."""
        queue = read_queue(self._jobs, {os.getuid()})
        self._jobs = {name for name, job in queue.items() if not job.ended}
        return self._site.max_jobs - len(self._jobs) if self._site.max_jobs else len(self.held)

    def _feed(self, room: int) -> None:
        """Submit up to `room` jobs. A full queue refuses a whole array, so half is tried next."""
        with planning(self._out):
            self.held = self._still_ours(self.held)
            self.refusal = None
            size = self._site.runs_per_job
            before = len(self._jobs)
            room = min(room, math.ceil(len(self.held) / size))
            while room > 0:
                count = min((room + 1) // 2 if self.refusal else room, self._array_size)
                runs = self.held[: count * size]
                packs = [runs[first : first + size] for first in range(0, len(runs), size)]
                try:
                    self._submit(packs, planned=len(self._jobs) - before + room)
                except AcdqError as error:
                    self.refusal = error
                    room = count - 1 if isinstance(error, QueueFullError) else 0
                else:
                    del self.held[: len(runs)]
                    room -= count
                    self._unexplained = 0
        self._tried_at = time.monotonic()
        if isinstance(self.refusal, QueueFullError):
            self._ceiling = len(self._jobs)
        elif self._ceiling is not None:  # the user's other jobs may have ended, so try for more
            self._ceiling = len(self._jobs) + 2 * (len(self._jobs) - before)

    def _submit(self, packs: Sequence[Pack], planned: int) -> None:
        """Submit one array, a job per pack. All `planned` jobs share array_parallelism evenly."""
        site, needs = self._site, self._needs
        name = unique_name(site.prefix)
        jobs = [JobName(name, index, site.cluster) for index in range(len(packs))]
        for job, pack in zip(jobs, packs, strict=True):
            for folder in pack:
                record = folder.read()
                record.job = job
                record.job_owner = os.getuid()
                folder.write(record, sync=record.checkpoint_step > 0)
        parameters = site.parameters(len(packs[0]), needs.memory, needs.threads)
        parameters["array_parallelism"] = max(
            1, site.options["array_parallelism"] * len(packs) // planned
        )
        spec = ArraySpec(
            [[folder.name for folder in pack] for pack in packs],
            needs.kernels,
            site.options["max_num_timeout"],
            parameters["signal_delay_s"],
        )
        array = sbatch.submit(
            job_folder(self._out, name), site.cluster, spec, parameters, self._code
        )
        self._jobs.update(jobs)
        print(f"Submitted job {array}: {sum(map(len, packs))} of {self._total} runs.", flush=True)

    @staticmethod
    def _still_ours(folders: Iterable[RunFolder]) -> list[RunFolder]:
        """Return the runs that are still queued by this process and not cancelled, or may be."""
        me = this_process()
        return [
            s.folder
            for s in map(recorded, folders)
            if s.unanswered or (s.status == "queued" and s.process == me and not s.folder.cancelled)
        ]
