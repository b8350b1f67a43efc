"""`acdq rerun`: repeat one run from what its sweep has stored, and compare the two."""

import shlex
import sys
from contextlib import chdir
from pathlib import Path

from omegaconf import OmegaConf

from acdq.cluster import machine
from acdq.compose.callbacks import has_callbacks
from acdq.compose.variables import stored_variables, variables_in
from acdq.config import SECTIONS, Config
from acdq.errors import AcdqError
from acdq.runs.code import released
from acdq.runs.code.importing import importing
from acdq.runs.code.store import Store, StoredLaunch
from acdq.runs.code.watching import watching
from acdq.runs.files import require_writable
from acdq.runs.folder import Data, RunFolder, only_run
from acdq.runs.moved_files import found_at
from acdq.runs.record import Record
from acdq.runs.secrets import each_text
from acdq.runs.user_files import source_digest
from acdq.runs.variables import extra_variables
from acdq.sweep.expand import RunSpec, Sweep
from acdq.sweep.launch import carry_out
from acdq.sweep.rerun_verdict import print_verdict
from acdq.sweep.settings import Launch


def rerun(path: Path, out: Path) -> int:
    """Repeat the run at `path` in `out`. Return 0 if its metrics matched, and otherwise 1."""
    original = RunFolder(only_run(path).path.resolve())
    if not original.metrics():
        raise AcdqError(f"{original.name} has logged nothing, so there is nothing to compare with.")
    record = original.read()
    launch = Store.of(original).launch(record.launch or released.launch_id(original))
    out = out.expanduser().resolve()
    _check_destination(original, out)
    modules = _stored_modules(original, record)
    _announce(original.config(), launch, modules)
    project = _project_folder(original, record, launch)

    data = _config_for_here(_with_paths_for_here(original, launch, project), out)
    originals = {name: str(project / name) for name in modules}
    # The run may have imported lib/helper.py as `helper`, after adding to its path.
    sys.path += [str(copy.parent) for name, copy in modules.items() if "/" in name]
    variables = variables_in(data)
    with chdir(project), importing(modules, originals), watching(), extra_variables(variables):
        run = RunSpec(Config.parse(data), data)
        repeat = RunFolder(out / run.config.name)
        if repeat.record_file.exists() and repeat.read().status == "finished":
            raise AcdqError(f"{out} already holds this run. Give --to another folder.")
        sweep = Sweep(multirun=False, composed=OmegaConf.create(), runs={repeat.name: run})
        sweep.command = ["acdq", "rerun", str(original.path), "--to", str(out)]
        carry_out(sweep, Launch.of(sweep), memory=0)
    return 0 if print_verdict(original, repeat) else 1


def _check_destination(original: RunFolder, out: Path) -> None:
    if out == original.path.parent or out.is_relative_to(original.path):
        raise AcdqError("--to names the run's own folder or sweep. Give it another folder.")
    if out.is_file() or RunFolder(out).record_file.exists():
        raise AcdqError(f"--to {out} is a file or a run. Name a folder to hold the new run.")
    require_writable(out, "Give --to a folder of your own.")


def _stored_modules(original: RunFolder, record: Record) -> dict[str, Path]:
    """Return the stored copy of each module that the run imported, by the module's name."""
    modules = Store.of(original).modules(record.user_files)
    for name, copy in modules.items():
        if source_digest(copy.read_bytes()) != record.user_files[name]:
            raise AcdqError(f"{copy} is no longer the file that the run used. Copy it again.")
    return modules


def _project_folder(original: RunFolder, record: Record, launch: StoredLaunch | None) -> Path:
    """Return the first folder that has the run's data files, which a sweep doesn't store.

    It tries the working folder, the folders above the run, and then the one it was launched from.
    A file that lay outside the project may now be anywhere that `acdq play` would find it.
    """
    data_files = (name for name in record.user_files if not name.endswith(".py"))
    names = [found_at(name, original.path) for name in data_files]
    folders = [Path.cwd(), *original.path.parents, *([Path(launch.folder)] if launch else [])]
    for folder in folders:
        if all((folder / name).is_file() for name in names):
            if folder != Path.cwd():
                print(f"It works in {folder}, which has its data files.")
            return folder
    missing = ", ".join(name for name in names if not Path(name).is_file())
    raise AcdqError(
        f"the run needs the data in {missing}, which is not stored with a sweep. Put it there, "
        "or give this command in the folder that has it."
    )


def _announce(stored: Data, launch: StoredLaunch | None, modules: dict[str, Path]) -> None:
    """Print which code the rerun will use, before any of it is imported."""
    if modules:
        print("This runs the code that is stored with the sweep:")
        for name, copy in modules.items():
            print(f"  {name}, from {copy}")
    print("A module of which the sweep holds no copy is imported from here.")
    if launch:
        print(f"It was launched with: {shlex.join(launch.command)}")
    if has_callbacks(stored):
        print("Its Hydra callbacks are left out.")
    sys.stdout.flush()


def _with_paths_for_here(original: RunFolder, launch: StoredLaunch | None, project: Path) -> Data:
    """Return the run's config, with its absolute paths leading to where the files are now."""

    def for_here(text: str) -> str:
        if launch and Path(text).is_relative_to(launch.folder):
            in_the_project = project / Path(text).relative_to(launch.folder)
            if project != Path(launch.folder) and in_the_project.exists():
                return str(in_the_project)
        if (found := found_at(text, original.path)) != text:
            print(f"Note: {text} is gone, so {found} is used in its place.")
        return found

    data = original.config()
    data["hydra"] = {"job": {"env_set": stored_variables(data)}}  # without the callbacks
    return data | {name: each_text(data.get(name), for_here) for name in (*SECTIONS, "hydra")}


def _config_for_here(stored: Data, out: Path) -> Data:
    """Return the run's config for this process, with no cluster and no W&B."""
    data: Data = {key: value for key, value in stored.items() if key != "accept_changes"}
    if data.get("device") == "cuda" and not machine.has_gpu():
        data["device"] = "auto"
    return data | {
        "out": str(out),
        "redo": False,
        "dry_run": False,
        "cluster": data.get("cluster", {}) | {"backend": "local"},
        "wandb": data.get("wandb", {}) | {"mode": "disabled"},
    }
