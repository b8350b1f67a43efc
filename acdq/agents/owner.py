"""Finding the networks among an agent's attributes, and saving, loading and resetting them."""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from itertools import cycle
from types import MappingProxyType
from typing import Any, ClassVar

import torch
from torch import Tensor

from acdq.agents.base import Agent, Context
from acdq.agents.settings import NetworkSettings
from acdq.errors import AcdqError
from acdq.estimators.copies import defines
from acdq.networks import Network


class NetworkOwner(Agent):
    """An agent whose whole state is its `networks`, its `run_state` and a count of its updates."""

    _ROLES: ClassVar[dict[str, str]] = {}  # an attribute's role, where that is not its name
    # Each role of target networks, with the role of the networks that they follow.
    _TARGETS: ClassVar = {"target_actors": "actors", "target_critics": "critics"}

    def __init__(self, settings: NetworkSettings, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.estimator = context.estimator
        self.device = context.device
        self.updates = 0
        self.run_state: dict[str, Any] = {}

    @property
    def networks(self) -> Mapping[str, list[Network]]:
        """The agent's networks, in lists keyed by the name of the attribute that holds them.

        A key is called a *role*, and `_ROLES` may give an attribute another key than its name. A
        network that is in two attributes is listed only under the one that was set first.
        """
        found: dict[str, list[Network]] = {}
        seen = set()
        for name, value in vars(self).items():
            for network in _networks_in(value):
                if network not in seen:
                    seen.add(network)
                    found.setdefault(self._ROLES.get(name, name), []).append(network)
        return MappingProxyType(found)

    def _trained_networks(self) -> dict[str, list[Network]]:
        return {role: group for role, group in self.networks.items() if role not in self._TARGETS}

    def _paired(self, role: str, others: list[Any]) -> list[tuple[Network, Any]]:
        """Pair each network of a role with its counterpart in another agent, or in a checkpoint."""
        ours = self.networks.get(role, [])
        if len(ours) != len(others):
            raise AcdqError(
                f"the number of networks in the agent's `{role}` changed as it ran, so they can't "
                "be restored or reset. Make all of them in `__init__`."
            )
        return list(zip(ours, others, strict=True))

    def reset(self) -> None:
        """Give every network a new agent's weights and a new optimiser."""
        fresh = self.settings.build(self.context)
        assert isinstance(fresh, NetworkOwner)
        for role, group in fresh.networks.items():
            for network, new in self._paired(role, group):
                network.restart(new.state_dict()["weights"])

    def _copy_to_targets(self) -> None:
        networks = self.networks
        for role in networks.keys() & self._TARGETS:
            for target, network in zip(networks[role], cycle(networks[self._TARGETS[role]])):
                target.polyak_update(network)

    def state_dict(self) -> dict[str, Any]:
        states = {role: [n.state_dict() for n in group] for role, group in self.networks.items()}
        own = {"run_state": dict(self.run_state)} if self.run_state else {}
        return {"networks": states, "updates": self.updates} | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates = state["updates"]
        own = state.get("run_state", {})
        self.run_state = map_tensors(own, lambda tensor: tensor.to(self.device, copy=True))
        self.load_networks(state["networks"])
        if not state["networks"].keys() & self._TARGETS:
            self._copy_to_targets()

    def load_networks(self, states: dict[str, list[dict[str, Any]]]) -> None:
        """Restore the networks of these roles, and leave the others as they are."""
        for role, saved in states.items():
            for network, state in self._paired(role, saved):
                network.load_state_dict(state)

    def weights(self) -> dict[str, Any]:
        """Return the state without optimisers or target networks.

        The targets are kept if a user's subclass overrides a method that might act on them.
        """
        state = self.state_dict()
        keeps_targets = any(defines(self, name) for name in ("act", "value", "q", "action_values"))
        roles = self.networks if keeps_targets else self._trained_networks()
        return state | {"networks": without_optimisers(state["networks"], roles)}

    def unsaved_attributes(self) -> dict[str, str]:
        """Map each attribute that a resume would reset to its `repr`, to detect changes."""
        if defines(self, "state_dict"):
            return {}
        saved = "k", "updates", "context", "run_state"
        return {
            name: repr(value.state_dict() if hasattr(value, "state_dict") else value)
            for name, value in vars(self).items()
            if name not in saved and value is not self.estimator and not _networks_in(value)
        }

    def start_from(self, weights: dict[str, Any]) -> None:
        """Load another run's weights into the networks and targets, with fresh optimisers."""
        for role, group in self._trained_networks().items():
            theirs = [saved["weights"] for saved in weights.get("networks", {}).get(role, [])]
            ours = [network.state_dict()["weights"] for network in group]
            if _shapes(theirs) != _shapes(ours):
                raise AcdqError(
                    f"algo.init_from={self.settings.init_from} doesn't fit this agent: its "
                    f"'{role}' differ in number or shape. Use the same kind of agent, the same "
                    "networks and a task of the same sizes."
                )
            for network, saved in zip(group, theirs, strict=True):
                network.restart(saved)
        self._copy_to_targets()


def _networks_in(value: Any) -> Iterable[Network]:
    """Return the networks in a value: one network, or a list, tuple or dict of only networks."""
    if not isinstance(value, (list, tuple, dict)):
        return [value] if hasattr(value, "polyak_update") else ()
    items = value.values() if isinstance(value, dict) else value
    return items if all(hasattr(item, "polyak_update") for item in items) else ()


def without_optimisers(states: dict[str, list[Any]], roles: Iterable[str]) -> dict[str, list[Any]]:
    """Return the saved networks of these roles, without their optimisers' state."""
    return {
        role: [{key: state[key] for key in ("weights", "updates")} for state in states[role]]
        for role in roles
    }


def map_tensors(value: Any, change: Callable[[Tensor], Any]) -> Any:
    """Return a copy of nested containers in which `change` was applied to each tensor in turn."""
    if isinstance(value, Tensor):
        return change(value)
    if type(value) is tuple:
        return tuple(map_tensors(item, change) for item in value)
    if isinstance(value, dict | list | deque):
        value = copy.copy(value)
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            value[key] = map_tensors(value[key], change)
    return value


def _shapes(networks: list[dict[str, Tensor]]) -> list[dict[str, torch.Size]]:
    return [{name: tensor.shape for name, tensor in weights.items()} for weights in networks]
