"""The plain `Network`, which trains any module on any device with autograd and torch.optim."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from acdq.networks.modules import NatureCnn, always_drops
from acdq.networks.network import FROZEN, UNTRACED, Adam, Figure, RmsProp, check_shape

# Rows that are scored at once on a CPU, so that a layer of 256 units stays in a 1 MB cache.
_CHUNK_ROWS = 512


def score_densely(
    critic: Callable[[Tensor], Tensor], state: Tensor, centre: Tensor, offsets: Tensor
) -> Tensor:
    """Compute `Network.around` by evaluating every candidate in full."""
    k = offsets.shape[-1]
    states = max(1, _CHUNK_ROWS // k) if state.is_cpu else len(state)
    actions = (centre[..., None] + offsets).mT
    chunks = [
        critic(torch.cat([s[:, None].expand(-1, k, -1), a], dim=-1).flatten(0, 1))
        for s, a in zip(state.split(states), actions.split(states), strict=True)
    ]
    return torch.cat(chunks).view(-1, k)


def quantile_losses(quantiles: Tensor, targets: Tensor) -> Tensor:
    """Return |τ − 1(δ < 0)|·Huber(δ) for each δ = target − quantile (Kuznetsov et al. 2020).

    `quantiles` is [batch, n], at τ = (i + ½)/n, `targets` is [batch, m], and this is [batch, n, m].
    """
    n = quantiles.shape[1]
    tau = (torch.arange(n, device=quantiles.device)[:, None] + 0.5) / n
    delta = targets[:, None, :] - quantiles[:, :, None]
    huber = functional.huber_loss(delta, torch.zeros_like(delta), reduction="none")
    return torch.where(delta < 0, 1 - tau, tau) * huber


def _weighted_mean(losses: Tensor, weights: Tensor) -> Tensor:
    check_shape(weights, (len(losses),))
    return (weights * losses).mean()


class PlainNetwork:
    """Implements `Network`, where each method is described."""

    def __init__(self, module: nn.Module, optimiser: Adam | RmsProp | None) -> None:
        self.lr = optimiser.lr if optimiser else 0.0
        self._module = module
        self._settings = optimiser
        self._updates = 0
        self._parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self.device = next(module.parameters()).device
        self._fitted: tuple[Tensor, Tensor]  # the last fit's targets and outputs, [batch, any]
        parameters = self._parameters.values()
        self._optimiser: torch.optim.Optimizer
        self._moments: dict[str, str] = {}  # our names for the optimiser's state, and torch's
        match optimiser:
            case Adam(lr, betas, eps):
                self._optimiser = torch.optim.Adam(parameters, lr, betas, eps, fused=True)
                self._moments = {"means": "exp_avg", "squares": "exp_avg_sq"}
            case RmsProp(lr, alpha, eps):
                self._optimiser = torch.optim.RMSprop(parameters, lr, alpha, eps, centered=True)
                self._moments = {"means": "grad_avg", "squares": "square_avg"}

    def _forward(self, x: Tensor, training: bool, gradient: bool = False) -> Tensor:
        if self._module.training != training:
            self._module.train(training)
        with torch.set_grad_enabled(gradient and torch.is_grad_enabled()):
            takes_bytes = isinstance(self._module, NatureCnn)
            return self._module(x if takes_bytes else x.float())

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(x, training=always_drops(self._module), gradient=x.requires_grad)

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self._forward(torch.as_tensor(x, device=self.device), training=False).cpu().numpy()

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        return score_densely(self, state, centre, offsets)

    @property
    def errors(self) -> Tensor:
        targets, outputs = self._fitted
        return targets.mean(1) - outputs.mean(1)

    def _regress(
        self, loss: Callable[..., Tensor], output: Tensor, target: Tensor, weights: Tensor | None
    ) -> Figure:
        """Take one step on one of torch's losses between two tensors of shape [batch]."""
        check_shape(target, (len(output),))
        target = target.detach()
        self._fitted = target[:, None], output.detach()[:, None]
        if weights is None:
            return self.minimise(loss(output, target))
        return self.minimise(_weighted_mean(loss(output, target, reduction="none"), weights))

    def fit(self, x: Tensor, target: Tensor, weights: Tensor | None = None) -> Figure:
        return self._regress(functional.mse_loss, self.trace(x.detach())[:, 0], target, weights)

    def fit_actions(
        self, x: Tensor, action: Tensor, target: Tensor, weights: Tensor | None = None
    ) -> Figure:
        taken = self.trace(x.detach()).gather(1, action[:, None])[:, 0]
        return self._regress(functional.huber_loss, taken, target, weights)

    def fit_quantiles(self, x: Tensor, targets: Tensor, weights: Tensor | None = None) -> Figure:
        check_shape(targets, (len(x), targets.shape[-1]))
        quantiles = self.trace(x.detach())
        self._fitted = targets.detach(), quantiles.detach()
        losses = quantile_losses(quantiles, targets.detach())
        if weights is None:
            return self.minimise(losses.mean())
        return self.minimise(_weighted_mean(losses.mean((1, 2)), weights))

    def trace(self, x: Tensor) -> Tensor:
        return self(x) if x.requires_grad else self._forward(x, training=True, gradient=True)

    def minimise(self, loss: Tensor) -> Figure:
        if self._settings is None:
            raise RuntimeError(FROZEN)
        parameters = list(self._parameters.values())
        self._optimiser.zero_grad()
        if loss.requires_grad:
            loss.backward(inputs=parameters, retain_graph=True)  # other networks may share the loss
        trained = [p for p in parameters if p.grad is not None]
        if not trained:
            raise RuntimeError(UNTRACED)
        if limit := self._settings.max_grad_norm:
            gradients = [p.grad for p in trained if p.grad is not None]
            scale = (limit / (nn.utils.get_total_norm(gradients) + 1e-6)).clamp(max=1)
            for gradient in gradients:
                gradient.mul_(scale)
        if self._settings.weight_decay:
            for parameter in trained:
                parameter.detach().mul_(1 - self.lr * self._settings.weight_decay)
        self._optimiser.param_groups[0]["lr"] = self.lr
        self._optimiser.step()
        self._updates += 1
        return loss.item() if loss.is_cpu else loss.detach()

    def restart(self, weights: dict[str, Tensor]) -> None:
        self.load_state_dict({"weights": weights, "updates": 0})
        if self._settings:
            self._optimiser.state.clear()

    def module(self) -> nn.Module:
        return copy.deepcopy(self._module).eval()

    def frozen_copy(self) -> "PlainNetwork":
        return PlainNetwork(self.module(), None)

    @torch.no_grad()
    def polyak_update(self, online: "PlainNetwork", tau: float = 1.0) -> None:
        ours, theirs = self._module, online._module
        for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            mine.lerp_(other, tau)
        for statistic, source in zip(ours.buffers(), theirs.buffers(), strict=True):
            statistic.copy_(source)

    def state_dict(self) -> dict[str, Any]:
        state = {"weights": dict(self._module.state_dict()), "updates": self._updates}
        for ours, theirs in self._moments.items():
            state[ours] = {
                name: self._optimiser.state.get(p, {}).get(theirs, torch.zeros_like(p))
                for name, p in self._parameters.items()
            }
        return state | {"lr": float(self.lr)} if self._settings else state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._module.load_state_dict(state["weights"])
        self._updates = state["updates"]
        self.lr = state.get("lr", self.lr)
        if self._moments and "means" in state:
            moments = {
                i: {theirs: state[ours][name].clone() for ours, theirs in self._moments.items()}
                | {"step": torch.tensor(float(self._updates))}
                for i, name in enumerate(self._parameters)
            }
            self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": moments})
