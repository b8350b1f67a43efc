"""A built-in module's layers in the kernels' arrays, and the buffers (a *room*) for a pass."""

import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor, nn

from acdq.kernels import convolution, norms, passes
from acdq.kernels.layout import Layout, padded, zeros
from acdq.kernels.passes import DX, Buffers, Parameters, X
from acdq.kernels.products import LINE, WIDTH, Array
from acdq.networks.modules import FrameNet, Mlp
from acdq.networks.network import Adam, RmsProp
from acdq.networks.noise import dropped


class Room:
    """The buffers for passes of up to `capacity` rows, and views of them.

    Each row of a batch has one spare cache line, which spreads the rows over the cache. A batch's
    bits are all set until a kernel writes them.
    """

    def __init__(self, stack: "Stack", capacity: int) -> None:
        self.capacity = capacity
        rows = capacity + 1  # one more for the usual frame
        net, widths = stack.net, stack.widths
        widest = padded(max(widths))

        places = np.zeros((3 if len(net.real) else 2, len(widths), 4), np.int64)
        floats = words = 0
        for kind, layer in np.ndindex(places.shape[:2]):
            panels = padded(widths[layer]) // WIDTH
            places[kind, layer] = floats, words, rows, panels
            floats += rows * (panels * WIDTH + LINE)
            words += rows * panels
        values, bits = zeros(floats), np.full(words, ~np.uint64(0))
        # [kind][layer]: the values and the bits
        self.batches = [[passes.batch_at(values, bits, place) for place in row] for row in places]

        pixels = math.prod(stack.shape) if net.taps else 0
        frames = np.zeros((rows, padded(pixels, 8)), np.uint8)
        scratch = (widest + WIDTH + 2) * WIDTH + 3 * widest + net.taps * convolution.CHANNELS
        self.buffers = Buffers(
            values=values,
            bits=bits,
            places=places,
            statistics=zeros(len(net.real), rows, 2),
            dropped=np.zeros((len(widths), 1 + rows * widest if net.dropout else 0), np.int64),
            frames=frames,
            words=frames.view(np.uint64),
            on=np.zeros_like(self.batches[X][0][1]),
            scratch=zeros(scratch),
            zeros=zeros(widest),
        )
        if pixels:
            self.inputs = frames.view(bool)[:, :pixels].reshape(rows, *stack.shape)
        else:
            self.inputs = self.batches[X][0][0][:, : widths[0]]
        self.y, self.dy = self.batches[X][-1][0], self.batches[DX][-1][0]
        self._scratch: dict[str, Array] = {}

    def scratch(self, purpose: str, *shape: int) -> Array:
        """Return an array that is reused from call to call, with whatever was left in it."""
        if purpose not in self._scratch or self._scratch[purpose].shape != shape:
            self._scratch[purpose] = zeros(*shape)
        return self._scratch[purpose]


# By kind of stack. Networks of one kind share their rooms, so that those stay in the core's cache.
_FREE_ROOMS: dict[str, list[Room]] = defaultdict(list)


class Pass:
    """One batch's pass through a `Stack`. It holds a `Room` of buffers for as long as it exists."""

    output: Array  # [rows, outputs], once `Stack.forward` has made it

    def __init__(self, stack: "Stack", x: Array) -> None:
        self.rows = rows = len(x)
        self._free = free = _FREE_ROOMS[stack.kind]
        room = free.pop() if free else None
        self.room = room if room and room.capacity >= rows else Room(stack, rows)
        if x.shape[1:] != stack.shape:
            raise ValueError(f"an input of shape {x.shape} doesn't fit the network")
        self.room.inputs[:rows] = x

    def __del__(self) -> None:
        self._free.append(self.room)

    def set_gradient(self, gradient: Array | float) -> None:
        """Write a loss's gradient at the output, for a backward pass to start from."""
        self.room.dy[: self.rows, : self.output.shape[1]] = gradient


class Stack:
    """A module's layers. Their parameters lie in one array, `net.values`."""

    def __init__(self, module: Mlp | FrameNet, optimiser: Adam | RmsProp | None) -> None:
        head = module.head if isinstance(module, FrameNet) else module
        self.widths = widths = head.widths
        self.shape = module.frame if isinstance(module, FrameNet) else widths[:1]
        self.kind = repr((self.shape, widths, bool(head.norms), bool(head.dropout)))
        # Computing frames relative to the usual one turns a gradient of zero into about 10⁻⁸.
        # That is harmless only if the optimiser's ε is far larger.
        self._trains_relative = optimiser is not None and optimiser.eps >= 1e-5

        layout = Layout(module)
        self._places = layout.places
        real = zeros(len(head.norms), padded(max(widths)))
        for row, units in zip(real, widths[1:], strict=False):
            row[:units] = 1
        feeds = convolution.connections(*self.shape) if layout.taps else np.empty((0, 0, 0), int)
        trained = layout.size if optimiser else 0
        self.net = Parameters(
            values=zeros(layout.size),
            moments=zeros(2 * trained),
            gradient=zeros(trained),
            resting=np.zeros(layout.size // WIDTH, np.uint8),
            layers=np.array(layout.layers, np.int64),
            real=real,
            feeds=feeds,
            taps=layout.taps,
            eps=next((norm.eps for norm in head.norms if isinstance(norm, nn.LayerNorm)), 0.0),
            dropout=float(head.dropout),
        )

    def forward(self, x: Array, dropout: bool, keep: bool) -> Pass:
        """Run a batch forward and return its `Pass`. With `keep`, that has all `backward` needs."""
        work = Pass(self, x)
        work.output = np.empty((work.rows, self.widths[-1]), np.float32)
        self.run(work, work.output, dropout, keep)
        return work

    def run(self, work: Pass, output: Array, dropout: bool, keep: bool) -> None:
        """Write to `output` the result for the batch in `work`, a pass of this kind of stack."""
        buffers, drops = work.room.buffers, dropout and self.net.dropout > 0
        if drops:
            for row, units in zip(buffers.dropped, self.widths[1:-1], strict=False):
                places = dropped(work.rows * units, self.net.dropout, norms.places)
                row[0], row[1 : 1 + len(places)] = len(places), places
        passes.forward(self.net, buffers, output, drops, keep, self._trains_relative or not keep)

    def backward(self, work: Pass, rule: Array, first_input: int = 0) -> None:
        """Take the gradient back through the layers, and train them by the optimiser's rule."""
        passes.backward(self.net, work.room.buffers, work.rows, rule, first_input)

    def _array(self, key: str) -> Array:
        if key == "weights":
            return self.net.values
        return self.net.moments.reshape(-1, 2, WIDTH)[:, ("means", "squares").index(key)]

    def read(self, key: str) -> dict[str, Tensor]:
        """Return the "weights", or their "means" or "squares", as in the module's `state_dict`."""
        flat = self._array(key).ravel()
        return {name: torch.from_numpy(flat.take(places)) for name, places in self._places.items()}

    def write(self, key: str, tensors: dict[str, Tensor]) -> None:
        """Set the "weights", or their "means" or "squares", from a module's `state_dict`."""
        flat, array = np.zeros_like(self.net.values), self._array(key)
        for name, places in self._places.items():
            flat[places] = tensors[name].numpy(force=True)
        array[:] = flat.reshape(array.shape)
        self.net.resting.fill(False)
