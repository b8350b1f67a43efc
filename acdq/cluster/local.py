"""Running on this machine: one run in this process, or many in a process each."""

import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.context import ForkServerContext
from pathlib import Path
from typing import Any

from acdq.cluster import machine
from acdq.cluster.needs import Needs
from acdq.cluster.progress import Progress
from acdq.cluster.workers import Pool
from acdq.runs.code.watching import watching
from acdq.runs.folder import RunFolder
from acdq.runs.signals import StopRequest
from acdq.runs.variables import extra_variables

RUNS_PER_GPU = 4  # each holds a CUDA context of its own, and they take turns on the card


def run_here(folder: RunFolder) -> bool:
    """Train one run in this process. Return whether a stop was asked for."""
    with StopRequest() as stop, Progress([folder]) as progress:
        from acdq.training.run import train

        train(folder, stop, progress.refresh)
    return bool(stop)


def run_as_hydra_job(config: Any) -> None:
    """Train the run whose folder is `config.out`, for one of Hydra's launchers."""
    with watching():  # a new watch, as this may be the launcher, or have run other jobs
        run_here(RunFolder(Path(config.out)))


def run_in_processes(folders: Sequence[RunFolder], needs: Needs, workers: int | None) -> bool:
    """Train runs side by side, in a process each. Return whether a stop was asked for."""
    gpus = needs.gpus_here()
    with forking(needs.kernels) as context, StopRequest() as stop, Progress(folders) as progress:
        pool = Pool(context, workers or room(needs, len(gpus)), gpus)
        pool.run(folders, stop, _is_queued, progress.refresh)
    return bool(stop)


@contextmanager
def forking(kernels: bool) -> Iterator[ForkServerContext]:
    """Yield a context that forks workers from a server, which imports torch once for them all."""
    context = multiprocessing.get_context("forkserver")
    modules = ["acdq.cluster.preload"]
    if kernels:
        modules.append("acdq.kernels.tuned")
    context.set_forkserver_preload(modules)
    # The server must import this very acdq, not one that lies in the working folder.
    imports = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    with extra_variables(imports):
        yield context


def room(needs: Needs, gpus: int) -> int:
    """Return how many runs fit at once in this machine's cores, free memory and GPUs; 1 or more."""
    bounds = [machine.cores() // needs.threads, int(machine.memory(free=True) // needs.memory)]
    if gpus:
        bounds.append(RUNS_PER_GPU * gpus)
    return max(1, min(bounds))


def _is_queued(folder: RunFolder) -> bool:
    return folder.read().status == "queued" and not folder.cancelled
