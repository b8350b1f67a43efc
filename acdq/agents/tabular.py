"""AC-CDQ (Algorithm 1) and every tabular baseline, for many independent trials at once."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from acdq.agents.base import Batch, Context
from acdq.agents.settings import TabularSettings
from acdq.estimators import argmax, tie_orders
from acdq.estimators.next_state import DiscreteNextState


class Tabular:
    """Q-learning with tables. States, actions and rewards are [trials], one for each trial."""

    def __init__(self, settings: TabularSettings, context: Context, trials: int) -> None:
        self.settings = settings
        self.estimator = context.estimator
        self.k = context.k
        self.rng = context.rng
        self.actions = context.actions
        self.clock = context.clock
        self.tie_rng = context.rng if settings.random_ties else None
        (states,) = context.observation_shape
        self.first_row = states * torch.arange(trials)  # where each trial's states start in `q`
        self.q = torch.zeros(trials * states, self.estimator.functions, self.actions)
        if settings.initial_std:
            self.rng.standard_normal(dtype=np.float32, out=self.q.numpy())
            self.q *= settings.initial_std
        self.in_order = torch.arange(self.estimator.functions)[:, None]
        self.updates = torch.zeros(self.q.shape, dtype=torch.int32)
        self.visits = torch.zeros(trials * states, dtype=torch.int32)

    def _draw(self, choices: int) -> Tensor:
        """Draw an integer below `choices` for each trial."""
        return torch.from_numpy(self.rng.integers(choices, size=len(self.first_row)))

    def _read(self, tables: Tensor, state: Tensor) -> Tensor:
        """Return the action values [n, trials, actions] of the tables with these indices.

        `tables` is [n, trials], or [n, 1] if all trials read their tables in the same order.
        """
        wanted = (self.first_row + state) * len(tables) + tables
        rows = self.q.view(-1, self.actions).numpy()  # numpy gathers twice as fast
        return torch.from_numpy(rows.take(wanted.numpy(), axis=0))

    def action_values(self, state: Tensor) -> Tensor:
        return self.estimator.combine(self._read(self.in_order, state))

    def explore(self, state: Tensor, step: int) -> Tensor:
        """Choose ε-greedy actions, with ε = 1/n(s)^epsilon_power, where n counts this visit."""
        row = self.first_row + state
        visits = self.visits.take(row) + 1
        self.visits.put_(row, visits)
        epsilon = visits**-self.settings.epsilon_power if step > self.settings.warmup else 1
        values = self.action_values(state)
        greedy = argmax(values, tie_orders(values, 1, self.tie_rng)[0])[:, 0]
        explores = torch.from_numpy(self.rng.random(len(row), np.float32)) < epsilon
        return self._draw(self.actions).where(explores, greedy)

    def update(self, batch: Batch) -> None:
        """Apply Q(s, a) ← Q(s, a) + α·(r + γ·estimate − Q(s, a)).

        α is 1/n(s, a)^lr_power, where n counts that table's own updates of the pair.
        """
        n = self.estimator.functions
        simultaneous = self.settings.update == "simultaneous"
        selector = torch.zeros_like(batch.action) if simultaneous else self._draw(n)
        tables = (selector + self.in_order) % n

        values = self._read(tables, batch.next_state)
        after = DiscreteNextState(
            values=values,
            ceiling=values[0].amax(-1),
            k=self.k,
            rng=self.rng,
            clock=self.clock,
            random_ties=self.settings.random_ties,
            trials=True,
        )
        y = batch.reward + self.settings.gamma * batch.alive * self.estimator.discrete_value(after)

        for table in tables if simultaneous else [selector]:
            cell = ((self.first_row + batch.state) * n + table) * self.actions + batch.action
            updates = self.updates.take(cell) + 1
            self.updates.put_(cell, updates)
            self.q.put_(cell, self.q.take(cell).lerp(y, updates**-self.settings.lr_power))

    def state_dict(self) -> dict[str, Any]:
        return {"q": self.q, "updates": self.updates, "visits": self.visits}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, tensor in self.state_dict().items():
            tensor.copy_(state[name])
