"""Layers whose parameters live in the kernels' layouts, and their conversion to torch's."""

import numpy as np
import torch
from torch import Tensor, nn

from acdq.kernels import frames, panels
from acdq.kernels.panels import WIDTH, Array


def zeros(size: int) -> Array:
    """Floats that start on a cache line, as torch's do and numpy's needn't."""
    return torch.zeros(size).numpy()


def padded(size: int, multiple: int = WIDTH) -> int:
    return -(-size // multiple) * multiple


def _to_panels(matrix: Tensor, flat: Array) -> None:
    rows, columns = matrix.shape
    whole = nn.functional.pad(matrix, (0, padded(columns) - columns, 0, padded(rows) - rows))
    flat[:] = whole.view(padded(rows), -1, WIDTH).transpose(0, 1).flatten().numpy()


def _from_panels(flat: Array, rows: int, columns: int) -> Tensor:
    whole = torch.tensor(flat).view(-1, padded(rows), WIDTH).transpose(0, 1).flatten(1)
    return whole[:rows, :columns].contiguous()


def _moment(moments: Array, which: int) -> Array:
    """The means (0) or squares (1), which the optimiser keeps interleaved by vector."""
    return moments.reshape(-1, 2, WIDTH)[:, which]


class Activations:
    """Room for a batch in panels, with its non-zeros."""

    def __init__(self, pitch: int, columns: int) -> None:
        self.values = zeros(pitch * padded(columns))
        self.bits = np.zeros(pitch * padded(columns) // WIDTH, np.uint64)


class Dense:
    """A linear layer. Training keeps Wᵀ, which the backward pass reads, and refreshes W from it."""

    def __init__(self, inputs: int, outputs: int, trainable: bool) -> None:
        self.inputs, self.outputs = inputs, outputs
        size = padded(inputs) * padded(outputs)
        self.values = zeros(size + padded(outputs))
        self.weights, self.bias = self.values[:size], self.values[size:]
        self.transposed = zeros(size * trainable)
        self.moments = zeros(2 * len(self.values) * trainable)
        self._weight_moments, self._bias_moments = np.split(self.moments, [2 * size])
        self._resting = np.zeros(size // WIDTH, bool)

    def forward(self, x: Activations, y: Activations, rows: int, pitch: int) -> None:
        panels.forward(x.values, x.bits, self.weights, self.bias, y.values, y.bits, rows, pitch)

    def train(self, x: Activations, dy: Activations, rule: Array, rows: int, pitch: int) -> None:
        batch = x.values, x.bits, dy.values, dy.bits
        state = self.weights, self.transposed, self._weight_moments, self._resting
        panels.train_weights(*batch, *state, rule, self.outputs, rows, pitch)
        panels.train_bias(dy.values, self.bias, self._bias_moments, rule, rows, pitch)

    def read(self, moment: int | None) -> tuple[Tensor, Tensor]:
        """The weight and bias, or one of their moments, as torch shapes them."""
        if moment is None:
            weight = _from_panels(self.weights, self.inputs, self.outputs).T.contiguous()
            return weight, torch.tensor(self.bias[: self.outputs])
        weights, bias = np.split(_moment(self.moments, moment).flatten(), [len(self.weights)])
        return _from_panels(weights, self.outputs, self.inputs), torch.tensor(bias[: self.outputs])

    def write(self, moment: int | None, weight: Tensor, bias: Tensor) -> None:
        values = self.values if moment is None else np.zeros_like(self.values)
        _to_panels(weight.T if moment is None else weight, values[: len(self.weights)])
        values[len(self.weights) :][: self.outputs] = bias.numpy()
        if moment is not None:
            _moment(self.moments, moment)[:] = values.reshape(-1, WIDTH)
            self._resting.fill(False)
        elif len(self.transposed):
            _to_panels(weight, self.transposed)


class Convolution:
    """The first layer of a `FrameNet`. Its input is the flat indices of a batch's lit pixels."""

    def __init__(self, height: int, width: int, depth: int) -> None:
        self._depth, taps = depth, frames.SIDE**2 * depth
        self._size = taps * frames.CHANNELS
        self.values = zeros(padded(self._size + frames.CHANNELS))
        self.moments = zeros(2 * len(self.values))
        feeds, positions = frames.connections(height, width, depth), (height - 2) * (width - 2)
        self._layout = feeds, self.values, taps, positions

    def forward(self, lit: Array, y: Activations, rows: int, pitch: int) -> None:
        frames.convolve(lit, *self._layout, y.values, y.bits, rows, pitch)

    def train(self, lit: Array, dy: Activations, rule: Array, rows: int, pitch: int) -> None:
        frames.train_convolution(lit, *self._layout, dy.values, self.moments, rule, rows, pitch)

    def read(self, moment: int | None) -> tuple[Tensor, Tensor]:
        values = torch.tensor(self.values if moment is None else _moment(self.moments, moment))
        weight, bias = values.flatten().tensor_split([self._size])
        weight = weight.view(frames.SIDE, frames.SIDE, self._depth, -1).permute(3, 2, 0, 1)
        return weight.contiguous(), bias[: frames.CHANNELS].clone()

    def write(self, moment: int | None, weight: Tensor, bias: Tensor) -> None:
        values = torch.cat([weight.permute(2, 3, 1, 0).flatten(), bias]).numpy()
        values = np.pad(values, (0, len(self.values) - len(values)))
        target = self.values if moment is None else _moment(self.moments, moment)
        target[:] = values.reshape(target.shape)
