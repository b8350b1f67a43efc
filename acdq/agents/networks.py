"""What the built-in deep agents share: making their networks, and saving them."""

import pkgutil
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents.base import Agent, Context
from acdq.agents.settings import NetworkSettings
from acdq.networks import FrameNet, Mlp, Network


def architecture(settings: NetworkSettings, inputs: tuple[int, ...], outputs: int) -> nn.Module:
    if settings.network:
        return pkgutil.resolve_name(settings.network)(inputs, outputs)
    if len(inputs) == 3:
        return FrameNet(inputs, [*settings.hidden, outputs])
    return Mlp([*inputs, *settings.hidden, outputs])


def state_action(state: Tensor, action: Tensor) -> Tensor:
    return torch.cat([state, action], dim=1)


class NetworkAgent(Agent):
    """An agent whose whole state is its `networks` and a count of its updates."""

    networks: dict[str, list[Network]]

    def __init__(self, context: Context) -> None:
        self.estimator, self.k, self.rng = context.estimator, context.k, context.rng
        self.actions, self.device = context.actions, context.device
        self.updates, self._noise = 0, torch.Generator(self.device)

    def normal(self, *shape: int) -> Tensor:
        """Gaussian noise from the run's generator, by way of torch's, which is twice as fast."""
        self._noise.manual_seed(int(self.rng.integers(2**63)))
        return torch.randn(shape, generator=self._noise, device=self.device)

    def combined(self, networks: list[Network], x: np.ndarray) -> np.ndarray:
        """The outputs that the estimator would have the agent act on."""
        if len(networks) == 1:
            return networks[0].predict(x)
        values = np.array([network.predict(x) for network in networks])
        return self.estimator.combine(torch.from_numpy(values)).numpy()

    def state_dict(self) -> dict[str, Any]:
        states = {role: [n.state_dict() for n in group] for role, group in self.networks.items()}
        return {"networks": states, "updates": self.updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates = state["updates"]
        for role, saved in state["networks"].items():
            for network, its_state in zip(self.networks[role], saved, strict=True):
                network.load_state_dict(its_state)

    def weights(self) -> dict[str, Any]:
        state = self.state_dict()
        state["networks"] = {
            role: [{key: network[key] for key in ("weights", "updates")} for network in group]
            for role, group in state["networks"].items()
            if not role.startswith("target")
        }
        return state
