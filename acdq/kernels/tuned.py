"""`Network` by the sparse kernels: an `Mlp` or a `FrameNet` on one CPU core."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from acdq.kernels import candidates, panels
from acdq.kernels.layers import Activations, Convolution, Dense, padded, zeros
from acdq.kernels.panels import WIDTH, Array
from acdq.networks.modules import FrameNet
from acdq.networks.network import Adam, RmsProp
from acdq.networks.plain import quantile_huber, score_densely

_MOMENTS = {"weights": None, "means": 0, "squares": 1}


class _Pass:
    """The activations of one forward pass, input first, and the gradients that flow back."""

    def __init__(self, layers: list[Dense], pitch: int) -> None:
        widths = [layers[0].inputs, *(layer.outputs for layer in layers)]
        self.pitch, self.rows, self.lit = pitch, 0, np.empty(0, np.int64)
        self.x = [Activations(pitch, width) for width in widths]
        self.dx = [Activations(pitch, width) for width in widths]
        for x, dx in zip(self.x[:-1], self.dx[:-1], strict=True):
            dx.bits = x.bits  # a gradient passes where its ReLU was on


class _InputGradient(torch.autograd.Function):
    """A network as a step in somebody else's loss, as a critic is in its actor's."""

    @staticmethod
    def forward(context: Any, x: Tensor, network: "TunedNetwork") -> Tensor:
        y = torch.from_numpy(network._forward(x.detach().numpy(), training=True))
        context.network, context.passes = network, network._passes
        return y

    @staticmethod
    def backward(context: Any, *dy: Tensor) -> tuple[Tensor, None]:
        if context.passes != context.network._passes:
            raise RuntimeError("the network was traced or trained again since this trace")
        return torch.from_numpy(context.network._input_gradient(dy[0].numpy())), None


class TunedNetwork:
    def __init__(self, module: Any, optimiser: Adam | RmsProp | None) -> None:
        self._module, self._optimiser = module, optimiser
        self._conv = Convolution(*module.frame) if isinstance(module, FrameNet) else None
        self._dense = [
            Dense(layer.in_features, layer.out_features, trainable=optimiser is not None)
            for layer in (module.head if self._conv else module).layers
        ]
        names = [name.removesuffix(".bias") for name in module.state_dict() if "bias" in name]
        layers: list[Dense | Convolution] = [self._conv] if self._conv else []
        self._layers = dict(zip(names, [*layers, *self._dense], strict=True))
        self._values = [torch.from_numpy(layer.values) for layer in self._layers.values()]
        self._scratch, self._training = _Pass(self._dense, 1), _Pass(self._dense, 1)
        self._passes = 0
        self.load_state_dict({"weights": module.state_dict(), "updates": 0})

    def _forward(self, x: Array, training: bool = False) -> Array:
        rows, work = len(x), self._training if training else self._scratch
        if rows > work.pitch:
            setattr(self, "_training" if training else "_scratch", _Pass(self._dense, rows | 1))
            return self._forward(x, training)
        if x.shape[1:] != (self._module.frame if self._conv else (self._dense[0].inputs,)):
            raise ValueError(f"an input of shape {x.shape} doesn't fit the network")
        work.rows, pitch = rows, work.pitch
        self._passes += training
        if self._conv:
            work.lit = np.flatnonzero(x)
            self._conv.forward(work.lit, work.x[0], rows, pitch)
        else:
            panels.pack(x.ravel(), rows, work.x[0].values, work.x[0].bits, pitch)
        for i, layer in enumerate(self._dense):
            layer.forward(work.x[i], work.x[i + 1], rows, pitch)
        y = np.empty((rows, self._dense[-1].outputs), np.float32)
        panels.unpack(work.x[-1].values, pitch, y.ravel(), rows)
        return y

    def _backward(self, dy: Array, down_to: int) -> _Pass:
        work = self._training
        panels.pack(dy.ravel(), work.rows, work.dx[-1].values, work.dx[-1].bits, work.pitch)
        for i in reversed(range(down_to, len(self._dense))):
            above, below, weights = work.dx[i + 1], work.dx[i], self._dense[i].transposed
            panels.backward(
                above.values, above.bits, weights, below.values, below.bits, work.rows, work.pitch
            )
        return work

    def _input_gradient(self, dy: Array) -> Array:
        self._training.dx[0].bits.fill(2**64 - 1)  # an input of zero has a gradient too
        work = self._backward(dy, down_to=0)
        dx = np.empty((work.rows, self._dense[0].inputs), np.float32)
        panels.unpack(work.dx[0].values, work.pitch, dx.ravel(), work.rows)
        return dx

    def _train(self, dy: Array) -> None:
        work = self._backward(dy, down_to=0 if self._conv else 1)
        self._updates += 1
        self._passes += 1
        rule = _rule(self._optimiser, self._updates)
        if self._conv:
            self._conv.train(work.lit, work.dx[0], rule, work.rows, work.pitch)
        for i, layer in enumerate(self._dense):
            layer.train(work.x[i], work.dx[i + 1], rule, work.rows, work.pitch)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self._forward(x.numpy()))

    def predict(self, x: Array) -> Array:
        return self._forward(x)

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        rows, actions, k = offsets.shape
        if len(self._dense) != 3 or k <= 4:  # collapsing costs about four dense passes
            return score_densely(self, state, centre, offsets)
        self(torch.cat([state, centre], dim=1))
        work, (first, second, last) = self._scratch, self._dense
        by_input = first.weights.reshape(-1, padded(first.inputs), WIDTH).swapaxes(0, 1)
        w1 = by_input[first.inputs - actions : first.inputs].ravel()
        weights = w1, second.weights, last.weights[::WIDTH].copy()
        at_centre = work.x[1].values, work.x[1].bits, work.x[2].values
        lanes, features = padded(k, candidates.LANES), actions + padded(first.outputs)
        room = zeros(features * lanes), zeros(features * padded(second.outputs)), zeros(features)
        scores, spread = np.full((rows, lanes), last.bias[0]), offsets.contiguous().numpy()
        if candidates.score(spread, *at_centre, *weights, *room, scores, work.pitch):
            return torch.from_numpy(scores[:, :k])
        return score_densely(self, state, centre, offsets)

    def fit(self, x: Tensor, target: Tensor) -> float:
        error = self._forward(x.numpy(), training=True)[:, 0] - target.numpy()
        self._train(error * (2 / len(error)))
        return float(error @ error) / len(error)

    def fit_actions(self, x: Tensor, action: Tensor, target: Tensor) -> float:
        y = self._forward(x.numpy(), training=True)
        taken = np.arange(len(y)), action.numpy()
        error = y[taken] - target.numpy()
        slope = np.minimum(np.maximum(error, -1), 1)
        y.fill(0)
        y[taken] = slope / len(y)
        self._train(y)
        return float(slope @ (error - slope / 2)) / len(y)

    def fit_quantiles(self, x: Tensor, targets: Tensor) -> float:
        return self.minimise(quantile_huber(self.trace(x), targets))

    def trace(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return _InputGradient.apply(x, self)
        self._traced = torch.from_numpy(self._forward(x.numpy(), training=True)).requires_grad_()
        return self._traced

    def minimise(self, loss: Tensor) -> float:
        self._train(torch.autograd.grad(loss, self._traced)[0].numpy())
        del self._traced
        return loss.item()

    def frozen_copy(self) -> Self:
        copy = type(self)(self._module, None)
        copy.follow(self)
        return copy

    def follow(self, leader: Self, tau: float = 1.0) -> None:
        for mine, other in zip(self._values, leader._values, strict=True):
            mine.lerp_(other, tau)

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {"updates": self._updates}
        for key in _MOMENTS if self._optimiser else ["weights"]:
            state[key] = {
                f"{name}.{part}": tensor
                for name, layer in self._layers.items()
                for part, tensor in zip(["weight", "bias"], layer.read(_MOMENTS[key]), strict=True)
            }
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._updates: int = state["updates"]
        for key in _MOMENTS.keys() & state.keys():
            for name, layer in self._layers.items():
                layer.write(_MOMENTS[key], state[key][f"{name}.weight"], state[key][f"{name}.bias"])


def _rule(optimiser: Adam | RmsProp | None, updates: int) -> Array:
    """The constants of this update, as `panels.descend` takes them."""
    match optimiser:
        case Adam(lr, (beta1, beta2), eps):
            step, scale = lr / (1 - beta1**updates), 1 / math.sqrt(1 - beta2**updates)
            return np.array([1 - beta1, 1 - beta2, step, scale, eps, False], np.float32)
        case RmsProp(lr, alpha, eps):
            return np.array([1 - alpha, 1 - alpha, lr, 1, eps, True], np.float32)
    raise RuntimeError("a frozen copy can't be trained")
