"""Losses of a batch of outputs y, each the mean over its rows with the given `weights`.

Each also writes its gradient to dy, and each row's target minus its output to `errors`.
"""

import numpy as np

from acdq.kernels.jit import kernel
from acdq.kernels.products import LINE, Array
from acdq.kernels.simd import fma, gate, load, minimum, nonzero, relu, splat, store, total


@kernel("(F2, F2, F, F, i8, F)")
def squared(
    y: Array, dy: Array, weights: Array, errors: Array, outputs: int, target: Array
) -> float:
    """Return the mean of (y[row, 0] − target[row])²."""
    loss, rows = 0.0, len(target)
    for row in range(rows):
        error = y[row, 0] - target[row]
        dy[row, :outputs] = 0
        dy[row, 0] = 2 * error / rows * weights[row]
        errors[row] = -error
        loss += error * error * weights[row]
    return loss / rows


@kernel("(F2, F2, F, F, i8, I, F)")
def huber(
    y: Array, dy: Array, weights: Array, errors: Array, outputs: int, action: Array, target: Array
) -> float:
    """Return the mean Huber loss of y[row, action[row]] − target[row]."""
    loss, rows = 0.0, len(target)
    for row in range(rows):
        if not 0 <= action[row] < outputs:
            raise IndexError("an action is not one of the network's outputs")
        error = y[row, action[row]] - target[row]
        slope = np.sign(error) if abs(error) > 1 else error
        dy[row, :outputs] = 0
        dy[row, action[row]] = slope / rows * weights[row]
        errors[row] = -error
        loss += slope * (error - slope / 2) * weights[row]
    return loss / rows


@kernel("(F2, F2, F, F, i8, F2)")
def quantile_huber(
    y: Array, dy: Array, weights: Array, errors: Array, outputs: int, targets: Array
) -> float:
    """Return the mean of |τ − 1(δ < 0)|·Huber(δ) over each row's pairs, δ = target − quantile."""
    loss, zero, one, half = 0.0, splat(0, LINE), splat(1, LINE), splat(-0.5, LINE)
    size, pairs = -(-outputs // LINE) * LINE, outputs * targets.size
    shares = np.zeros((2, size), np.float32)  # of the loss, for targets above a quantile and below
    for i in range(outputs):
        tau = (i + 0.5) / outputs
        shares[0, i], shares[1, i] = tau / pairs, (1 - tau) / pairs
    for row in range(len(targets)):
        weight = splat(weights[row], LINE)
        errors[row] = targets[row].mean() - y[row, :outputs].mean()
        for first in range(0, size, LINE):
            at = row * y.shape[1] + first
            quantiles, up, down, above, below = load(y, at, LINE), zero, zero, zero, zero
            for target in targets[row]:
                gap = splat(target, LINE) - quantiles
                rise = minimum(one, relu(gap))
                fall = minimum(one, relu(zero - gap))
                up, above = up + rise, fma(rise, fma(half, rise, gap), above)
                down, below = down + fall, fma(fall, fma(half, fall, zero - gap), below)
            over, under = load(shares, first, LINE), load(shares, size + first, LINE)
            slope = weight * (under * down - over * up)
            store(dy, at, gate(slope, nonzero(over)))  # no NaN in the padding
            loss += total(weight * (over * above + under * below))
    return loss
