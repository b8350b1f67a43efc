"""What the built-in deep agents share: making their networks, and saving them."""

import pkgutil
from abc import abstractmethod
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents import shortcuts
from acdq.agents.base import Agent, Context
from acdq.agents.settings import NetworkSettings, Role
from acdq.estimators.next_state import ContinuousNextState, DiscreteNextState
from acdq.networks import FrameNet, Mlp, Network


def architecture(
    settings: NetworkSettings, role: Role, inputs: tuple[int, ...], outputs: int
) -> nn.Module:
    """Make the module for an actor or a critic: the user's if they name one, or else acdq's."""
    if factory := settings.factory(role):
        return pkgutil.resolve_name(factory)(inputs, outputs)
    extras = (settings.layer_norm, settings.dropout) if role == "critic" else (False, 0.0)
    if len(inputs) == 3:
        return FrameNet(inputs, [*settings.hidden, outputs], *extras)
    return Mlp([*inputs, *settings.hidden, outputs], *extras)


class NetworkAgent(Agent):
    """An agent whose whole state is its `networks` and a count of its updates."""

    networks: dict[str, list[Network]]

    def __init__(self, context: Context) -> None:
        self.estimator = context.estimator
        self.k = context.k
        self.rng = context.rng
        self.actions = context.actions
        self.device = context.device
        self.clock = context.clock
        self.tuned = context.kernels and context.device == "cpu"  # whether the kernels are used
        self.updates = 0

    @abstractmethod
    def next_state(
        self, state: Tensor, rng: np.random.Generator
    ) -> DiscreteNextState | ContinuousNextState:
        """Return what the estimator would be shown of these states to update the first function."""

    @abstractmethod
    def action_values(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return Q(s, a), [batch], as the agent acts on it and reports it."""

    def combined(self, values: list[np.ndarray]) -> np.ndarray:
        """Join the functions' values, each [batch, actions], by the estimator's `combine`."""
        if len(values) == 1:
            return values[0]
        if self.tuned and (joined := shortcuts.combine(self.estimator, values)) is not None:
            return joined
        return self.estimator.combine(torch.from_numpy(np.array(values))).numpy()

    def state_dict(self) -> dict[str, Any]:
        states = {role: [n.state_dict() for n in group] for role, group in self.networks.items()}
        return {"networks": states, "updates": self.updates}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates = state["updates"]
        for role, saved in state["networks"].items():
            for network, its_state in zip(self.networks[role], saved, strict=True):
                network.load_state_dict(its_state)
        # What `weights` returned has no target networks, so they become copies of the online ones.
        for role in self.networks.keys() - state["networks"].keys():
            online = self.networks["online" if role == "targets" else role.removeprefix("target_")]
            for target, network in zip(self.networks[role], cycle(online)):
                target.polyak_update(network)

    def weights(self) -> dict[str, Any]:
        """Return the state without the target networks and the optimisers' moments."""
        state = self.state_dict()
        state["networks"] = {
            role: [{key: network[key] for key in ("weights", "updates")} for network in group]
            for role, group in state["networks"].items()
            if not role.startswith("target")
        }
        return state
