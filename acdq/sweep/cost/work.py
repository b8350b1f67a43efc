"""The steps that a run has yet to take, and what they cost at a measured speed."""

import math
from dataclasses import dataclass

from acdq.agents.settings import AgentSettings
from acdq.config import Config
from acdq.sweep.expand import RunSpec

# Where an untrained agent's episodes end early, we assume they lengthen linearly over these steps.
LEARNS_TO_LAST = 300_000


@dataclass(frozen=True)
class Sizes:
    """The sizes of what a run saves, in bytes."""

    state: float = 0  # all that training needs, without the replay buffer
    weights: float = 0
    transition: float = 0


@dataclass(frozen=True, kw_only=True)
class Timing(Sizes):
    """The measured times of a run's parts, in seconds, with its memory and sizes in bytes."""

    startup: float
    warmup: float = 0  # one step of the warm-up
    learning: float  # one step after it
    evaluation: float = 0  # of the untrained agent
    longer_episodes: float = 0  # an evaluation's extra time once the episodes are long
    memory: float  # the process's peak in bytes, without the replay buffer


@dataclass(frozen=True)
class Work:
    """The part of a run that is still to do."""

    run: RunSpec
    first: int = 0  # the step that it resumes or grows from
    # In a search, the share of the kept states that is deleted before the disk is fullest.
    dropped: float | None = None

    @property
    def config(self) -> Config:
        """The run's settings."""
        return self.run.config

    def seconds(self, timing: Timing, lasting: bool = False) -> float:
        """Return the run's remaining seconds. `lasting` assumes long episodes from the start."""
        config = self.config
        steps = config.length
        warmup = min(steps, config.warmup)
        warming = max(0, warmup - self.first)
        stepping = warming * timing.warmup + (steps - self.first - warming) * timing.learning
        learned = (max(0, step - warmup) for step in (self.first, steps))
        share = 1 if lasting else _mean_ramp(*learned)
        evaluation = timing.evaluation + share * timing.longer_episodes
        evaluations = math.ceil(steps / config.eval.every) - self.first // config.eval.every
        return timing.startup + stepping + evaluations * evaluation

    def history(self, sizes: Sizes) -> float:
        """Return the bytes of the replay buffer, or of the recent rewards in a tabular state."""
        config = self.config
        if isinstance(config.algo, AgentSettings):
            return min(config.algo.replay_size, config.steps) * sizes.transition
        return 4 * config.trials * min(config.length, 1000) if config.checkpoint.keep_state else 0


def _mean_ramp(first: int, last: int) -> float:
    """Return the mean of min(1, step / LEARNS_TO_LAST) from the first step to the last."""

    def area(step: int) -> float:
        rising = min(step, LEARNS_TO_LAST)
        return rising**2 / (2 * LEARNS_TO_LAST) + step - rising

    return (area(last) - area(first)) / max(1, last - first)
