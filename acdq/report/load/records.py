"""Reading run folders, so that one damaged run spoils no other."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.schema import flat


class LoadedRun(BaseModel):
    """The part of run.json that reports use."""

    folder: RunFolder
    status: str
    family: Literal["deep", "tabular", "bandit"]
    algo: str
    env: str
    estimator: str
    k: int | float | str | None
    seed: int
    step: int
    steps: int
    group: str | None = None
    settings: Data
    summary: dict[str, float | None] = {}
    error: str | None = None
    notes: list[str] = []
    ignored: list[str] = []  # the keys of `settings` that decided nothing
    versions: Data = {}
    hardware: Any = None  # set once the run has started

    @property
    def fields(self) -> Data:
        """What a filter can name, and a DataFrame has a column for."""
        names = ("status", "family", "algo", "env", "estimator", "k", "seed", "group")
        return {name: getattr(self, name) for name in names} | self.settings


@dataclass(frozen=True)
class Unusable:
    folder: RunFolder
    reason: str
    status: str = "unreadable"


def read_runs(directory: Path) -> tuple[list[LoadedRun], list[Unusable]]:
    runs, unreadable = [], []
    for folder in find_runs(directory):
        try:
            runs.append(_read(folder))
        except AcdqError as error:
            unreadable.append(Unusable(folder, str(error)))
    return runs, unreadable


def read_lines(run: LoadedRun) -> list[Data]:
    """The run's metrics, which for a finished run must reach its last step."""
    lines = run.folder.metrics()
    if not all(isinstance(line, dict) and isinstance(line.get("step"), int) for line in lines):
        raise AcdqError(f"can't read {run.folder.metrics_file}: a line has no step")
    last = lines[-1]["step"] if lines else 0
    if run.status == "finished" and last < run.step:
        raise AcdqError(f"{run.folder.metrics_file} ends at step {last} of {run.step}")
    return lines


def _read(folder: RunFolder) -> LoadedRun:
    try:
        run = LoadedRun.model_validate(folder.record() | {"folder": folder})
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{first['loc'][0]}: {first['msg']}"
        raise AcdqError(f"can't read {folder.record_file}: {problem}") from None
    names = {"algo.name": run.algo, "env.name": run.env, "estimator.name": run.estimator}
    run.settings = flat(run.settings) | names
    for key in ("env.ads", "env.visitors", "env.max_rate") if run.family == "bandit" else ():
        if not isinstance(run.settings.get(key), int | float):
            raise AcdqError(f"can't read {folder.record_file}: it has no {key}")
    return run
