"""Soft Actor-Critic with a learned temperature (Haarnoja et al. 2018).

REDQ, DroQ and TQC differ from it in estimator and settings.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from acdq import kernels
from acdq.agents.base import Batch, Context
from acdq.agents.continuous import ContinuousAgent, state_action
from acdq.agents.settings import SacSettings
from acdq.agents.shortcuts import fast_unless_overridden, overridden
from acdq.estimators.next_state import ContinuousNextState
from acdq.networks import Adam, Figure, Mlp, build, exp_of, is_tuned, normal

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


@dataclass(kw_only=True)
class SoftNextState(ContinuousNextState):
    """A batch of next states whose one action a′ was drawn from a stochastic policy."""

    log_pi: Tensor  # log π(a′|s′), [batch]


class Sac(ContinuousAgent):
    """One stochastic actor, which maximises its critics' value plus α times its own entropy."""

    settings: SacSettings
    _ROLES: ClassVar = {"_log_temperature": "log_temperature"}

    def __init__(self, settings: SacSettings, context: Context) -> None:
        super().__init__(settings, context, actors=1, actor_outputs=2 * context.actions)
        self._target_entropy = settings.entropy_per_dimension * context.actions
        if settings.target_entropy is not None:
            self._target_entropy = settings.target_entropy

        # log α is the bias of a one-unit network that is always given zero. Of the optimiser's
        # settings, only the learning rate applies to it.
        scalar = Mlp([1, 1])
        for parameter in scalar.parameters():
            nn.init.constant_(parameter, math.log(settings.initial_temperature))
        self._log_temperature = build(scalar, Adam(settings.lr), self.device, self._tuned)

    @property
    def temperature(self) -> Figure:
        """The weight α of the entropy."""
        return exp_of(self._log_temperature)

    def _noise(self, rows: int, rng: np.random.Generator) -> Tensor:
        return normal(rng, (rows, self.actions), self.device, self._tuned)

    def _draw(self, output: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Draw a ~ π(·|s) from the actor's output at s, and return it with log π(a|s)."""
        noise = self._noise(output.shape[0], rng)
        if self._tuned and not output.requires_grad:
            draw = kernels.policy.SquashedGaussian(output.numpy(), noise.numpy(), LOG_STD_RANGE)
            return torch.from_numpy(draw.action), torch.from_numpy(draw.log_pi)
        return squashed_gaussian(output, noise)

    def act(self, states: np.ndarray) -> np.ndarray:
        return np.tanh(self.actors[0].predict(states)[:, : self.actions])

    def explore(self, state: np.ndarray) -> np.ndarray:
        mean, log_std = self.actors[0].predict(state[None]).reshape(2, -1)
        noise = self.rng.standard_normal(self.actions, np.float32)
        return np.tanh(mean + np.exp(log_std.clip(*LOG_STD_RANGE)) * noise)

    def soft_policy(self, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        output = self.actors[0](torch.as_tensor(states, device=self.device))
        actions, log_pi = (part.cpu().numpy() for part in self._draw(output, rng))
        return actions, self.action_values(states, actions), -float(self.temperature) * log_pi

    def next_state(
        self, state: Tensor, rng: np.random.Generator, selector: int = 0
    ) -> SoftNextState:
        action, log_pi = self._draw(self.actors[0](state), rng)
        return SoftNextState(
            state=state,
            actions=[action],
            log_pi=log_pi,
            critics=self.target_critics[selector:] + self.target_critics[:selector],
            k=self.k if self.estimator.takes_k else 1,
            rng=rng,
            clock=self.clock,
            tuned=self._tuned,
        )

    def target(self, batch: Batch, selector: int = 0) -> Tensor:
        """Return y = r + γ·(estimate of Q(s′, a′) − α·log π(a′|s′)), with a′ ~ π(·|s′)."""
        after = self.next_state(batch.next_state, self.rng, selector)
        soft_value = self.estimator.continuous_value(after) - self.temperature * after.log_pi
        return batch.reward + self.settings.gamma * batch.alive * soft_value

    @fast_unless_overridden
    def actor_loss(self, action: Tensor, log_pi: Tensor, batch: Batch) -> Tensor:
        """Return the mean of α·log π(a|s) − Q(s, a), for the actor's draw a ~ π(·|s)."""
        drawn = state_action(batch.state, action)
        values = torch.stack([critic(drawn) for critic in self.critics]).mean(-1)
        value = values.min(0).values if self.settings.actor_climbs == "min" else values.mean(0)
        return (self.temperature * log_pi - value).mean()

    def update_actor(self, batch: Batch) -> Figure:
        """Move the actor one step down its `actor_loss`, and α towards the target entropy."""
        actor = self.actors[0]
        if not overridden(self.actor_loss) and all(map(is_tuned, [actor, *self.critics])):
            return self._update_actor_by_kernels(batch.state)
        action, log_pi = self._draw(actor.trace(batch.state), self.rng)
        loss = actor.minimise(self.actor_loss(action, log_pi, batch).mean())

        excess = -log_pi.detach().mean() - self._target_entropy
        log_temperature = self._log_temperature.trace(excess.new_zeros(1, 1))[0, 0]
        self._log_temperature.minimise(log_temperature * excess)
        return loss

    def _update_actor_by_kernels(self, state: Tensor) -> float:
        """Update the actor and α without autograd, and return the actor's loss."""
        loss, entropy = kernels.actor_steps.soft(
            self.actors[0],
            self.critics,
            state.numpy(),
            self._noise(state.shape[0], self.rng).numpy(),
            LOG_STD_RANGE,
            float(self.temperature),
            by_minimum=self.settings.actor_climbs == "min",
        )
        kernels.actor_steps.shift(self._log_temperature, entropy - self._target_entropy)
        return loss

    def update(self, sample: Callable[[], Batch]) -> dict[str, Figure]:
        self.updates += 1
        batch = sample()
        y = self.target(batch, 0)
        loss = self.update_critics(self.critics, batch, y)
        figures = {"critic_loss": loss, "temperature": self.temperature}

        if self.updates % self.settings.policy_delay == 0:
            figures["actor_loss"] = self.update_actor(batch)

        for target, critic in zip(self.target_critics, self.critics, strict=True):
            target.polyak_update(critic, self.settings.tau)
        return figures
