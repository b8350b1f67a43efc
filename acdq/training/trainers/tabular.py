"""The trainer of tabular agents, in which all trials advance together."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from acdq.agents.base import Batch, Context
from acdq.agents.settings import TabularSettings
from acdq.agents.tabular import Tabular
from acdq.config import Config
from acdq.envs.finite import starts, world_of
from acdq.envs.generators import globals_state, restore_globals, seed_globals
from acdq.runs.metrics import Metrics
from acdq.training import released
from acdq.training.estimator_state import EstimatorState
from acdq.training.trainers.base import Trainer, mean_and_error
from acdq.training.trainers.final_rewards import FinalRewards


class StartValues:
    """Computes max_a Q(s, a) in each trial, averaged over the start distribution.

    A task may have far more starts (Taxi has 300) than there are steps between two evaluations. So
    the maxima are kept, and only those of the states that were updated meanwhile are read again.
    """

    def __init__(self, agent: Tabular, start: np.ndarray) -> None:
        self._agent = agent
        self._start = start
        self._possible = start.nonzero()[0].tolist()
        self._trials = torch.arange(len(agent.first_row))
        kept_states = len(start) if len(self._possible) > 1 else 0
        self._maxima = torch.zeros(len(self._trials), kept_states)
        self._updated: list[Tensor] | None = None  # None: reading every start is less work

    def mark(self, state: Tensor) -> None:
        """Note the state that each trial has just updated."""
        if self._updated is not None and len(self._updated) < len(self._possible):
            self._updated.append(state)
        else:
            self._updated = None

    def __call__(self) -> np.ndarray:
        everywhere = (torch.full_like(self._trials, state) for state in self._possible)
        if len(self._possible) == 1:
            return self._agent.action_values(next(everywhere)).amax(-1).numpy()
        for state in everywhere if self._updated is None else self._updated:
            self._maxima[self._trials, state] = self._agent.action_values(state).amax(-1)
        self._updated = []
        return np.einsum("ts,s->t", self._maxima.numpy(), self._start)


class TabularTrainer(Trainer):
    """Steps one table and one copy of a finite task for each trial."""

    def __init__(self, config: Config) -> None:
        assert isinstance(config.algo, TabularSettings)
        seed_globals(config.seed)
        self._rng = np.random.default_rng(config.seed)
        self._world = world = world_of(config.env)
        self._optimal = world.optimal_value(config.algo.gamma)
        self._estimator_state = estimator_state = EstimatorState(config)
        k = config.candidates(world.actions)
        shape = (world.states,)
        context = Context(
            shape,
            world.actions,
            estimator_state.estimator,
            k,
            self._rng,
            "cpu",
            config.kernels,
            estimator_state.clock,
        )
        self.agent = Tabular(config.algo, context, config.trials)
        self._start_values = StartValues(self.agent, world.start)
        self._state = torch.from_numpy(starts(world, config.trials, self._rng))
        self._age = torch.zeros_like(self._state)  # of each trial's episode
        self._recent = torch.zeros(config.trials, dtype=torch.float64)  # since the last evaluation
        self._final = FinalRewards(config)
        self._evaluated = 0

    def facts(self) -> dict[str, Any]:
        return self._estimator_state.facts() | {"actions": self._world.actions}

    def step(self, step: int) -> None:
        estimator_state = self._estimator_state
        estimator_state.clock.step = step
        action = self.agent.explore(self._state, step)
        outcome = self._world.step(self._state.numpy(), action.numpy(), self._rng)
        batch = Batch(self._state, action, *map(torch.from_numpy, outcome))
        if estimator_state.hears("choose_k"):
            self.agent.k = estimator_state.choose_k(self.agent.actions)
        self.agent.update(batch)
        if estimator_state.hears("after_update"):
            estimator_state.estimator.after_update(self.agent.td_errors())
        self._start_values.mark(self._state)
        self._state = batch.next_state
        if self._world.limit:
            self._restart(outcome[2], self._world.limit)
        self._recent += batch.reward
        self._final.add(step, batch.reward)

    def _restart(self, alive: np.ndarray, limit: int) -> None:
        """Restart the episodes that terminated or reached `limit`. Updates bootstrap at a limit."""
        age, state = self._age.numpy(), self._state.numpy()
        age += 1
        (over,) = (~alive | (age >= limit)).nonzero()
        age[over], state[over] = 0, starts(self._world, len(over), self._rng)

    def evaluate(self, step: int) -> Metrics:
        metrics = mean_and_error("eval/reward", self._recent.numpy() / (step - self._evaluated))
        metrics |= mean_and_error("eval/value_estimate", self._start_values())
        self._recent.zero_()
        self._evaluated = step
        bias = metrics["eval/value_estimate"] - self._optimal
        metrics |= {"eval/value_true": self._optimal, "eval/bias": bias}
        k = self._estimator_state.next_k(self.agent.actions)
        return metrics | self._estimator_state.metrics(k)

    def after_evaluation(self, metrics: Metrics) -> None:
        self._estimator_state.after_evaluation(metrics)

    def summary(self, lines: list[Metrics]) -> Metrics:
        return mean_and_error("reward_last_1000", self._final.means()) | {
            "start_value": lines[-1]["eval/value_estimate"],
            "start_value_se": lines[-1]["eval/value_estimate_se"],
            "optimal_value": self._optimal,
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "agent": self.agent.state_dict(),
            "estimation": self._estimator_state.state_dict(),
            "rng": self._rng.bit_generator.state,
            "global_rngs": globals_state(),
            "trials": [self._state, self._recent, self._final.total],
            "final": self._final.state_dict(),
            "age": self._age,
            "evaluated": self._evaluated,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = released.completed(state, self.state_dict())
        self.agent.load_state_dict(state["agent"])
        self._estimator_state.load_state_dict(state["estimation"])
        self._rng.bit_generator.state = state["rng"]
        restore_globals(state["global_rngs"])
        self._state, self._recent = (tensor.clone() for tensor in state["trials"][:2])
        self._final.load_state_dict(state["trials"][2], state["final"])
        self._age = state["age"].clone()
        self._evaluated = state["evaluated"]
        self._start_values = StartValues(self.agent, self._world.start)

    def weights(self) -> dict[str, Any]:
        return {"q": self.agent.q}
