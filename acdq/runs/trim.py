"""`acdq trim`: drop what finished runs have kept for later."""

from contextlib import suppress
from pathlib import Path

from acdq.errors import AcdqError
from acdq.runs import kept
from acdq.runs.folder import RunFolder, find_runs
from acdq.runs.record import Record


def trim(path: Path, weights: bool) -> None:
    """Results, final weights and whatever an unfinished run needs all stay."""
    folders = find_runs(path)
    records = _records(find_runs(folders[0].path.absolute().parent))
    awaited = {r.grown_from for r in records.values() if r.unended and not r.checkpoint_step}
    freed, trimmed, spared = 0, 0, 0
    for folder in folders:
        if folder.name not in records or records[folder.name].status != "finished":
            continue
        files = [kept.weights_file(folder, step) for step in kept.weight_steps(folder)] * weights
        files += [file for file in [kept.state_file(folder)] if file.exists()]
        if files and folder.name in awaited:
            spared += 1
            continue
        trimmed += bool(files)
        for file in files:
            facts = file.stat()
            freed += facts.st_size * (facts.st_nlink == 1)
            file.unlink()
    what = "state and weights" if weights else "state"
    print(f"Dropped the kept {what} of {trimmed} of {len(folders)} runs: {kept.size(freed)}.")
    if spared:
        print(f"Left {spared} as they are, since a longer run is about to start from each.")


def _records(folders: list[RunFolder]) -> dict[str, Record]:
    records = {}
    for folder in folders:
        with suppress(AcdqError):
            records[folder.name] = folder.read()
    return records
