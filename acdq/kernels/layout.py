"""Where each parameter of a built-in module lies in the one flat array that the kernels use."""

from itertools import pairwise

import numpy as np
import torch

from acdq.kernels.convolution import CHANNELS, SIDE
from acdq.kernels.products import WIDTH, Array
from acdq.networks.modules import FrameNet, Mlp


def zeros(*shape: int) -> Array:
    """Return float32 zeros that start on a cache line, which NumPy doesn't promise."""
    return torch.zeros(shape, dtype=torch.float32).numpy()


def padded(size: int, multiple: int = WIDTH) -> int:
    """Return `size` rounded up to a multiple of `multiple`."""
    return -(-size // multiple) * multiple


class Layout:
    """Maps each parameter's name, in `places`, to its indices in a flat array of `size` values.

    A hidden layer keeps a row of weights for each input, so that it can skip those that are off.
    The padding has rows too, since a NaN in the layer before spreads to its padding's bits. The
    last layer is narrow, so it keeps a row for each output and swaps the products.
    """

    def __init__(self, module: Mlp | FrameNet) -> None:
        self.size = 0
        self.places: dict[str, Array] = {}
        self.layers: list[list[int]] = []  # the table that `passes.Parameters` describes
        head, prefix = (module.head, "head.") if isinstance(module, FrameNet) else (module, "")
        self.taps = SIDE * SIDE * module.frame[2] if isinstance(module, FrameNet) else 0
        if self.taps:
            conv = self._reserve((self.taps + 1) * CHANNELS).reshape(-1, CHANNELS)
            weight = conv[:-1].reshape(SIDE, SIDE, -1, CHANNELS).transpose(3, 2, 0, 1)
            self._name("conv", weight, conv[-1])

        for i, (inputs, outputs) in enumerate(pairwise(head.widths)):
            hidden, start = i < len(head.layers) - 1, self.size
            height = padded(inputs) if hidden else outputs
            matrix = self._matrix(height, outputs if hidden else inputs)
            bias = self._reserve(outputs)
            self._name(f"{prefix}layers.{i}", matrix[:inputs].T if hidden else matrix, bias)
            self.layers.append([inputs, outputs, height, start, bias[0], self.size])
            if i < len(head.norms):
                self._name(f"{prefix}norms.{i}", self._reserve(outputs), self._reserve(outputs))

    def _reserve(self, count: int) -> Array:
        """Reserve `count` indices, padded to a whole number of vectors, and return the `count`."""
        start, self.size = self.size, self.size + padded(count)
        return np.arange(start, start + count, dtype=np.int32)

    def _matrix(self, rows: int, columns: int) -> Array:
        """Reserve the indices of a matrix that lies in panels, and return them as [row, column]."""
        panels = self._reserve(rows * padded(columns)).reshape(-1, rows, WIDTH)
        return panels.swapaxes(0, 1).reshape(rows, -1)[:, :columns]

    def _name(self, layer: str, weight: Array, bias: Array) -> None:
        self.places |= {f"{layer}.weight": weight, f"{layer}.bias": bias}
