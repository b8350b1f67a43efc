"""Matrix products that skip zeros.

About half of the ReLU outputs are zero, and so are the gradients behind them, so leaving out their
terms is exact and saves half of the arithmetic.

A *panel* is 64 adjacent columns of a matrix, so one row of a panel is one vector. A batch is
`values[row][column]`, padded with zeros to whole panels, and the columns that matter in a row of a
panel are the set bits of the word `bits[row][panel]`. Weights are `[panel][row][64]`, and are taken
in blocks of 64 rows, each of which stays in the L1 cache while the whole batch goes by.
"""

from typing import Any

import numpy as np

from acdq.kernels.jit import inline, kernel
from acdq.kernels.simd import (
    fma,
    four_dots,
    gate,
    load,
    lowest_bit,
    nonzero,
    other_bits,
    peek,
    prefetch,
    relu,
    splat,
    store,
    total,
)

Array = np.ndarray
WIDTH = 64
LINE = 16  # floats in a cache line

# What `combine` does last. MARK sets the bits of y's positive values. RECTIFY also zeroes the other
# values, which is a ReLU. GATE zeroes the values whose bits are not set, as a ReLU's gradient does.
MARK, RECTIFY, GATE = range(3)


@inline
def accumulate(
    sums: Any, word: Any, a: Array, at: int, by: int, b: Array, to: int, step: int
) -> Any:
    """Add to `sums` a[at + i·by] · (the vector of b at to + i·step), for each set bit i."""
    while word:
        i = lowest_bit(word)
        sums = fma(splat(peek(a, at + i * by), WIDTH), load(b, to + i * step, WIDTH), sums)
        word = other_bits(word)
    return sums


@inline
def fetch(array: Array, at: int) -> None:
    """Prefetch a vector that will be needed soon."""
    for line in range(0, WIDTH, LINE):
        prefetch(array, at + line)


@inline
def _fetch_ahead(
    x: Array, at: int, y: Array, to: int, weights: Array, block: int, row: int, rows: int
) -> None:
    """Prefetch the row after next, and this row's share of the next block of weights."""
    if rows > WIDTH:  # a smaller batch is in the cache
        fetch(x, at + 2 * x.shape[1])
        fetch(y, to + 2 * y.shape[1])
        if row < WIDTH:
            fetch(weights, block + row * WIDTH)
    elif rows >= WIDTH // 2 > row:  # fewer rows read few of the weights
        fetch(weights, block + 2 * row * WIDTH)
        fetch(weights, block + (2 * row + 1) * WIDTH)


@kernel("(F2, U2, i8)")
def mark(x: Array, bits: Array, rows: int) -> None:
    """Set the bits of a batch's non-zeros, and clear the others."""
    for row in range(rows):
        for p in range(bits.shape[1]):
            bits[row, p] = nonzero(load(x, row * x.shape[1] + p * WIDTH, WIDTH))


@kernel("(F2, U2, F3, F, F2, U2, i8, i8)")
def combine(
    x: Array,
    x_bits: Array,
    weights: Array,
    bias: Array,
    y: Array,
    y_bits: Array,
    rows: int,
    ending: int,
) -> None:
    """Write y = x·W + b, as a weighted sum of the rows of W that x's bits name."""
    last = x_bits.shape[1] - 1
    for q in range(len(weights)):
        for p in range(last + 1):
            block = (q * weights.shape[1] + p * WIDTH) * WIDTH
            for row in range(rows):
                at, to = row * x.shape[1] + p * WIDTH, row * y.shape[1] + q * WIDTH
                _fetch_ahead(x, at, y, to, weights, block + WIDTH * WIDTH, row, rows)
                if 0 < p < last and not x_bits[row, p]:
                    continue
                sums = load(y, to, WIDTH) if p else load(bias, q * WIDTH, WIDTH)
                sums = accumulate(sums, x_bits[row, p], x, at, 1, weights, block, WIDTH)
                if p < last:
                    store(y, to, sums)
                elif ending == GATE:
                    store(y, to, gate(sums, y_bits[row, q]))
                else:
                    store(y, to, relu(sums))
                    y_bits[row, q] = nonzero(relu(sums))
                    if ending == MARK:
                        store(y, to, sums)


@inline
def _next_row(weights: Array, block: int, word: Any) -> Any:
    return load(weights, block + (lowest_bit(word) & 63) * WIDTH, WIDTH), other_bits(word)


