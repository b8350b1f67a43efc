"""Probing a run that acdq 0.2 or earlier finished, which kept neither targets nor replayed states.

Its trained networks and the states of new episodes are used instead.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice

import numpy as np
import torch
from torch import Tensor

from acdq.agents.base import Agent
from acdq.envs.episode import Episode
from acdq.envs.gym import Env
from acdq.errors import AcdqError
from acdq.inference.stored import StoredRun

WARNING = (
    "this run kept neither its target networks nor its replay, so its trained networks and the "
    "states of new episodes stand in for them. The lifts in training may have been several times "
    "larger or smaller"
)


def explored_states(agent: Agent, env: Env, number: int) -> Tensor:
    """Return states of new episodes, in which the agent explores as it did in training."""

    def states() -> Iterator[np.ndarray]:
        for seed in count():
            episode = Episode(env, seed)
            while not episode.over:
                yield episode.state
                episode.step(agent.explore(episode.state))

    return torch.from_numpy(np.stack(list(islice(states(), number))))


def against_the_log(run: StoredRun, target_lift: float) -> Iterator[str]:
    """Yield a sentence comparing `target_lift` with the run's last nonzero logged one, if found."""
    with suppress(AcdqError):
        lines = [line for line in run.folder.metrics() if line["step"] <= run.saved["step"]]
        for last in [line for line in lines if line.get("eval/target_lift")][-1:]:
            yield (
                f"With the run's own settings the probe finds a target lift of {target_lift:.3g}, "
                f"where training logged {last['eval/target_lift']:.3g} at step {last['step']:,}."
            )
