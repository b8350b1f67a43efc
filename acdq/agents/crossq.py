"""CrossQ (Bhatt et al. 2024), written on `Sac`'s public members alone."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from acdq.agents.sac import Sac
from acdq.networks import RenormMlp

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.random import Generator
    from torch import Tensor, nn

    from acdq import Batch, Context
    from acdq.agents.built_in import CrossQSettings
    from acdq.agents.sac import SoftNextState
    from acdq.agents.settings import Role


class CrossQ(Sac):
    """SAC with batch renormalisation in place of target networks."""

    settings: CrossQSettings

    def __init__(self, settings: CrossQSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.target_critics = []

    def make_module(self, role: Role, inputs: tuple[int, ...], outputs: int) -> nn.Module:
        settings = self.settings
        if settings.factory(role):
            return super().make_module(role, inputs, outputs)
        hidden = settings.actor_hidden if role == "actor" else settings.hidden
        return RenormMlp([*inputs, *hidden, outputs], settings.renorm_warmup)

    def next_state(self, state: Tensor, rng: Generator, selector: int = 0) -> SoftNextState:
        """Return SAC's next state, with the online critics in place of target critics.

        Measurements of the lift call these critics, which then use their running statistics.
        """
        return replace(super().next_state(state, rng, selector), critics=self.critics)

    def update(self, sample: Callable[[], Batch]) -> dict[str, float | Tensor]:
        self.updates += 1
        batch = sample()
        after = self.next_state(batch.next_state, self.rng)

        # A critic sees (s, a) and (s′, a′) in one batch, so that both have the same statistics.
        states = torch.cat([batch.state, batch.next_state])
        actions = torch.cat([batch.action, after.smoothed])
        both = torch.cat([states, actions], dim=1)
        q, next_q = zip(*(critic.trace(both).chunk(2) for critic in self.critics), strict=True)

        values = torch.stack(next_q).detach()
        estimate = self.estimator(values, values[0, :, 0], 1, self.rng)
        soft_value = estimate - self.temperature * after.log_pi
        y = batch.reward + self.settings.gamma * batch.alive * soft_value
        loss = self.update_critics(self.critics, batch, y, traced=q)
        figures = {"critic_loss": loss, "temperature": self.temperature}

        if self.updates % self.settings.policy_delay == 0:
            figures["actor_loss"] = self.update_actor(batch)
        return figures
