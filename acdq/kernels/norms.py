"""LayerNorm and dropout on a batch. A norm's parameters are `[gain, shift][unit]`, padded."""

import math
from typing import Any

import numpy as np

from acdq.kernels.jit import inline, kernel
from acdq.kernels.products import WIDTH, Array
from acdq.kernels.simd import fma, load, nonzero, relu, splat, store, total

LANES, HALF = 32, 16


@inline
def _less(values: Array, at: int, mean: float, real: Array, unit: int) -> Any:
    """Return values − mean. `real` is 1 for a unit and 0 for padding, which stays zero."""
    return fma(splat(-mean, LANES), load(real, unit, LANES), load(values, at + unit, LANES))


@inline
def moments_of(z: Array, at: int, real: Array, share: float) -> tuple[float, float]:
    """Return the mean and variance of the row at `at`. `share` is 1 over the number of units."""
    sums = squares = splat(0, LANES)
    for unit in range(0, len(real), LANES):
        sums = sums + load(z, at + unit, LANES)
    mean = total(sums) * share
    for unit in range(0, len(real), LANES):
        centred = _less(z, at, mean, real, unit)
        squares = fma(centred, centred, squares)
    return mean, total(squares) * share


@kernel("(F2, F, F, f4, f4, F2, F2, U2, i8)")
def forward(
    z: Array,
    parameters: Array,
    real: Array,
    share: float,
    eps: float,
    statistics: Array,
    y: Array,
    y_bits: Array,
    rows: int,
) -> None:
    """Write y = relu(LayerNorm(z)), and each row's mean and 1/σ to `statistics`. y may be z."""
    for first in range(0, rows, 4):  # a few rows' sums overlap, and the rows stay in the L1 cache
        for row in range(first, min(first + 4, rows)):
            mean, variance = moments_of(z, row * z.shape[1], real, share)
            statistics[row, 0], statistics[row, 1] = mean, np.float32(1) / np.sqrt(variance + eps)
        for row in range(first, min(first + 4, rows)):
            at, mean, scale = row * z.shape[1], statistics[row, 0], statistics[row, 1]
            for unit in range(0, len(real), WIDTH):
                normal = (load(z, at + unit, WIDTH) - splat(mean, WIDTH)) * splat(scale, WIDTH)
                gain = load(parameters, unit, WIDTH)
                output = relu(fma(normal, gain, load(parameters, len(real) + unit, WIDTH)))
                store(y, at + unit, output)
                y_bits[row, unit >> 6] = nonzero(output)


@kernel("(F2, F, F, f4, F2, F2, F, i8)")
def backward(
    z: Array,
    parameters: Array,
    real: Array,
    share: float,
    statistics: Array,
    dy: Array,
    gradient: Array,
    rows: int,
) -> None:
    """Replace dy, the gradient at the norm's output, by dz, and set the parameters' `gradient`.

    dz = (g − mean g − ẑ·mean(g·ẑ))/σ, with g = gain·dy and ẑ the normalised z.
    """
    size = len(real)
    for unit in range(0, 2 * size, LANES):
        store(gradient, unit, splat(0, LANES))
    for row in range(rows):
        at, mean, scale = row * z.shape[1], statistics[row, 0], statistics[row, 1]
        sums = products = splat(0, HALF)
        for unit in range(0, size, HALF):
            normal = (load(z, at + unit, HALF) - splat(mean, HALF)) * splat(scale, HALF)
            slope = load(dy, at + unit, HALF)
            store(gradient, unit, fma(slope, normal, load(gradient, unit, HALF)))
            store(gradient, size + unit, slope + load(gradient, size + unit, HALF))
            g = slope * load(parameters, unit, HALF)
            sums, products = sums + g, fma(g, normal, products)
        level, tilt = total(sums) * share, total(products) * share * scale
        for unit in range(0, size, LANES):
            g = load(dy, at + unit, LANES) * load(parameters, unit, LANES)
            g = fma(splat(-level, LANES), load(real, unit, LANES), g)
            g = fma(splat(-tilt, LANES), _less(z, at, mean, real, unit), g)
            store(dy, at + unit, g * splat(scale, LANES))


@kernel("(D, f8, i8)")
def places(uniform: Array, rate: float, size: int) -> Array:
    """Turn uniform draws into the indices that dropout zeroes, as `networks.noise.places` does."""
    found, place, step = np.empty(len(uniform), np.int64), -1, math.log1p(-rate)
    for i, draw in enumerate(uniform):
        found[i] = place = place + 1 + int(min(math.log(1 - draw) / step, size))
    return found


@kernel("(F2, I, i8, f4, i8)")
def drop(x: Array, places: Array, units: int, scale: float, rows: int) -> None:
    """Zero the `places` of x and scale the rest. Places count along rows of `units` values."""
    row = 0
    for place in places:
        while place >= (row + 1) * units:
            row += 1
        x[row, place - row * units] = 0
    if scale != 1:
        for row in range(rows):
            for unit in range(units):
                x[row, unit] *= scale
