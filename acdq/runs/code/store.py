"""What a sweep stores in `<out>/.source`, so that its runs can be trained and repeated elsewhere.

launch-<id>.json           a command, its working folder, the versions, and its modules' digests
modules/<digest>/<file>    each version of each of the user's modules, once for all runs
"""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from acdq.runs.code.modules import COPIES, dotted, users_modules
from acdq.runs.code.watching import current_watch
from acdq.runs.faults import LASTING_ERRORS, patiently
from acdq.runs.files import replacing, write_text
from acdq.runs.folder import RunFolder
from acdq.runs.secrets import conceal, mask
from acdq.runs.setting import digest
from acdq.runs.user_files import source_digest
from acdq.runs.versions import versions

REPLACED = ".replaced"  # under `out`, for the old results of runs that were redone


@dataclass(frozen=True)
class StoredLaunch:
    """One command that started or resumed runs."""

    command: list[str]
    folder: str  # the working folder
    versions: dict[str, str | None]
    modules: dict[str, str] = field(default_factory=dict)  # the digest of each, by its name
    originals: dict[str, str] = field(default_factory=dict)  # where each of them lay


@dataclass(frozen=True)
class Store:
    """The stored commands and modules of the sweep in `out`."""

    out: Path

    @classmethod
    def of(cls, folder: RunFolder) -> "Store":
        """Return the store of a run's sweep, even if the run has been moved to `.replaced`."""
        out = folder.path.resolve().parent
        return cls(out.parents[1] if out.parent.name == REPLACED else out)

    def add_launch(self, command: Sequence[str], plugins: Collection[str]) -> str:
        """Store a command with the code that its runs may import, and return its id."""
        launch = StoredLaunch(mask(conceal(list(command))), str(Path.cwd()), versions(()))
        for name, file in _importable_modules(plugins):
            copy = COPIES.get(dotted(name))
            launch.modules[name] = self.add_module(name, file.read_bytes())
            launch.originals[name] = str(copy.original if copy else file)
        launch_id = digest(asdict(launch))
        (self.out / ".source").mkdir(exist_ok=True)
        write_text(self._launch_file(launch_id), json.dumps(asdict(launch), indent=1))
        return launch_id

    def add_module(self, name: str, source: bytes) -> str:
        """Store a module's source, in place of any altered copy, and return its digest."""
        file = self.module(name, source_digest(source))
        if not file.exists() or file.read_bytes() != source:
            file.parent.mkdir(parents=True, exist_ok=True)
            with replacing(file) as partial:
                partial.write(source)
        return file.parent.name

    def module(self, name: str, module_digest: str) -> Path:
        """Return the path at which this version of a module is stored. The file may not exist."""
        return self.out / ".source/modules" / Path(module_digest).name / Path(name).name

    def modules(self, digests: dict[str, str]) -> dict[str, Path]:
        """Return the stored file, by name, of each importable module in a run's `user_files`."""
        files = {name: self.module(name, each) for name, each in digests.items()}
        importable = (name for name in files if all(dotted(name).split(".")))
        return {name: files[name] for name in importable if files[name].is_file()}

    def launch(self, launch_id: str | None) -> StoredLaunch | None:
        """Return the launch of this id, or None if there is none that can be read."""
        with suppress(*LASTING_ERRORS, ValueError, TypeError):
            data = json.loads(patiently(self._launch_file(str(launch_id)).read_bytes))
            return StoredLaunch(
                **{f.name: data[f.name] for f in fields(StoredLaunch) if f.name in data}
            )
        return None

    def launch_files(self) -> dict[str, Path]:
        """Return the file of each stored launch, by its id."""
        files = self.out.glob(".source/launch-*.json")
        return {file.stem.removeprefix("launch-"): file for file in files}

    def _launch_file(self, launch_id: str) -> Path:
        return self.out / ".source" / f"launch-{launch_id}.json"


def _importable_modules(plugins: Collection[str]) -> Iterator[tuple[str, Path]]:
    """Yield (name, file) for the user's modules and whole packages, as imports may be dynamic."""
    watch = current_watch()
    for name, file in users_modules(plugins, watch.executed if watch else ()).items():
        yield name, file
        if file.name == "__init__.py":
            for other in filter(Path.is_file, sorted(file.parent.rglob("*.py"))):
                within = other.relative_to(file.parent)
                if all(map(str.isidentifier, within.parent.parts)):  # not .venv or .source
                    yield Path(name).parent.joinpath(within).as_posix(), other
