"""AC-TD3 (Algorithm 2), and with it TD3, DDPG and SD3, which differ in estimator and settings."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from acdq import kernels
from acdq.agents.base import Batch, Context
from acdq.agents.continuous import ContinuousAgent, state_action
from acdq.agents.settings import ActorCriticSettings
from acdq.agents.shortcuts import fast_unless_overridden, overridden
from acdq.estimators.next_state import ContinuousNextState
from acdq.networks import Figure, Network, is_tuned, mean, normal


class ActorCritic(ContinuousAgent):
    """Deterministic actors and their critics. The i-th actor learns to maximise the i-th critic.

    All networks form one *group*: the critics learn from one batch and one target, and the first
    actor acts. With `separate_pairs`, as in SD3, each actor and its critic are a group with a batch
    and a target of their own. The actor whose critic gives its action the highest value then acts.
    """

    settings: ActorCriticSettings

    def __init__(self, settings: ActorCriticSettings, context: Context) -> None:
        actors = settings.actor_count(context.estimator)
        super().__init__(settings, context, actors, context.actions)
        self.target_actors = [actor.frozen_copy() for actor in self.actors]
        pairs = [slice(i, i + 1) for i in range(actors)]
        self._groups = pairs if settings.separate_pairs else [slice(None)]  # of actors, critics

    def act(self, states: np.ndarray) -> np.ndarray:
        actions = [np.tanh(self.actors[group][0].predict(states)) for group in self._groups]
        if len(actions) == 1:
            return actions[0]
        pairs = zip(self.critics, actions, strict=True)
        values = [critic.predict(np.hstack([states, action])).mean(1) for critic, action in pairs]
        return np.array(actions)[np.argmax(values, 0), np.arange(len(states))]

    def explore(self, state: np.ndarray) -> np.ndarray:
        noise = self.rng.standard_normal(self.actions, np.float32)
        return (self.act(state[None])[0] + self.settings.exploration_noise * noise).clip(-1, 1)

    def next_state(
        self, state: Tensor, rng: np.random.Generator, selector: int = 0
    ) -> ContinuousNextState:
        settings = self.settings
        actors = self.target_actors[selector:] + self.target_actors[:selector]
        if settings.separate_pairs:
            actors = actors[:1]
        shape = state.shape[0], self.actions
        noise = normal(rng, shape, self.device, self._tuned, settings.smoothing_noise)
        return ContinuousNextState(
            state=state,
            actions=[actor(state).tanh() for actor in actors],
            critics=self.target_critics[selector:] + self.target_critics[:selector],
            smoothing=noise.clamp(-settings.smoothing_clip, settings.smoothing_clip),
            spread=settings.candidate_noise,
            clamps=settings.clamp_candidates,
            k=self.k,
            rng=rng,
            clock=self.clock,
            tuned=self._tuned,
        )

    def target(self, batch: Batch, selector: int = 0) -> Tensor:
        """Return y = r + γ·estimate (Eq. 5 and 14)."""
        after = self.next_state(batch.next_state, self.rng, selector)
        estimate = self.estimator.continuous_value(after)
        return batch.reward.addcmul(batch.alive, estimate, value=self.settings.gamma)

    @fast_unless_overridden
    def actor_loss(self, critic: Network, action: Tensor, batch: Batch) -> Tensor:
        """Return the mean of −Q(s, μ(s)), from an actor's own critic and its action μ(s)."""
        return -critic(state_action(batch.state, action)).mean()

    @fast_unless_overridden
    def update_actor(self, actor: Network, critic: Network, batch: Batch) -> Figure:
        """Move the actor one step down its `actor_loss`, and return that loss."""
        if overridden(self.actor_loss) or not (is_tuned(actor) and is_tuned(critic)):
            action = actor.trace(batch.state).tanh()
            return actor.minimise(self.actor_loss(critic, action, batch).mean())
        return kernels.actor_steps.deterministic(actor, critic, batch.state.numpy())

    def update(self, sample: Callable[[], Batch]) -> dict[str, Figure]:
        self.updates += 1
        critic_losses, actor_losses = [], []
        for selector, group in enumerate(self._groups):
            actors, critics = self.actors[group], self.critics[group]
            batch = sample()
            y = self.target(batch, selector)
            critic_losses.append(self.update_critics(critics, batch, y))

            if self.updates % self.settings.policy_delay == 0:
                for actor, critic in zip(actors, critics, strict=False):
                    actor_losses.append(self.update_actor(actor, critic, batch))

                targets = self.target_actors[group] + self.target_critics[group]
                for target, network in zip(targets, actors + critics, strict=True):
                    target.polyak_update(network, self.settings.tau)
        figures = {"critic_loss": mean(critic_losses)}
        if actor_losses:
            figures["actor_loss"] = mean(actor_losses)
        return figures
