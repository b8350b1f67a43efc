"""AC-CDDQN and the deep Q baselines, which differ in their estimator and the networks it reads."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor, nn

from acdq.agents.base import Batch, Context
from acdq.agents.networks import NetworkAgent
from acdq.agents.settings import DeepQSettings, Role, applied
from acdq.agents.shortcuts import fast_unless_overridden, overridden, shortcut
from acdq.estimators.next_state import DiscreteNextState
from acdq.networks import Adam, Figure, Network, RmsProp, stacked_outputs


def _kaiming(layer: nn.Module) -> None:
    if isinstance(layer, nn.Linear | nn.Conv2d) and layer.bias is not None:
        nn.init.kaiming_normal_(layer.weight)
        nn.init.zeros_(layer.bias)


class DeepQ(NetworkAgent):
    """Deep Q-learning. `settings.functions` says which networks are the estimator's n functions.

    networks:             the targets of n networks, each trained on its own batch
    snapshots:            the last n targets of one network (Averaged-DQN)
    online_and_snapshots: one network itself, then its last n − 1 targets (Double DQN)
    """

    settings: DeepQSettings
    _ROLES: ClassVar = {"critics": "online", "target_critics": "targets"}
    _TARGETS: ClassVar = {"targets": "online"}

    def __init__(self, settings: DeepQSettings, context: Context) -> None:
        super().__init__(settings, context)
        n = self.estimator.functions
        self.critics = [
            self.make_network(
                self.make_module("critic", context.observation_shape, context.actions)
            )
            for _ in range(n if settings.functions == "networks" else 1)
        ]
        # How many target networks each trained one has.
        history = n // len(self.critics) if settings.target_every else 0
        if settings.functions == "online_and_snapshots":
            history = max(1, n - 1)
        # The newest targets come first.
        self.target_critics = [each.frozen_copy() for _ in range(history) for each in self.critics]
        self._update_every: int = applied(settings, "update_every")
        self._starts_trained = applied(settings, "init_from") is not None

    def make_module(self, role: Role, inputs: tuple[int, ...], outputs: int) -> nn.Module:
        module = super().make_module(role, inputs, outputs)
        return module if self.settings.network else module.apply(_kaiming)

    def _optimiser(self) -> Adam | RmsProp:
        if self.settings.optimiser == "adam":
            return super()._optimiser()
        return RmsProp(self.settings.lr, self.settings.rms_alpha, self.settings.rms_eps)

    @property
    def functions(self) -> list[Network]:
        """The networks that the estimator reads."""
        return (self.critics + self.target_critics)[-self.estimator.functions :]

    @property
    def epsilon(self) -> float:
        """The chance of a random action in training. It falls with the steps after the warm-up."""
        start, end = self.settings.epsilon_start, self.settings.epsilon_end
        if self._starts_trained and not self.updates:  # the warm-up acts with the given networks
            return end
        steps = self.updates // self.settings.utd * self._update_every
        return start + (end - start) * min(1, steps / self.settings.epsilon_steps)

    def q(self, states: np.ndarray) -> np.ndarray:
        """Return the action values [batch, actions] that the agent acts on."""
        return self._combined([critic.predict(states) for critic in self.critics])

    def act(self, states: np.ndarray) -> np.ndarray:
        return self.q(states).argmax(1)

    def explore(self, state: np.ndarray) -> int:
        if self.rng.random() < self.epsilon:
            return int(self.rng.integers(self.actions))
        return int(self.act(state[None])[0])

    def value(self, states: np.ndarray) -> np.ndarray:
        return self.q(states).max(1)

    def action_values(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.q(states)[np.arange(len(states)), actions]

    def _values(self, state: Tensor, selector: int) -> Tensor:
        """Return the action values, [functions, batch, actions], with the selector's first."""
        functions = self.functions
        return stacked_outputs(functions[selector:] + functions[:selector], state)

    @fast_unless_overridden
    def next_state(
        self, state: Tensor, rng: np.random.Generator, selector: int = 0
    ) -> DiscreteNextState:
        values = self._values(state, selector)
        return DiscreteNextState(
            values=values, ceiling=values[0].amax(-1), k=self.k, rng=rng, clock=self.clock
        )

    def target(self, batch: Batch, selector: int = 0) -> Tensor:
        """Return y = r + γ·estimate (Eq. 12). The function being updated is the selector."""
        if self._tuned and not overridden(self.next_state) and (fast := shortcut(self.estimator)):
            estimate = fast(
                self.estimator, self._values(batch.next_state, selector), self.k, self.rng
            )
        else:
            after = self.next_state(batch.next_state, self.rng, selector)
            estimate = self.estimator.discrete_value(after)
        return batch.reward.addcmul(batch.alive, estimate, value=self.settings.gamma)

    @fast_unless_overridden
    def critic_loss(self, critic: Network, q: Tensor, y: Tensor, batch: Batch) -> Tensor:
        """Return each transition's Huber loss."""
        return nn.functional.huber_loss(q, y, reduction="none")

    def update(self, sample: Callable[[], Batch]) -> dict[str, Figure]:
        self.updates += 1
        losses = []
        for selector, critic in enumerate(self.critics):
            batch = sample()
            y = self.target(batch, selector)
            losses.append(self.update_critics([critic], batch, y))

        if self.target_critics and self.updates % self.settings.target_every == 0:
            # Each target copies the next newer network, starting with the oldest target.
            newer = self.critics + self.target_critics
            for i in reversed(range(len(self.target_critics))):
                self.target_critics[i].polyak_update(newer[i])
        return {"loss": sum(losses) / len(losses), "epsilon": self.epsilon}

    def _critic_input(self, batch: Batch) -> Tensor:
        return batch.state

    def _taken(self, outputs: Tensor, batch: Batch) -> Tensor:
        return outputs.gather(1, batch.action[:, None])[:, 0]

    def _fit(
        self, critics: Sequence[Network], x: Tensor, batch: Batch, y: Tensor, weights: Tensor | None
    ) -> list[Figure]:
        return [critic.fit_actions(x, batch.action, y, weights) for critic in critics]
