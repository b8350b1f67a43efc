"""What run.json holds, and every change that a run's status can go through.

    queued ──start──▶ running ──finish──▶ finished
      ▲                  │
      └──queue── interrupted or failed

A queued run can be interrupted or fail too, and a requeued job starts an interrupted one directly.
"""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, Self, get_args

FORMAT = 1
Status = Literal["queued", "running", "interrupted", "failed", "finished"]
STATUSES = get_args(Status)

# A run's record, config or line of metrics, as JSON or YAML holds it.
Data = dict[str, Any]


@dataclass(frozen=True)
class Process:
    host: str
    pid: int
    started: float  # seconds after its host booted, which tells it from a later one with its pid


@dataclass(frozen=True)
class JobName:
    """A SLURM job by what is known of it before it is submitted."""

    name: str  # of its array, and unique
    index: int


@dataclass(kw_only=True)
class Record:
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
    notes: list[str] = field(default_factory=list)
    group: str | None = None
    wandb_id: str | None = None
    settings: Data
    checkpoint_step: int = 0
    versions: dict[str, str | None] = field(default_factory=dict)
    hardware: str | None = None
    process: Process | None = None  # the launcher that answers for it, and then its worker
    job: JobName | None = None
    steps_per_second: float | None = None
    latest_return: float | None = None
    updated: float | None = None
    others: Data = field(default_factory=dict)  # keys that this acdq doesn't know, and keeps

    @classmethod
    def from_json(cls, data: Data) -> Self:
        known = {field.name for field in fields(cls)} - {"others"}
        ours = {key: value for key, value in data.items() if key in known}
        for key, kind in ("process", Process), ("job", JobName):
            ours[key] = kind(**data[key]) if data.get(key) else None
        return cls(**ours, others={key: data[key] for key in data if key not in known})

    def to_json(self) -> Data:
        data = asdict(self)
        others = data.pop("others")
        return data | others

    @property
    def unended(self) -> bool:
        return self.status in ("queued", "running")

    def queue(self, launcher: Process, job: JobName | None = None) -> None:
        self.status, self.error, self.process, self.job = "queued", None, launcher, job

    def start(self, worker: Process) -> None:
        self.status, self.error, self.process = "running", None, worker
        self.steps_per_second = None

    def interrupt(self) -> None:
        self.status = "interrupted"

    def fail(self, reason: str) -> None:
        self.status, self.error = "failed", reason

    def finish(self, summary: dict[str, float]) -> None:
        self.status, self.summary = "finished", summary
