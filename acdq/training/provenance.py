"""Recording a run's versions, hardware and user's files, and warning if they change as it runs."""

import logging
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from acdq.config import Config
from acdq.errors import AcdqError
from acdq.runs.code.importing import importing
from acdq.runs.code.modules import absolute, dotted, users_modules
from acdq.runs.code.store import Store
from acdq.runs.code.watching import Activity, current_watch, watching
from acdq.runs.folder import RunFolder
from acdq.runs.record import Record
from acdq.runs.user_files import (
    changed_files,
    current_digest,
    have_changed,
    locate,
    name_of,
    source_digest,
)
from acdq.runs.versions import differing_versions, processor, versions
from acdq.runs.warnings import warn
from acdq.training.device import device_of

log = logging.getLogger(__name__)


def record_platform(config: Config, record: Record) -> None:
    """Record this attempt's versions and hardware, and warn if the checkpoint had others."""
    now, hardware = versions(config.plugins), processor()
    if device_of(config) == "cuda":
        now, hardware = now | _gpu_settings(), torch.cuda.get_device_name()
    if record.checkpoint_step:
        warn_of_another_platform(record, now, hardware, record.checkpoint_step)
    if now["code"] == record.versions.get("code"):
        now = now | {"git": record.versions.get("git")}  # a job's frozen copy has no commit
    record.versions = now
    record.hardware = hardware


def _gpu_settings() -> dict[str, str | None]:
    """Return the version of the card's toolkit, and whether it uses TF32.

    torch calls an AMD card "cuda" too. TF32 rounds the inputs of a product to 10 bits.
    """
    backends: Any = torch.backends  # whose types lack these attributes
    return {
        "rocm" if torch.version.hip else "cuda": torch.version.hip or torch.version.cuda,
        "tf32_matmul": "on" if backends.cuda.matmul.fp32_precision == "tf32" else "off",
        "tf32_conv": "on" if backends.cudnn.conv.fp32_precision == "tf32" else "off",
    }


def warn_of_another_platform(
    before: Record, now: dict[str, str | None], hardware: str | None, steps: int
) -> None:
    """Warn if the first `steps`, which `before` records, had other versions or hardware."""
    names = differing_versions(before.versions, now)
    earlier = [f"{name} {before.versions.get(name)}" for name in names]
    if before.hardware and before.hardware != hardware:
        earlier.append(before.hardware)
    if earlier:
        warn("mixed_versions", f"the first {steps} steps ran with {', '.join(earlier)}")


def warn_of_changed_files(names: list[str]) -> None:
    """Warn that these files of the user's have changed while the run was under way."""
    warn("changed_files", f"{have_changed(names)} since the run's first steps")


@contextmanager
def launched_code(folder: RunFolder) -> Iterator[Activity]:
    """Import the user's code as stored at launch, and yield a log of files executed and written."""
    if activity := current_watch():  # the launcher trains its one run, with the code it has checked
        yield activity
        return
    store = Store.of(folder)
    launch = store.launch(folder.read().launch)
    copies, originals = (store.modules(launch.modules), launch.originals) if launch else ({}, {})
    with importing(copies, originals), watching() as activity:
        yield activity


class UserFileTracker:
    """Keeps `record.user_files` up to date during one attempt, and stores the modules it lists."""

    def __init__(
        self, config: Config, folder: RunFolder, record: Record, activity: Activity
    ) -> None:
        """Refuse to resume with files that have changed, unless the user has accepted that."""
        self._plugins = config.plugins
        self._store = Store.of(folder)
        self._record = record
        self._activity = activity
        self._first_path = {Path.cwd(), *map(absolute, sys.path)}
        self._executed_count: int | None = None  # at the last look for new modules

        if not (record.checkpoint_step or folder.checkpoint_file.exists()):
            record.user_files = {}
        elif changed := changed_files(record.user_files):
            if not config.accept_changes:
                raise AcdqError(
                    f"{have_changed(changed)} since the run's checkpoint was saved. Undo "
                    "the change and launch again, or add redo=changed or accept_changes=true."
                )
            warn_of_changed_files(changed)
            record.user_files = without(record.user_files, changed)
        digests = {name: current_digest(name) for name in config.named_files()}
        self._data_files = {name: digest for name, digest in digests.items() if digest}
        record.user_files |= self._data_files
        self.update()

    def update(self) -> None:
        """Add the modules that have been imported since the last call."""
        if self._executed_count != len(self._activity.executed):
            for name, file in list(self._used_modules()):
                self._add_module(name, file)
            self._executed_count = len(self._activity.executed)
        # A file that the run itself writes, such as a task's own log, is no input.
        outputs = [name for name in self._data_files if locate(name) in self._activity.written]
        self._data_files = without(self._data_files, outputs)
        self._record.user_files = without(self._record.user_files, outputs)

    def check_data_files(self) -> None:
        """Warn of a data file that has changed during the attempt, as it may have been reread."""
        if changed := changed_files(self._data_files):
            warn_of_changed_files(changed)

    def _used_modules(self) -> Iterator[tuple[str, Path]]:
        """Yield each Python file that the run has used, under a name that a launcher will find."""
        by_path = self._activity.executed.keys() - self._activity.written
        added_folders = set(map(absolute, sys.path)) - self._first_path
        for name, file in users_modules(self._plugins, by_path).items():
            if dotted(name) in sys.modules and file.parents[name.count("/")] not in added_folders:
                by_path.discard(file)
                yield name, file
        for file in by_path:  # a library may run a file of its own making
            if file.is_relative_to(Path.cwd()) or not file.is_relative_to(tempfile.gettempdir()):
                yield name_of(file), file

    def _add_module(self, name: str, file: Path) -> None:
        executed = self._activity.executed
        source = executed[file] if file in executed else file.read_bytes()
        digest = source_digest(source)
        if self._record.user_files.get(name, digest) != digest:
            warn_of_changed_files([name])
        self._record.user_files[name] = digest
        try:
            self._store.add_module(name, source)
        except OSError as error:
            log.warning("%s is not stored for `acdq rerun`: %s", name, error)


def without(user_files: dict[str, str], names: list[str]) -> dict[str, str]:
    """Return `user_files` without the files of these names."""
    return {name: digest for name, digest in user_files.items() if name not in names}
