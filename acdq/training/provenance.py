"""Recording what a run is made with, and noticing when its earlier steps were made otherwise."""

import logging
import sys
from pathlib import Path

import torch

from acdq.config import Config
from acdq.errors import AcdqError
from acdq.runs.archive import store_module
from acdq.runs.folder import RunFolder
from acdq.runs.imports import Activity, absolute
from acdq.runs.record import Record
from acdq.runs.user_files import (
    changed_files,
    current_digest,
    have_changed,
    imported_modules,
    locate,
    source_digest,
)
from acdq.runs.versions import differing_versions, processor, versions
from acdq.runs.warnings import warn
from acdq.training.device import device_of

log = logging.getLogger(__name__)


def record_platform(config: Config, record: Record) -> None:
    """Record this attempt's versions and hardware, and warn if the checkpoint had others."""
    now = versions(config.plugins)
    hardware = torch.cuda.get_device_name() if device_of(config) == "cuda" else processor()
    if record.checkpoint_step:
        warn_of_another_platform(record, now, hardware, record.checkpoint_step)
    if now["code"] == record.versions.get("code"):
        now = now | {"git": record.versions.get("git")}  # a job's frozen copy has no commit
    record.versions = now
    record.hardware = hardware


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
    warn("changed_files", f"{have_changed(names)} since the run's first steps")


class UserFileTracker:
    """Keeps `record.user_files` up to date during one attempt, and stores the modules in it."""

    def __init__(
        self, config: Config, folder: RunFolder, record: Record, activity: Activity
    ) -> None:
        """Refuse to resume with files that have changed, unless the user has accepted that."""
        self._plugins = config.plugins
        self._folder = folder
        self._record = record
        self._activity = activity
        self._import_folders = {absolute(entry) for entry in sys.path} | {Path.cwd()}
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
            modules = imported_modules(self._plugins, self._activity, self._import_folders)
            for name, source in modules.items():
                self._add_module(name, source)
            self._executed_count = len(self._activity.executed)
        # A file that the run itself writes, such as a task's own log, is no input.
        outputs = [name for name in self._data_files if locate(name) in self._activity.written]
        self._data_files = without(self._data_files, outputs)
        self._record.user_files = without(self._record.user_files, outputs)

    def check_data_files(self) -> None:
        """Warn of a data file that has changed during the attempt, as it may have been reread."""
        if changed := changed_files(self._data_files):
            warn_of_changed_files(changed)

    def _add_module(self, name: str, source: bytes) -> None:
        digest = source_digest(source)
        if self._record.user_files.get(name, digest) != digest:
            warn_of_changed_files([name])
        self._record.user_files[name] = digest
        try:
            store_module(self._folder, name, source)
        except OSError as error:
            log.warning("%s is not stored for `acdq rerun`: %s", name, error)


def without(user_files: dict[str, str], names: list[str]) -> dict[str, str]:
    return {name: digest for name, digest in user_files.items() if name not in names}
