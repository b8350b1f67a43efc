"""The room that runs take on disk."""

import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from acdq.compose.callbacks import variables_in
from acdq.envs.check import try_out
from acdq.envs.finite import World, world_of
from acdq.envs.gym import Env
from acdq.envs.settings import Gym
from acdq.runs.kept import size
from acdq.runs.variables import extra_variables
from acdq.sweep.cost.work import Sizes, Work
from acdq.sweep.expand import RunSpec
from acdq.sweep.limits import memory_parts

# Bytes, as measured: a run's small files, a line of metrics of each sort, and W&B's own files.
_FOLDER, _TRAINING_LINE = 6_000, 190
_EVALUATION_LINE = {"deep": 700, "tabular": 290, "bandit": 350}
_WANDB_FOLDER, _WANDB_LINES = 10_000, 2.7  # the latter as a multiple of metrics.jsonl
_CHECKPOINTS = 3  # the last, the one before it, and the one that is being written


@dataclass(frozen=True)
class Disk:
    final: float  # bytes that are added once all has finished
    peak: float

    @classmethod
    def of(
        cls,
        works: Sequence[Work],
        sizes: Callable[[Work], Sizes],
        at_once: int,
        seconds: Callable[[Work], float] | None = None,
    ) -> Self:
        """Without their `seconds`, runs are taken to last long enough to save several times."""
        final, held, passing = 0.0, 0.0, []
        for work in works:
            config, own = work.config, sizes(work)
            keep, deep = config.checkpoint, config.algo.family == "deep"
            log = _EVALUATION_LINE[config.algo.family] * -(-config.length // config.eval.every)
            log += _TRAINING_LINE * -(-config.length // config.log.every) * deep
            state = own.state + work.history(own) + log
            kept = (config.length - work.first) // (keep.weights_every or config.length + 1)
            final += _FOLDER + 2 * log + own.weights * (1 + kept * deep)  # a checkpoint has the log
            if work.dropped is None:
                final += state * keep.keep_state
            else:
                held += state * (1 - work.dropped)
            final += (_WANDB_FOLDER + _WANDB_LINES * log) * (config.wandb.mode != "disabled")
            saves = seconds(work) // max(keep.every_seconds, 1e-3) if seconds else _CHECKPOINTS
            passing.append(state * min(saves, _CHECKPOINTS))
        return cls(final, final + held + sum(sorted(passing)[-at_once:]))

    def warning(self, out: Path) -> str | None:
        if (free := free_bytes(out)) is None or self.peak <= free:
            return None
        return (
            f"Warning: these runs need about {size(self.peak)} of disk, and {out} has "
            f"{size(free)} free. Choose another out, run fewer at once, keep less "
            "(checkpoint.keep_state, checkpoint.weights_every), or make room with `acdq trim`."
        )


def free_bytes(out: Path) -> int | None:
    for folder in [out.absolute(), *out.absolute().parents]:
        with suppress(OSError):
            return shutil.disk_usage(folder).free
    return None


def rough_sizes() -> Callable[[Work], Sizes]:
    """From the settings alone, as a launch imports no torch. Each task is made once."""
    tasks: dict[str, Env | World] = {}
    sizes: dict[str, Sizes] = {}

    def task_of(run: RunSpec) -> Env | World:
        settings, deep = run.config.env, run.config.algo.family == "deep"
        if (key := repr([settings, deep])) not in tasks:
            with extra_variables(variables_in(run.data)):
                gym = isinstance(settings, Gym) and deep and try_out(settings, copies=False)
                tasks[key] = gym or world_of(settings)
        return tasks[key]

    def of(work: Work) -> Sizes:
        config = work.config
        if config.group not in sizes and config.algo.family != "bandit":
            task = task_of(work.run)
            parts = {name: count for (name, _), count in memory_parts(config, task).items()}
            if isinstance(task, Env):  # a weight is saved with its target and two moments
                networks, transition = parts["networks"], task.transition_dtype().itemsize
                if task.frames:  # the dense layer sees 16 channels, from a 3×3 convolution
                    height, width, channels = task.observation_shape
                    networks *= 16 * (height - 2) * (width - 2) / (height * width * channels)
                sizes[config.group] = Sizes(networks * 4 / 5, networks * 2 / 5, transition)
            else:
                sizes[config.group] = Sizes(parts["tables"], parts["tables"] / 2)
        return sizes.get(config.group, Sizes())

    return of
