"""What the actor-critics share: their critics, and how those learn from a target."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents.base import Batch, Context
from acdq.agents.networks import NetworkAgent, architecture
from acdq.agents.settings import ContinuousSettings, Role
from acdq.networks import Adam, Network, build
from acdq.networks.plain import PlainNetwork


def state_action(state: Tensor, action: Tensor) -> Tensor:
    return torch.cat([state, action], dim=1)


class ContinuousAgent(NetworkAgent):
    """The base of the actor-critics. It has as many critics as the estimator has functions."""

    def __init__(
        self, settings: ContinuousSettings, context: Context, actors: int, actor_outputs: int
    ) -> None:
        super().__init__(context)
        self._optimiser = Adam(settings.lr)
        (states,) = context.observation_shape
        estimator = context.estimator

        def networks(count: int, role: Role, inputs: int, outputs: int) -> list[Network]:
            modules = (architecture(settings, role, (inputs,), outputs) for _ in range(count))
            return [self.trainable(module) for module in modules]

        self.actors = networks(actors, "actor", states, actor_outputs)
        self.critics = networks(
            estimator.functions, "critic", states + self.actions, estimator.critic_outputs
        )
        self.target_critics = [critic.frozen_copy() for critic in self.critics]
        self.networks = {
            "actors": self.actors,
            "critics": self.critics,
            "target_critics": self.target_critics,
        }
        # A user's network needs autograd, and then so does the actor's step.
        networks_are_plain = (isinstance(n, PlainNetwork) for n in self.actors + self.critics)
        self.needs_autograd = any(networks_are_plain)

    def trainable(self, module: nn.Module) -> Network:
        return build(module, self._optimiser, self.device, self.tuned)

    def fit(self, critics: Sequence[Network], batch: Batch, y: Tensor) -> list[float]:
        """Move each critic one step towards the target y, and return their losses.

        The loss is the squared error, or the quantile loss if y holds samples [samples, batch].
        """
        taken = state_action(batch.state, batch.action)
        if self.estimator.critic_outputs > 1:
            return [critic.fit_quantiles(taken, y.reshape(-1, len(taken)).T) for critic in critics]
        return [critic.fit(taken, y) for critic in critics]

    def action_values(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        pairs = np.hstack([states, actions])
        values = [critic.predict(pairs).mean(1, keepdims=True) for critic in self.critics]
        return self.combined(values)[:, 0]

    def value(self, states: np.ndarray) -> np.ndarray:
        return self.action_values(states, self.act(states))
