"""AC-CDQ (Algorithm 1) and every tabular baseline, for many independent trials at once."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from acdq.agents import shortcuts
from acdq.agents.base import Batch, Context
from acdq.agents.settings import TabularSettings
from acdq.estimators import Double, argmax, tie_orders
from acdq.estimators.next_state import DiscreteNextState

# With fewer actions the kernels gain too little to be worth loading numba.
_FEWEST_TUNED_ACTIONS = 8


def _count(counters: Tensor, places: np.ndarray) -> Tensor:
    """Add one to the counters at these flat indices, and return their new values."""
    flat = counters.numpy().ravel()
    flat[places] = counts = flat[places] + 1
    return torch.from_numpy(counts)


class Tabular:
    """Q-learning with tables. States, actions and rewards are [trials], one for each trial.

    Indices are NumPy arrays, whose arithmetic is several times as fast as torch's at this size.
    """

    def __init__(self, settings: TabularSettings, context: Context, trials: int) -> None:
        self.settings = settings
        self.estimator = context.estimator
        self.k = context.k
        self.rng = context.rng
        self.actions = context.actions
        self.clock = context.clock
        self.tie_rng = context.rng if settings.random_ties else None
        (states,) = context.observation_shape
        self.first_row = states * np.arange(trials)  # where each trial's states start in `q`
        self.q = torch.zeros(trials * states, self.estimator.functions, self.actions)
        if settings.initial_std:
            self.rng.standard_normal(dtype=np.float32, out=self.q.numpy())
            self.q *= settings.initial_std
        self.in_order = np.arange(self.estimator.functions)[:, None]
        self.updates = torch.zeros(self.q.shape, dtype=torch.int32)
        self.visits = torch.zeros(trials * states, dtype=torch.int32)
        self._before: list[Tensor] = []  # the values that the last update replaced
        self._tuned = context.kernels and self.actions >= _FEWEST_TUNED_ACTIONS
        # The double estimators' twins only choose, so they give the same numbers bit for bit.
        only_chooses = self._tuned and isinstance(self.estimator, Double)
        self._shortcut = shortcuts.shortcut(self.estimator) if only_chooses else None

    def _draw(self, choices: int) -> np.ndarray:
        """Draw an integer below `choices` for each trial."""
        return self.rng.integers(choices, size=len(self.first_row))

    def _read(self, tables: np.ndarray, state: Tensor) -> Tensor:
        """Return the action values [n, trials, actions] of the tables with these indices.

        `tables` is [n, trials], or [n, 1] if all trials read their tables in the same order.
        """
        wanted = (self.first_row + state.numpy()) * len(tables) + tables
        return torch.from_numpy(self.q.numpy().reshape(-1, self.actions).take(wanted, axis=0))

    def action_values(self, state: Tensor) -> Tensor:
        values = self._read(self.in_order, state)
        if self._tuned and len(values) <= 2:  # NumPy would round a longer sum in another way
            joined = shortcuts.combine(self.estimator, list(values.numpy()))
            if joined is not None:
                return torch.from_numpy(joined)
        return self.estimator.combine(values)

    def _greedy(self, values: Tensor) -> Tensor:
        if self._tuned and values.dtype == torch.float32:  # a user's `combine` may give another
            return shortcuts.greedy(values, self.tie_rng)
        return argmax(values, tie_orders(values, 1, self.tie_rng)[0])[:, 0]

    def explore(self, state: Tensor, step: int) -> Tensor:
        """Choose ε-greedy actions, with ε = 1/n(s)^epsilon_power, where n counts this visit."""
        row = self.first_row + state.numpy()
        visits = _count(self.visits, row)
        epsilon = visits**-self.settings.epsilon_power if step > self.settings.warmup else 1
        greedy = self._greedy(self.action_values(state))
        explores = torch.from_numpy(self.rng.random(len(row), np.float32)) < epsilon
        return torch.from_numpy(self._draw(self.actions)).where(explores, greedy)

    def _estimate(self, values: Tensor) -> Tensor:
        """Return the estimator's value of the next states, from their values in each table."""
        if self._shortcut:
            return self._shortcut(self.estimator, values, self.k, self.tie_rng)
        after = DiscreteNextState(
            values=values,
            ceiling=values[0].amax(-1),
            k=self.k,
            rng=self.rng,
            clock=self.clock,
            random_ties=self.settings.random_ties,
            trials=True,
        )
        return self.estimator.discrete_value(after)

    def update(self, batch: Batch) -> None:
        """Apply Q(s, a) ← Q(s, a) + α·(r + γ·estimate − Q(s, a)).

        α is 1/n(s, a)^lr_power, where n counts that table's own updates of the pair.
        """
        n = self.estimator.functions
        simultaneous = self.settings.update == "simultaneous"
        selector = np.zeros_like(self.first_row) if simultaneous else self._draw(n)
        tables = (selector + self.in_order) % n

        estimate = self._estimate(self._read(tables, batch.next_state))
        y = batch.reward + self.settings.gamma * batch.alive * estimate

        row = self.first_row + batch.state.numpy()
        q = self.q.numpy().ravel()
        self._target, self._before = y, []
        for table in tables if simultaneous else [selector]:
            cell = (row * n + table) * self.actions + batch.action.numpy()
            alpha = _count(self.updates, cell) ** -self.settings.lr_power
            self._before.append(before := torch.from_numpy(q[cell]))
            q[cell] = before.lerp(y, alpha).numpy()

    def td_errors(self) -> Tensor:
        """Return the last update's y − Q(s, a), as [tables that it changed, trials]."""
        return self._target - torch.stack(self._before)

    def state_dict(self) -> dict[str, Any]:
        return {"q": self.q, "updates": self.updates, "visits": self.visits}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, tensor in self.state_dict().items():
            tensor.copy_(state[name])
