"""A layer's units as functions of a few *features* that differ between candidates.

Unit j's input is centre[j] + Σ slopes[f, j] · features[f], with candidates along the vector lanes.
"""

from typing import Any

import numpy as np

from acdq.kernels.jit import helper, inline
from acdq.kernels.norms import moments_of
from acdq.kernels.products import WIDTH, Array
from acdq.kernels.simd import (
    absolute,
    fma,
    four_dots,
    largest,
    load,
    lowest_bit,
    maximum,
    nonzero,
    other_bits,
    peek,
    relu,
    splat,
    sqrt,
    store,
)

LANES = 32


@helper
def evaluate(
    centre: Array, slopes: Array, features: Array, n: int, units: Array, count: int, inputs: Array
) -> None:
    """Write to `inputs` the pre-activations of `units[:count]`, two at a time, from n features."""
    k, stride = features.shape[1], slopes.shape[1]
    for u in range(0, count, 2):
        i, j = units[u], units[min(u + 1, count - 1)]
        for lane in range(0, k, LANES):
            first, second = splat(peek(centre, i), LANES), splat(peek(centre, j), LANES)
            for f in range(n):
                feature = load(features, f * k + lane, LANES)
                first = fma(splat(peek(slopes, f * stride + i), LANES), feature, first)
                second = fma(splat(peek(slopes, f * stride + j), LANES), feature, second)
            store(inputs, u * k + lane, first)
            store(inputs, (u + 1) * k + lane, second)


@helper
def find_unsure(
    centre: Array, slopes: Array, features: Array, actions: int, n: int, units: Array, room: Array
) -> int:
    """Write to `units` those whose input might change sign, and return how many there are.

    The first `actions` features lie within a ball, and each of the others within a range.
    """
    k, stride, longest = features.shape[1], slopes.shape[1], splat(0, LANES)
    for lane in range(0, k, LANES):
        squares = splat(0, LANES)
        for f in range(actions):
            feature = load(features, f * k + lane, LANES)
            squares = fma(feature, feature, squares)
        longest = maximum(squares, longest)
    for f in range(actions, n):
        above = below = splat(0, LANES)
        for lane in range(0, k, LANES):
            feature = load(features, f * k + lane, LANES)
            above, below = maximum(feature, above), maximum(splat(0, LANES) - feature, below)
        high, low = largest(above), -largest(below)
        room[2 * f], room[2 * f + 1] = (high + low) / 2, (high - low) / 2

    count, squared_radius = 0, largest(longest)
    for first in range(0, len(centre), LANES):
        squares = splat(0, LANES)
        for f in range(actions):
            slope = load(slopes, f * stride + first, LANES)
            squares = fma(slope, slope, squares)
        middle, reach = load(centre, first, LANES), sqrt(splat(squared_radius, LANES) * squares)
        for f in range(actions, n):
            slope = load(slopes, f * stride + first, LANES)
            middle = fma(splat(peek(room, 2 * f), LANES), slope, middle)
            reach = fma(splat(peek(room, 2 * f + 1), LANES), absolute(slope), reach)
        unsure = nonzero(relu(reach - absolute(middle)))
        while unsure:
            units[count], unsure, count = first + lowest_bit(unsure), other_bits(unsure), count + 1
    return count


@inline
def dots(vector: Array, at: int, matrix: Array, row: int, size: int) -> Any:
    """Return the dot products of `size` floats with four rows of a matrix."""
    sums, stride = splat(0, 4), matrix.shape[1]
    for column in range(0, size, WIDTH):
        to = row * stride + column
        a, b = load(matrix, to, WIDTH), load(matrix, to + stride, WIDTH)
        c, d = load(matrix, to + 2 * stride, WIDTH), load(matrix, to + 3 * stride, WIDTH)
        sums = sums + four_dots(load(vector, at + column, WIDTH), a, b, c, d)
    return sums


@helper
def normalise(
    centre: Array,
    slopes: Array,
    features: Array,
    n: int,
    norm: Array,
    share: float,
    eps: float,
    stretched: int,
    scaled: Array,
    inputs: Array,
) -> bool:
    """Put a LayerNorm after a layer, as one more feature. Its slopes go to `scaled`.

    With z the centred input, σ its deviation, and σ·(1 + t) a candidate's, the norm's output times
    1 + t is gain·z/σ + shift·(1 + t). That is linear in the features over σ and in t, and the
    factor 1 + t changes no ReLU. σ²(1 + t)² is a quadratic form in the features. Returns
    whether that is precise, which it isn't if its terms all but cancel for some candidate.

    `slopes` are centred already, and `norm` is [gain, shift, 1 for each real unit]. If feature
    `stretched` is the t of an earlier norm, this layer's input has its factor, so ε gets it too.
    """
    size, k, stride = len(centre), features.shape[1], slopes.shape[1]
    mean, variance = moments_of(centre, 0, norm[2], share)
    scale = np.float32(1) / np.sqrt(variance + eps)
    for j in range(size):
        centre[j] -= mean * norm[2, j]
    gram, cross = np.empty((n, n + 4), np.float32), np.empty(n + 4, np.float32)
    for g in range(0, n, 4):
        store(cross, g, splat(2, 4) * dots(centre, 0, slopes, g, size))
        for f in range(g, n):
            store(gram, f * (n + 4) + g, dots(slopes, f * stride, slopes, g, size))
    for f in range(n):
        for g in range(f):
            gram[g, f] = gram[f, g]
    evaluate(cross, gram, features, n, np.arange(n), n, inputs)

    precise = True
    for lane in range(0, k, LANES):
        growth, one = splat(0, LANES), splat(1, LANES)
        if stretched >= 0:
            t = load(features, stretched * k + lane, LANES)
            growth = splat(eps / share, LANES) * t * (t + one + one)
        for at in range(lane, n * k, k):
            feature = load(features, at, LANES)
            growth = fma(feature, load(inputs, at, LANES), growth)
            store(features, at, feature * splat(scale, LANES))
        ratio = fma(growth, splat(share * scale * scale, LANES), one)
        store(features, n * k + lane, sqrt(relu(ratio)) - one)
        precise &= not nonzero(relu(splat(0.05, LANES) - ratio))
    for j in range(0, size, LANES):
        gain, shift = load(norm, j, LANES), load(norm, size + j, LANES)
        store(centre, j, fma(gain * splat(scale, LANES), load(centre, j, LANES), shift))
        for at in range(j, n * stride, stride):
            store(scaled, at, gain * load(slopes, at, LANES))
        store(scaled, n * stride + j, shift)
    return precise
