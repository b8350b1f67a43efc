"""The plain `Network`, which trains any module on any device with autograd and torch.optim."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from acdq.networks.modules import is_built_in
from acdq.networks.network import Adam, RmsProp

# Rows that are scored at once on a CPU, so that a layer of 256 units stays in a 1 MB cache.
_CHUNK_ROWS = 512


def score_densely(critic: Any, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
    """Compute `Network.around` by evaluating every candidate in full."""
    k = offsets.shape[-1]
    states = max(1, _CHUNK_ROWS // k) if state.is_cpu else len(state)
    actions = (centre[..., None] + offsets).mT
    chunks = [
        critic(torch.cat([s[:, None].expand(-1, k, -1), a], dim=-1).flatten(0, 1))
        for s, a in zip(state.split(states), actions.split(states), strict=True)
    ]
    return torch.cat(chunks).view(-1, k)


def quantile_huber(quantiles: Tensor, targets: Tensor) -> Tensor:
    """Return the mean of |τ − 1(δ < 0)|·Huber(δ), δ = target − quantile (Kuznetsov et al. 2020).

    `quantiles` is [batch, n], at τ = (i + ½)/n, and `targets` is [batch, m].
    """
    n = quantiles.shape[1]
    tau = (torch.arange(n, device=quantiles.device)[:, None] + 0.5) / n
    delta = targets[:, None, :] - quantiles[:, :, None]
    huber = functional.huber_loss(delta, torch.zeros_like(delta), reduction="none")
    return (torch.where(delta < 0, 1 - tau, tau) * huber).mean()


class PlainNetwork:
    """Implements `Network`, where each method is described."""

    def __init__(self, module: nn.Module, optimiser: Adam | RmsProp | None) -> None:
        self._module = module
        self._updates = 0
        self._parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
        self._device = next(module.parameters()).device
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
        with torch.set_grad_enabled(gradient):
            return self._module(x.float())

    def __call__(self, x: Tensor) -> Tensor:
        return self._forward(x, training=is_built_in(self._module))

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self._forward(torch.as_tensor(x, device=self._device), training=False).cpu().numpy()

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        return score_densely(self, state, centre, offsets)

    def fit(self, x: Tensor, target: Tensor) -> float:
        return self.minimise(functional.mse_loss(self.trace(x)[:, 0], target))

    def fit_actions(self, x: Tensor, action: Tensor, target: Tensor) -> float:
        taken = self.trace(x).gather(1, action[:, None])[:, 0]
        return self.minimise(functional.huber_loss(taken, target))

    def fit_quantiles(self, x: Tensor, targets: Tensor) -> float:
        return self.minimise(quantile_huber(self.trace(x), targets))

    def trace(self, x: Tensor) -> Tensor:
        return self._forward(x, training=True, gradient=True)

    def minimise(self, loss: Tensor) -> float:
        self._optimiser.zero_grad()
        loss.backward(inputs=list(self._parameters.values()))
        self._optimiser.step()
        self._updates += 1
        return loss.item()

    def frozen_copy(self) -> Self:
        return type(self)(copy.deepcopy(self._module), None)

    @torch.no_grad()
    def polyak_update(self, online: Self, tau: float = 1.0) -> None:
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
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._module.load_state_dict(state["weights"])
        self._updates = state["updates"]
        if self._moments and "means" in state:
            moments = {
                i: {theirs: state[ours][name].clone() for ours, theirs in self._moments.items()}
                | {"step": torch.tensor(float(self._updates))}
                for i, name in enumerate(self._parameters)
            }
            self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": moments})
