"""What a launch does when the user's code or data has changed since earlier runs were made."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

from acdq.config import Config
from acdq.errors import AcdqError
from acdq.runs.code.modules import dotted, users_modules
from acdq.runs.code.store import Store
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.record import Record
from acdq.runs.user_files import current_digest, have_changed


class FileChanges:
    """Compares runs' records with the user's files as they are now. Each file is read once."""

    def __init__(self) -> None:
        self._digest = cache(current_digest)
        self._modules = cache(users_modules)

    def since(self, record: Record, config: Config | None = None) -> list[str]:
        """Return the names of the user's files that have changed since a run was made.

        Given the run's present `config`, a plugin that the record lacks also counts as changed.
        """
        recorded = record.user_files
        changed = {name for name, digest in recorded.items() if digest != self._digest(name)}
        if config and recorded:
            unrecorded = self._modules(config.plugins).keys() - recorded.keys()
            changed |= {name for name in unrecorded if dotted(name) in config.plugins}
        return sorted(changed)

    def notes_on_other_runs(
        self, out: Path, planned: Iterable[RunFolder], configs: Iterable[Config]
    ) -> Iterator[str]:
        """Yield a note if other runs in `out` used another version of the new runs' user files."""
        settings = {config.group: config for config in configs}.values()
        ours = {name for config in settings for name in self._modules(config.plugins)}
        ours |= {name for config in settings for name in config.named_files()}
        if not ours:
            return
        changed: dict[RunFolder, list[str]] = {}
        with suppress(AcdqError):  # there are no runs yet
            for folder in set(find_runs(out)) - set(planned):
                with suppress(AcdqError):
                    record = folder.read()
                    # A file that is gone is one that the new runs don't use.
                    names = [name for name in self.since(record) if self._digest(name)]
                    if names and ours & record.user_files.keys():
                        changed[folder] = names
        if changed:
            others = "1 other run" if len(changed) == 1 else f"{len(changed)} other runs"
            yield (
                f"{have_changed(all_names(changed))} since {others} in {out}/ began, so the new "
                "runs may not be comparable. Another out= keeps them apart."
            )


def notes_on_a_move(out: Path, configs: Collection[Config]) -> Iterator[str]:
    """Yield a note if the project was moved, so that runs in `out` would be started anew."""
    here = str(Path.cwd())
    if any(here in str(config.settings) for config in configs):
        launches = filter(None, map(Store(out).launch, Store(out).launch_files()))
        for earlier in sorted({launch.folder for launch in launches} - {here}):
            yield (
                f"{out}/ has runs that were launched from {earlier}. The working folder is in the "
                "settings, so from here they count as other runs and start anew. To go on with "
                f"them, make {earlier} a link to this folder, and write it in place of "
                "${hydra:runtime.cwd}. Relative paths avoid this."
            )


def all_names(changed: Mapping[RunFolder, list[str]]) -> set[str]:
    """Return the files that have changed for any of these runs."""
    return {name for names in changed.values() for name in names}


def refusal(changed: Mapping[RunFolder, list[str]]) -> AcdqError:
    """Return the error that names the changed files and lists the user's options."""
    runs = "1 run was" if len(changed) == 1 else f"{len(changed)} runs were"
    lines = [
        f"{have_changed(all_names(changed))} since {runs} made. Nothing was started. Add one of:",
        "  redo=changed         start those runs over; their old results move to <out>/.replaced",
        "  out=NEW_FOLDER       keep the results of the two versions apart",
        "  accept_changes=true  keep finished runs and resume the rest, if the change is harmless",
    ]
    folder, names = next(iter(changed.items()))
    copies = Store.of(folder).modules(folder.read().user_files)
    if copy := next(filter(None, map(copies.get, names)), None):
        lines.append(f"Or undo the change. The earlier version is kept as {copy}")
    return AcdqError("\n".join(lines))
