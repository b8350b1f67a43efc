"""AC-CDDQN and every deep Q baseline: they differ in estimator, and in where its functions are."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents.base import Batch, Context
from acdq.agents.networks import NetworkAgent, architecture
from acdq.agents.settings import DeepQSettings
from acdq.networks import Network, RmsProp, build


def _kaiming(layer: nn.Module) -> None:
    if isinstance(layer, nn.Linear | nn.Conv2d) and layer.bias is not None:
        nn.init.kaiming_normal_(layer.weight)
        nn.init.zeros_(layer.bias)


class DeepQ(NetworkAgent):
    """`settings.functions` says what the estimator's n functions are.

    networks:             the targets of n networks, each trained on its own batch
    snapshots:            the last n targets of one network (Averaged-DQN)
    online_and_snapshots: one network itself, then its last n − 1 targets (Double DQN)
    """

    def __init__(self, settings: DeepQSettings, context: Context) -> None:
        super().__init__(context)
        self.settings = settings

        def network() -> Network:
            module = architecture(settings, context.observation_shape, self.actions)
            if not settings.network:
                module.apply(_kaiming)
            optimiser = RmsProp(settings.lr, settings.rms_alpha, settings.rms_eps)
            return build(module, optimiser, context.device, context.kernels)

        n = self.estimator.functions
        self.online = [network() for _ in range(n if settings.functions == "networks" else 1)]
        history = n // len(self.online) if settings.target_every else 0
        if settings.functions == "online_and_snapshots":
            history = max(1, n - 1)
        # Newest first.
        self.targets = [online.frozen_copy() for _ in range(history) for online in self.online]
        self.functions = (self.online + self.targets)[-n:]
        self.networks = {"online": self.online, "targets": self.targets}

    @property
    def epsilon(self) -> float:
        start, end = self.settings.epsilon_start, self.settings.epsilon_end
        return start + (end - start) * min(1, self.updates / self.settings.epsilon_steps)

    def act(self, states: np.ndarray) -> np.ndarray:
        return self.combined(self.online, states).argmax(1)

    def explore(self, state: np.ndarray) -> int:
        if self.rng.random() < self.epsilon:
            return int(self.rng.integers(self.actions))
        return int(self.act(state[None])[0])

    def value(self, states: np.ndarray) -> np.ndarray:
        return self.combined(self.online, states).max(1)

    def target(self, batch: Batch, selector: int) -> Tensor:
        """y = r + γ·estimate (Eq. 12), where the function being updated is the selector."""
        functions = self.functions[selector:] + self.functions[:selector]
        values = torch.stack([function(batch.next_state) for function in functions])
        estimate = self.estimator(values, values[0].amax(-1), self.k, self.rng)
        return batch.reward.addcmul(batch.alive, estimate, value=self.settings.gamma)

    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        loss = 0.0
        for i, network in enumerate(self.online):
            batch = sample()
            loss += network.fit_actions(batch.state, batch.action, self.target(batch, selector=i))

        self.updates += 1
        if self.targets and self.updates % self.settings.target_every == 0:
            newer = self.online + self.targets  # each target takes the one before it, oldest first
            for i in reversed(range(len(self.targets))):
                self.targets[i].follow(newer[i])
        return {"loss": loss / len(self.online), "epsilon": self.epsilon}
