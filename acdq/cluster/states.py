"""The true state of runs: each record, checked against the process or job that it names."""

import signal
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from acdq.cluster.slurm.arrays import job_id, job_log
from acdq.cluster.slurm.squeue import ListedJob, Queue, read_queue
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import find_process, is_here, lease_is_fresh
from acdq.runs.record import Failure, JobName, Process, Record

# How a job can end, as SLURM tells it.
_THE_SITES_DOING = ("NODE_FAIL", "BOOT_FAIL", "PREEMPTED", "TIMEOUT")
_FOR_GOOD = ("CANCELLED", "DEADLINE", "OUT_OF_MEMORY")
_SENT_FROM_OUTSIDE = (signal.SIGKILL, signal.SIGTERM, signal.SIGUSR2, signal.SIGHUP)


@dataclass(frozen=True)
class State:
    """A run as it is now, which its record may not know yet."""

    folder: RunFolder
    record: Record | None  # None if it can't be read
    status: str  # one of the record's, or "unreadable"
    active: bool = False  # something is known to be working on it, or about to
    reason: str | None = None
    job: str | None = None  # its id, while it is in the queue
    lost: bool = False  # its job ended by no fault of the run, and nobody cancelled it
    failure: Failure | None = None  # the kind of failure, if `status` is "failed"

    @property
    def label(self) -> str:
        """The status for people: a run whose turn never came has not been cut off."""
        waited = self.status == "interrupted" and self.record and not self.record.started
        return "not started" if waited else self.status

    @property
    def process(self) -> Process | None:
        return self.record.process if self.record else None

    @property
    def seconds_left(self) -> float | None:
        """The time left, if the run is running and has been timed while learning."""
        record = self.record
        if record and self.status == "running" and record.steps_per_second:
            return (record.steps - record.step) / record.steps_per_second
        return None

    @property
    def log(self) -> str:
        """The path of the log that best explains the run's state."""
        if self.record and self.record.job and self.status == "failed" and not self.record.error:
            return str(job_log(self.folder, self.record.job) or self.folder.log_file)
        return str(self.folder.log_file)


def observe(folders: Sequence[RunFolder]) -> list[State]:
    """Return each run's state, asking the system and SLURM about those that are under way."""
    states = [recorded(folder) for folder in folders]
    jobs = [(s, s.record.job) for s in states if s.record and s.record.job]
    # Before the queue is read, or a job that was submitted in between would seem to have vanished.
    submitted = {job.name for s, job in jobs if s.status == "queued" and job_id(s.folder, job)}
    queue = _queue_of(s.record for s in states if s.record)
    return [_judged(state, queue, submitted) for state in states]


def _queue_of(records: Iterable[Record]) -> Queue | None:
    """Return what squeue lists of these runs' jobs, whoever submitted them. None without SLURM."""
    by_owner: dict[int | None, list[JobName]] = defaultdict(list)
    for record in records:
        if record.job and record.status not in ("finished", "failed"):
            by_owner[record.job_owner].append(record.job)
    queue: Queue = {}
    for owner, jobs in by_owner.items():
        if (listed := read_queue(jobs, owner)) is None:
            return None
        queue |= listed
    return queue


def recorded(folder: RunFolder) -> State:
    """Return a run's state as its record has it, without asking anybody."""
    try:
        record = folder.read()
    except AcdqError as error:
        return State(folder, None, "unreadable", reason=str(error))
    return State(
        folder, record, record.status, record.unended, record.error, failure=record.failure
    )


def _judged(state: State, queue: Queue | None, submitted: set[str]) -> State:
    """Correct a recorded state by the queue and by the processes of this host."""
    record, folder = state.record, state.folder
    if record is None or record.status == "finished":
        return state
    if record.status == "failed":
        return replace(state, lost=bool(record.job and record.retry) and not folder.cancelled)
    job = queue.get(record.job) if queue and record.job else None
    if job and not job.ended:
        return _in_the_queue(state, job)
    if record.status == "queued" and folder.cancelled:
        return State(folder, record, "interrupted")

    was_submitted = record.job and (
        job or record.status != "queued" or record.job.name in submitted
    )
    job_ended = bool(was_submitted) and queue is not None
    if record.unended and not job_ended:
        if find_process(record.process):
            return state
        if not is_here(record.process) and record.status == "queued":
            return replace(state, active=False)  # a launcher on another host may be seeing to it
        if not is_here(record.process) and lease_is_fresh(folder.lock_file):
            return state
    if (now := recorded(folder)).record != record:  # it moved on while we looked
        return replace(now, active=now.status != "finished")  # the next look tells
    lost = job_ended and _is_lost(record, job) and not folder.cancelled
    return replace(_left_behind(folder, record, job), lost=lost)


def _in_the_queue(state: State, job: ListedJob) -> State:
    """Return the state of a run whose job is pending or running."""
    if state.status == "running" and job.state != "PENDING":
        return replace(state, job=job.id)
    if state.folder.cancelled:  # its job goes on for other runs, or is about to end
        return State(state.folder, state.record, "interrupted", job=job.id)
    waiting = job.reason if job.state == "PENDING" and job.reason != "None" else None
    return State(state.folder, state.record, "queued", True, waiting, job.id)


def _is_lost(record: Record, job: ListedJob | None) -> bool:
    """Return whether the job was lost and should be resubmitted.

    When unsure, say no: a cancelled job must stay cancelled.
    """
    if job and job.state in _FOR_GOOD:
        return False
    if record.retry is not None:
        return record.retry
    if job:
        return job.state in _THE_SITES_DOING or job.signal in _SENT_FROM_OUTSIDE
    return record.status == "running"  # SLURM has forgotten it; scancel would have let it save


def _left_behind(folder: RunFolder, record: Record, job: ListedJob | None) -> State:
    """Return the state of an unfinished run that nothing is working on."""
    log = job_log(folder, record.job) if record.job else None
    if job and job.state == "OUT_OF_MEMORY":
        reason = "its job ran out of memory; raise cluster.mem_gb and launch again"
        return State(folder, record, "failed", reason=reason, failure="out_of_memory")
    if record.status == "interrupted":
        return State(folder, record, "interrupted", reason=record.error)
    if record.status == "queued" and (not log or (job and job.state == "CANCELLED")):
        return State(folder, record, "interrupted", reason="it was never started")
    last_words = log.read_text(errors="replace").strip().rpartition("\n")[2] if log else ""
    reason = f"died without a word ({last_words})" if last_words else "died without a word"
    reason += "; launch again to resume"
    return State(folder, record, "failed", reason=reason, failure="killed")
