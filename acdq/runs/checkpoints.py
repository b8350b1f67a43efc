"""Saving and loading a run's checkpoint, its fallback, and the weights that it keeps on request."""

import logging
import zipfile
from contextlib import suppress
from pathlib import Path

import torch

from acdq.errors import AcdqError
from acdq.runs import kept
from acdq.runs.faults import OWN_FAULTS, kind_of, patiently
from acdq.runs.files import replacing
from acdq.runs.folder import FORMAT, Data, RunFolder
from acdq.schema import whole_number

log = logging.getLogger(__name__)


def _previous(folder: RunFolder) -> Path:
    return folder.path / "checkpoint.previous.pt"


def save(folder: RunFolder, state: Data) -> None:
    """Write the run's checkpoint, and keep the previous one to fall back on."""
    write(folder.checkpoint_file, state, keep=_previous(folder))


def write(path: Path, state: Data, keep: Path | None = None) -> None:
    """Write a state atomically, moving the old file to `keep`. Raise if it is unsafe to load."""
    with replacing(path, keep=keep) as file:
        torch.save({"format": FORMAT} | state, file)
        file.flush()
        if kinds := torch.serialization.get_unsafe_globals_in_checkpoint(file.name):
            raise AcdqError(
                f"the agent's state holds {', '.join(sorted(kinds))}, which could not be loaded"
                " again. Use tensors and Python's own numbers, strings, lists and dicts."
            )


def drop_previous(folder: RunFolder) -> None:
    """Delete the checkpoint before the last, which a finished run no longer needs."""
    _previous(folder).unlink(missing_ok=True)


def read(path: Path) -> Data:
    """Load and verify a checkpoint. Its tensors are memory-mapped, so copy those you keep."""
    try:
        state = patiently(lambda: _verified(path))
        newer = state["format"] > FORMAT
    except FileNotFoundError:
        raise AcdqError(f"{path} is missing") from None
    except Exception as error:
        if isinstance(error, PermissionError) or kind_of(error) not in OWN_FAULTS:
            raise  # it may well be sound, so no older checkpoint should take its place
        raise AcdqError(f"{path} is damaged ({str(error).partition(chr(10))[0]})") from None
    if newer:
        raise NewerFormatError(f"{path} has format {state['format']}. Upgrade acdq.")
    return state


def _verified(path: Path) -> Data:
    with zipfile.ZipFile(path) as archive:  # torch.load doesn't verify the checksums
        if archive.testzip():
            raise ValueError("wrong checksum")
    return torch.load(path, map_location="cpu", weights_only=True, mmap=True)


class NewerFormatError(AcdqError):
    """The file was written by a later acdq."""


def latest(folder: RunFolder, expected: bool) -> Data | None:
    """Return the newest undamaged checkpoint, or None if none exists and none is `expected`."""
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


def whole_state(folder: RunFolder) -> Data | None:
    """Return the latest undamaged state that training can resume from, or None. Change no file."""
    for path in (kept.state_file(folder), folder.checkpoint_file, _previous(folder)):
        with suppress(AcdqError, PermissionError):
            if "task" in (state := read(path)):
                return state
    return None


def at(folder: RunFolder, step: int | str | None) -> Data:
    """Return the checkpoint with the weights of `step`, or the last checkpoint for None."""
    steps = kept.weight_steps(folder)
    wanted = None if step is None else _as_step(step)
    if wanted is not None and wanted in steps:
        return read(kept.weights_file(folder, wanted))
    if folder.checkpoint_file.exists():
        last = read(folder.checkpoint_file)
        if wanted in (None, last["step"]):
            return last
        steps = sorted({*steps, last["step"]})
    elif folder.read().checkpoint_step and (wanted is None or not steps):
        raise AcdqError(
            f"{folder.name} saved a checkpoint, but {folder.checkpoint_file.name} is not in its "
            "folder. If the run was copied, copy its .pt files too."
        )
    if wanted is None or not steps:
        raise AcdqError(f"{folder.name} has no checkpoint yet. Try again once it has saved.")
    shown = steps if len(steps) <= 12 else [*steps[:3], "…", *steps[-2:]]
    hint = " checkpoint.weights_every=N makes a run keep more." if len(steps) == 1 else ""
    raise AcdqError(
        f"{folder.name} kept no weights at step {wanted}. "
        f"Choose from: {', '.join(map(str, shown))}.{hint}"
    )


def _as_step(given: int | str) -> int:
    if (step := whole_number(given)) is not None:
        return step
    raise AcdqError(f"step {given}: give a whole number, such as 50000, 5e4 or 50k.")
