"""What run.json holds, and every change that a run's status can go through.

    queued ──start──▶ running ──finish──▶ finished
      ▲                  │
      └──queue── interrupted or failed

A queued run can be interrupted or fail too, and a requeued job starts an interrupted one directly.
"""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, Self, get_args

from acdq.runs import released
from acdq.runs.faults import Failure
from acdq.runs.secrets import mask
from acdq.runs.warnings import RunWarning

FORMAT = 1
Status = Literal["queued", "running", "interrupted", "failed", "finished"]
STATUSES = get_args(Status)
FINAL = ("finished", "failed")

# A run's record, config or line of metrics, as JSON or YAML holds it.
Data = dict[str, Any]


@dataclass(frozen=True)
class Process:
    """Identifies a process by its host, pid and start time."""

    host: str
    pid: int
    started: float  # seconds after its host booted, which tells it from a later one with its pid


@dataclass(frozen=True)
class JobName:
    """Identifies a SLURM job by its array's name and its index, both known before submission."""

    name: str  # of its array, and unique
    index: int
    cluster: str | None = None  # as for --clusters


@dataclass(kw_only=True)
class Record:
    """The content of run.json."""

    format: int = FORMAT
    status: Status
    family: str | None = None
    algo: str
    env: str
    estimator: str
    k: int | float | str | None
    seed: int
    step: int
    steps: int
    summary: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    failure: Failure | None = None  # the kind of `error`, if the run has failed
    warnings: list[RunWarning] = field(default_factory=list)
    group: str | None = None
    wandb_id: str | None = None
    settings: Data
    ignored: list[str] = field(default_factory=list)  # the keys of `settings` that decide nothing
    facts: Data = field(default_factory=dict)  # what its agent and task declare of themselves
    grown_from: str | None = None  # the shorter run whose state it starts from
    grown_at: int = 0  # the step of that state
    cannot_grow: str | None = None  # why no longer run can start from its state
    checkpoint_step: int = 0
    versions: dict[str, str | None] = field(default_factory=dict)
    user_files: dict[str, str] = field(default_factory=dict)  # a digest of each, by its name
    launch: str | None = None  # the id of the stored launch that last queued it, with its code
    hardware: str | None = None
    process: Process | None = None  # its launcher while it is queued, and then its worker
    job: JobName | None = None
    job_owner: int | None = None  # the id of the user who submitted it
    retry: bool | None = None  # whether to resubmit it if its job ends; None if the job never said
    resubmits: int = 0  # since the launch, or the last job that used all its time
    timeouts: int = 0  # since the launch
    steps_per_second: float | None = None
    pace: dict[str, float] = field(default_factory=dict)  # the last attempt's `Throughput`
    latest_return: float | None = None
    updated: float | None = None
    others: Data = field(default_factory=dict)  # keys that this acdq doesn't know, and keeps

    @classmethod
    def from_json(cls, data: Data) -> Self:
        """Build a record from the parsed run.json of any release of acdq."""
        known = {field.name for field in fields(cls)} - {"others"}
        ours = {key: value for key, value in data.items() if key in known}
        for key, kind in ("process", Process), ("job", JobName):
            ours[key] = kind(**data[key]) if data.get(key) else None
        ours["warnings"] = warnings_in(data)
        ours["failure"] = failure_in(data)
        others = {key: data[key] for key in data if key not in known and key != "notes"}
        return cls(**ours, others=others)

    def to_json(self) -> Data:
        """Return the record as run.json holds it."""
        data = asdict(self)
        others = data.pop("others")
        data["warnings"] = [warning.to_json() for warning in self.warnings]
        return data | {"notes": self.notes} | others

    @property
    def notes(self) -> list[str]:
        """The texts of the warnings."""
        return [warning.text for warning in self.warnings]

    def add_warning(self, warning: RunWarning) -> None:
        """Keep a warning, without any secret in its text, unless the run already has it."""
        warning = replace(warning, text=mask(warning.text))
        if warning.text not in self.notes:
            self.warnings.append(warning)

    @property
    def unended(self) -> bool:
        """Whether the run is queued or running, as far as its record knows."""
        return self.status in ("queued", "running")

    @property
    def is_final(self) -> bool:
        """Whether the run has finished or failed, so that only a new launch can start it again."""
        return self.status in FINAL

    @property
    def started(self) -> bool:
        """Whether a worker has ever started training the run."""
        return self.hardware is not None or self.step > self.grown_at

    def queue(self, launcher: Process) -> None:
        """Record that a new launch has queued the run."""
        self.resubmit(launcher)
        self.resubmits = self.timeouts = 0

    def resubmit(self, launcher: Process) -> None:
        """Record that the run is queued again within one launch, as after a lost job."""
        self.status = "queued"
        self.process = launcher
        self.error = self.failure = None
        self.job = self.job_owner = self.retry = None
        self.resubmits += 1

    def start(self, worker: Process) -> None:
        """Record that this worker has started or resumed the run."""
        self.status = "running"
        self.process = worker
        self.error = self.failure = None
        self.retry = self.steps_per_second = None

    def interrupt(self) -> None:
        """Record that the run has stopped before its end, and can be resumed."""
        self.status = "interrupted"

    def disown(self) -> None:
        """Forget the process and the job, which in a copied folder are the original's."""
        self.status = "interrupted" if self.unended else self.status
        self.process = self.job = self.job_owner = self.retry = None

    def expect_another_job(self, timed_out: bool) -> None:
        """Record that the cluster stopped the run's job, and that the run should be resubmitted."""
        self.retry = True
        if timed_out:
            self.timeouts += 1
            self.resubmits = 0

    def give_up(self, reason: str) -> None:
        """Leave the run interrupted until the user launches it again."""
        self.status = "interrupted"
        self.error = reason
        self.failure = None
        self.retry = False

    def fail(self, kind: Failure, reason: str, retry: bool = False) -> None:
        """Record that the run has failed. `retry` asks for another job."""
        self.status = "failed"
        self.failure = kind
        self.error = mask(reason)
        self.retry = retry

    def finish(self, summary: dict[str, float]) -> None:
        """Record that the run has reached its end."""
        self.status = "finished"
        self.summary = summary


def warnings_in(data: Data) -> list[RunWarning]:
    """Return the warnings in a run.json of any release."""
    stored = [
        RunWarning(each["kind"], each["text"], tuple(each["figures"]))
        for each in data.get("warnings", [])
    ]
    texts = {warning.text for warning in stored}
    notes = [text for text in data.get("notes", []) if text not in texts]
    return stored + [released.warning_from_note(text) for text in notes]


def failure_in(data: Data) -> Failure | None:
    """Return the kind of failure in a run.json of any release, or None if it hasn't failed."""
    if data.get("status") != "failed":
        return None
    if kind := data.get("failure"):
        return kind
    return "diverged" if released.says_it_diverged(data.get("error") or "") else "error"
