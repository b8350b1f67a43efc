"""`acdq.load_agent`: a run's agent, for use in a notebook or a script."""

import os
import warnings
from pathlib import Path
from typing import Any, Self

import gymnasium
import numpy as np
import torch

from acdq.agents.networks import NetworkAgent
from acdq.envs.generators import OwnGenerators
from acdq.envs.gym import Env
from acdq.envs.settings import LEFT_OUT
from acdq.envs.wrapper_chain import Transparent
from acdq.errors import AcdqError
from acdq.inference.conversion import Conversion
from acdq.inference.stored import StoredRun


def load_agent(
    run: str | os.PathLike[str], step: int | None = None, *, wrapped: bool = False
) -> "TrainedAgent":
    """Return the agent in a run's folder, from its last checkpoint or the weights kept at `step`.

    It takes the observations of `gymnasium.make(env.id)`, and gives that task's actions. With
    `wrapped=True` it takes and gives those of the outermost wrapper, and of its own `make_env()`.
    If the task is registered with a normalising wrapper, it takes the observations beneath that.
    """
    # Making networks and a task draws random numbers, which are the caller's.
    with torch.random.fork_rng(devices=[]), OwnGenerators(0):
        return TrainedAgent(StoredRun.open(Path(run).expanduser(), step), wrapped)


class TrainedAgent:
    """A run's agent. `act`, `value` and `q` each take a batch, and return an array.

    It holds a copy of the task, whose wrappers it applies. `close` or a `with` block closes that.
    """

    def __init__(self, stored: StoredRun, wrapped: bool) -> None:
        self.run: Path = stored.folder.path
        self.step: int = stored.saved["step"]
        self._stored = stored
        self._wrapped = wrapped
        self._env = stored.env()
        self._agent = stored.agent(self._env, np.random.default_rng(0))
        self._conversion = Conversion(self._env, wrapped)

    def make_env(self, render_mode: str | None = None) -> gymnasium.Env:
        """Return the task as it was trained, with its statistics frozen. The caller closes it."""
        if self._conversion.applies_wrappers:
            raise AcdqError(
                "this agent applies the run's wrappers itself, and the task would apply them "
                "again. Load it with load_agent(run, wrapped=True)."
            )
        with torch.random.fork_rng(devices=[]), OwnGenerators(0):
            return TrainedTask(self._stored.env(render_mode))

    def act(self, observations: Any) -> np.ndarray:
        """Return the greedy actions, as the task's `step` takes them."""
        states = self._conversion.states(observations)
        return self._conversion.to_task(self._agent.act(states) if len(states) else np.empty(0))

    def value(self, observations: Any) -> np.ndarray:
        """Return the agent's estimate of the discounted return from each observation, [batch]."""
        self._warn_of_scaled_values()
        states = self._conversion.states(observations)
        return np.array(self._agent.value(states) if len(states) else [])

    def q(self, observations: Any, actions: Any) -> np.ndarray:
        """Return the agent's Q-value for each pair of an observation and an action, [batch]."""
        if not isinstance(self._agent, NetworkAgent):
            raise AcdqError(
                f"{type(self._agent).__name__} is an agent of your own, which has `act` and "
                "`value` but no Q-values that acdq could ask for."
            )
        self._warn_of_scaled_values()
        states = self._conversion.states(observations)
        own = self._conversion.from_task(actions)
        if len(states) != len(own):
            raise AcdqError(
                f"got {len(states)} observations and {len(own)} actions; give one each."
            )
        return np.array(self._agent.action_values(states, own) if len(states) else [])

    def _warn_of_scaled_values(self) -> None:
        if self._env.traits.layers(*LEFT_OUT) and not self._wrapped:
            warnings.warn(
                "the run normalised or clipped its rewards, so values are in the scaled units "
                "that the critic learned, and not in the task's own",
                stacklevel=3,
            )

    def close(self) -> None:
        """Close the agent's copy of the task."""
        self._env.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<the agent of {self.run.name} at step {self.step:,}>"


class TrainedTask(Transparent):
    """A Gymnasium task in all of a run's wrappers, whose normalisers stay as they were trained."""

    def __init__(self, frozen: Env) -> None:
        super().__init__(frozen.gym)
        self._frozen = frozen

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self._frozen.plain_reset(seed, options=options)

    def step(self, action: Any) -> Any:
        return self._frozen.plain_step(action)
