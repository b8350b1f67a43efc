"""What has really become of runs: their records, held against the processes and jobs they name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from acdq.cluster.squeue import Queue, job_id, job_log, read_queue
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import find_process, is_here, lease_is_fresh
from acdq.runs.record import Process, Record


@dataclass(frozen=True)
class State:
    folder: RunFolder
    record: Record | None  # None if it can't be read
    status: str  # one of the record's, or "unreadable"
    active: bool = False  # something is known to be working on it, or about to
    reason: str | None = None
    job: str | None = None

    @property
    def process(self) -> Process | None:
        return self.record.process if self.record else None

    @property
    def steps_left(self) -> int:
        return self.record.steps - self.record.step if self.record else 0

    @property
    def speed(self) -> float:
        """Steps a second; 0 unless it is running and has been timed."""
        timed = self.record and self.status == "running" and self.record.steps_per_second
        return timed or 0.0

    @property
    def seconds_left(self) -> float | None:
        return self.steps_left / self.speed if self.speed else None

    @property
    def log(self) -> str:
        if self.record and self.record.job and self.status == "failed" and not self.record.error:
            return str(job_log(self.folder, self.record.job) or self.folder.log_file)
        return str(self.folder.log_file)


def observe(folders: Sequence[RunFolder]) -> list[State]:
    states = [recorded(folder) for folder in folders]
    jobs = [(s, s.record.job) for s in states if s.record and s.record.job]
    # Before the queue is read, or a job that was submitted in between would seem to have vanished.
    submitted = {job.name for s, job in jobs if s.status == "queued" and job_id(s.folder, job)}
    queue = read_queue({job.name for state, job in jobs if state.status != "finished"})
    return [_judged(state, queue, submitted) for state in states]


def recorded(folder: RunFolder) -> State:
    """The record's word alone."""
    try:
        record = folder.read()
    except AcdqError as error:
        return State(folder, None, "unreadable", reason=str(error))
    return State(folder, record, record.status, record.unended, record.error)


def _judged(state: State, queue: Queue | None, submitted: set[str]) -> State:
    if state.record is None or state.status in ("finished", "failed"):
        return state
    state = replace(state, active=False)
    job, process = state.record.job, state.record.process
    if job and queue and (listed := queue.get((job.name, job.index))):
        started = state.status == "running" and listed.state != "PENDING"
        waiting = listed.reason if listed.state == "PENDING" and listed.reason != "None" else None
        return State(
            state.folder, state.record, "running" if started else "queued", True, waiting, listed.id
        )
    if state.status == "interrupted":
        return state

    job_ended = job and queue is not None and (state.status == "running" or job.name in submitted)
    if not job_ended:
        if find_process(process):
            return replace(state, active=True)
        if not is_here(process) and state.status == "queued":
            return state  # in the care of a launcher on another host, for all we know
        if not is_here(process) and lease_is_fresh(state.folder.lock_file):
            return replace(state, active=True)

    if (now := recorded(state.folder)).record != state.record:  # it moved on while we looked
        return now
    log = job_log(state.folder, job) if job else None
    if state.status == "queued" and not log:
        return replace(state, status="interrupted", reason="it was never started")
    last_words = log.read_text(errors="replace").strip().rpartition("\n")[2] if log else ""
    reason = (
        f"died without a word{f' ({last_words})' if last_words else ''}; launch again to resume"
    )
    return replace(state, status="failed", reason=reason)
