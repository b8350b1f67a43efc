"""AC-TD3 (Algorithm 2), and with it TD3, DDPG and SD3, which differ in estimator and settings."""

from collections.abc import Callable
from statistics import fmean

import numpy as np
from torch import Tensor

from acdq.agents.base import Batch, Context
from acdq.agents.continuous import ContinuousAgent, state_action
from acdq.agents.settings import ActorCriticSettings
from acdq.estimators.next_state import ContinuousNextState
from acdq.networks import Network, normal

_ALL = slice(None)


class ActorCritic(ContinuousAgent):
    """Deterministic actors and their critics. The i-th actor learns to maximise the i-th critic.

    All networks form one *group*: the critics learn from one batch and one target, and the first
    actor acts. With `separate_pairs`, as in SD3, each actor and its critic are a group with a batch
    and a target of their own. The actor whose critic gives its action the highest value then acts.
    """

    def __init__(self, settings: ActorCriticSettings, context: Context) -> None:
        actors = settings.actor_count(context.estimator)
        super().__init__(settings, context, actors, context.actions)
        self.settings = settings
        self.target_actors = [actor.frozen_copy() for actor in self.actors]
        self.networks["target_actors"] = self.target_actors
        pairs = [slice(i, i + 1) for i in range(actors)]
        self.groups = pairs if settings.separate_pairs else [_ALL]  # slices of the lists above

    def act(self, states: np.ndarray) -> np.ndarray:
        actions = [np.tanh(self.actors[group][0].predict(states)) for group in self.groups]
        if len(actions) == 1:
            return actions[0]
        pairs = zip(self.critics, actions, strict=True)
        values = [critic.predict(np.hstack([states, action])).mean(1) for critic, action in pairs]
        return np.array(actions)[np.argmax(values, 0), np.arange(len(states))]

    def explore(self, state: np.ndarray) -> np.ndarray:
        noise = self.settings.exploration_noise * self.rng.standard_normal(self.actions, np.float32)
        return (self.act(state[None])[0] + noise).clip(-1, 1)

    def next_state(
        self, state: Tensor, rng: np.random.Generator, group: slice | None = None
    ) -> ContinuousNextState:
        settings = self.settings
        group = group or self.groups[0]
        noise = normal(rng, (len(state), self.actions), self.device, self.tuned)
        noise *= settings.smoothing_noise
        selector = group.start or 0
        return ContinuousNextState(
            state=state,
            actions=[actor(state).tanh() for actor in self.target_actors[group]],
            critics=self.target_critics[selector:] + self.target_critics[:selector],
            smoothing=noise.clamp(-settings.smoothing_clip, settings.smoothing_clip),
            spread=settings.candidate_noise,
            clamps=settings.clamp_candidates,
            k=self.k,
            rng=rng,
            clock=self.clock,
            tuned=self.tuned,
        )

    def target(self, batch: Batch, group: slice = _ALL) -> Tensor:
        """Return y = r + γ·estimate (Eq. 5 and 14)."""
        after = self.next_state(batch.next_state, self.rng, group)
        estimate = self.estimator.continuous_value(after)
        return batch.reward.addcmul(batch.alive, estimate, value=self.settings.gamma)

    def improve_actor(self, actor: Network, critic: Network, state: Tensor) -> float:
        """Take one step on the mean of −Q(s, μ(s)), and return that loss."""
        if not self.needs_autograd:
            from acdq.kernels import actor_steps  # loads numba

            return actor_steps.deterministic(actor, critic, state.numpy())
        chosen = state_action(state, actor.trace(state).tanh())
        return actor.minimise(-critic.trace(chosen).mean())

    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        self.updates += 1
        critic_losses, actor_losses = [], []
        for group in self.groups:
            batch = sample()
            actors, critics = self.actors[group], self.critics[group]
            critic_losses += self.fit(critics, batch, self.target(batch, group))

            if self.updates % self.settings.policy_delay == 0:
                for actor, critic in zip(actors, critics, strict=False):
                    actor_losses.append(self.improve_actor(actor, critic, batch.state))

                targets = self.target_actors[group] + self.target_critics[group]
                for target, network in zip(targets, actors + critics, strict=True):
                    target.polyak_update(network, self.settings.tau)
        metrics = {"critic_loss": fmean(critic_losses)}
        if actor_losses:
            metrics["actor_loss"] = fmean(actor_losses)
        return metrics
