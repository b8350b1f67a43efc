"""What the built-in deep agents share: making their networks, and training their critics."""

import pkgutil
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
import torch
from torch import Tensor, nn

from acdq.agents.base import Batch, Context, TrackedBatch
from acdq.agents.owner import NetworkOwner
from acdq.agents.settings import NetworkSettings, Role, applied
from acdq.agents.shortcuts import combine, fast_unless_overridden, overridden
from acdq.errors import AcdqError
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


class NetworkAgent(NetworkOwner):
    """An agent that trains critics towards the targets that its estimator gives.

    A subclass may override the members that docs/extending.md lists.
    """

    critics: list[Network]  # the value functions that it trains
    target_critics: list[Network]

    def __init__(self, settings: NetworkSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.k = context.k
        self.rng = context.rng
        self.actions = context.actions
        self.clock = context.clock
        self._tuned = context.kernels and context.device == "cpu"  # whether the kernels are used
        self._final_lr: float | None = applied(settings, "final_lr")

    # Networks

    def make_module(self, role: Role, inputs: tuple[int, ...], outputs: int) -> nn.Module:
        """Return a new actor's or critic's module, from the user's factory if one is named."""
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
        """Return a `Network` that trains the module with the run's optimiser, on its device."""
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

    # Learning

    @abstractmethod
    def next_state(
        self, state: Tensor, rng: np.random.Generator, selector: int = 0
    ) -> DiscreteNextState | ContinuousNextState:
        """Return the estimator's input for these next states, to update critic `selector`."""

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
        """Return a critic's input: the batch's states, with its actions if they are continuous."""

    @abstractmethod
    def _taken(self, outputs: Tensor, batch: Batch) -> Tensor:
        """Return Q(s, a) from a critic's outputs: [batch], or else [batch, quantiles]."""

    @abstractmethod
    def _fit(
        self, critics: Sequence[Network], x: Tensor, batch: Batch, y: Tensor, weights: Tensor | None
    ) -> list[Figure]:
        """Step each critic on the built-in loss, and return the losses. Kernels skip autograd."""

    # Measuring

    @abstractmethod
    def action_values(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return Q(s, a), [batch], with the critics' values joined by the estimator's `combine`."""

    def _combined(self, values: list[np.ndarray]) -> np.ndarray:
        """Join the functions' values, each [batch, actions], by the estimator's `combine`."""
        if len(values) == 1:
            return values[0]
        if self._tuned and (joined := combine(self.estimator, values)) is not None:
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
