"""The forward and backward passes of a built-in module, as a stack of tuned layers."""

import threading
from itertools import pairwise

from acdq.kernels import last_hidden, norms, panels
from acdq.kernels.layers import (
    Activations,
    Convolution,
    Frames,
    Hidden,
    Layer,
    Linear,
    Norm,
    Output,
    padded,
    zeros,
)
from acdq.kernels.panels import MARK, RECTIFY, WIDTH, Array
from acdq.networks.modules import FrameNet, Mlp
from acdq.networks.network import Adam, RmsProp
from acdq.networks.noise import dropped


class Pass:
    """The buffers of one pass.

    `x` has each linear layer's input, and then the output. `dx` has their gradients.
    """

    def __init__(self, stack: "Stack", capacity: int) -> None:
        self.capacity = capacity
        self.rows = 0  # of the batch that it holds
        rows = capacity + 1  # one more for the usual frame
        self.x = [Activations.empty(rows, width) for width in stack.widths]
        self.dx = [Activations.empty(rows, width) for width in stack.widths]
        self.z = [Activations.empty(rows, norm.units) for norm in stack.norms]  # before each norm
        self.statistics = [zeros(rows, 2) for _ in stack.norms]
        self.dropped: list[Array] = []
        self._outputs = stack.widths[-1]
        self._scratch: dict[str, Array] = {}
        if stack.conv:
            self.frames = Frames(rows, stack.shape, self.x[0])

    def scratch(self, purpose: str, *shape: int) -> Array:
        """Return an array that is reused from call to call, with whatever was left in it."""
        if purpose not in self._scratch or self._scratch[purpose].shape != shape:
            self._scratch[purpose] = zeros(*shape)
        return self._scratch[purpose]

    def output(self) -> Array:
        return self.x[-1].values[: self.rows, : self._outputs].copy()


class _Shared(threading.local):
    """One `Pass` for all networks of a shape, so that its buffers stay in the CPU's cache."""

    def __init__(self) -> None:
        self.passes: dict[object, Pass] = {}


_shared = _Shared()


