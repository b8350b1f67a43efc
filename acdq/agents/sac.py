"""Soft Actor-Critic with a learned temperature (Haarnoja et al. 2018)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents.base import Batch, Context
from acdq.agents.networks import NetworkAgent, architecture, state_action
from acdq.agents.settings import SacSettings
from acdq.networks import Adam, Mlp, Network, build

LOG_STD_RANGE = (-20.0, 2.0)


def squashed_gaussian(output: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """a = tanh(μ + σ·noise), [batch, actions], and log π(a), [batch], from output = [μ, log σ]."""
    mean, log_std = output.chunk(2, dim=1)
    log_std = log_std.clamp(*LOG_STD_RANGE)
    u = torch.addcmul(mean, log_std.exp(), noise)
    # log(1 − tanh² u) = log 4 − 2·log(eᵘ + e⁻ᵘ), which stays finite where tanh saturates.
    log_density = 2 * torch.logaddexp(u, -u) - log_std
    constant = noise.square() / 2 + math.log(4 * math.sqrt(2 * math.pi))
    return u.tanh(), (log_density - constant).sum(1)


class Sac(NetworkAgent):
    def __init__(self, settings: SacSettings, context: Context) -> None:
        super().__init__(context)
        self.settings = settings
        (states,) = context.observation_shape

        def network(module: nn.Module) -> Network:
            return build(module, Adam(settings.lr), context.device, context.kernels)

        self.actor = network(architecture(settings, (states,), 2 * self.actions))
        self.critics = [
            network(architecture(settings, (states + self.actions,), 1))
            for _ in range(self.estimator.functions)
        ]
        self.target_critics = [critic.frozen_copy() for critic in self.critics]

        # log α is the bias of a one-unit network that is always given zero.
        scalar, self.zero = Mlp([1, 1]), torch.zeros(1, 1, device=self.device)
        for parameter in scalar.parameters():
            nn.init.constant_(parameter, math.log(settings.initial_temperature))
        self.log_temperature = network(scalar)
        self.networks = {
            "actors": [self.actor],
            "critics": self.critics,
            "target_critics": self.target_critics,
            "log_temperature": [self.log_temperature],
        }

    def act(self, states: np.ndarray) -> np.ndarray:
        return np.tanh(self.actor.predict(states)[:, : self.actions])

    def explore(self, state: np.ndarray) -> np.ndarray:
        mean, log_std = self.actor.predict(state[None]).reshape(2, -1)
        noise = self.rng.standard_normal(self.actions, np.float32)
        return np.tanh(mean + np.exp(log_std.clip(*LOG_STD_RANGE)) * noise)

    def value(self, states: np.ndarray) -> np.ndarray:
        return self.combined(self.critics, np.hstack([states, self.act(states)]))[:, 0]

    def target(self, batch: Batch, temperature: float) -> Tensor:
        """y = r + γ·(estimate of Q⁻(s', a') − α·log π(a'|s')), with a' ~ π(·|s')."""
        noise = self.normal(*batch.action.shape)
        action, log_pi = squashed_gaussian(self.actor(batch.next_state), noise)
        drawn = state_action(batch.next_state, action)
        values = torch.stack([critic(drawn) for critic in self.target_critics])
        estimate = self.estimator(values, values[0, :, 0], 1, self.rng)
        return batch.reward + self.settings.gamma * batch.alive * (estimate - temperature * log_pi)

    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        batch, log_temperature = sample(), self.log_temperature.trace(self.zero)[0, 0]
        temperature = log_temperature.detach().exp().item()
        taken, y = state_action(batch.state, batch.action), self.target(batch, temperature)
        losses = [critic.fit(taken, y) for critic in self.critics]

        noise = self.normal(*batch.action.shape)
        action, log_pi = squashed_gaussian(self.actor.trace(batch.state), noise)
        drawn = state_action(batch.state, action)
        value = torch.cat([critic.trace(drawn) for critic in self.critics], dim=1).min(1).values
        actor_loss = self.actor.minimise((temperature * log_pi - value).mean())

        excess_entropy = (
            -log_pi.detach().mean() - self.settings.entropy_per_dimension * self.actions
        )
        self.log_temperature.minimise(log_temperature * excess_entropy)

        for target, critic in zip(self.target_critics, self.critics, strict=True):
            target.follow(critic, self.settings.tau)
        self.updates += 1
        critic_loss = sum(losses) / len(losses)
        return {"critic_loss": critic_loss, "actor_loss": actor_loss, "temperature": temperature}
