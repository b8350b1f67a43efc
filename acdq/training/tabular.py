"""The grid world's task: all trials advance together."""

from typing import Any

import numpy as np
import torch

from acdq.agents.base import Batch, Context
from acdq.agents.settings import TabularSettings
from acdq.agents.tabular import Tabular
from acdq.config import Config
from acdq.envs.grid import MOVES, GridWorld
from acdq.envs.settings import Grid
from acdq.training.task import Metrics, mean_and_error

FINAL_STEPS = 1000


class TabularTask:
    def __init__(self, config: Config) -> None:
        assert isinstance(config.algo, TabularSettings)
        assert isinstance(config.env, Grid)
        self._rng, self._steps = np.random.default_rng(config.seed), config.steps
        self._world = GridWorld(config.env.size)
        self._optimal = self._world.optimal_value(config.algo.gamma)
        k, cells = config.candidates(len(MOVES)), (config.env.size**2,)
        context = Context(cells, len(MOVES), config.estimator, k, self._rng, "cpu", False)
        self.agent = Tabular(config.algo, context, config.trials)
        self._state = torch.zeros(config.trials, dtype=torch.int64)
        # Each trial's reward since the last evaluation, and within the final steps.
        self._recent, self._final = torch.zeros(2, config.trials, dtype=torch.float64)
        self._evaluated = 0

    def step(self, step: int) -> None:
        action = self.agent.explore(self._state, step)
        outcome = self._world.step(self._state.numpy(), action.numpy(), self._rng)
        batch = Batch(self._state, action, *map(torch.from_numpy, outcome))
        self.agent.update(batch)
        self._state = batch.next_state
        self._recent += batch.reward
        if step > self._steps - FINAL_STEPS:
            self._final += batch.reward

    def training_metrics(self) -> Metrics:
        return {}

    def evaluate(self, step: int) -> Metrics:
        start_values = self.agent.action_values(torch.zeros_like(self._state)).amax(-1)
        metrics = mean_and_error("eval/reward", self._recent.numpy() / (step - self._evaluated))
        metrics |= mean_and_error("eval/value_estimate", start_values.numpy())
        self._recent.zero_()
        self._evaluated = step
        bias = metrics["eval/value_estimate"] - self._optimal
        return metrics | {"eval/value_true": self._optimal, "eval/bias": bias}

    def summary(self, lines: list[Metrics]) -> Metrics:
        rewards = self._final.numpy() / min(self._steps, FINAL_STEPS)
        return mean_and_error("reward_last_1000", rewards) | {
            "start_value": lines[-1]["eval/value_estimate"],
            "start_value_se": lines[-1]["eval/value_estimate_se"],
            "optimal_value": self._optimal,
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "agent": self.agent.state_dict(),
            "rng": self._rng.bit_generator.state,
            "trials": [self._state, self._recent, self._final],
            "evaluated": self._evaluated,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.agent.load_state_dict(state["agent"])
        self._rng.bit_generator.state = state["rng"]
        self._state, self._recent, self._final = (tensor.clone() for tensor in state["trials"])
        self._evaluated = state["evaluated"]

    def weights(self) -> dict[str, Any]:
        return {"q": self.agent.q}
