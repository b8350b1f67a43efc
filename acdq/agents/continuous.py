"""What the actor-critics share: their critics, and how those learn from a target."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from acdq.agents.base import Batch, Context
from acdq.agents.networks import NetworkAgent
from acdq.agents.settings import ContinuousSettings, Role
from acdq.agents.shortcuts import fast_unless_overridden
from acdq.networks import Figure, Network
from acdq.networks.plain import quantile_losses


def state_action(state: Tensor, action: Tensor) -> Tensor:
    """Return a critic's input: each state followed by its action."""
    return torch.cat([state, action], dim=1)


class ContinuousAgent(NetworkAgent):
    """The base of the actor-critics. It has as many critics as the estimator has functions."""

    def __init__(
        self, settings: ContinuousSettings, context: Context, actors: int, actor_outputs: int
    ) -> None:
        super().__init__(settings, context)
        (states,) = context.observation_shape
        estimator = context.estimator

        def networks(count: int, role: Role, inputs: int, outputs: int) -> list[Network]:
            modules = (self.make_module(role, (inputs,), outputs) for _ in range(count))
            return [self.make_network(module) for module in modules]

        self.actors = networks(actors, "actor", states, actor_outputs)
        self.critics = networks(
            estimator.functions, "critic", states + context.actions, estimator.critic_outputs
        )
        self.target_critics = [critic.frozen_copy() for critic in self.critics]

    @fast_unless_overridden
    def critic_loss(self, critic: Network, q: Tensor, y: Tensor, batch: Batch) -> Tensor:
        """Return each transition's squared error, or quantile loss if q is [batch, quantiles]."""
        if q.ndim == 1:
            return (q - y).square()
        return quantile_losses(q, y.reshape(-1, len(q)).T).mean((1, 2))

    def _critic_input(self, batch: Batch) -> Tensor:
        return state_action(batch.state, batch.action)

    def _taken(self, outputs: Tensor, batch: Batch) -> Tensor:
        return outputs.squeeze(1)

    def _fit(
        self, critics: Sequence[Network], x: Tensor, batch: Batch, y: Tensor, weights: Tensor | None
    ) -> list[Figure]:
        if self.estimator.critic_outputs > 1:
            samples = y.reshape(-1, len(x)).T
            return [critic.fit_quantiles(x, samples, weights) for critic in critics]
        return [critic.fit(x, y, weights) for critic in critics]

    def action_values(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        pairs = np.hstack([states, actions])
        values = [critic.predict(pairs).mean(1, keepdims=True) for critic in self.critics]
        return self._combined(values)[:, 0]

    def value(self, states: np.ndarray) -> np.ndarray:
        return self.action_values(states, self.act(states))
