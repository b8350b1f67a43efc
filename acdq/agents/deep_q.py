"""AC-CDDQN and the deep Q baselines, which differ in their estimator and the networks it reads."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents.base import Batch, Context
from acdq.agents.networks import NetworkAgent, architecture
from acdq.agents.settings import DeepQSettings
from acdq.agents.shortcuts import shortcut
from acdq.estimators.next_state import DiscreteNextState
from acdq.networks import Adam, Network, RmsProp, build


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

    def __init__(self, settings: DeepQSettings, context: Context) -> None:
        super().__init__(context)
        self.settings = settings

        def network() -> Network:
            module = architecture(settings, "critic", context.observation_shape, self.actions)
            if not settings.network:
                module.apply(_kaiming)
            rms_prop = RmsProp(settings.lr, settings.rms_alpha, settings.rms_eps)
            optimiser = Adam(settings.lr) if settings.optimiser == "adam" else rms_prop
            return build(module, optimiser, context.device, context.kernels)

        n = self.estimator.functions
        self.online = [network() for _ in range(n if settings.functions == "networks" else 1)]
        # How many target networks each online one has.
        history = n // len(self.online) if settings.target_every else 0
        if settings.functions == "online_and_snapshots":
            history = max(1, n - 1)
        # The newest targets come first.
        self.targets = [online.frozen_copy() for _ in range(history) for online in self.online]
        self.functions = (self.online + self.targets)[-n:]
        self.networks = {"online": self.online, "targets": self.targets}
        self._shortcut = shortcut(self.estimator) if self.tuned else None

    @property
    def epsilon(self) -> float:
        start, end = self.settings.epsilon_start, self.settings.epsilon_end
        steps = self.updates // self.settings.utd
        return start + (end - start) * min(1, steps / self.settings.epsilon_steps)

    def q(self, states: np.ndarray) -> np.ndarray:
        """Return the action values [batch, actions] that the agent acts on."""
        return self.combined([network.predict(states) for network in self.online])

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

    def _values(self, state: Tensor, selector: int) -> list[Tensor]:
        """Return each function's action values, starting with the selector's."""
        return [f(state) for f in self.functions[selector:] + self.functions[:selector]]

    def next_state(
        self, state: Tensor, rng: np.random.Generator, selector: int = 0
    ) -> DiscreteNextState:
        values = torch.stack(self._values(state, selector))
        return DiscreteNextState(
            values=values, ceiling=values[0].amax(-1), k=self.k, rng=rng, clock=self.clock
        )

    def target(self, batch: Batch, selector: int) -> Tensor:
        """Return y = r + γ·estimate (Eq. 12). The function being updated is the selector."""
        if self._shortcut:
            estimate = self._shortcut(self._values(batch.next_state, selector), self.k, self.rng)
        else:
            after = self.next_state(batch.next_state, self.rng, selector)
            estimate = self.estimator.discrete_value(after)
        return batch.reward.addcmul(batch.alive, estimate, value=self.settings.gamma)

    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        loss = 0.0
        for i, network in enumerate(self.online):
            batch = sample()
            loss += network.fit_actions(batch.state, batch.action, self.target(batch, selector=i))

        self.updates += 1
        if self.targets and self.updates % self.settings.target_every == 0:
            # Each target copies the next newer network, starting with the oldest target.
            newer = self.online + self.targets
            for i in reversed(range(len(self.targets))):
                self.targets[i].polyak_update(newer[i])
        return {"loss": loss / len(self.online), "epsilon": self.epsilon}
