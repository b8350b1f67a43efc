"""Losses of a batch of outputs y. Each also writes its gradient to dy, and sets dy's bits."""

import numpy as np

from acdq.kernels.jit import inline, kernel
from acdq.kernels.panels import LINE, WIDTH, Array
from acdq.kernels.simd import fma, gate, load, minimum, nonzero, relu, splat, store, total


@inline
def _set_row(dy: Array, bits: Array, row: int, column: int, slope: float) -> None:
    """Write the gradient of a row in which only one output counts."""
    for p in range(bits.shape[1]):
        store(dy, row * dy.shape[1] + p * WIDTH, splat(0, WIDTH))
        bits[row, p] = 0
    dy[row, column], bits[row, column >> 6] = slope, np.uint64(1) << np.uint64(column & 63)


@kernel("(F2, F, F2, U2)")
def squared(y: Array, target: Array, dy: Array, bits: Array) -> float:
    """Return the mean of (y[row, 0] − target[row])²."""
    loss, rows = 0.0, len(target)
    for row in range(rows):
        error = y[row, 0] - target[row]
        _set_row(dy, bits, row, 0, 2 * error / rows)
        loss += error * error
    return loss / rows


@kernel("(F2, i8, I, F, F2, U2)")
def huber(y: Array, outputs: int, action: Array, target: Array, dy: Array, bits: Array) -> float:
    """Return the mean Huber loss of y[row, action[row]] − target[row]."""
    loss, rows = 0.0, len(target)
    for row in range(rows):
        if not 0 <= action[row] < outputs:
            raise IndexError("an action is not one of the network's outputs")
        error = y[row, action[row]] - target[row]
        slope = np.sign(error) if abs(error) > 1 else error
        _set_row(dy, bits, row, action[row], slope / rows)
        loss += slope * (error - slope / 2)
    return loss / rows


@kernel("(F2, F2, F2, F2, U2)")
def quantile_huber(y: Array, targets: Array, weights: Array, dy: Array, bits: Array) -> float:
    """Return Σ weight · Huber(target − quantile) over all pairs within each row.

    A quantile's weight is in `weights[0]` for targets above it, and in `weights[1]` for those
    below.
    """
    loss, zero, one, half = 0.0, splat(0, LINE), splat(1, LINE), splat(-0.5, LINE)
    size = weights.shape[1]
    for row in range(len(targets)):
        for first in range(0, size, LINE):
            at = row * y.shape[1] + first
            quantiles, up, down, above, below = load(y, at, LINE), zero, zero, zero, zero
            for target in targets[row]:
                gap = splat(target, LINE) - quantiles
                rise = minimum(one, relu(gap))
                fall = minimum(one, relu(zero - gap))
                up, above = up + rise, fma(rise, fma(half, rise, gap), above)
                down, below = down + fall, fma(fall, fma(half, fall, zero - gap), below)
            over, under = load(weights, first, LINE), load(weights, size + first, LINE)
            store(dy, at, gate(under * down - over * up, nonzero(over)))  # no NaN in the padding
            loss += total(over * above + under * below)
        for p in range(bits.shape[1]):
            bits[row, p] = nonzero(load(dy, row * dy.shape[1] + p * WIDTH, WIDTH))
    return loss
