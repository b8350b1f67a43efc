"""Soft Actor-Critic with a learned temperature (Haarnoja et al. 2018).

REDQ, DroQ and TQC differ from it in estimator and settings.
"""

import math
from collections.abc import Callable
from statistics import fmean

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents.base import Batch, Context
from acdq.agents.continuous import ContinuousAgent, state_action
from acdq.agents.settings import SacSettings
from acdq.estimators.next_state import ContinuousNextState
from acdq.networks import Mlp, normal

LOG_STD_RANGE = (-20.0, 2.0)


def squashed_gaussian(output: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return a = tanh(μ + σ·noise), [batch, actions], and log π(a), [batch].

    `output` is the actor's: μ and then log σ, for each dimension.
    """
    mean, log_std = output.chunk(2, dim=1)
    log_std = log_std.clamp(*LOG_STD_RANGE)
    u = torch.addcmul(mean, log_std.exp(), noise)
    # log(1 − tanh² u) = log 4 − 2·log(eᵘ + e⁻ᵘ), which stays finite where tanh saturates.
    log_density = 2 * torch.logaddexp(u, -u) - log_std
    constant = noise.square() / 2 + math.log(4 * math.sqrt(2 * math.pi))
    return u.tanh(), (log_density - constant).sum(1)


class Sac(ContinuousAgent):
    def __init__(self, settings: SacSettings, context: Context) -> None:
        super().__init__(settings, context, actors=1, actor_outputs=2 * context.actions)
        self.settings = settings
        (self.actor,) = self.actors
        self.target_entropy = settings.entropy_per_dimension * self.actions
        if settings.target_entropy is not None:
            self.target_entropy = settings.target_entropy

        # log α is the bias of a one-unit network that is always given zero.
        scalar = Mlp([1, 1])
        self.zero = np.zeros((1, 1), np.float32)
        for parameter in scalar.parameters():
            nn.init.constant_(parameter, math.log(settings.initial_temperature))
        self.log_temperature = self.trainable(scalar)
        self.networks["log_temperature"] = [self.log_temperature]

    @property
    def temperature(self) -> float:
        return float(np.exp(self.log_temperature.predict(self.zero).item()))

    def draw(self, output: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Draw a ~ π(·|s) from the actor's output at s, and return it with log π(a|s)."""
        noise = normal(rng, (len(output), self.actions), self.device, self.tuned)
        if self.tuned and not output.requires_grad:
            from acdq.kernels.policy import SquashedGaussian  # loads numba

            draw = SquashedGaussian(output.numpy(), noise.numpy(), LOG_STD_RANGE)
            return torch.from_numpy(draw.action), torch.from_numpy(draw.log_pi)
        return squashed_gaussian(output, noise)

    def act(self, states: np.ndarray) -> np.ndarray:
        return np.tanh(self.actor.predict(states)[:, : self.actions])

    def explore(self, state: np.ndarray) -> np.ndarray:
        mean, log_std = self.actor.predict(state[None]).reshape(2, -1)
        noise = self.rng.standard_normal(self.actions, np.float32)
        return np.tanh(mean + np.exp(log_std.clip(*LOG_STD_RANGE)) * noise)

    def soft_policy(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        output = self.actor(torch.as_tensor(states, device=self.device))
        actions, log_pi = (part.cpu().numpy() for part in self.draw(output, rng))
        return actions, self.action_values(states, actions), -self.temperature * log_pi

    def _after(
        self, state: Tensor, action: Tensor, rng: np.random.Generator
    ) -> ContinuousNextState:
        return ContinuousNextState(
            state=state,
            actions=[action],
            critics=self.target_critics,
            k=1,
            rng=rng,
            clock=self.clock,
            tuned=self.tuned,
        )

    def next_state(self, state: Tensor, rng: np.random.Generator) -> ContinuousNextState:
        return self._after(state, self.draw(self.actor(state), rng)[0], rng)

    def target(self, batch: Batch, temperature: float) -> Tensor:
        """Return y = r + γ·(estimate of Q(s′, a′) − α·log π(a′|s′)), with a′ ~ π(·|s′)."""
        action, log_pi = self.draw(self.actor(batch.next_state), self.rng)
        estimate = self.estimator.continuous_value(self._after(batch.next_state, action, self.rng))
        return batch.reward + self.settings.gamma * batch.alive * (estimate - temperature * log_pi)

    def improve_actor(self, state: Tensor, temperature: float) -> float:
        """Take one step on the mean of α·log π − Q and one of log α, and return the first loss."""
        action, log_pi = self.draw(self.actor.trace(state), self.rng)
        drawn = state_action(state, action)
        values = torch.stack([critic.trace(drawn) for critic in self.critics]).mean(-1)
        value = values.min(0).values if self.settings.actor_climbs == "min" else values.mean(0)
        loss = self.actor.minimise((temperature * log_pi - value).mean())

        excess = -log_pi.detach().mean() - self.target_entropy
        log_temperature = self.log_temperature.trace(state.new_zeros(1, 1))[0, 0]
        self.log_temperature.minimise(log_temperature * excess)
        return loss

    def _improve_by_kernels(self, state: Tensor, temperature: float) -> float:
        """Do as `improve_actor` does, without autograd."""
        from acdq.kernels import actor_steps  # loads numba

        noise = normal(self.rng, (len(state), self.actions), self.device, self.tuned).numpy()
        by_minimum = self.settings.actor_climbs == "min"
        loss, entropy = actor_steps.soft(
            self.actor, self.critics, state.numpy(), noise, LOG_STD_RANGE, temperature, by_minimum
        )
        actor_steps.shift(self.log_temperature, entropy - self.target_entropy)
        return loss

    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        batch = sample()
        temperature = self.temperature
        losses = self.fit(self.critics, batch, self.target(batch, temperature))
        metrics = {"critic_loss": fmean(losses), "temperature": temperature}

        self.updates += 1
        if self.updates % self.settings.policy_delay == 0:
            improve = self.improve_actor if self.needs_autograd else self._improve_by_kernels
            metrics["actor_loss"] = improve(batch.state, temperature)

        for target, critic in zip(self.target_critics, self.critics, strict=True):
            target.polyak_update(critic, self.settings.tau)
        return metrics
