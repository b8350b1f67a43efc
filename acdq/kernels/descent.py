"""The optimiser's step, fused into the product that makes the weights' gradient.

A *rule* is an array of the step's constants. The two moments of a vector of parameters lie side by
side: `[vector][mean, square][64]`.

Clipping, weight decay and a loss of several traces need the whole gradient before the step. The
rule `GATHER` then only adds it to an array, which the kernels are given in place of the moments.
"""

import math
from typing import Any

import numpy as np

from acdq.kernels.jit import helper, inline, kernel
from acdq.kernels.products import LINE, WIDTH, Array, accumulate, column_sums
from acdq.kernels.simd import fma, load, nonzero, prefetch, relu, splat, sqrt, store, total
from acdq.networks.network import Adam, RmsProp

_AHEAD = 12 * WIDTH  # how far ahead the step prefetches

GATHER = np.array([0, 0, 0, 0, 0, False, True], np.float32)
NO_TRAINING = np.empty(0, np.float32)


def rule_of(optimiser: Adam | RmsProp, lr: float, update: int) -> Array:
    """Return an update's rule: 1 − β₁, 1 − β₂, step size, scale of √v, ε, is centred, gathers."""
    if isinstance(optimiser, RmsProp):
        decay = 1 - optimiser.alpha
        return np.array([decay, decay, lr, 1, optimiser.eps, True, False], np.float32)
    beta1, beta2 = optimiser.betas
    step, scale = lr / (1 - beta1**update), 1 / math.sqrt(1 - beta2**update)
    return np.array([1 - beta1, 1 - beta2, step, scale, optimiser.eps, False, False], np.float32)


@inline
def gathers(rule: Any) -> bool:
    """Return whether the rule is `GATHER`."""
    return bool(rule[6])


@inline
def unpack_rule(rule: Array) -> Any:
    """Return the constants as a tuple, which the compiler needn't read again after each store."""
    return rule[0], rule[1], rule[2], rule[3], rule[4], rule[5], rule[6]


@inline
def at_rest(moments: Array, at: int) -> bool:
    """Return whether both moments of a vector have decayed to zero."""
    return not (
        nonzero(load(moments, 2 * at + WIDTH, WIDTH)) or nonzero(load(moments, 2 * at, WIDTH))
    )


@inline
def descend_vector(
    gradient: Array, start: int, values: Array, moments: Array, at: int, rule: Any
) -> None:
    """Take a step of Adam or centred RMSprop for one vector, in parts that fit AVX2's registers."""
    for part in range(0, WIDTH, LINE):
        prefetch(values, at + part + _AHEAD)
        prefetch(moments, 2 * (at + _AHEAD) + part)
        prefetch(moments, 2 * (at + _AHEAD) + part + WIDTH)
        slope, to = load(gradient, start + part, LINE), 2 * at + part
        mean, square = load(moments, to, LINE), load(moments, to + WIDTH, LINE)
        mean = fma(splat(rule[0], LINE), slope - mean, mean)
        square = fma(splat(rule[1], LINE), slope * slope - square, square)
        store(moments, to, mean)
        store(moments, to + WIDTH, square)
        direction, spread = (slope, relu(square - mean * mean)) if rule[5] else (mean, square)
        step = direction / fma(sqrt(spread), splat(rule[3], LINE), splat(rule[4], LINE))
        store(values, at + part, fma(splat(-rule[2], LINE), step, load(values, at + part, LINE)))


@inline
def gather_vector(gradient: Array, start: int, gathered: Array, at: int) -> None:
    """Add one vector of a gradient to the accumulated gradient, `gathered`."""
    store(gathered, at, load(gathered, at, WIDTH) + load(gradient, start, WIDTH))


@kernel("(F, F, F, F)")
def descend(gradient: Array, values: Array, moments: Array, rule: Array) -> None:
    """Take the optimiser's step for all `values`, from their stored gradient."""
    for at in range(0, len(values), WIDTH):
        if gathers(rule):
            gather_vector(gradient, at, moments, at)
        else:
            descend_vector(gradient, at, values, moments, at, rule)


