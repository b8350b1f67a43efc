"""Estimating the disk space that runs will need."""

import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from acdq.compose.variables import variables_in
from acdq.config import Config
from acdq.envs.check import try_out
from acdq.envs.finite import World, world_of
from acdq.envs.gym import Env
from acdq.envs.settings import Gym
from acdq.runs.kept import size
from acdq.runs.variables import extra_variables
from acdq.sweep.cost.work import Sizes, Work
from acdq.sweep.limits import memory_parts
from acdq.training.sizes import transition_bytes

# Measured sizes, in bytes.
_FOLDER = 6_000  # a run's small files
_TRAINING_LINE = 190
_DEEP_EVALUATION_LINE = 800
_OTHER_EVALUATION_LINE = 290
_WANDB_FOLDER = 10_000
_WANDB_LINES = 2.7  # W&B's own log, as a multiple of metrics.jsonl
_CHECKPOINTS = 3  # the last, the one before it, and the one that is being written


@dataclass(frozen=True)
class Disk:
    """The bytes that a launch will add to the disk."""

    final: float  # once every run has finished
    peak: float

    @classmethod
    def of(
        cls,
        works: Sequence[Work],
        sizes: Callable[[Work], Sizes],
        at_once: int,
        seconds: Callable[[Work], float] | None = None,
    ) -> Self:
        """Estimate the disk space of these runs, of which `at_once` train at the same time.

        `seconds` gives a run's duration. Without it, each run is assumed to save three checkpoints.
        """
        final = 0.0
        held = 0.0  # the states that a search holds at its peak, and drops later
        checkpoints = []  # the bytes of each run's checkpoints while it trains
        for work in works:
            config = work.config
            keep = config.checkpoint
            own = sizes(work)
            log = _log_bytes(config)
            state = own.state + work.history(own) + log
            final += _FOLDER + 2 * log + own.weights  # the last checkpoint holds the log again
            if keep.weights_every and config.family.has_networks:
                final += own.weights * ((config.length - work.first) // keep.weights_every)
            if work.dropped is not None:
                held += state * (1 - work.dropped)
            elif keep.keep_state:
                final += state
            if config.wandb.mode != "disabled":
                final += _WANDB_FOLDER + _WANDB_LINES * log
            saves = seconds(work) // max(keep.every_seconds, 1e-3) if seconds else _CHECKPOINTS
            checkpoints.append(state * min(saves, _CHECKPOINTS))
        return cls(final, final + held + sum(sorted(checkpoints)[-at_once:]))

    def describe(self, out: Path) -> str:
        """Return a phrase that gives the disk space that is needed, and what is free in `out`."""
        free = _free_bytes(out)
        needed = f"{size(self.final)} at the end, {size(self.peak)} at the peak"
        return needed if free is None else f"{needed}; {size(free)} are free"

    def warn(self, out: Path) -> None:
        """Print a warning if the peak would not fit in `out`."""
        if (free := _free_bytes(out)) is not None and self.peak > free:
            print(
                f"Warning: these runs need about {size(self.peak)} of disk, and {out} has "
                f"{size(free)} free. Choose another out, run fewer at once, keep less "
                "(checkpoint.keep_state, checkpoint.weights_every), or make room with `acdq trim`.",
                flush=True,
            )


def _log_bytes(config: Config) -> int:
    """Return the size of a finished run's metrics.jsonl."""
    evaluations = math.ceil(config.length / config.eval.every)
    if not config.family.has_networks:
        return _OTHER_EVALUATION_LINE * evaluations
    training_lines = math.ceil(config.length / config.log.every)
    return _DEEP_EVALUATION_LINE * evaluations + _TRAINING_LINE * training_lines


def _free_bytes(out: Path) -> int | None:
    """Return the free space where `out` is or will be, or None if that is unknown."""
    for folder in [out.absolute(), *out.absolute().parents]:
        with suppress(OSError):
            return shutil.disk_usage(folder).free
    return None


def rough_sizes() -> Callable[[Work], Sizes]:
    """Return a function that estimates a run's sizes from its settings, without torch."""
    tasks: dict[str, Env | World] = {}

    def of(work: Work) -> Sizes:
        config, settings = work.config, work.config.env
        if not config.family.takes_steps:
            return Sizes()
        if (key := repr([settings, config.family.name])) not in tasks:
            with extra_variables(variables_in(work.run.data)):
                if isinstance(settings, Gym) and config.family.has_networks:
                    tasks[key] = try_out(settings, copies=False)
                else:
                    tasks[key] = world_of(settings)
        task = tasks[key]
        parts = {name: count for (name, _), count in memory_parts(config, task).items()}
        if isinstance(task, Env):  # a weight is saved with its target and two moments
            networks = parts["networks"]
            return Sizes(networks * 4 / 5, networks * 2 / 5, transition_bytes(config, task))
        return Sizes(parts["tables"], parts["tables"] / 2)

    return of
