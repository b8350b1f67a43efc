"""Finding the run that `algo.init_from` names, and identifying its weights without torch."""

import hashlib
import zipfile
from functools import cache
from pathlib import Path

from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder, only_run


def source_run(given: str) -> RunFolder:
    """Return the one finished run in the folder that `algo.init_from` names."""
    try:
        folder = only_run(Path(given).expanduser().absolute())
        if (status := folder.read().status) != "finished":
            raise AcdqError(f"that run is {status}, and only a finished run's weights can be used.")
    except AcdqError as error:
        raise AcdqError(f"algo.init_from={given}: {error}") from None
    return folder


def weights_id(folder: RunFolder) -> str:
    """Return an id for a finished run's weights, such as td3-ant-seed0@1a2b3c4d5e6f."""
    record = folder.read()
    try:
        stat = folder.checkpoint_file.stat()
        tensors = _digest_of_tensors(folder.checkpoint_file, (stat.st_mtime_ns, stat.st_size))
    except (OSError, zipfile.BadZipFile) as error:
        raise AcdqError(f"can't read the weights of {folder.path}: {error}.") from None
    return f"{record.algo}-{record.env}-seed{record.seed}@{tensors}"


@cache
def _digest_of_tensors(checkpoint: Path, version: tuple[int, int]) -> str:
    """Hash a checkpoint's tensors, but not its metrics, whose timings differ between equal runs.

    `version` only keeps the cache from answering for a file that has changed.
    """
    digest = hashlib.sha256()
    with zipfile.ZipFile(checkpoint) as archive:
        for name in archive.namelist():
            if Path(name).parent.name == "data":
                digest.update(archive.read(name))
    return digest.hexdigest()[:12]
