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
        context.network = network
        context.work = network.forward(x.detach().numpy(), lasting=True)
        context.passes = network._passes
        return torch.from_numpy(context.work.output())

    @staticmethod
    def backward(context: Any, *dy: Tensor) -> tuple[Tensor, None]:
        if context.passes != context.network._passes:
            raise RuntimeError("the network was traced or trained again since this trace")
        return torch.from_numpy(context.network.input_gradient(context.work, dy[0].numpy())), None


def _checked(tensor: Tensor, dtype: type, shape: tuple[int, ...]) -> Array:
    """Return a tensor as an array after checking its shape, which the kernels don't do."""
    array: Array = np.ascontiguousarray(tensor.numpy(), dtype)
    if array.shape != shape:
        raise ValueError(
            f"a tensor of shape {array.shape} doesn't fit the batch, which needs {shape}"
        )
    return array


class TunedNetwork:
    """Implements `Network`, where each method is described.

    `forward`, `input_gradient` and `descend` are extra. They apply the chain rule without autograd.
    """

    def __init__(self, module: Any, optimiser: Adam | RmsProp | None) -> None:
        self._module = module
        self._optimiser = optimiser
        self._stack = Stack(module, optimiser)
        self._values = [torch.from_numpy(layer.values) for layer in self._stack.layers.values()]
        self._outputs = self._stack.widths[-1]
        self._own = Pass(self._stack, 0)  # holds the lasting pass
        self._passes = 0  # counted to notice a backward pass through an outdated trace
        self.load_state_dict({"weights": module.state_dict(), "updates": 0})

    def _evaluate(self, x: Array, dropout: bool) -> Array:
        work = self._stack.shared_pass(len(x))
        self._stack.forward(x, work, dropout, keep=False)
        return work.output()

    def forward(self, x: Array, lasting: bool = False) -> Pass:
        """Return the pass of a batch, with all that going back through it needs.

        The next pass of any network of this shape overwrites it, unless it is `lasting`.
        """
        if lasting and len(x) > self._own.capacity:
            self._own = Pass(self._stack, len(x))
        self._passes += lasting
        work = self._own if lasting else self._stack.shared_pass(len(x))
        self._stack.forward(x, work, dropout=True, keep=True)
        return work

    def input_gradient(self, work: Pass, gradient: Array, first: int = 0) -> Array:
        """Return a loss's gradient at the inputs from `first` on, given that at the outputs."""
        work.dx[-1].fill(gradient)
        self._stack.backward(work, None, first)
        return work.dx[0].values[: work.rows, first : self._stack.widths[0]].copy()

    def descend(self, work: Pass, gradient: Array) -> None:
        """Take one step on a loss, given its gradient at the outputs."""
        work.dx[-1].fill(gradient)
        self._train(work)

    def _train(self, work: Pass) -> None:
        if self._optimiser is None:
            raise RuntimeError("a frozen copy can't be trained")
        self._updates += 1
        self._passes += 1
        self._stack.backward(work, rule_of(self._optimiser, self._updates))

    def __call__(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self._evaluate(x.numpy(), dropout=True))

    def predict(self, x: Array) -> Array:
        return self._evaluate(x, dropout=False)

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        scores = score_together(self._stack, state.numpy(), centre.numpy(), offsets.numpy())
        if scores is None:
            return score_densely(self, state, centre, offsets)
        return torch.from_numpy(scores)

    def fit(self, x: Tensor, target: Tensor) -> float:
        work = self.forward(x.numpy())
        targets = _checked(target, np.float32, (work.rows,))
        y, dy = work.x[-1], work.dx[-1]
        loss = losses.squared(y.values, targets, dy.values, dy.bits)
        self._train(work)
        return loss

    def fit_actions(self, x: Tensor, action: Tensor, target: Tensor) -> float:
        work = self.forward(x.numpy())
        actions = _checked(action, np.int64, (work.rows,))
        targets = _checked(target, np.float32, (work.rows,))
        y, dy = work.x[-1], work.dx[-1]
        loss = losses.huber(y.values, self._outputs, actions, targets, dy.values, dy.bits)
        self._train(work)
        return loss

    def fit_quantiles(self, x: Tensor, targets: Tensor) -> float:
        work = self.forward(x.numpy())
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
        self._traced = torch.from_numpy(self.forward(x.numpy(), lasting=True).output())
        return self._traced.requires_grad_()

    def minimise(self, loss: Tensor) -> float:
        self.descend(self._own, torch.autograd.grad(loss, self._traced)[0].numpy())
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
