"""What the built-in deep agents share: making their networks, training critics, and saving."""

import copy
import pkgutil
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import cycle
from statistics import fmean
from types import MappingProxyType
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents import shortcuts
from acdq.agents.base import Agent, Batch, Context, TrackedBatch
from acdq.agents.settings import NetworkSettings, Role, applied
from acdq.errors import AcdqError
from acdq.estimators.copies import defines
from acdq.estimators.next_state import ContinuousNextState, DiscreteNextState
from acdq.networks import (
    Adam,
    Figure,
    FrameNet,
    Mlp,
    NatureCnn,
    Network,
    RmsProp,
    ScalePixels,
    build,
    mean,
)
from acdq.networks.diagnostics import dormant_units, weight_norm

Method = TypeVar("Method", bound=Callable[..., Any])
_BUILT_IN_METHODS: set[Callable[..., Any]] = set()


def fast_unless_overridden(method: Method) -> Method:
    """Mark a method that a fast path stands in for, as long as it is not `overridden`."""
    _BUILT_IN_METHODS.add(method)
    return method


def overridden(method: Callable[..., Any]) -> bool:
    """Return whether an agent has replaced a method that is marked `fast_unless_overridden`."""
    return getattr(method, "__func__", None) not in _BUILT_IN_METHODS


