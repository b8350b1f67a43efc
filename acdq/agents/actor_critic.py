"""AC-TD3 (Algorithm 2), and with it TD3, DDPG and SD3, which differ in estimator and settings."""

from collections.abc import Callable
from statistics import fmean

import numpy as np
from torch import Tensor

from acdq.agents.base import Batch, Context
from acdq.agents.continuous import ContinuousAgent, state_action
from acdq.agents.settings import ActorCriticSettings
from acdq.estimators.next_state import ContinuousNextState
from acdq.networks import normal

_ALL = slice(None)


class ActorCritic(ContinuousAgent):
    """The i-th actor is trained to maximise the i-th critic.

    All critics learn from one batch and one target, and the first actor acts. With
    `separate_pairs`, as in SD3, each actor and its critic have a batch and a target of their own,
    and the actor whose critic promises the most acts.
    """

    def __init__(self, settings: ActorCriticSettings, context: Context) -> None:
        actors = settings.actor_count(context.estimator)
        super().__init__(settings, context, actors, context.actions)
        self.settings = settings
        self.target_actors = [actor.frozen_copy() for actor in self.actors]
        self.networks["target_actors"] = self.target_actors
        # The networks that learn together.
        self.teams = [slice(i, i + 1) for i in range(actors)] if settings.separate_pairs else [_ALL]

    def act(self, states: np.ndarray) -> np.ndarray:
        actions = [np.tanh(self.actors[team][0].predict(states)) for team in self.teams]
        if len(actions) == 1:
            return actions[0]
        pairs = zip(self.critics, actions, strict=True)
        values = [critic.predict(np.hstack([states, action])).mean(1) for critic, action in pairs]
        return np.array(actions)[np.argmax(values, 0), np.arange(len(states))]

    def explore(self, state: np.ndarray) -> np.ndarray:
        noise = self.settings.exploration_noise * self.rng.standard_normal(self.actions, np.float32)
        return (self.act(state[None])[0] + noise).clip(-1, 1)

    def next_state(
        self, state: Tensor, rng: np.random.Generator, team: slice | None = None
    ) -> ContinuousNextState:
        settings, team = self.settings, team or self.teams[0]
        noise = normal(rng, (len(state), self.actions), self.device, self.tuned)
        noise *= settings.smoothing_noise
        first = team.start or 0
        return ContinuousNextState(
            state=state,
            actions=[actor(state).tanh() for actor in self.target_actors[team]],
            critics=self.target_critics[first:] + self.target_critics[:first],
            smoothing=noise.clamp(-settings.smoothing_clip, settings.smoothing_clip),
            spread=settings.candidate_noise,
            clamps=settings.clamp_candidates,
            k=self.k,
            rng=rng,
            clock=self.clock,
            tuned=self.tuned,
        )

    def target(self, batch: Batch, team: slice = _ALL) -> Tensor:
        """y = r + γ·estimate (Eq. 5 and 14)."""
        after = self.next_state(batch.next_state, self.rng, team)
        estimate = self.estimator.continuous_value(after)
        return batch.reward.addcmul(batch.alive, estimate, value=self.settings.gamma)

    def update(self, sample: Callable[[], Batch]) -> dict[str, float]:
        self.updates += 1
        critic_losses, actor_losses = [], []
        for team in self.teams:
            batch, actors, critics = sample(), self.actors[team], self.critics[team]
            critic_losses += self.fit(critics, batch, self.target(batch, team))

            if self.updates % self.settings.policy_delay == 0:
                for actor, critic in zip(actors, critics, strict=False):
                    chosen = state_action(batch.state, actor.trace(batch.state).tanh())
                    actor_losses.append(actor.minimise(-critic.trace(chosen).mean()))

                targets = self.target_actors[team] + self.target_critics[team]
                for target, network in zip(targets, actors + critics, strict=True):
                    target.polyak_update(network, self.settings.tau)
        metrics = {"critic_loss": fmean(critic_losses)}
        return metrics | {"actor_loss": fmean(actor_losses)} if actor_losses else metrics
