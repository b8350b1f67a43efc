"""The 3 × 3 convolution of 16 channels over binary frames, by their few lit pixels.

Its output is a matrix in panels whose columns run over (y, x, channel). Its weights are
`[dy][dx][input channel][16]`, followed by the bias.
"""

import numpy as np

from acdq.kernels.jit import inline, kernel
from acdq.kernels.panels import WIDTH, Array, descend
from acdq.kernels.simd import load, nonzero, relu, splat, store

CHANNELS = 16
SIDE = 3


@inline
def _place(position: int, row: int, pitch: int) -> int:
    return ((position >> 2) * pitch + row) * WIDTH + (position & 3) * CHANNELS


def connections(height: int, width: int, depth: int) -> Array:
    """For each pixel, the (output position, weight row) pairs that it feeds, then (−1, −1)."""
    table = np.full((height, width, depth, SIDE * SIDE + 1, 2), -1)
    for y, x, c in np.ndindex(height, width, depth):
        pairs = [
            ((y - dy) * (width - 2) + x - dx, (dy * SIDE + dx) * depth + c)
            for dy, dx in np.ndindex(SIDE, SIDE)
            if 0 <= y - dy < height - 2 and 0 <= x - dx < width - 2
        ]
        table[y, x, c, : len(pairs)] = pairs
    return table.reshape(-1, SIDE * SIDE + 1, 2)


@kernel("(i8[::1], i8[:, :, ::1], F, i8, i8, F, U, i8, i8)")
def convolve(
    lit: Array,
    feeds: Array,
    weights: Array,
    bias_row: int,
    positions: int,
    y: Array,
    y_bits: Array,
    rows: int,
    pitch: int,
) -> None:
    """`lit` holds the flat indices of the batch's lit pixels, in order."""
    bias, pixels, n = load(weights, bias_row * CHANNELS, CHANNELS), len(feeds), 0
    for row in range(rows):
        for position in range(positions):
            store(y, _place(position, row, pitch), bias)
        while n < len(lit) and lit[n] < (row + 1) * pixels:
            pixel, i = lit[n] - row * pixels, 0
            while feeds[pixel, i, 0] >= 0:
                at = _place(feeds[pixel, i, 0], row, pitch)
                weight = load(weights, feeds[pixel, i, 1] * CHANNELS, CHANNELS)
                store(y, at, load(y, at, CHANNELS) + weight)
                i += 1
            n += 1
        for at in range(row, len(y_bits), pitch):
            y_bits[at] = nonzero(relu(load(y, at * WIDTH, WIDTH)))


@kernel("(i8[::1], i8[:, :, ::1], F, i8, i8, F, F, F, i8, i8)")
def train_convolution(
    lit: Array,
    feeds: Array,
    weights: Array,
    bias_row: int,
    positions: int,
    dy: Array,
    moments: Array,
    rule: Array,
    rows: int,
    pitch: int,
) -> None:
    gradient, bias, pixels, n = np.zeros_like(weights), splat(0, CHANNELS), len(feeds), 0
    for row in range(rows):
        for position in range(positions):
            bias = bias + load(dy, _place(position, row, pitch), CHANNELS)
        while n < len(lit) and lit[n] < (row + 1) * pixels:
            pixel, i = lit[n] - row * pixels, 0
            while feeds[pixel, i, 0] >= 0:
                at = feeds[pixel, i, 1] * CHANNELS
                share = load(dy, _place(feeds[pixel, i, 0], row, pitch), CHANNELS)
                store(gradient, at, load(gradient, at, CHANNELS) + share)
                i += 1
            n += 1
    store(gradient, bias_row * CHANNELS, bias)
    for at in range(0, len(weights), WIDTH):
        descend(load(gradient, at, WIDTH), weights, moments, at, rule)
