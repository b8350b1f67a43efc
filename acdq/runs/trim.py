"""`acdq trim`: delete the training states, and optionally weights, that finished runs have kept."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from acdq.errors import AcdqError
from acdq.runs import kept
from acdq.runs.faults import NoAnswerError
from acdq.runs.files import require_writable
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.record import Record


def trim(path: Path, weights: bool) -> None:
    """Delete finished runs' kept states and, with `weights`, the weights kept along the way.

    Results, final weights and whatever an unfinished run needs all stay.
    """
    folders = [RunFolder(folder.path.resolve()) for folder in find_runs(path)]
    sweeps = {folder.path.parent for folder in folders}
    records = dict(_records(run for sweep in sweeps for run in find_runs(sweep)))
    awaited = {r.grown_from for r in records.values() if r.unended and not r.checkpoint_step}
    finished = [f for f in folders if f in records and records[f].status == "finished"]
    with_files = [folder for folder in finished if _kept_files(folder, weights)]
    trimmed = [folder for folder in with_files if folder.name not in awaited]
    files = [file for folder in trimmed for file in _kept_files(folder, weights)]
    for folder in {file.parent for file in files}:
        require_writable(folder, "Ask its owner to trim it.")
    freed = 0
    for file in files:
        if file.stat().st_nlink == 1:  # otherwise a grown run shares it
            freed += file.stat().st_size
        file.unlink()
    what = "state and weights" if weights else "state"
    print(f"Dropped the kept {what} of {len(trimmed)} of {len(folders)} runs: {kept.size(freed)}.")
    if spared := len(with_files) - len(trimmed):
        print(f"Left {spared} as they are, since a longer run is about to start from each.")


def _kept_files(folder: RunFolder, weights: bool) -> list[Path]:
    files = [kept.state_file(folder)]
    if weights:
        files += [kept.weights_file(folder, step) for step in kept.weight_steps(folder)]
    return [file for file in files if file.exists()]


def _records(folders: Iterable[RunFolder]) -> Iterator[tuple[RunFolder, Record]]:
    """Yield each run with its record, and skip the runs whose record is damaged."""
    for folder in folders:
        try:
            yield folder, folder.read()
        except NoAnswerError:
            raise  # that run may be about to grow from another
        except AcdqError:
            continue
