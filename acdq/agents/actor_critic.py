"""AC-TD3 (Algorithm 2), and with it TD3 and DDPG, which differ in estimator and settings."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from acdq.agents.base import Batch, Context
from acdq.agents.networks import NetworkAgent, architecture, state_action
from acdq.agents.settings import ActorCriticSettings
from acdq.networks import Adam, Network, build


class ActorCritic(NetworkAgent):
    def __init__(self, settings: ActorCriticSettings, context: Context) -> None:
        super().__init__(context)
        self.settings = settings
        (states,) = context.observation_shape

        def network(inputs: int, outputs: int) -> Network:
            module = architecture(settings, (inputs,), outputs)
            return build(module, Adam(settings.lr), context.device, context.kernels)

        actors = settings.actors if self.estimator.takes_k else 1  # the second centres candidates
        self.actors = [network(states, self.actions) for _ in range(actors)]
        self.critics = [network(states + self.actions, 1) for _ in range(self.estimator.functions)]
        self.target_actors = [actor.frozen_copy() for actor in self.actors]
        self.target_critics = [critic.frozen_copy() for critic in self.critics]
        self.networks = {
            "actors": self.actors,
            "critics": self.critics,
            "target_actors": self.target_actors,
            "target_critics": self.target_critics,
        }

    def act(self, states: np.ndarray) -> np.ndarray:
        return np.tanh(self.actors[0].predict(states))

    def explore(self, state: np.ndarray) -> np.ndarray:
        noise = self.settings.exploration_noise * self.rng.standard_normal(self.actions, np.float32)
        return (self.act(state[None])[0] + noise).clip(-1, 1)

    def value(self, states: np.ndarray) -> np.ndarray:
        return self.combined(self.critics, np.hstack([states, self.act(states)]))[:, 0]

    def smoothed(self, action: Tensor) -> Tensor:
        noise, limit = self.settings.smoothing_noise, self.settings.smoothing_clip
        return (action + (noise * self.normal(*action.shape)).clamp(-limit, limit)).clamp(-1, 1)

    def best_candidate(self, state: Tensor, centre: Tensor) -> Tensor:
        """a*_K = argmax of Q₁⁻(s', a) over K draws a ~ N(centre, σ̄) (Eq. 13)."""
        offsets = self.normal(*centre.shape, self.k).mul_(self.settings.candidate_noise)
        if self.settings.clamp_candidates:
            offsets = offsets.clamp(-1 - centre[..., None], 1 - centre[..., None])
        if self.k > 1:
            best = self.target_critics[0].around(state, centre, offsets).max(1).indices
            offsets = offsets.take_along_dim(best[:, None, None], dim=2)
        return centre + offsets[..., 0]

    def target(self, batch: Batch) -> Tensor:
        """y = r + γ·estimate. Each critic is asked about one action, and the estimator joins them.

        TD3:    min(Q₁⁻(s', ã), Q₂⁻(s', ã)), with ã the smoothed action of the target actor (Eq. 5)
        AC-TD3: min(Q₁⁻(s', μ₁⁻(s')), Q₂⁻(s', a*_K)), with candidates around μ₂⁻'s ã (Eq. 14)
        """
        state = batch.next_state
        greedy = [actor(state).tanh() for actor in self.target_actors]
        actions = [self.smoothed(greedy[-1])] * len(self.critics)
        if self.estimator.takes_k:
            actions = [greedy[0]] + [self.best_candidate(state, actions[0])] * (len(actions) - 1)
        pairs = zip(self.target_critics, actions, strict=True)
        values = torch.stack([critic(state_action(state, action)) for critic, action in pairs])
        estimate = self.estimator(values, values[0, :, 0], 1, self.rng)
        return batch.reward + self.settings.gamma * batch.alive * estimate

    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        batch = sample()
        taken, y = state_action(batch.state, batch.action), self.target(batch)
        losses = [critic.fit(taken, y) for critic in self.critics]
        metrics = {"critic_loss": sum(losses) / len(losses)}

        self.updates += 1
        if self.updates % self.settings.policy_delay == 0:
            losses = []
            for actor, critic in zip(self.actors, self.critics, strict=False):
                chosen = state_action(batch.state, actor.trace(batch.state).tanh())
                losses.append(actor.minimise(-critic.trace(chosen).mean()))
            metrics["actor_loss"] = sum(losses) / len(losses)

            targets, online = self.target_actors + self.target_critics, self.actors + self.critics
            for target, network in zip(targets, online, strict=True):
                target.follow(network, self.settings.tau)
        return metrics
