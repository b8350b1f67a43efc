"""An estimator, an agent and an environment from outside acdq. Each has one file under conf/."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

import acdq


@acdq.register_estimator("softmax")
@dataclass(frozen=True, kw_only=True)
class Softmax(acdq.Estimator):
    """The evaluator's values, averaged under a softmax of the selector's."""

    temperature: float

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Any) -> Tensor:
        selector, evaluator = values
        return ((selector / self.temperature).softmax(-1) * evaluator).sum(-1)


@acdq.register_agent("linear_q")
@dataclass(frozen=True, kw_only=True)
class LinearSettings(acdq.AgentSettings):
    lr: float

    def build(self, context: acdq.Context) -> acdq.Agent:
        return LinearQ(self, context)


class LinearQ(acdq.Agent):
    """Linear Q-functions that learn from random actions, all towards the same target."""

    def __init__(self, settings: LinearSettings, context: acdq.Context) -> None:
        self.settings = settings
        self.context = context
        (features,) = context.observation_shape
        shape = context.estimator.functions, features, context.actions
        self.w = torch.zeros(shape, device=context.device)

    def q(self, states: np.ndarray) -> np.ndarray:
        values = torch.as_tensor(states, device=self.context.device) @ self.w
        return self.context.estimator.combine(values).cpu().numpy()

    def explore(self, state: np.ndarray) -> int:
        return int(self.context.rng.integers(self.context.actions))

    def act(self, states: np.ndarray) -> np.ndarray:
        return self.q(states).argmax(1)

    def value(self, states: np.ndarray) -> np.ndarray:
        return self.q(states).max(1)

    def update(self, sample: Callable[[], acdq.Batch]) -> dict[str, float]:
        context = self.context
        batch = sample()
        after = batch.next_state @ self.w
        estimate = context.estimator(after, after[0].amax(-1), context.k, context.rng)
        y = batch.reward + self.settings.gamma * batch.alive * estimate
        taken = torch.nn.functional.one_hot(batch.action, context.actions)
        error = (y[:, None] - batch.state @ self.w) * taken
        self.w += self.settings.lr * batch.state.T @ error / len(y)
        return {"loss": error.square().mean().item()}

    def state_dict(self) -> dict[str, Any]:
        return {"w": self.w}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.w.copy_(state["w"])


class Corridor(gymnasium.Env):
    """A corridor in which walking right to the end earns a reward of 1."""

    def __init__(self, length: int) -> None:
        self.observation_space = gymnasium.spaces.Discrete(length)
        self.action_space = gymnasium.spaces.Discrete(2)
        self.end = length - 1

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.cell = 0
        return self.cell, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        self.cell = max(0, self.cell + 2 * action - 1)
        return self.cell, float(self.cell == self.end), self.cell == self.end, False, {}


gymnasium.register("Corridor-v0", Corridor, max_episode_steps=50)  # type: ignore[arg-type]
