"""A built-in module as a stack of tuned layers, and a batch's way through it and back."""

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
    """Room for a batch: in `x` each linear layer's input and the output, in `dx` the gradients."""

    def __init__(self, stack: "Stack", capacity: int) -> None:
        self.capacity, self.rows, rows = capacity, 0, capacity + 1  # and the usual frame
        self.x = [Activations.empty(rows, width) for width in stack.widths]
        self.dx = [Activations.empty(rows, width) for width in stack.widths]
        self.z = [Activations.empty(rows, norm.units) for norm in stack.norms]  # before each norm
        self.statistics = [zeros(rows, 2) for _ in stack.norms]
        self.dropped: list[Array] = []
        self._rooms: dict[str, Array] = {}
        if stack.conv:
            self.frames = Frames(rows, stack.shape, self.x[0])

    def room(self, purpose: str, *shape: int) -> Array:
        """An array that is kept for next time, with whatever was left in it."""
        if purpose not in self._rooms or self._rooms[purpose].shape != shape:
            self._rooms[purpose] = zeros(*shape)
        return self._rooms[purpose]

    def output(self, columns: int) -> Array:
        return self.x[-1].values[: self.rows, :columns].copy()


class _Shared(threading.local):
    """Networks of one shape take turns with one `Pass`, which so stays in the cache."""

    def __init__(self) -> None:
        self.passes: dict[object, Pass] = {}


_shared = _Shared()


class Stack:
    def __init__(self, module: Mlp | FrameNet, optimiser: Adam | RmsProp | None) -> None:
        trainable = optimiser is not None
        head, prefix = (module.head, "head.") if isinstance(module, FrameNet) else (module, "")
        self.widths, self.dropout = head.widths, head.dropout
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
        # Among relative frames a gradient of zero comes out near 10⁻⁸, which ε must dwarf.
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
        rows, rate, work.dropped = len(x), self.dropout * dropout, []
        for i, layer in enumerate(self.linear):
            y, hidden, bias = work.x[i + 1], layer is not self.linear[-1], layer.bias
            normed = hidden and bool(self.norms)
            z = work.z[i] if normed and keep else y
            if self.conv and i == 0:
                layer.forward(work.x[0].from_row(rows), bias, z.from_row(rows), 1, MARK)
                bias = z.values[rows]
            layer.forward(work.x[i], bias, z, rows, MARK if normed else RECTIFY)
            if hidden and rate:
                work.dropped.append(dropped(rows * layer.outputs, rate, norms.places))
                self._drop(z, work, i)
            if normed:
                self.norms[i].forward(z.values, work.statistics[i], y, rows, 1 / (1 - rate))

    def _drop(self, batch: Activations, work: Pass, i: int) -> None:
        scale = 1 if self.norms else 1 / (1 - self.dropout)  # a norm takes the scale into account
        norms.drop(batch.values, work.dropped[i], self.widths[i + 1], scale, work.rows)

    def _backward_by_odd_units(self, work: Pass, rule: Array | None) -> None:
        """Through the last two layers, with one gradient a row for all outputs."""
        (hidden, last), (x, y, _), (dx, dy, e) = self.linear[-2:], work.x[-3:], work.dx[-3:]
        rows, units = work.rows, work.room("units", 3, padded(hidden.outputs))
        block, gradient = work.room("block", (WIDTH + 1) * WIDTH), (dy.bits, e.values, units)
        paths = last.weights.sum(1, keepdims=True) if last.outputs > 1 else last.weights
        last_hidden.split(y.bits, e.values, paths, dy.bits, units, rows)
        last_hidden.backward(*gradient, hidden.weights, block, dx.values, x.bits, rows)
        if rule is not None:
            last.train_weights(y, e, rule, rows)
            last.train_bias(e.values, rule, rows)
            last_hidden.train_weights(x.values, x.bits, *gradient, *hidden.state, block, rule, rows)
            hidden.train_bias(units, rule, 1)

    def backward(self, work: Pass, rule: Array | None) -> None:
        """From the output's gradient, step each layer by `rule`, or else find the input's."""
        by_odd_units = self._by_odd_units
        if (
            by_odd_units and self.widths[-1] > 1
        ):  # they are as one to an actor that climbs their mean
            slopes = work.dx[-1].values[: work.rows, : self.widths[-1]]
            by_odd_units = rule is None and bool((slopes == slopes[:, :1]).all())
        if by_odd_units:
            self._backward_by_odd_units(work, rule)
        for i in reversed(range(len(self.linear) - 2 * by_odd_units)):
            layer = self.linear[i]
            x, dx, dy, rows = work.x[i], work.dx[i], work.dx[i + 1], work.rows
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
                layer.backward(dy, dx.values, dx.bits, rows)  # an input of zero has a gradient too
            if rule is not None:
                layer.train_weights(x, dy, rule, rows)
                layer.train_bias(dy.values, rule, work.rows)
        if rule is not None:
            for norm in self.norms:
                norm.train(rule)
            if self.conv:
                self.conv.backward(work.frames, work.x[0], work.dx[0].values, work.rows)
                self.conv.train(rule)