class Stack:
    """A module's layers in the kernels' layouts, with the order in which to run them."""

    def __init__(self, module: Mlp | FrameNet, optimiser: Adam | RmsProp | None) -> None:
        trainable = optimiser is not None
        head, prefix = (module.head, "head.") if isinstance(module, FrameNet) else (module, "")
        self.widths = head.widths
        self.dropout = head.dropout
        self.shape = module.frame if isinstance(module, FrameNet) else self.widths[:1]
        self.conv = Convolution(self.shape, trainable) if prefix else None
        self.linear: list[Linear] = [
            Hidden(*pair, trainable) for pair in pairwise(self.widths[:-1])
        ]
        self.linear.append(Output(self.widths[-2], self.widths[-1], trainable))
        self.norms = [Norm(norm, trainable) for norm in head.norms]
        self.layers: dict[str, Layer] = {"conv": self.conv} if self.conv else {}  # by torch's names
        self.layers |= {f"{prefix}layers.{i}": layer for i, layer in enumerate(self.linear)}
        self.layers |= {f"{prefix}norms.{i}": norm for i, norm in enumerate(self.norms)}
        self._by_odd_units = len(self.linear) > 2 and not (self.norms or self.dropout)
        # Computing frames relative to the usual one turns a gradient of zero into about 10⁻⁸.
        # That is harmless only if the optimiser's ε is far larger.
        self._trains_relative = optimiser is not None and optimiser.eps >= 1e-5
        self._kind = self.shape, self.widths, bool(self.norms)

    def shared_pass(self, rows: int) -> Pass:
        work = _shared.passes.get(self._kind)
        if work is None or work.capacity < rows:
            work = _shared.passes[self._kind] = Pass(self, rows)
        return work

    def enter(self, x: Array, work: Pass, keep: bool = False) -> None:
        """Put a batch where the first linear layer reads it."""
        if x.shape[1:] != self.shape:
            raise ValueError(f"an input of shape {x.shape} doesn't fit the network")
        rows = work.rows = len(x)
        if self.conv:
            work.frames.pixels[:rows] = x
            self.conv.forward(work.frames, work.x[0], rows, self._trains_relative or not keep)
        else:
            work.x[0].fill(x)

    def forward(self, x: Array, work: Pass, dropout: bool, keep: bool) -> None:
        """Leave the output in `work`, and with `keep` all that `backward` needs."""
        self.enter(x, work, keep)
        rows = len(x)
        rate = self.dropout if dropout else 0.0
        work.dropped = []
        for i, layer in enumerate(self.linear):
            y = work.x[i + 1]
            hidden = layer is not self.linear[-1]
            normed = hidden and bool(self.norms)
            z = work.z[i] if normed and keep else y
            forward = layer.forward_relative if self.conv and i == 0 else layer.forward
            forward(work.x[i], z, rows, RECTIFY if hidden and not normed else MARK)
            if hidden and rate:
                work.dropped.append(dropped(rows * layer.outputs, rate, norms.places))
                self._drop(z, work, i)
            if normed:
                self.norms[i].forward(z.values, work.statistics[i], y, rows, 1 / (1 - rate))

    def _drop(self, batch: Activations, work: Pass, i: int) -> None:
        scale = 1 if self.norms else 1 / (1 - self.dropout)  # a norm takes the scale into account
        norms.drop(batch.values, work.dropped[i], self.widths[i + 1], scale, work.rows)

    def _backward_by_odd_units(self, work: Pass, rule: Array | None) -> None:
        """Go back through the last two layers by `last_hidden`, with one gradient for each row."""
        hidden, last = self.linear[-2:]
        x, y, _ = work.x[-3:]
        dx, dy, e = work.dx[-3:]
        rows = work.rows
        units = work.scratch("units", 3, padded(hidden.outputs))
        block = work.scratch("block", (WIDTH + 1) * WIDTH)
        gradient = dy.bits, e.values, units
        paths = last.weights.sum(1, keepdims=True) if last.outputs > 1 else last.weights
        last_hidden.split(y.bits, e.values, paths, dy.bits, units, rows)
        last_hidden.backward(*gradient, hidden.weights, block, dx.values, x.bits, rows)
        if rule is not None:
            last.train_weights(y, e, rule, rows)
            last.train_bias(e.values, rule, rows)
            last_hidden.train_weights(x.values, x.bits, *gradient, *hidden.state, block, rule, rows)
            hidden.train_bias(units, rule, 1)

    def backward(self, work: Pass, rule: Array | None, first_input: int = 0) -> None:
        """Propagate the output's gradient back, and train each layer by `rule`.

        Without a rule, no weight changes, and the gradient of the inputs from `first_input` on is
        left in `work.dx[0]`.
        """
        by_odd_units = self._by_odd_units
        if by_odd_units and self.widths[-1] > 1:
            # Several outputs act as one if they share a gradient, as when an actor uses their mean.
            slopes = work.dx[-1].values[: work.rows, : self.widths[-1]]
            by_odd_units = rule is None and bool((slopes == slopes[:, :1]).all())
        if by_odd_units:
            self._backward_by_odd_units(work, rule)
        remaining = len(self.linear) - 2 if by_odd_units else len(self.linear)
        for i in reversed(range(remaining)):
            layer = self.linear[i]
            x, dx, dy = work.x[i], work.dx[i], work.dx[i + 1]
            rows = work.rows
            if i < len(self.norms):
                self.norms[i].backward(work.z[i].values, work.statistics[i], dy.values, rows)
            if i < len(work.dropped):
                self._drop(dy, work, i)
            if self.conv and i == 0:
                panels.append_sum(dy.values, dy.bits, rows)
                rows += 1
            if i or self.conv:
                layer.backward(dy, dx.values, x.bits, rows)
            elif rule is None:
                layer.backward_to_input(dy, dx, first_input, rows)
            if rule is not None:
                layer.train_weights(x, dy, rule, rows)
                layer.train_bias(dy.values, rule, work.rows)
        if rule is not None:
            for norm in self.norms:
                norm.train(rule)
            if self.conv:
                self.conv.backward(work.frames, work.x[0], work.dx[0].values, work.rows)
                self.conv.train(rule)
