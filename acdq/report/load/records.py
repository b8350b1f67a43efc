"""Reading run folders, so that one damaged run spoils no other."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from acdq.errors import AcdqError
from acdq.report.groups import grouped
from acdq.report.load import released
from acdq.report.load.task_names import TaskName, name_tasks
from acdq.report.text import show
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.runs.record import failure_in, warnings_in
from acdq.runs.setting import digest
from acdq.runs.warnings import RunWarning, spoiled_figures
from acdq.schema import flat

# By family, the settings without which a run can't be placed in a figure.
_NEEDED_NUMBERS = {"bandit": ("env.ads", "env.visitors", "env.max_rate")}

Unreadable = dict[RunFolder, str]  # the error of each run that can't be read


class LoadedRun(BaseModel):
    """The part of run.json that reports use. Nested settings are under dotted keys."""

    folder: RunFolder
    status: str
    family: Literal["deep", "tabular", "bandit"]
    algo: str
    env: str
    task: TaskName = TaskName()  # set once all the runs of its folder are known
    estimator: str
    k: int | float | str | None
    seed: int
    step: int
    steps: int
    group: str | None = None
    settings: Data
    ignored: list[str] = []  # the keys of `settings` that had no effect on the run
    omitted: Data = {}  # its values of keys that `settings` lacks, but similar runs record
    facts: Data = {}  # what its agent and its task declare of themselves
    summary: dict[str, float | None] = {}
    error: str | None = None
    failure: str | None = None  # the kind of error, if the run has failed
    warnings: list[RunWarning] = []
    cannot_grow: str | None = None  # why its training is not the start of a longer run's
    versions: Data = {}
    user_files: dict[str, str] = {}
    hardware: Any = None  # set once the run has started

    @property
    def fields(self) -> Data:
        """The run's values by key, for filters and for the columns of a DataFrame."""
        names = ("status", "family", "algo", "env", "estimator", "k", "seed", "group")
        own = {name: getattr(self, name) for name in names} | {"task": self.task.title}
        return own | self.omitted | self.settings

    @property
    def spoiled(self) -> set[str]:
        """The metrics that the run's warnings say can't be trusted."""
        return spoiled_figures(self.warnings)

    @property
    def release(self) -> str:
        """The version and the commit of the acdq that made the run."""
        return show([self.versions.get("acdq"), self.versions.get("git")])

    @property
    def code(self) -> str:
        """The digest of the code that made the run."""
        return show(self.versions.get("code"))

    def lines(self) -> list[Data]:
        """Return the lines of metrics.jsonl. A file that is damaged or cut short is an error."""
        lines = self.folder.metrics()
        last = lines[-1]["step"] if lines else 0
        if self.status == "finished" and last < self.step:
            raise AcdqError(f"{self.folder.metrics_file} ends at step {last} of {self.step}")
        return lines


def read_runs(directory: Path) -> tuple[list[LoadedRun], Unreadable]:
    """Return a folder's readable runs, and the error for each run.json that can't be read."""
    runs, unreadable = [], {}
    for folder in find_runs(directory):
        try:
            runs.append(_read(folder))
        except AcdqError as error:
            unreadable[folder] = str(error)
    _fill_in_omitted(runs)
    for members in grouped(runs, lambda run: run.family).values():
        names = name_tasks([(run.settings, run.omitted) for run in members])
        for run, name in zip(members, names, strict=True):
            run.task = name
    return runs, unreadable


def _read(folder: RunFolder) -> LoadedRun:
    record = folder.record()
    try:
        derived = {"folder": folder, "warnings": warnings_in(record), "failure": failure_in(record)}
        run = LoadedRun.model_validate(record | derived)
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{first['loc'][0]}: {first['msg']}"
        raise AcdqError(f"can't read {folder.record_file}: {problem}") from None
    except (KeyError, TypeError) as error:
        raise AcdqError(f"can't read {folder.record_file}: {error!r}") from None
    names = {"algo.name": run.algo, "env.name": run.env, "estimator.name": run.estimator}
    run.ignored = list(flat({key: run.settings[key] for key in run.ignored if key in run.settings}))
    run.settings = flat(run.settings) | names
    released.complete(run, record)
    for key in _NEEDED_NUMBERS.get(run.family, ()):
        if not isinstance(run.settings.get(key), int | float):
            raise AcdqError(f"can't read {folder.record_file}: it has no {key}")
    return run


def _fill_in_omitted(runs: Sequence[LoadedRun]) -> None:
    """Set each run's `omitted` to the swept keys that its run.json lacks, read from config.yaml.

    run.json omits a newer key at its default, so a sweep over n_step=1,3 records only the 3.
    """
    env_keys: dict[str, set[str]] = defaultdict(set)
    other_keys: dict[tuple[str, str], set[str]] = defaultdict(set)
    for run in runs:
        of_env = {key for key in run.settings if key.startswith("env.")}
        env_keys[run.env] |= of_env
        other_keys[run.algo, run.estimator] |= run.settings.keys() - of_env
    for seeds in grouped(runs, lambda run: digest(run.settings)).values():
        first = seeds[0]
        keys = env_keys[first.env] | other_keys[first.algo, first.estimator]
        if missing := keys - first.settings.keys():
            newest = max(seeds, key=lambda run: "user_files" in run.model_fields_set)
            with suppress(AcdqError):
                config = flat(newest.folder.config())
                for run in seeds:
                    run.omitted = {k: config[k] for k in missing if config.get(k) not in (None, {})}
