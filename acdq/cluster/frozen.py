"""Copying acdq for a sweep's SLURM jobs, so that a later upgrade or edit doesn't reach them."""

import os
import shutil
from pathlib import Path

from acdq.runs.versions import PACKAGE, code_digest


def freeze_acdq(store: Path) -> Path:
    """Copy acdq's source into `store` unless it is there, and return the folder for PYTHONPATH."""
    frozen = store / f"code-{code_digest()}"
    if not frozen.exists():
        partial = frozen.with_suffix(f".{os.getpid()}")
        shutil.copytree(PACKAGE, partial / "acdq", ignore=shutil.ignore_patterns("__pycache__"))
        partial.rename(frozen)
    return frozen
