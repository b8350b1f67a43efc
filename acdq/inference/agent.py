"""`acdq.load_agent`: a run's agent, for use in a notebook or a script."""

import os
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from acdq.agents.networks import NetworkAgent
from acdq.envs.generators import OwnGenerators
from acdq.envs.units import Units
from acdq.errors import AcdqError
from acdq.inference.stored import StoredRun


def load_agent(run: str | os.PathLike[str], step: int | None = None) -> "TrainedAgent":
    """The agent in a run's folder: from its last checkpoint, or from the weights kept at `step`."""
    # Making networks and a task draws random numbers, which are the caller's.
    with torch.random.fork_rng(devices=[]), OwnGenerators(0):
        return TrainedAgent(StoredRun.open(Path(run).expanduser(), step))


class TrainedAgent:
    """Every method takes a batch, in the units of `gymnasium.make(env.id)`, and gives an array.

    It holds a copy of the task for the sake of its wrappers, which `close` or `with` closes.
    """

    def __init__(self, stored: StoredRun) -> None:
        self.run: Path = stored.folder.path
        self.step: int = stored.saved["step"]
        self._env = stored.env()
        self._agent, self._units = (
            stored.agent(self._env, np.random.default_rng(0)),
            Units(self._env),
        )

    def act(self, observations: Any) -> np.ndarray:
        """The greedy actions, as the task's `step` takes them."""
        states = self._units.states(observations)
        return self._units.to_task(self._agent.act(states) if len(states) else np.empty(0))

    def value(self, observations: Any) -> np.ndarray:
        """The agent's estimate of the discounted return from each observation, [batch]."""
        states = self._units.states(observations)
        return np.array(self._agent.value(states) if len(states) else [])

    def q(self, observations: Any, actions: Any) -> np.ndarray:
        """Its estimate of the return after each action, [batch]. `value` is this for `act`."""
        if not isinstance(self._agent, NetworkAgent):
            raise AcdqError(
                f"{type(self._agent).__name__} is an agent of your own, which has `act` and "
                "`value` but no Q-values that acdq could ask for."
            )
        states, own = self._units.states(observations), self._units.from_task(actions)
        if len(states) != len(own):
            raise AcdqError(
                f"got {len(states)} observations and {len(own)} actions; give one each."
            )
        return np.array(self._agent.action_values(states, own) if len(states) else [])

    def close(self) -> None:
        self._env.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<the agent of {self.run.name} at step {self.step:,}>"
