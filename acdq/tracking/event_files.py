"""Writing TensorBoard's event files from the run folders, outside the training process."""

import json
import re
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb  # its `api` needs TensorFlow
from tensorboard.summary.writer.record_writer import RecordWriter

from acdq.errors import AcdqError
from acdq.report.groups import grouped
from acdq.runs.folder import Data, RunFolder
from acdq.runs.record import Record
from acdq.runs.setting import digest
from acdq.tracking.naming import deciding_values, setting_id_of, task_names, varying_keys
from acdq.tracking.released import fill_in_ignored

_SUFFIX = ".acdq"  # marks our event files, which are the only ones that we ever delete
_LONGEST_NAME = 200  # bytes in a folder's name; most file systems allow 255


class LogDir:
    """A TensorBoard log directory with a subfolder for each run."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._files: dict[RunFolder, _EventFile] = {}
        self._errors_shown: set[str] = set()

    def update(self, folders: Sequence[RunFolder]) -> dict[RunFolder, Record]:
        """Make the event files show exactly these runs, and return the records that were read."""
        records = {}
        for folder in folders:
            try:
                records[folder] = folder.read()
            except AcdqError as error:
                self._show_once(error)
        fill_in_ignored(records.values())
        places = {folder: self._path / name for folder, name in run_names(records).items()}

        # A run is renamed when a new run makes another key vary.
        for folder, file in list(self._files.items()):
            if file.path.parent != places.get(folder):
                self._delete(self._files.pop(folder).path)
        for folder, place in places.items():
            if folder not in self._files:
                self._files[folder] = _EventFile(place, records[folder])
            try:
                self._files[folder].catch_up(folder)
            except AcdqError as error:
                self._show_once(error)
        return records

    def delete_earlier_files(self) -> None:
        """Delete the event files that an earlier command wrote here, so no curve shows twice."""
        current = {file.path for file in self._files.values()}
        for path in set(self._path.rglob(f"events.out.tfevents.*{_SUFFIX}")) - current:
            self._delete(path)

    def _delete(self, file: Path) -> None:
        """Delete a file, and those folders within the log directory that this leaves empty."""
        file.unlink(missing_ok=True)
        with suppress(OSError):
            for parent in file.relative_to(self._path).parents[:-1]:
                (self._path / parent).rmdir()

    def _show_once(self, error: AcdqError) -> None:
        if str(error) not in self._errors_shown:
            self._errors_shown.add(str(error))
            print(f"Left out: {error}", file=sys.stderr)


class _EventFile:
    """One run's event file, which only ever grows, as TensorBoard expects."""

    def __init__(self, directory: Path, record: Record) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.path = directory / f"events.out.tfevents.{time.time():.6f}{_SUFFIX}"
        self._written: list[tuple[int, int]] = []  # the step and a hash of each line
        self._version: tuple[int, ...] = ()  # of metrics.jsonl when it was last read
        values = deciding_values(record) | {"seed": record.seed}
        hparams = hparams_pb({key: _plain(value) for key, value in values.items()})
        self._append([Event(file_version="brain.Event:2"), _restart(0), Event(summary=hparams)])

    def catch_up(self, folder: RunFolder) -> None:
        """Append the run's new lines of metrics, and make TensorBoard forget any that it has lost.

        A run loses lines when it resumes from a checkpoint, and all of them when it is redone.
        """
        version = _version_of(folder.metrics_file)
        if version == self._version:
            return
        self._version = version
        lines = folder.metrics()
        now = [(line["step"], hash(repr(line))) for line in lines]
        shared = 0
        while shared < min(len(now), len(self._written)) and now[shared] == self._written[shared]:
            shared += 1
        events = [_scalars(line) for line in lines[shared:]]
        if shared < len(self._written):
            events.insert(0, _restart(self._written[shared][0]))
        self._append(events)
        self._written = now

    def _append(self, events: Sequence[Event]) -> None:
        with self.path.open("ab") as file:  # not kept open, as there may be thousands of runs
            writer = RecordWriter(file)
            for event in events:
                event.wall_time = time.time()
                writer.write(event.SerializeToString())


def run_names(records: dict[RunFolder, Record]) -> dict[RunFolder, str]:
    """Give each run a name of its own, such as "ant/ac_td3,k=32,algo.lr=0.001/seed=0".

    The middle part holds the keys by which the task's settings differ.
    """
    tasks = dict(zip(records, task_names(records.values()), strict=True))
    labels: dict[RunFolder, str] = {}
    for task, folders in grouped(records, tasks.__getitem__).items():
        keys = ["k", *varying_keys([records[folder] for folder in folders])]
        labels |= {folder: _label(task, records[folder], keys) for folder in folders}

    names = {}
    for label, folders in grouped(records, labels.__getitem__).items():
        ids = {folder: setting_id_of(records[folder]) for folder in folders}
        is_ambiguous = len(set(ids.values())) > 1  # as when `_folder_name` makes two values alike
        for folder in folders:
            setting = f"{label},{ids[folder]}" if is_ambiguous else label
            names[folder] = f"{setting}/seed={records[folder].seed}"

    uses = Counter(names.values())  # above 1 for runs that differ only in a key that they ignore
    return {
        folder: name if uses[name] == 1 else f"{name},{_folder_name(folder.name)}"
        for folder, name in names.items()
    }


def _label(task: str, record: Record, keys: Sequence[str]) -> str:
    """Return a run's name without its seed."""
    values = deciding_values(record)
    parts = [record.algo, *(f"{key}={_plain(values[key])}" for key in keys if key in values)]
    return f"{_folder_name(task)}/{_folder_name(','.join(parts))}"


def _folder_name(text: str) -> str:
    """Return a text as a valid folder name, without characters that a glob would expand."""
    name = re.sub(r"[^\w.,=+()-]|^\.", "_", text.replace("[", "(").replace("]", ")"))
    if len(name.encode()) > _LONGEST_NAME:
        start = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
        return f"{start},{digest({'name': name})}"
    return name


def _plain(value: object) -> bool | int | float | str:
    """Return a number or text as it is, and anything else as JSON."""
    if isinstance(value, bool | int | float | str):
        return value
    return json.dumps(value, separators=(",", ":"))


def _version_of(path: Path) -> tuple[int, ...]:
    """Return a file's inode, size and time, of which one changes whenever the file does."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _scalars(line: Data) -> Event:
    values = [
        Summary.Value(tag=metric, simple_value=value)
        for metric, value in line.items()
        if metric != "step" and isinstance(value, int | float)
    ]
    return Event(step=line["step"], summary=Summary(value=values))


def _restart(step: int) -> Event:
    """Return the event that makes TensorBoard forget all points from `step` on.

    TensorBoard takes a file's first such event as the run's start, so each file opens with one.
    """
    return Event(step=step, session_log=SessionLog(status=SessionLog.START))
