"""DARC (Lyu et al. 2022), written on `ActorCritic`'s public members alone.

Its rule for the value of the next state is the estimator `double_actors`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from acdq.agents.actor_critic import ActorCritic

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor

    from acdq import Batch, ContinuousNextState, Network
    from acdq.agents.built_in import DarcSettings


class Darc(ActorCritic):
    """Two actor-critic pairs, whose targets consult both actors and whose critics stay close."""

    settings: DarcSettings

    def next_state(self, state: Tensor, rng: Generator, selector: int = 0) -> ContinuousNextState:
        """Return the next state, with the other pair's target action added to its `actions`."""
        after = super().next_state(state, rng, selector)
        other = self.target_actors[1 - selector](state).tanh()
        return replace(after, actions=[*after.actions, other])

    def critic_loss(self, critic: Network, q: Tensor, y: Tensor, batch: Batch) -> Tensor:
        """Return (Q − y)² + λ·(Q − the other critic's Q)² for each transition."""
        other = self.critics[1 - self.critics.index(critic)]
        other_q = other(torch.cat([batch.state, batch.action], dim=1))[:, 0]
        return (q - y).square() + self.settings.regularisation * (q - other_q).square()
