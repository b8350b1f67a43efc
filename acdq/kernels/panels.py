"""Matrix products that skip zeros, and the optimiser step fused into them.

Most ReLU outputs are zero, and so are the gradients behind them, so leaving out their terms is
exact and saves over half of the arithmetic.

A matrix is stored as panels of 64 columns, `[panel][row][64]`, padded with zeros. One row of a
panel is one vector, and its non-zeros are one 64-bit word in `bits[panel][row]`. `pitch` is the
number of rows that each panel has room for. An odd one spreads the panels over the cache's sets.
"""

from typing import Any

import numpy as np

from acdq.kernels.jit import inline, kernel
from acdq.kernels.simd import (
    TILE,
    fma,
    gate,
    load,
    lowest_bit,
    nonzero,
    other_bits,
    prefetch,
    relu,
    splat,
    sqrt,
    store,
    transpose_tile,
)

Array = np.ndarray
WIDTH = 64


@inline
def accumulate(sums: Any, word: Any, a: Array, at: int, stride: int, b: Array, to: int) -> Any:
    """sums + Σ a[at + i·stride] · (row i of the panel at `to`), over the set bits i of `word`."""
    while word:
        i = lowest_bit(word)
        sums = fma(
            splat(a[np.uint64(at + i * stride)], WIDTH), load(b, to + i * WIDTH, WIDTH), sums
        )
        word = other_bits(word)
    return sums


@inline
def _multiply(
    start: Any, x: Array, bits: Array, weights: Array, y: Array, panel: int, rows: int, pitch: int
) -> None:
    """One panel of y = start + x·W, by 64 × 64 blocks of W, each of which stays in the L1 cache."""
    inner = len(bits) // pitch
    for p in range(inner):
        block = (panel * inner + p) * WIDTH * WIDTH
        for row in range(rows):
            if row < 32:  # the next block, eight lines at a time
                for line in range(8):
                    prefetch(weights, block + WIDTH * WIDTH + 16 * (8 * row + line))
            at, to = p * pitch + row, (panel * pitch + row) * WIDTH
            sums = load(y, to, WIDTH) if p else start
            store(y, to, accumulate(sums, bits[at], x, at * WIDTH, 1, weights, block))


