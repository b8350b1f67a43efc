"""A run's checkpoint, and the one before it to fall back on."""

import logging
import zipfile
from pathlib import Path

import torch

from acdq.errors import AcdqError
from acdq.runs.files import replacing
from acdq.runs.folder import FORMAT, Data, RunFolder

log = logging.getLogger(__name__)


def _previous(folder: RunFolder) -> Path:
    return folder.path / "checkpoint.previous.pt"


def save(folder: RunFolder, state: Data) -> None:
    try:
        with replacing(folder.checkpoint_file, keep=_previous(folder)) as file:
            torch.save({"format": FORMAT} | state, file)
            file.flush()
            if kinds := torch.serialization.get_unsafe_globals_in_checkpoint(file.name):
                raise AcdqError(
                    f"the agent's state holds {', '.join(sorted(kinds))}, which could not be loaded"
                    " again. Use tensors and Python's own numbers, strings, lists and dicts."
                )
    except RuntimeError as error:  # torch reports a failed write as a fault of its own
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise


def drop_previous(folder: RunFolder) -> None:
    _previous(folder).unlink(missing_ok=True)


def read(path: Path) -> Data:
    """Tensors are mapped from the file, so copy those that must outlive it."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load doesn't verify the checksums
            if archive.testzip():
                raise ValueError("wrong checksum")
        state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        newer = state["format"] > FORMAT
    except FileNotFoundError:
        raise AcdqError(f"{path} is missing") from None
    except Exception as error:
        raise AcdqError(f"{path} is damaged ({str(error).partition(chr(10))[0]})") from None
    if newer:
        raise NewerFormatError(f"{path} has format {state['format']}. Upgrade acdq.")
    return state


class NewerFormatError(AcdqError):
    pass


def latest(folder: RunFolder, expected: bool) -> Data | None:
    """The newest sound checkpoint. None only if the run never had one, nor `expected` to."""
    current, previous = folder.checkpoint_file, _previous(folder)
    if not (expected or current.exists() or previous.exists()):
        return None
    faults = []
    for path in (current, previous):
        try:
            state = read(path)
        except NewerFormatError:
            raise
        except AcdqError as error:
            faults.append(str(error))
            continue
        if faults:
            log.warning("%s; going on from %s", faults[0], previous.name)
            if current.exists():  # or the next save would keep it in place of the sound one
                current.replace(folder.path / "checkpoint.damaged.pt")
        return state
    raise AcdqError(
        f"{faults[0]}, and no earlier one is sound. To start over, move its folder away."
    )
