"""One run's folder: where its files are, and how they are read and written."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import yaml

from acdq.errors import AcdqError
from acdq.runs.faults import LASTING_ERRORS, NoAnswerError, disk_is_full, kind_of, patiently
from acdq.runs.files import write_text
from acdq.runs.record import FINAL, FORMAT, STATUSES, Data, Record

_REQUIRED = ("status", "algo", "env", "estimator", "k", "seed", "step", "steps", "settings")


@dataclass(unsafe_hash=True)
class RunFolder:
    """The files of one run."""

    path: Path

    def __post_init__(self) -> None:
        self.name = self.path.absolute().name  # "." has no name of its own
        self.record_file = self.path / "run.json"
        self.config_file = self.path / "config.yaml"
        self.metrics_file = self.path / "metrics.jsonl"
        self.checkpoint_file = self.path / "checkpoint.pt"
        self.log_file = self.path / "run.log"
        self.lock_file = self.path / ".lock"
        self._spare_record = self.path / ".run.synced.json"
        self._full_disk_mark = self.path / ".disk_full"
        self._cancel_mark = self.path / ".cancelled"

    @property
    def cancelled(self) -> bool:
        """Whether the run was cancelled since its last launch.

        This has a file of its own, since only the process that holds a run may write run.json.
        """
        return patiently(self._cancel_mark.exists)

    def set_cancelled(self, cancelled: bool) -> None:
        """Mark the run as cancelled, or take that mark away."""
        if cancelled:
            self._cancel_mark.touch()
        else:
            self._cancel_mark.unlink(missing_ok=True)

    def read(self) -> Record:
        """Return run.json as a `Record`. If the folder is a copy, drop its process and job."""
        data = self.record()
        with _reading(self.record_file):
            copied = self._is_copy_of(Path(data.pop("path", self.path)))
            record = Record.from_json(data)
        if copied:
            record.disown()
        return record

    def _is_copy_of(self, original: Path) -> bool:
        """Return whether this folder is a copy of `original`. When unsure, say no.

        Only the inodes are compared, since two mounts of one folder differ in device.
        """
        with suppress(OSError):
            return original.stat().st_ino != self.path.stat().st_ino
        return False

    def _located(self, record: Record) -> Data:
        """Return the record as JSON, with this folder's path while a job may be working on it."""
        return record.to_json() | ({} if record.is_final else {"path": str(self.path.absolute())})

    def write(self, record: Record, *, sync: bool = True) -> None:
        """Write the record to run.json, retrying temporary errors, as a status must not be lost."""
        patiently(lambda: self.write_record(self._located(record), sync=sync))
        if sync:
            self._spare_record.unlink(missing_ok=True)
            self._full_disk_mark.unlink(missing_ok=True)

    def write_failure(self, record: Record) -> None:
        """Write a failed run's record. On a full disk, create an empty `.disk_full` instead."""
        try:
            self.write(record)
        except OSError as error:
            if kind_of(error) == "disk_full":
                with suppress(OSError):
                    self._full_disk_mark.touch()

    def note_progress(self, record: Record) -> None:
        """Write the record without a sync. An error loses only this note of progress.

        A crash can leave an unsynced file empty, so the first note keeps a synced copy.
        """
        with suppress(OSError):
            data = self._located(record)
            if not self._spare_record.exists():
                write_text(self._spare_record, json.dumps(data))
            self.write_record(data, sync=False)

    def record(self) -> Data:
        """Return run.json as a dict. A damaged one, or one of a newer format, is an `AcdqError`."""
        with _reading(self.record_file):
            record = patiently(self._parsed)
            if record["format"] > FORMAT:
                raise AcdqError(
                    f"{self.path} has format {record['format']}, and this acdq reads up to "
                    f"{FORMAT}. Upgrade acdq."
                )
            if missing := [key for key in _REQUIRED if key not in record]:
                raise KeyError(*missing)
            if record["status"] not in STATUSES:
                raise ValueError(f"status {record['status']}")
            if record["status"] not in FINAL and patiently(self._full_disk_mark.exists):
                reason = disk_is_full(record["step"])
                record |= {"status": "failed", "failure": "disk_full", "error": reason}
        return record

    def _parsed(self) -> Data:
        try:
            return json.loads(self.record_file.read_bytes())
        except ValueError:
            if not self._spare_record.exists():
                raise
            return json.loads(self._spare_record.read_bytes())

    def write_record(self, record: Data, *, sync: bool = True) -> None:
        """Write run.json as it is given."""
        write_text(self.record_file, json.dumps(record, indent=1) + "\n", sync=sync)

    def config(self) -> Data:
        """Return the run's resolved config."""
        with _reading(self.config_file):
            loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
            config = yaml.load(patiently(self.config_file.read_bytes), loader)
        if not isinstance(config, dict):
            raise AcdqError(f"can't read {self.config_file}: it holds no settings")
        return config

    def write_config(self, config: Data, *, sync: bool = True) -> None:
        """Write config.yaml."""
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        text = yaml.dump(config, Dumper=dumper, sort_keys=False, allow_unicode=True)
        write_text(self.config_file, text, sync=sync)

    def metrics(self) -> list[Data]:
        """Return the lines of metrics.jsonl, without a last one that is still being written."""
        lines = []
        with _reading(self.metrics_file), suppress(FileNotFoundError):
            texts = patiently(self.metrics_file.read_bytes).split(b"\n")[:-1]
            lines = json.loads(b"[" + b",".join(texts) + b"]")
        if not all(isinstance(line, dict) and type(line.get("step")) is int for line in lines):
            raise AcdqError(f"can't read {self.metrics_file}: a line has no step")
        return lines


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    """Raise an `AcdqError` if the file is damaged, or a `NoAnswerError` if the disk fails."""
    try:
        yield
    except (*LASTING_ERRORS, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise AcdqError(f"can't read {file}: {error!r}") from None
    except OSError as error:
        raise NoAnswerError(f"can't read {file} for now: {error.strerror}.") from None


def find_runs(path: Path) -> list[RunFolder]:
    """Return the runs directly under `path`, or `path` itself if it is one. Raise if none."""
    try:
        if not patiently(path.is_dir):
            raise AcdqError(
                f"{path} is not a folder. Name the folder of runs (out=, default runs)."
            )
        runs = patiently(lambda: _runs_at(path))
    except OSError as error:
        raise AcdqError(f"can't read {error.filename}: {error.strerror}") from None
    if runs:
        return runs
    if sweeps := sweeps_below(path):
        raise AcdqError(f"no runs in {path} itself. Choose from: {', '.join(map(str, sweeps))}.")
    raise AcdqError(f"no runs in {path}. Name the folder of runs (out=, default runs).")


def only_run(path: Path) -> RunFolder:
    """Return the run at `path`, or the single run under it."""
    folder, *others = find_runs(path)
    if others:
        raise AcdqError(f"{path} holds {len(others) + 1} runs. Name one, such as {folder.path}.")
    return folder


def sweeps_below(path: Path) -> list[Path]:
    """Return the subfolders of `path` that hold runs, if it holds none itself."""
    try:
        if _runs_at(path):
            return []
        visible = (child for child in sorted(path.iterdir()) if not child.name.startswith("."))
        return [child for child in visible if child.is_dir() and _runs_at(child)]
    except OSError:
        return []


def _runs_at(path: Path) -> list[RunFolder]:
    def is_run(folder: Path) -> bool:
        return (folder / "run.json").exists() or (folder / "metrics.jsonl").exists()

    if is_run(path):
        return [RunFolder(path)]
    return [RunFolder(child) for child in sorted(path.iterdir()) if is_run(child)]
