"""The 3 × 3 convolution of 16 channels over binary frames, computed only where they differ.

The frames of a batch are much alike. Their *usual* frame has the pixels that most of them have, and
is kept as one more row after the batch. That row of the output holds its features, and every other
row holds its own features less those: zero wherever the 3 × 3 patch is the usual one. The next
layer is linear, so it adds the usual row's result to the others', and skips all those zeros.

The output's columns run over (y, x, channel). The weights are `[dy][dx][input channel][16]`,
followed by the bias. A frame is a row of bytes, which is also read as words of eight pixels.
"""

from typing import Any

import numpy as np

from acdq.kernels.jit import inline, kernel
from acdq.kernels.products import WIDTH, Array
from acdq.kernels.simd import fma, gate, load, lowest_bit, nonzero, other_bits, relu, splat, store

CHANNELS = 16
SIDE = 3


def connections(height: int, width: int, depth: int) -> Array:
    """List for each pixel the (output position, weight row) pairs that it feeds, then (−1, −1)."""
    table = np.full((height, width, depth, SIDE * SIDE + 1, 2), -1)
    for y, x, c in np.ndindex(height, width, depth):
        pairs = [
            ((y - dy) * (width - 2) + x - dx, (dy * SIDE + dx) * depth + c)
            for dy, dx in np.ndindex(SIDE, SIDE)
            if 0 <= y - dy < height - 2 and 0 <= x - dx < width - 2
        ]
        table[y, x, c, : len(pairs)] = pairs
    return table.reshape(-1, SIDE * SIDE + 1, 2)


@inline
def _changes(words: Array, row: int, usual: int, feeds: Array, found: Array) -> int:
    """Fill `found` with the differences between two frames, and return how many there are.

    Each pixel in which frame `row` differs from frame `usual` adds (position, weight row, ±1) for
    each output that it feeds. The usual frame itself is compared with an empty one.
    """
    n = 0
    for w in range(words.shape[1]):
        lit = words[row, w]
        word = lit if row == usual else lit ^ words[usual, w]
        while word:
            bit, word = lowest_bit(word), other_bits(word)
            pixel, sign, i = (
                8 * w + (bit >> 3),
                2 * np.int64(lit >> np.uint64(bit) & np.uint64(1)) - 1,
                0,
            )
            while feeds[pixel, i, 0] >= 0:
                found[n, 0], found[n, 1], found[n, 2] = feeds[pixel, i, 0], feeds[pixel, i, 1], sign
                n, i = n + 1, i + 1
    return n


@inline
def _add(target: Array, row: int, sign: int, source: Array, at: int) -> None:
    vector = load(source, at, CHANNELS)
    store(
        target,
        row * CHANNELS,
        fma(splat(sign, CHANNELS), vector, load(target, row * CHANNELS, CHANNELS)),
    )


@inline
def _placed(vector: Any, position: int) -> Any:
    """Return the bits of a position's non-zeros, shifted to their place in its panel's word."""
    return nonzero(vector) << np.uint64((position & 3) * CHANNELS)


@inline
def _vote(frames: Array, rows: int) -> None:
    """Write the usual frame after the batch: a pixel is lit if most frames have it lit."""
    votes = np.zeros(frames.shape[1], np.int32)
    for row in range(rows):
        for pixel in range(len(votes)):
            votes[pixel] += frames[row, pixel]
    for pixel in range(len(votes)):
        frames[rows, pixel] = 2 * votes[pixel] > rows


@kernel("(B2, U2, I3, F, i8, i8, F2, U2, U2, i8, b1)")
def convolve(
    frames: Array,
    words: Array,
    feeds: Array,
    weights: Array,
    bias_row: int,
    positions: int,
    y: Array,
    y_bits: Array,
    on: Array,
    rows: int,
    relative: bool,
) -> None:
    """Write the frames' features to y, each less those of the usual frame.

    `y_bits` marks the changed features that are on in either frame, and `on` those that are on in
    the frame itself. Without `relative`, the usual frame is empty and has no features, so each row
    holds its own.
    """
    if relative:
        _vote(frames, rows)
    else:
        frames[rows] = 0
    bias = load(weights, bias_row * CHANNELS, CHANNELS)
    found = np.empty((positions * bias_row, 3), np.int64)
    # Each patch's input and its number of lit pixels, in the usual frame and in this one.
    z, lit = np.empty((2, positions * CHANNELS), np.float32), np.zeros((2, positions), np.int64)
    seen, changed = np.full(positions, -1), np.arange(positions + 1)
    for position in range(positions):
        store(z, position * CHANNELS, bias)

    for row in range(rows, -1, -1):
        for p in range(y_bits.shape[1]):
            store(y, row * y.shape[1] + p * WIDTH, splat(0, WIDTH))
            y_bits[row, p] = on[row, p] = 0
        n, count = _changes(words, row, rows, feeds, found), positions * (relative or row < rows)
        if relative and row < rows:
            count = 0
            for i in range(n):
                changed[count] = position = found[i, 0]
                count += seen[position] != row
                seen[position] = row
        this = int(row < rows)
        for position in changed[:count]:
            before = load(z, position * CHANNELS, CHANNELS)
            store(z, (this * positions + position) * CHANNELS, before)
            lit[this, position] = lit[0, position]
        for i in range(n):
            _add(z, this * positions + found[i, 0], found[i, 2], weights, found[i, 1] * CHANNELS)
            lit[this, found[i, 0]] += found[i, 2]
        for position in changed[:count]:
            # An empty patch gives the bias exactly, which decides the ReLU while the bias is zero.
            own = load(z, (this * positions + position) * CHANNELS, CHANNELS)
            own = relu(own if lit[this, position] else bias)
            usual = load(y, rows * y.shape[1] + position * CHANNELS, CHANNELS)
            store(y, row * y.shape[1] + position * CHANNELS, own - usual)
            y_bits[row, position >> 2] |= _placed(own + usual, position)
            on[row, position >> 2] |= _placed(own, position)


@kernel("(U2, I3, i8, i8, F2, U2, U2, F, i8)")
def differentiate(
    words: Array,
    feeds: Array,
    bias_row: int,
    positions: int,
    dy: Array,
    y_bits: Array,
    on: Array,
    gradient: Array,
    rows: int,
) -> None:
    """Write the weights' `gradient`. This overwrites dy.

    Each frame's gradient is counted as if its patches were the usual ones, and then corrected by
    its changes.
    """
    gradient[:] = 0
    usual, size = rows * dy.shape[1], y_bits.shape[1] * WIDTH
    changed, found = np.zeros(size, np.float32), np.empty((positions * bias_row, 3), np.int64)
    for row in range(rows + 1):
        for column in range(0, size, WIDTH):
            at, word = row * dy.shape[1] + column, y_bits[row, column >> 6]
            if row == rows:
                store(dy, at, gate(load(dy, at, WIDTH), word) + load(changed, column, WIDTH))
            elif word:
                slope = load(dy, at, WIDTH)
                store(dy, usual + column, load(dy, usual + column, WIDTH) - slope)
                store(dy, at, gate(slope, on[row, column >> 6]))
                store(changed, column, load(changed, column, WIDTH) + load(dy, at, WIDTH))
        for i in range(_changes(words, row, rows, feeds, found)):
            _add(gradient, found[i, 1], found[i, 2], dy, row * dy.shape[1] + found[i, 0] * CHANNELS)
    for position in range(positions):
        _add(gradient, bias_row, 1, dy, usual + position * CHANNELS)
