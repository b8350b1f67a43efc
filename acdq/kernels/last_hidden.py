"""The backward pass through the last hidden layer of a network with one output, such as a critic.

There the gradient of unit j in a row is e·wⱼ if the unit is on, with e the output's gradient and w
the output's weights. Most units are nearly always on or nearly always off. So each sum is taken
once for the *usual* state of all units, and corrected by the few that are *odd* in each row.
"""

import numpy as np

from acdq.kernels.descent import (
    at_rest,
    by_column,
    descend_vector,
    gather_vector,
    gathers,
    unpack_rule,
)
from acdq.kernels.jit import inline, kernel
from acdq.kernels.products import WIDTH, Array, accumulate, fetch
from acdq.kernels.simd import (
    TILE,
    gate,
    load,
    lowest_bit,
    nonzero,
    other_bits,
    relu,
    splat,
    store,
    transpose_tile,
)


@kernel("(U2, F2, F3, U2, F2, i8)")
def split(on: Array, e: Array, w: Array, odd: Array, units: Array, rows: int) -> None:
    """Find each unit's usual state, and mark in `odd` the rows in which it has the other one.

    A row without a gradient gets no marks, since its corrections would be multiplied by zero.

    The three rows of `units` get the bias's gradient, 1 where the unit is usually on, and the
    output's weight w, which is negated where the unit is usually on.
    """
    size = units.shape[1]
    for q in range(on.shape[1]):
        errors = votes = splat(0, WIDTH)
        for row in range(rows):
            errors = errors + gate(splat(e[row, 0], WIDTH), on[row, q])
        for row in range(rows):
            votes = votes + gate(splat(2, WIDTH), on[row, q])
        usual = nonzero(relu(votes - splat(rows, WIDTH)))
        weight = load(w, q * w.shape[1] * WIDTH, WIDTH)
        for output in range(1, w.shape[1]):  # outputs that share their gradient act as their sum
            weight = weight + load(w, (q * w.shape[1] + output) * WIDTH, WIDTH)
        store(units, q * WIDTH, errors * weight)
        store(units, size + q * WIDTH, gate(splat(1, WIDTH), usual))
        store(units, 2 * size + q * WIDTH, weight - gate(weight + weight, usual))
        for row in range(rows):
            odd[row, q] = on[row, q] ^ usual if e[row, 0] else np.uint64(0)


@inline
def _transpose(source: Array, start: int, target: Array) -> None:
    """Transpose a block of 64 × 64 floats."""
    for i in range(0, WIDTH, TILE):
        for j in range(0, WIDTH, TILE):
            transpose_tile(source, start + i * WIDTH + j, target, j * WIDTH + i, WIDTH)


@kernel("(U2, F2, F2, F3, F, F2, U2, i8)")
def backward(
    odd: Array,
    e: Array,
    units: Array,
    weights: Array,
    block: Array,
    dx: Array,
    on: Array,
    rows: int,
) -> None:
    """Write to dx the gradient of the inputs that are `on`. `block` is scratch space."""
    last = len(weights) - 1
    for p in range(on.shape[1]):
        for q in range(last + 1):
            start, usual = (q * weights.shape[1] + p * WIDTH) * WIDTH, splat(0, WIDTH)
            _transpose(weights, start, block)
            for j in range(WIDTH):
                path = splat(units[2, q * WIDTH + j], WIDTH) * load(block, j * WIDTH, WIDTH)
                store(block, j * WIDTH, path)
                if units[1, q * WIDTH + j]:
                    usual = usual - path
            store(block, WIDTH * WIDTH, usual)
            for row in range(rows):
                to, word = row * dx.shape[1] + p * WIDTH, odd[row, q]
                fetch(dx, to + 2 * dx.shape[1])
                sums = load(block, WIDTH * WIDTH, WIDTH)
                while word:
                    sums, word = (
                        sums + load(block, lowest_bit(word) * WIDTH, WIDTH),
                        other_bits(word),
                    )
                if q:
                    sums = sums + load(dx, to, WIDTH)
                store(dx, to, sums)
        for row in range(rows):
            to = row * dx.shape[1] + p * WIDTH
            store(dx, to, gate(splat(e[row, 0], WIDTH) * load(dx, to, WIDTH), on[row, p]))


@kernel("(F2, U2, U2, F2, F2, F3, F, B2, F, F, F, i8)")
def train_weights(
    x: Array,
    on: Array,
    odd: Array,
    e: Array,
    units: Array,
    weights: Array,
    moments: Array,
    resting: Array,
    partial: Array,
    block: Array,
    rule: Array,
    rows: int,
) -> None:
    """Take the optimiser's step for the last hidden layer's weights.

    `partial` and `block` are scratch space. `descent.train_weights` explains `resting`.
    """
    columns, errors = by_column(odd, rows), e[:rows, 0].copy()
    size, inputs, constants = columns.shape[1], weights.shape[1], unpack_rule(rule)
    for p in range(on.shape[1]):
        for first in range(0, rows, WIDTH):
            to, every = (
                first * x.shape[1] + p * WIDTH,
                ~np.uint64(0) >> np.uint64(max(0, first + WIDTH - rows)),
            )
            for j in range(size + 1):  # the last is the sum over all rows
                if j < WIDTH:
                    fetch(x, to + (WIDTH + j) * x.shape[1])
                word = columns[first >> 6, j] if j < size else every
                sums = load(partial, j * WIDTH, WIDTH) if first else splat(0, WIDTH)
                store(
                    partial, j * WIDTH, accumulate(sums, word, errors, first, 1, x, to, x.shape[1])
                )
        active = np.uint64(0)
        for row in range(rows):
            active |= on[row, p]
        for q in range(len(weights)):
            for j in range(q * WIDTH, (q + 1) * WIDTH):
                sums = load(partial, j * WIDTH, WIDTH)
                if units[1, j]:
                    sums = sums - load(partial, size * WIDTH, WIDTH)
                store(partial, j * WIDTH, splat(units[2, j], WIDTH) * sums)
            _transpose(partial, q * WIDTH * WIDTH, block)
            for i in range(p * WIDTH, (p + 1) * WIDTH):
                moved, vector = active >> np.uint64(i & 63) & np.uint64(1), (q * inputs + i) * WIDTH
                if gathers(constants):
                    gather_vector(block, (i & 63) * WIDTH, moments, vector)
                    resting[q, i] = False
                elif moved or not resting[q, i]:
                    descend_vector(block, (i & 63) * WIDTH, weights, moments, vector, constants)
                    resting[q, i] = not moved and at_rest(moments, vector)
