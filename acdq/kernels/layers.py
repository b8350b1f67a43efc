"""Layers whose parameters live in the kernels' layouts, and their conversion to torch's."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from acdq.kernels import descent, frames, norms, panels
from acdq.kernels.panels import GATE, LINE, MARK, WIDTH, Array


def zeros(*shape: int) -> Array:
    """Return float32 zeros that start on a cache line, which NumPy doesn't promise."""
    return torch.zeros(shape).numpy()


def padded(size: int, multiple: int = WIDTH) -> int:
    """Round `size` up to a multiple."""
    return -(-size // multiple) * multiple


class Activations:
    """A buffer for a batch, with one bit for each value that says whether it matters.

    Each row has one spare cache line, which spreads the rows over the cache.
    """

    def __init__(self, values: Array, bits: Array) -> None:
        self.values = values
        self.bits = bits

    @classmethod
    def empty(cls, rows: int, columns: int) -> "Activations":
        """Make a buffer whose bits are all set, until a kernel is given them to write."""
        on = np.arange(padded(columns)) < columns
        words = np.packbits(on, bitorder="little").view(np.uint64)
        return cls(zeros(rows, padded(columns) + LINE), np.tile(words, (rows, 1)))

    def fill(self, matrix: Array) -> None:
        panels.pack(np.ascontiguousarray(matrix, np.float32), self.values, self.bits)


class Layer(ABC):
    """A weight and a bias in one flat array, `values`, with the optimiser's moments beside it."""

    def __init__(self, size: int, trainable: bool) -> None:
        self.values = zeros(padded(size))
        self.moments = zeros(2 * padded(size) if trainable else 0)

    @abstractmethod
    def _to_torch(self, flat: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _from_torch(self, weight: Tensor, bias: Tensor) -> Tensor: ...

    def _array(self, moment: int | None) -> Array:
        return self.values if moment is None else self.moments.reshape(-1, 2, WIDTH)[:, moment]

    def read(self, moment: int | None) -> list[Tensor]:
        """Return the weight and bias in torch's shapes, or their means (0) or squares (1)."""
        parts = self._to_torch(torch.from_numpy(self._array(moment)).flatten())
        return [part.clone(memory_format=torch.contiguous_format) for part in parts]

    def write(self, moment: int | None, weight: Tensor, bias: Tensor) -> None:
        """Set what `read` returns."""
        target = self._array(moment)
        target[:] = _pad(self._from_torch(weight, bias)).numpy().reshape(target.shape)


def _pad(tensor: Tensor) -> Tensor:
    return nn.functional.pad(tensor, (0, -tensor.shape[-1] % WIDTH))


class Linear(Layer):
    """A layer y = x·W + b. `weights` holds W or its transpose, whose size is `shape`, in panels."""

    def __init__(self, inputs: int, outputs: int, shape: tuple[int, int], trainable: bool) -> None:
        self.inputs, self.outputs = inputs, outputs
        self._shape = shape
        size = shape[0] * padded(shape[1])
        super().__init__(size + outputs, trainable)
        self.weights = self.values[:size].reshape(-1, shape[0], WIDTH)
        self.bias = self.values[size:]
        self._bias_moments = self.moments[2 * size :]
        self._no_bias = zeros(padded(max(inputs, outputs)))
        self._resting = np.zeros(self.weights.shape[:2], np.uint8)
        partial = zeros((max(shape[0], padded(outputs)) + 1) * WIDTH if trainable else 0)
        # The arrays that the `train_weights` kernels take, in their order.
        self.state = self.weights, self.moments, self._resting, partial

    @abstractmethod
    def _apply(self, x: Activations, bias: Array, y: Activations, rows: int, ending: int) -> None:
        """Write y = x·W + bias."""

    def forward(self, x: Activations, y: Activations, rows: int, ending: int) -> None:
        self._apply(x, self.bias, y, rows, ending)

    def forward_relative(self, x: Activations, y: Activations, rows: int, ending: int) -> None:
        """Do as `forward` does, where x's rows are differences from one more row after them."""
        self._apply(x, self._no_bias, y, rows + 1, MARK)
        panels.add_last_row(y.values, y.bits, self.bias, rows, ending)

    @abstractmethod
    def backward(self, dy: Activations, dx: Array, wanted: Array, rows: int) -> None:
        """Write dx = dy·Wᵀ where the bits `wanted` are set, and zero elsewhere."""

    @abstractmethod
    def backward_to_input(self, dy: Activations, dx: Activations, start: int, rows: int) -> None:
        """Write dx = dy·Wᵀ for a network's inputs, or at least for those from `start` on."""

    @abstractmethod
    def train_weights(self, x: Activations, dy: Activations, rule: Array, rows: int) -> None: ...

    def _step(self, sparse: Activations, dense: Activations, rule: Array, rows: int) -> None:
        descent.train_weights(sparse.values, sparse.bits, dense.values, *self.state, rule, rows)

    def train_bias(self, dy: Array, rule: Array, rows: int) -> None:
        descent.train_bias(dy, self.bias, self._bias_moments, rule, rows)

    def _to_torch(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        matrix, bias = flat.tensor_split([self.weights.size])
        matrix = matrix.view(self.weights.shape).transpose(0, 1).flatten(1)
        return matrix[:, : self._shape[1]], bias[: self.outputs]

    def _from_torch(self, weight: Tensor, bias: Tensor) -> Tensor:
        self._resting.fill(False)
        matrix = _pad(weight).reshape(len(weight), -1, WIDTH).transpose(0, 1)
        return torch.cat([matrix.flatten(), bias])


class Hidden(Linear):
    """A wide layer. It keeps a row of weights for each input, and skips the inputs that are off.

    The padding has rows too, since a NaN in the layer before spreads to its padding's bits.
    """

    def __init__(self, inputs: int, outputs: int, trainable: bool) -> None:
        super().__init__(inputs, outputs, (padded(inputs), outputs), trainable)

    def _apply(self, x: Activations, bias: Array, y: Activations, rows: int, ending: int) -> None:
        panels.combine(x.values, x.bits, self.weights, bias, y.values, y.bits, rows, ending)

    def backward(self, dy: Activations, dx: Array, wanted: Array, rows: int) -> None:
        panels.project(dy.values, self.weights, dx, wanted, rows)

    def backward_to_input(self, dy: Activations, dx: Activations, start: int, rows: int) -> None:
        columns = start, self.inputs
        panels.project_densely(dy.values, self.weights, self._no_bias, dx.values, *columns, rows)

    def train_weights(self, x: Activations, dy: Activations, rule: Array, rows: int) -> None:
        self._step(x, dy, rule, rows)

    def _to_torch(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        weight, bias = super()._to_torch(flat)
        return weight[: self.inputs].T, bias

    def _from_torch(self, weight: Tensor, bias: Tensor) -> Tensor:
        return super()._from_torch(_pad(weight).T, bias)


class Output(Linear):
    """The last layer. It is narrow, so it keeps a row for each output and swaps the products."""

    def __init__(self, inputs: int, outputs: int, trainable: bool) -> None:
        super().__init__(inputs, outputs, (outputs, inputs), trainable)

    def _apply(self, x: Activations, bias: Array, y: Activations, rows: int, ending: int) -> None:
        panels.project_densely(x.values, self.weights, bias, y.values, 0, self.outputs, rows)

    def backward(self, dy: Activations, dx: Array, wanted: Array, rows: int) -> None:
        panels.combine(dy.values, dy.bits, self.weights, self._no_bias, dx, wanted, rows, GATE)

    def backward_to_input(self, dy: Activations, dx: Activations, start: int, rows: int) -> None:
        self.backward(dy, dx.values, dx.bits, rows)

    def train_weights(self, x: Activations, dy: Activations, rule: Array, rows: int) -> None:
        self._step(dy, x, rule, rows)


class _Small(Layer):
    """A layer whose whole gradient is stored by its backward pass."""

    def __init__(self, size: int, trainable: bool) -> None:
        super().__init__(size, trainable)
        self._gradient = zeros(len(self.values))

    def train(self, rule: Array) -> None:
        descent.descend(self._gradient, self.values, self.moments, rule)


class Norm(_Small):
    """LayerNorm, and the ReLU after it."""

    def __init__(self, module: Any, trainable: bool) -> None:
        (units,) = module.normalized_shape
        super().__init__(2 * padded(units), trainable)
        self.units = units
        self.eps = module.eps
        self.real = _pad(torch.ones(units)).numpy()  # 1 for a unit, and 0 for padding

    def forward(self, z: Array, statistics: Array, y: Activations, rows: int, scale: float) -> None:
        """Normalise scale·z, which is the same as normalising z with ε/scale² for ε."""
        settings = self.values, self.real, 1 / self.units, self.eps / scale**2
        norms.forward(z, *settings, statistics, y.values, y.bits, rows)

    def backward(self, z: Array, statistics: Array, dy: Array, rows: int) -> None:
        norms.backward(
            z, self.values, self.real, 1 / self.units, statistics, dy, self._gradient, rows
        )

    def _to_torch(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        gain, shift = flat.view(2, -1)[:, : self.units]
        return gain, shift

    def _from_torch(self, weight: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([_pad(weight), bias])


class Frames:
    """A buffer for a batch of frames and their usual one, and for which features are on."""

    def __init__(self, rows: int, shape: tuple[int, ...], features: Activations) -> None:
        pixels = int(np.prod(shape))
        self.bytes = np.zeros((rows, padded(pixels, 8)), np.uint8)
        self.words = self.bytes.view(np.uint64)
        self.on = features.bits.copy()
        self.pixels = self.bytes.view(bool)[:, :pixels].reshape(rows, *shape)


class Convolution(_Small):
    """The first layer of a `FrameNet`."""

    def __init__(self, frame: tuple[int, ...], trainable: bool) -> None:
        height, width, depth = frame
        self._depth = depth
        self._taps = frames.SIDE**2 * depth  # the weights of one output channel
        super().__init__((self._taps + 1) * frames.CHANNELS, trainable)
        self._feeds = frames.connections(height, width, depth)
        self._sizes = self._taps, (height - 2) * (width - 2)

    def forward(self, x: Frames, y: Activations, rows: int, relative: bool) -> None:
        layout = self._feeds, self.values, *self._sizes
        frames.convolve(x.bytes, x.words, *layout, y.values, y.bits, x.on, rows, relative)

    def backward(self, x: Frames, y: Activations, dy: Array, rows: int) -> None:
        layout = self._feeds, *self._sizes
        frames.differentiate(x.words, *layout, dy, y.bits, x.on, self._gradient, rows)

    def _to_torch(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        weight, bias = flat.tensor_split([self._taps * frames.CHANNELS])
        weight = weight.view(frames.SIDE, frames.SIDE, self._depth, -1).permute(3, 2, 0, 1)
        return weight, bias[: frames.CHANNELS]

    def _from_torch(self, weight: Tensor, bias: Tensor) -> Tensor:
        return torch.cat([weight.permute(2, 3, 1, 0).flatten(), bias])