@kernel("(F, F, F, F, f4, f4)")
def descend_gathered(
    gradient: Array, values: Array, moments: Array, rule: Array, max_norm: float, kept: float
) -> None:
    """Clip a gathered gradient, multiply the values by `kept` (weight decay), and take the step.

    The gradient is left as zero.
    """
    squares, constants = splat(0, WIDTH), unpack_rule(rule)
    for at in range(0, len(values), WIDTH):
        squares = fma(load(gradient, at, WIDTH), load(gradient, at, WIDTH), squares)
    scale = splat(min(1.0, max_norm / (np.sqrt(total(squares)) + 1e-6)), WIDTH)
    for at in range(0, len(values), WIDTH):
        store(gradient, at, scale * load(gradient, at, WIDTH))
        store(values, at, splat(kept, WIDTH) * load(values, at, WIDTH))
        descend_vector(gradient, at, values, moments, at, constants)
        store(gradient, at, splat(0, WIDTH))


@kernel("(F, F, f4)")
def blend(target: Array, online: Array, tau: float) -> None:
    """Move `target` a share τ of the way to `online`, rounding as torch's `lerp_` does."""
    start, share = (target, tau) if tau < 0.5 else (online, tau - np.float32(1))
    for at in range(0, len(target), WIDTH):
        gap = load(online, at, WIDTH) - load(target, at, WIDTH)
        store(target, at, fma(splat(share, WIDTH), gap, load(start, at, WIDTH)))


@kernel("(F2, F, F, F, i8)")
def train_bias(dy: Array, bias: Array, moments: Array, rule: Array, rows: int) -> None:
    """Take the optimiser's step for a bias, whose gradient is the sum of the rows of dy."""
    gradient = np.empty(len(bias), np.float32)
    for panel in range(len(bias) // WIDTH):
        store(gradient, panel * WIDTH, column_sums(dy, panel, rows))
    descend(gradient, bias, moments, rule)


@helper
def by_column(bits: Array, rows: int) -> Array:
    """Return the bits as `[block of 64 rows][column]`, by swapping ever smaller sub-blocks."""
    columns = np.zeros((-(-rows // WIDTH), bits.shape[1] * WIDTH), np.uint64)
    for row in range(rows):
        for p in range(bits.shape[1]):
            columns[row >> 6, p * WIDTH + (row & 63)] = bits[row, p]
    words, size, low = columns.ravel(), np.uint64(32), np.uint64(0xFFFFFFFF)
    while size:
        for pair in range(len(words) // 2):
            i = np.uint64(pair) + (np.uint64(pair) & ~(size - np.uint64(1)))
            swap = ((words[i] >> size) ^ words[i + size]) & low
            words[i] ^= swap << size
            words[i + size] ^= swap
        size >>= np.uint64(1)
        low ^= low << size
    return columns


@kernel("(F2, U2, F2, F3, F, B2, F, F, i8)")
def train_weights(
    x: Array,
    x_bits: Array,
    y: Array,
    weights: Array,
    moments: Array,
    resting: Array,
    partial: Array,
    rule: Array,
    rows: int,
) -> None:
    """Take the optimiser's step for W, whose gradient is xᵀ·y. `partial` holds one panel of it.

    A vector is `resting` once its moments have decayed to zero, as a dead unit's do. Until it gets
    a gradient again its step would change nothing, so it is skipped.
    """
    columns, units = by_column(x_bits, rows), weights.shape[1]
    last, constants = len(columns) - 1, unpack_rule(rule)
    active = np.zeros(units, np.uint64)
    for block in range(last + 1):
        for i in range(units):
            active[i] |= columns[block, i]
    for q in range(len(weights)):
        for block in range(last + 1):
            at, to = block * WIDTH * x.shape[1], block * WIDTH * y.shape[1] + q * WIDTH
            for i in range(units):
                vector, kept = (q * units + i) * WIDTH, i * WIDTH if last else 0
                for row in range(4):  # in 16 units, the lines of x that the next 16 need
                    prefetch(x, at + (4 * (i & 15) + row) * x.shape[1] + i + LINE)
                if resting[q, i] and not active[i]:
                    continue
                sums = load(partial, kept, WIDTH) if block else splat(0, WIDTH)
                sums = accumulate(sums, columns[block, i], x, at + i, x.shape[1], y, to, y.shape[1])
                store(partial, kept, sums)
                if block == last and gathers(constants):
                    gather_vector(partial, kept, moments, vector)
                    resting[q, i] = False
                elif block == last:
                    descend_vector(partial, kept, weights, moments, vector, constants)
                    resting[q, i] = not active[i] and at_rest(moments, vector)