class NetworkAgent(Agent):
    """An agent whose whole state is its `networks`, its `run_state` and a count of its updates.

    A subclass may override the members that docs/extending.md lists.
    """

    critics: list[Network]  # the value functions that it trains
    target_critics: list[Network]
    _ROLES: ClassVar[dict[str, str]] = {}  # for attributes that are saved under another name
    # Each role of target networks, with the role of the networks that they follow.
    _TARGETS: ClassVar = {"target_actors": "actors", "target_critics": "critics"}

    def __init__(self, settings: NetworkSettings, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.estimator = context.estimator
        self.k = context.k
        self.rng = context.rng
        self.actions = context.actions
        self.device = context.device
        self.clock = context.clock
        self.updates = 0
        self.run_state: dict[str, Any] = {}
        self._tuned = context.kernels and context.device == "cpu"  # whether the kernels are used
        self._final_lr: float | None = applied(settings, "final_lr")

    # Networks

    @property
    def networks(self) -> Mapping[str, list[Network]]:
        """The networks in its attributes, by role. One that has two names counts once."""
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

    def make_module(self, role: Role, inputs: tuple[int, ...], outputs: int) -> nn.Module:
        """Return a new actor's or critic's module: the user's if they name one, or else acdq's."""
        settings = self.settings
        if factory := settings.factory(role):
            module = pkgutil.resolve_name(factory)(inputs, outputs)
            return nn.Sequential(ScalePixels(), module) if self.context.images else module
        extras = (settings.layer_norm, settings.dropout) if role == "critic" else (False, 0.0)
        if self.context.images:
            return NatureCnn(inputs, [*settings.hidden, outputs], *extras)
        if len(inputs) == 3:
            return FrameNet(inputs, [*settings.hidden, outputs], *extras)
        return Mlp([*inputs, *settings.hidden, outputs], *extras)

    def make_network(self, module: nn.Module) -> Network:
        """Return the module with the run's optimiser, on the run's device."""
        optimiser = replace(
            self._optimiser(),
            weight_decay=applied(self.settings, "weight_decay"),
            max_grad_norm=applied(self.settings, "max_grad_norm"),
        )
        return build(module, optimiser, self.device, self._tuned)

    def _optimiser(self) -> Adam | RmsProp:
        return Adam(self.settings.lr, self.settings.adam_betas, self.settings.adam_eps)

    @fast_unless_overridden
    def learning_rate(self, network: Network) -> float:
        """Return the network's learning rate at this step of the run."""
        first, last = self.settings.lr, self._final_lr
        return first if last is None else first + (last - first) * self.clock.progress

    def follow_schedule(self) -> None:
        """Give each network its `learning_rate`. The loop calls this before a step's updates."""
        if self._final_lr is not None or overridden(self.learning_rate):
            for group in self._trained_networks().values():
                for network in group:
                    network.lr = self.learning_rate(network)

    def reset(self) -> None:
        """Give every network a new agent's weights and a new optimiser."""
        fresh = self.settings.build(self.context)
        assert isinstance(fresh, NetworkAgent)
        for role, group in fresh.networks.items():
            for network, new in self._paired(role, group):
                network.restart(new.state_dict()["weights"])

    # Learning

    @abstractmethod
    def next_state(
        self, state: Tensor, rng: np.random.Generator, selector: int = 0
    ) -> DiscreteNextState | ContinuousNextState:
        """Return what the estimator is shown of these states to update critic `selector`."""

    @abstractmethod
    def target(self, batch: Batch, selector: int = 0) -> Tensor:
        """Return the y that a critic learns: [batch], or [samples, batch] for quantiles."""

    @abstractmethod
    def critic_loss(self, critic: Network, q: Tensor, y: Tensor, batch: Batch) -> Tensor:
        """Return each transition's loss, [batch], from the critic's Q(s, a) and its target."""

    def update_critics(
        self,
        critics: Sequence[Network],
        batch: Batch,
        y: Tensor,
        traced: Sequence[Tensor] | None = None,
    ) -> Figure:
        """Move each critic one step down its `critic_loss`, and return the mean of the losses.

        This applies prioritised replay's weights, and reports the TD errors. `traced` is each
        critic's output for the batch, if the caller has already traced them.
        """
        x = self._critic_input(batch)
        if y.shape[-1:] != x.shape[:1]:
            raise AcdqError(
                f"the target has the shape {list(y.shape)}. "
                "It must be [batch], or [samples, batch] for quantiles."
            )
        tracked = batch if isinstance(batch, TrackedBatch) else None
        weights = tracked.weights if tracked else None
        if traced is None and not overridden(self.critic_loss):
            losses = self._fit(critics, x, batch, y, weights)
            if tracked:
                tracked.td_errors += [critic.errors for critic in critics]
            return mean(losses)

        losses, y = [], y.detach()
        for i, critic in enumerate(critics):
            q = self._taken(critic.trace(x) if traced is None else traced[i], batch)
            losses.append(
                critic.minimise(_weighted(self.critic_loss(critic, q, y, batch), weights))
            )
            if tracked:
                tracked.td_errors.append(_row_means(y.movedim(-1, 0)) - _row_means(q.detach()))
        return mean(losses)

    @abstractmethod
    def _critic_input(self, batch: Batch) -> Tensor:
        """Return what a critic is given in order to value the batch's states and actions."""

    @abstractmethod
    def _taken(self, outputs: Tensor, batch: Batch) -> Tensor:
        """Return Q(s, a) from a critic's outputs: [batch], or else [batch, quantiles]."""

    @abstractmethod
    def _fit(
        self, critics: Sequence[Network], x: Tensor, batch: Batch, y: Tensor, weights: Tensor | None
    ) -> list[Figure]:
        """Step each critic on the built-in loss, which the kernels do without autograd."""

    # Measuring

    @abstractmethod
    def action_values(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return Q(s, a), [batch], as the agent acts on it and reports it."""

    def _combined(self, values: list[np.ndarray]) -> np.ndarray:
        """Join the functions' values, each [batch, actions], by the estimator's `combine`."""
        if len(values) == 1:
            return values[0]
        if self._tuned and (joined := shortcuts.combine(self.estimator, values)) is not None:
            return joined
        return self.estimator.combine(torch.from_numpy(np.array(values))).numpy()

    @torch.no_grad()
    def diagnostics(self, batch: Batch) -> dict[str, float]:
        """Return the figures to log under `eval/`, from a batch of replayed transitions."""
        x = self._critic_input(batch).float()
        modules = [critic.module() for critic in self.critics]
        figures = {"weight_norm": fmean(map(weight_norm, modules))}
        if (dormant := dormant_units(modules, x)) is not None:
            figures["dormant_units"] = dormant
        if len(modules) > 1:
            values = torch.stack([_row_means(self._taken(module(x), batch)) for module in modules])
            figures["critic_gap"] = (values.amax(0) - values.amin(0)).mean().item()
        return figures

    # Saving and loading

    def _paired(self, role: str, others: list[Any]) -> list[tuple[Network, Any]]:
        """Pair each network of a role with its counterpart in another agent, or in a checkpoint."""
        ours = self.networks.get(role, [])
        if len(ours) != len(others):
            raise AcdqError(
                f"the number of networks in the agent's `{role}` changed as it ran, so they can't "
                "be restored or reset. Make all of them in `__init__`."
            )
        return list(zip(ours, others, strict=True))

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
        """Return the state without optimisers, and without targets unless it may act on them."""
        state = self.state_dict()
        keeps_targets = any(defines(self, name) for name in ("act", "value", "q", "action_values"))
        roles = self.networks if keeps_targets else self._trained_networks()
        return state | {"networks": without_optimisers(state["networks"], roles)}

    def unsaved_attributes(self) -> dict[str, str]:
        """Describe each attribute that a resume would reset, so that a change can be noticed."""
        if defines(self, "state_dict"):
            return {}
        saved = "k", "updates", "context", "run_state"
        return {
            name: repr(value.state_dict() if hasattr(value, "state_dict") else value)
            for name, value in vars(self).items()
            if name not in saved and value is not self.estimator and not _networks_in(value)
        }

    def start_from(self, weights: dict[str, Any]) -> None:
        """Give the networks the weights of another run's agent, and keep all else new."""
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
    """Return the networks in an attribute that is one, or a list, tuple or dictionary of them."""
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


def _weighted(losses: Tensor, weights: Tensor | None) -> Tensor:
    """Return the mean of a critic's losses, each times its importance weight."""
    if losses.ndim > 1 or (weights is not None and losses.shape != weights.shape):
        raise AcdqError(
            f"critic_loss returned the shape {list(losses.shape)}. "
            "It must return one loss for each transition, [batch]."
        )
    return (losses if weights is None else weights * losses).mean()


def _row_means(values: Tensor) -> Tensor:
    """Return [batch] values as they are, and the mean of each row of [batch, quantiles]."""
    return values if values.ndim == 1 else values.mean(1)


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
