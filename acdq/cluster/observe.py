"""The true state of runs: each record, checked against the process or job that it names."""

import re
import shutil
import signal
from collections.abc import Sequence
from dataclasses import dataclass, replace

from acdq.cluster.slurm.arrays import job_id, job_log, last_attempt
from acdq.cluster.slurm.squeue import ListedJob, read_queue
from acdq.errors import AcdqError
from acdq.runs.faults import Failure, NoAnswerError, kind_of_signal
from acdq.runs.folder import RunFolder
from acdq.runs.ownership import find_process, is_at_work, is_here
from acdq.runs.record import Process, Record
from acdq.runs.secrets import mask

# SLURM's states for a job that has ended.
_ENDED_BY_THE_SITE = ("NODE_FAIL", "BOOT_FAIL", "PREEMPTED", "TIMEOUT")
_ENDED_ON_PURPOSE = ("CANCELLED", "DEADLINE")
_SENT_FROM_OUTSIDE = (signal.SIGKILL, signal.SIGTERM, signal.SIGUSR2, signal.SIGHUP)
# Under cgroup v2, a job whose step was killed for memory has merely FAILED. Only its log says why.
_OOM_KILL = re.compile(r"Detected \d+ oom[-_]kill event|task \d+: Out Of Memory")


@dataclass(frozen=True)
class State:
    """A run's present state. It differs from the record if, say, the run's process has died."""

    folder: RunFolder
    record: Record | None  # None if it can't be read
    status: str  # a record's status, "unreadable" if the record is damaged, or "unknown"
    active: bool = False  # a process or job is working on the run or about to, or may be
    reason: str | None = None
    job: str | None = None  # the id of the run's job, while that is pending or running
    lost: bool = False  # its job ended by no fault of the run, and nobody cancelled it
    failure: Failure | None = None  # the kind of failure, if `status` is "failed"
    unanswered: str | None = None  # the error, if the disk or SLURM gave no answer about it

    @property
    def label(self) -> str:
        """The status to print. A run that was interrupted while queued is "not started"."""
        waited = self.status == "interrupted" and self.record and not self.record.started
        return "not started" if waited else self.status

    @property
    def process(self) -> Process | None:
        """The process in the run's record: its launcher while it is queued, and then its worker."""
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


def observe(folders: Sequence[RunFolder], patient: bool = True) -> list[State]:
    """Return each run's state, asking the system and SLURM about those that are under way.

    Where the disk or SLURM gives no answer, a run stays as its record has it, and counts as active.
    Unless `patient`, SLURM is asked only once, and given a few seconds.
    """
    states = [recorded(folder) for folder in folders]
    records = {s.folder: s.record for s in states if s.record and not s.record.is_final}
    jobs = {folder: record.job for folder, record in records.items() if record.job}
    if not (jobs and shutil.which("squeue")):
        return [_judged(state) for state in states]
    try:
        # Read first, or a job that was submitted in between would seem to have vanished.
        submitted = {f for f in jobs if records[f].status != "queued" or job_id(f, jobs[f])}
        queue = read_queue(jobs.values(), {records[f].job_owner for f in jobs}, patient)
    except (AcdqError, OSError) as error:
        return [_unanswered(s, error) if s.folder in jobs else _judged(s) for s in states]
    listed = {folder: queue.get(job) for folder, job in jobs.items()}
    return [_judged(state, listed.get(state.folder), state.folder in submitted) for state in states]


def observe_or_refuse(folders: Sequence[RunFolder]) -> list[State]:
    """Return each run's state, or raise `NoAnswerError` if the disk or SLURM gives no answer."""
    states = observe(folders)
    for state in states:
        if state.unanswered:
            raise NoAnswerError(f"{state.unanswered}\nSo nothing more was done. Try again later.")
    return states


def recorded(folder: RunFolder) -> State:
    """Return a run's state as its record has it, without checking its process or job."""
    try:
        record = folder.read()
    except NoAnswerError as error:
        return _unanswered(State(folder, None, "unknown"), error)
    except AcdqError as error:
        return State(folder, None, "unreadable", reason=str(error))
    return State(
        folder, record, record.status, record.unended, record.error, failure=record.failure
    )


def _unanswered(state: State, error: Exception) -> State:
    return replace(state, active=True, reason="not confirmed", unanswered=str(error))


def _judged(state: State, job: ListedJob | None = None, submitted: bool = False) -> State:
    """Return a recorded state, corrected by the run's job in squeue, its process and its lease.

    `submitted` means that sbatch accepted the run's job, and that squeue has answered since.
    """
    record, folder = state.record, state.folder
    if record is None or record.status == "finished":
        return state
    if record.status == "failed":
        return replace(state, lost=bool(record.job and record.retry) and not folder.cancelled)
    if job and job.state == "REVOKED" and record.status != "queued":
        job = None  # another cluster of a federation has started it
    if job and not job.ended:
        return _in_the_queue(state, job)
    if record.status == "queued" and folder.cancelled:
        return State(folder, record, "interrupted")

    # That squeue doesn't list a job proves nothing: it may be private, or on another cluster.
    if record.status == "running" and not job and is_at_work(record.process, folder.lock_file):
        return state
    if record.status == "queued" and not (job or submitted):
        if not is_here(record.process):
            return replace(state, active=False)  # a launcher on another host may still start it
        if find_process(record.process):
            return state
    if (now := recorded(folder)).record != record:  # the record changed during these checks
        return replace(now, active=now.status != "finished")  # the next poll will settle it
    state = _left_behind(folder, record, job)
    retry = bool(job or submitted) and state.failure != "out_of_memory" and not folder.cancelled
    return replace(state, lost=retry and _is_lost(record, job))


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

    When unsure, return False: a cancelled job must stay cancelled.
    """
    if job and job.state in _ENDED_ON_PURPOSE:
        return False
    if record.retry is not None:
        return record.retry
    if job:
        return job.state in _ENDED_BY_THE_SITE or job.signal in _SENT_FROM_OUTSIDE
    return record.status == "running"  # SLURM has forgotten it; scancel would have let it save


def _left_behind(folder: RunFolder, record: Record, job: ListedJob | None) -> State:
    """Return the state of an unfinished run that nothing is working on."""
    log = job_log(folder, record.job) if record.job else None
    output = last_attempt(log) if log and record.unended else ""
    if (job and job.state == "OUT_OF_MEMORY") or _OOM_KILL.search(output):
        reason = "its job ran out of memory; raise cluster.mem_gb and launch again"
        return State(folder, record, "failed", reason=reason, failure="out_of_memory")
    if record.status == "interrupted":
        return State(folder, record, "interrupted", reason=record.error)
    if record.status == "queued" and (not log or (job and job.state == "CANCELLED")):
        return State(folder, record, "interrupted", reason="it was never started")
    last_words = mask(output).strip().rpartition("\n")[2]
    reason = f"died without a word ({last_words})" if last_words else "died without a word"
    reason += "; launch again to resume"
    failure = kind_of_signal(job.signal) if job else "killed"
    return State(folder, record, "failed", reason=reason, failure=failure)