@kernel("(F2, F3, F2, U2, i8)")
def project(x: Array, weights: Array, y: Array, y_bits: Array, rows: int) -> None:
    """Write y = x·Wᵀ where y's bits are set, by dot products, and zero elsewhere.

    A row's results gather at the front of its panel, and move to their columns at the end. Four are
    made at a time, so up to three spare ones repeat the block's first row.
    """
    last, front = len(weights) - 1, np.empty(WIDTH, np.float32)
    for p in range(y_bits.shape[1]):
        for q in range(last + 1):
            block = (q * weights.shape[1] + p * WIDTH) * WIDTH
            ahead = block + weights.shape[1] * WIDTH if q < last else (p + 1) * WIDTH * WIDTH
            for row in range(rows):
                at, to = row * x.shape[1] + q * WIDTH, row * y.shape[1] + p * WIDTH
                _fetch_ahead(x, at, y, to, weights, ahead, row, rows)
                vector, word, n = load(x, at, WIDTH), y_bits[row, p], 0
                while word:
                    a, word = _next_row(weights, block, word)
                    b, word = _next_row(weights, block, word)
                    c, word = _next_row(weights, block, word)
                    d, word = _next_row(weights, block, word)
                    sums = four_dots(vector, a, b, c, d)
                    if q:
                        sums = sums + load(y, to + n, 4)
                    store(y, to + n, sums)
                    store(front, n, sums)
                    n += 4
                if q == last:
                    store(y, to, splat(0, WIDTH))
                    word, n = y_bits[row, p], 0
                    while word:
                        column = p * WIDTH + lowest_bit(word)
                        y[row, np.uint64(column)] = peek(front, n)
                        word, n = other_bits(word), n + 1


@kernel("(F2, F3, F, F2, i8, i8, i8)")
def project_densely(
    x: Array, weights: Array, bias: Array, y: Array, start: int, stop: int, rows: int
) -> None:
    """Write the columns from `start` to `stop` of y = x·Wᵀ + b. It suits a few columns."""
    step = weights.shape[1] * WIDTH  # from one panel of the weights to the next
    singles = stop - (stop - start) % 4  # the first column that is not in a group of four
    for row in range(rows):
        at, to = row * x.shape[1], row * y.shape[1]
        for column in range(start, singles, 4):
            a = b = c = d = splat(0, LINE)
            for q in range(len(weights)):
                for part in range(0, WIDTH, LINE):
                    vector = load(x, at + q * WIDTH + part, LINE)
                    first = q * step + column * WIDTH + part
                    a = fma(vector, load(weights, first, LINE), a)
                    b = fma(vector, load(weights, first + WIDTH, LINE), b)
                    c = fma(vector, load(weights, first + 2 * WIDTH, LINE), c)
                    d = fma(vector, load(weights, first + 3 * WIDTH, LINE), d)
            store(y, to + column, four_dots(splat(1, LINE), a, b, c, d) + load(bias, column, 4))
        for column in range(singles, stop):
            sums = splat(0, WIDTH)
            for q in range(len(weights)):
                vector = load(x, at + q * WIDTH, WIDTH)
                sums = fma(vector, load(weights, q * step + column * WIDTH, WIDTH), sums)
            y[row, column] = total(sums) + bias[column]


@inline
def column_sums(x: Array, panel: int, rows: int) -> Any:
    """Return the sum of a panel's rows."""
    sums = splat(0, WIDTH)
    for row in range(rows):
        sums = sums + load(x, row * x.shape[1] + panel * WIDTH, WIDTH)
    return sums


@kernel("(F2, U2, i8)")
def append_sum(x: Array, bits: Array, rows: int) -> None:
    """Write the sum of the first `rows` rows of x to the row after them, and set its bits."""
    for p in range(bits.shape[1]):
        sums = column_sums(x, p, rows)
        store(x, rows * x.shape[1] + p * WIDTH, sums)
        bits[rows, p] = nonzero(sums)


@kernel("(F2, U2, F, i8, i8)")
def add_last_row(y: Array, bits: Array, bias: Array, rows: int, ending: int) -> None:
    """Add row `rows` and the bias to each row before it, and then MARK or RECTIFY those."""
    for q in range(bits.shape[1]):
        shared = load(y, rows * y.shape[1] + q * WIDTH, WIDTH) + load(bias, q * WIDTH, WIDTH)
        for row in range(rows):
            to = row * y.shape[1] + q * WIDTH
            sums = load(y, to, WIDTH) + shared
            store(y, to, relu(sums) if ending == RECTIFY else sums)
            bits[row, q] = nonzero(relu(sums))
