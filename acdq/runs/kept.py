"""What a run keeps on request beside its checkpoint: all its state, and weights along the way."""

import os
import shutil
from pathlib import Path

from acdq.runs.files import replacing
from acdq.runs.folder import RunFolder


def state_file(folder: RunFolder) -> Path:
    """Return the file in which `checkpoint.keep_state` keeps the run's last state."""
    return folder.path / "state.pt"


def weights_file(folder: RunFolder, step: int) -> Path:
    """Return the file in which `checkpoint.weights_every` keeps the weights of this step."""
    return folder.path / "weights" / f"{step}.pt"


def weight_steps(folder: RunFolder) -> list[int]:
    """Return the steps, in order, whose weights the run has kept."""
    files = (folder.path / "weights").glob("*.pt")
    return sorted(int(file.stem) for file in files if file.stem.isdecimal())


def share_weights(source: RunFolder, target: RunFolder, step: int) -> None:
    """Give `target` the weights that `source` kept at `step`, as a hard link if possible."""
    old, new = weights_file(source, step), weights_file(target, step)
    new.parent.mkdir(exist_ok=True)
    try:
        os.link(old, new)
    except OSError:
        with old.open("rb") as weights, replacing(new) as copy:
            shutil.copyfileobj(weights, copy)


def size(count: float) -> str:
    """Format a number of bytes for people, as in "1.5 GB"."""
    unit = next((i for i in (4, 3, 2) if count >= 1000 * 1024 ** (i - 1)), 1)
    number = count / 1024**unit
    decimals = 1 if number < 10 else 0
    return f"{number:,.{decimals}f} {'kMGT'[unit - 1]}B"
