"""Choosing the device that a run trains on. Run as a program, it lists the usable GPUs."""

import logging
import os
from dataclasses import replace
from functools import cache
from typing import Literal

import torch

from acdq.config import Config
from acdq.errors import AcdqError
from acdq.runs import checkpoints
from acdq.runs.folder import RunFolder
from acdq.runs.record import Record
from acdq.runs.warnings import warn
from acdq.training.auto_device import in_job_with_gpu, wants_gpu

log = logging.getLogger(__name__)


def with_device(config: Config, folder: RunFolder, record: Record) -> Config:
    """Return the config with `device=auto` resolved if a GPU exists. A resume keeps its device."""
    if not (config.family.has_networks and config.device == "auto" and torch.cuda.is_available()):
        return config
    saved = checkpoints.whole_state(folder)
    if saved is None and record.grown_from:
        saved = checkpoints.whole_state(RunFolder(folder.path.parent / record.grown_from))
    if saved is None:
        device = device_of(config)
    else:
        device = "cpu" if saved["task"].get("cuda_rng") is None else _first_gpu(config)
    log.info("device=auto takes the %s", "CPU" if device == "cpu" else "GPU")
    return replace(config, device=device)


def device_of(config: Config) -> Literal["cpu", "cuda"]:
    """Return the device of a new run, and make it ready."""
    return _first_gpu(config) if wants_gpu(config, in_job_with_gpu()) else "cpu"


def _first_gpu(config: Config) -> Literal["cpu", "cuda"]:
    """Select a GPU that works, and make torch deterministic. Without one, `auto` gets the CPU."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # read when cuBLAS first starts
    cards = range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    for card in cards:
        if not _fault(card):
            torch.cuda.set_device(card)
            torch.backends.cudnn.benchmark = False
            torch.use_deterministic_algorithms(True, warn_only=True)  # a user's layer may have none
            return "cuda"
    why = (
        f"torch {torch.__version__} can't use the GPU ({_fault(0)})" if cards else "there is no GPU"
    )
    if config.device == "cuda":
        raise AcdqError(f"device=cuda, but {why}. Use device=cpu or auto.")
    if cards:
        warn("no_gpu", f"{why}, so it ran on the CPU")
    return "cpu"


@cache
def _fault(card: int) -> str | None:
    """Return why a GPU can't be used, or None if it can.

    torch calls a GPU available even if it was built without code for it, so one sum is tried.
    """
    try:
        torch.ones(2, device=f"cuda:{card}").sum().item()
    except Exception as error:
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None


if __name__ == "__main__":
    print(*(card for card in range(torch.cuda.device_count()) if not _fault(card)))