@kernel("(F, i8, F, U, i8)")
def pack(matrix: Array, rows: int, x: Array, bits: Array, pitch: int) -> None:
    """Lay a row-major matrix out as panels."""
    columns = len(matrix) // rows
    for p in range(len(bits) // pitch):
        for row in range(rows):
            source = matrix[row * columns + p * WIDTH : (row + 1) * columns]
            target = x[(p * pitch + row) * WIDTH :]
            for i in range(min(WIDTH, len(source))):
                target[i] = source[i]
        for at in range(p * pitch, p * pitch + rows):
            bits[at] = nonzero(load(x, at * WIDTH, WIDTH))


@kernel("(F, i8, F, i8)")
def unpack(x: Array, pitch: int, matrix: Array, rows: int) -> None:
    columns = len(matrix) // rows
    for row in range(rows):
        for i in range(columns):
            matrix[row * columns + i] = x[((i >> 6) * pitch + row) * WIDTH + (i & 63)]


@kernel("(F, U, F, F, F, U, i8, i8)")
def forward(
    x: Array,
    x_bits: Array,
    weights: Array,
    bias: Array,
    y: Array,
    y_bits: Array,
    rows: int,
    pitch: int,
) -> None:
    """y = x·W + b, with the bits of relu(y): whoever follows the bits has applied the ReLU."""
    for panel in range(len(y_bits) // pitch):
        _multiply(load(bias, panel * WIDTH, WIDTH), x, x_bits, weights, y, panel, rows, pitch)
        for at in range(panel * pitch, panel * pitch + rows):
            y_bits[at] = nonzero(relu(load(y, at * WIDTH, WIDTH)))


@kernel("(F, U, F, F, U, i8, i8)")
def backward(
    dy: Array, dy_bits: Array, transposed: Array, dx: Array, dx_bits: Array, rows: int, pitch: int
) -> None:
    """dx = dy·Wᵀ where `dx_bits`, the ReLU's own, are set; zero elsewhere."""
    for panel in range(len(dx_bits) // pitch):
        _multiply(splat(0, WIDTH), dy, dy_bits, transposed, dx, panel, rows, pitch)
        for at in range(panel * pitch, panel * pitch + rows):
            store(dx, at * WIDTH, gate(load(dx, at * WIDTH, WIDTH), dx_bits[at]))


@inline
def descend(gradient: Any, values: Array, moments: Array, at: int, rule: Array) -> bool:
    """One step of Adam or centred RMSprop for 64 parameters. True if their moments are all zero.

    `rule` is (1 − β₁, 1 − β₂, step size, scale of √v, ε, whether centred).
    """
    mean, square = load(moments, 2 * at, WIDTH), load(moments, 2 * at + WIDTH, WIDTH)
    mean = fma(splat(rule[0], WIDTH), gradient - mean, mean)
    square = fma(splat(rule[1], WIDTH), gradient * gradient - square, square)
    store(moments, 2 * at, mean)
    store(moments, 2 * at + WIDTH, square)
    direction, spread = (gradient, relu(square - mean * mean)) if rule[5] else (mean, square)
    step = direction / fma(sqrt(spread), splat(rule[3], WIDTH), splat(rule[4], WIDTH))
    store(values, at, fma(splat(-rule[2], WIDTH), step, load(values, at, WIDTH)))
    return not (nonzero(mean) | nonzero(square))


@inline
def _transpose_bits(words: Array) -> None:
    """Transpose 64 × 64 bits in place, by swapping ever smaller off-diagonal blocks."""
    size, low = 32, np.uint64(0xFFFFFFFF)
    while size:
        for block in range(0, WIDTH, 2 * size):
            for i in range(block, block + size):
                swap = ((words[i] >> np.uint64(size)) ^ words[i + size]) & low
                words[i] ^= swap << np.uint64(size)
                words[i + size] ^= swap
        size >>= 1
        low ^= low << np.uint64(size)


@kernel("(F, U, F, U, F, F, F, B, F, i8, i8, i8)")
def train_weights(
    x: Array,
    x_bits: Array,
    dy: Array,
    dy_bits: Array,
    weights: Array,
    transposed: Array,
    moments: Array,
    resting: Array,
    rule: Array,
    outputs: int,
    rows: int,
    pitch: int,
) -> None:
    """Step Wᵀ along dyᵀ·x, one vector at a time with no gradient stored, and refresh W from it.

    A vector is `resting` once its moments have decayed to zero, as a dead unit's do. Until it gets
    a gradient again its step would change nothing, so it is skipped.
    """
    inner, outer, blocks = len(x_bits) // pitch, len(dy_bits) // pitch, -(-rows // WIDTH)
    columns = np.zeros((outer, blocks, WIDTH), np.uint64)  # dy's non-zeros, by column
    active = np.zeros((outer, WIDTH), np.uint64)
    partial = np.empty(WIDTH * WIDTH, np.float32)
    for q in range(outer):
        for row in range(rows):
            columns[q, row >> 6, row & 63] = dy_bits[q * pitch + row]
        for block in range(blocks):
            _transpose_bits(columns[q, block])
            active[q] |= columns[q, block]
    for p in range(inner):
        for at in range(p * pitch, p * pitch + rows):
            store(x, at * WIDTH, gate(load(x, at * WIDTH, WIDTH), x_bits[at]))
        for q in range(outer):
            units, start = min(WIDTH, outputs - q * WIDTH), (p * outer + q) * WIDTH * WIDTH
            moved = 0  # a bit for each tile of units
            for block in range(blocks):
                at, to = (q * pitch + block * WIDTH) * WIDTH, (p * pitch + block * WIDTH) * WIDTH
                for j in range(units):
                    vector = start + j * WIDTH
                    if resting[vector >> 6] and not active[q, j]:
                        continue
                    sums = load(partial, j * WIDTH, WIDTH) if block else splat(0, WIDTH)
                    sums = accumulate(sums, columns[q, block, j], dy, at + j, WIDTH, x, to)
                    if block < blocks - 1:
                        store(partial, j * WIDTH, sums)
                    else:
                        resting[vector >> 6] = descend(sums, transposed, moments, vector, rule)
                        moved |= 1 << (j // TILE)
            for j in range(0, units, TILE):
                for i in range(0, WIDTH * (moved >> (j // TILE) & 1), TILE):
                    to = ((q * inner + p) * WIDTH + i) * WIDTH + j
                    transpose_tile(transposed, start + j * WIDTH + i, weights, to, WIDTH)


@kernel("(F, F, F, F, i8, i8)")
def train_bias(dy: Array, bias: Array, moments: Array, rule: Array, rows: int, pitch: int) -> None:
    for panel in range(len(bias) // WIDTH):
        gradient = splat(0, WIDTH)
        for row in range(rows):
            gradient = gradient + load(dy, (panel * pitch + row) * WIDTH, WIDTH)
        descend(gradient, bias, moments, panel * WIDTH, rule)
