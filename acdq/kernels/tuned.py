"""The tuned `Network`, which runs an `Mlp` or a `FrameNet` by the kernels on one CPU core."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from acdq.kernels import losses
from acdq.kernels.descent import rule_of
from acdq.kernels.layers import padded
from acdq.kernels.panels import LINE, Array
from acdq.kernels.passes import Pass, Stack
from acdq.kernels.scoring import score_together
from acdq.networks.network import Adam, RmsProp
from acdq.networks.plain import score_densely

_MOMENTS = {"weights": None, "means": 0, "squares": 1}


class _InputGradient(torch.autograd.Function):
    """Passes a gradient through a network to its input, as through a critic to its actor."""

    @staticmethod
    def forward(context: Any, x: Tensor, network: "TunedNetwork") -> Tensor:
        y = network._trace(x.detach())
        context.network = network
        context.passes = network._passes
        return y

    @staticmethod
    def backward(context: Any, *dy: Tensor) -> tuple[Tensor, None]:
        if context.passes != context.network._passes:
            raise RuntimeError("the network was traced or trained again since this trace")
        stack, work = context.network._stack, context.network._own
        work.dx[-1].fill(dy[0].numpy())
        stack.backward(work, rule=None)
        return torch.from_numpy(work.dx[0].values[: work.rows, : stack.widths[0]].copy()), None


def _checked(tensor: Tensor, dtype: type, shape: tuple[int, ...]) -> Array:
    """Return a tensor as an array after checking its shape, which the kernels don't do."""
    array: Array = np.ascontiguousarray(tensor.numpy(), dtype)
    if array.shape != shape:
        raise ValueError(
            f"a tensor of shape {array.shape} doesn't fit the batch, which needs {shape}"
        )
    return array


class TunedNetwork:
    """Implements `Network`, where each method is described."""

    def __init__(self, module: Any, optimiser: Adam | RmsProp | None) -> None:
        self._module = module
        self._optimiser = optimiser
        self._stack = Stack(module, optimiser)
        self._values = [torch.from_numpy(layer.values) for layer in self._stack.layers.values()]
        self._outputs = self._stack.widths[-1]
        self._own = Pass(self._stack, 0)  # for traces, which must outlast other networks' passes
        self._passes = 0  # counted to notice a backward pass through an outdated trace
        self.load_state_dict({"weights": module.state_dict(), "updates": 0})

    def _forward(self, x: Array, dropout: bool = True, keep: bool = False) -> Pass:
        work = self._stack.shared_pass(len(x))
        self._stack.forward(x, work, dropout, keep)
        return work

    def _trace(self, x: Tensor) -> Tensor:
        if len(x) > self._own.capacity:
            self._own = Pass(self._stack, len(x))
        self._passes += 1
        self._stack.forward(x.numpy(), self._own, dropout=True, keep=True)
        return torch.from_numpy(self._own.output(self._outputs))

    def _train(self, work: Pass) -> None:
        if self._optimiser is None:
            raise RuntimeError("a frozen copy can't be trained")
        self._updates += 1
        self._passes += 1
        self._stack.backward(work, rule_of(self._optimiser, self._updates))

    def __call__(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self._forward(x.numpy()).output(self._outputs))

    def predict(self, x: Array) -> Array:
        return self._forward(x, dropout=False).output(self._outputs)

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        scores = score_together(self._stack, state.numpy(), centre.numpy(), offsets.numpy())
        if scores is None:
            return score_densely(self, state, centre, offsets)
        return torch.from_numpy(scores)

    def fit(self, x: Tensor, target: Tensor) -> float:
        work = self._forward(x.numpy(), keep=True)
        targets = _checked(target, np.float32, (work.rows,))
        y, dy = work.x[-1], work.dx[-1]
        loss = losses.squared(y.values, targets, dy.values, dy.bits)
        self._train(work)
        return loss

    def fit_actions(self, x: Tensor, action: Tensor, target: Tensor) -> float:
        work = self._forward(x.numpy(), keep=True)
        actions = _checked(action, np.int64, (work.rows,))
        targets = _checked(target, np.float32, (work.rows,))
        y, dy = work.x[-1], work.dx[-1]
        loss = losses.huber(y.values, self._outputs, actions, targets, dy.values, dy.bits)
        self._train(work)
        return loss

    def fit_quantiles(self, x: Tensor, targets: Tensor) -> float:
        work = self._forward(x.numpy(), keep=True)
        n = self._outputs
        atoms = _checked(targets, np.float32, (work.rows, targets.shape[-1]))
        tau = (np.arange(n) + 0.5) / n
        weights = np.zeros((2, padded(n, LINE)), np.float32)
        weights[:, :n] = np.array([tau, 1 - tau]) / (n * atoms.size)
        y, dy = work.x[-1], work.dx[-1]
        loss = losses.quantile_huber(y.values, atoms, weights, dy.values, dy.bits)
        self._train(work)
        return loss

    def trace(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return _InputGradient.apply(x, self)
        self._traced = self._trace(x).requires_grad_()
        return self._traced

    def minimise(self, loss: Tensor) -> float:
        self._own.dx[-1].fill(torch.autograd.grad(loss, self._traced)[0].numpy())
        self._train(self._own)
        del self._traced
        return loss.item()

    def frozen_copy(self) -> Self:
        copy = type(self)(self._module, None)
        copy.polyak_update(self)
        return copy

    def polyak_update(self, online: Self, tau: float = 1.0) -> None:
        for mine, other in zip(self._values, online._values, strict=True):
            mine.lerp_(other, tau)

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {"updates": self._updates}
        for key in _MOMENTS if self._optimiser else ["weights"]:
            state[key] = {
                f"{name}.{part}": tensor
                for name, layer in self._stack.layers.items()
                for part, tensor in zip(["weight", "bias"], layer.read(_MOMENTS[key]), strict=True)
            }
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._updates: int = state["updates"]
        for key in _MOMENTS.keys() & state.keys() if self._optimiser else ["weights"]:
            for name, layer in self._stack.layers.items():
                layer.write(_MOMENTS[key], state[key][f"{name}.weight"], state[key][f"{name}.bias"])
