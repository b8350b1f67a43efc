"""Scoring a critic's candidates with the kernel in `candidates`, where that applies."""

import numpy as np

from acdq.kernels import candidates
from acdq.kernels.layers import Linear, Norm, padded, zeros
from acdq.kernels.panels import LINE, MARK, WIDTH, Array
from acdq.kernels.passes import Stack
from acdq.kernels.units import LANES

_FEWEST = 5  # the kernel costs about four dense passes, so fewer candidates are scored densely
_CHUNK = 256  # states in one call, which bounds the rounding errors in the running Jacobian


def score_together(stack: Stack, state: Array, centre: Array, offsets: Array) -> Array | None:
    """Return the scores [batch, k], or None if the caller should score each candidate in full."""
    if stack.widths[3:] != (1,) or stack.conv or stack.dropout or offsets.shape[2] < _FEWEST:
        return None
    if offsets.shape[:2] != centre.shape:
        raise ValueError(f"offsets of shape {offsets.shape} don't fit centres {centre.shape}")
    pairs = np.hstack([state, centre])
    k = offsets.shape[2]
    scores = np.empty((len(pairs), padded(k, LANES)), np.float32)
    for first in range(0, len(pairs), _CHUNK):
        rows = slice(first, first + _CHUNK)
        if not _score(stack, pairs[rows], offsets[rows], scores[rows]):
            return None
    return scores[:, :k] + stack.linear[-1].bias[0]


def _centred(panels: Array, norm: Norm) -> Array:
    """Subtract from each row of weights its mean, which the norm would remove anyway."""
    means = np.einsum("qij->i", panels)[:, None] / np.float32(norm.units)
    return panels - means * norm.real.reshape(-1, 1, WIDTH)


def _norm_rows(layer: Linear, norm: Norm | None) -> Array:
    if norm is None:
        return np.empty((0, padded(layer.outputs)), np.float32)
    return np.concatenate([norm.values, norm.real]).reshape(3, -1)


def _score(stack: Stack, pairs: Array, offsets: Array, scores: Array) -> bool:
    """Run the centres through both hidden layers, and lay out the kernel's arguments."""
    rows, actions, _ = offsets.shape
    first, second, last = stack.linear
    norm1, norm2 = stack.norms or (None, None)
    work = stack.shared_pass(rows)
    stack.enter(pairs, work)
    x, hidden = work.x[:2]
    z1, z2 = work.z or work.x[1:3]
    first.forward(x, z1, rows, MARK)
    if norm1:
        norm1.forward(z1.values, work.statistics[0], hidden, rows, 1)
    second.forward(hidden, z2, rows, MARK)

    size1, size2 = padded(first.outputs), padded(second.outputs)
    spare = 6  # for the norms' features, and as rows are taken up to four at a time
    most = actions + size1 + spare  # features
    kinds = 2 if norm1 else 1  # of slopes: before a norm, and after it
    slopes1 = zeros(kinds, actions + spare, size1 + LINE)
    slopes2 = work.scratch("slopes", kinds, most, size2 + LINE)
    slopes2[0, : actions + 2] = 0
    w1 = first.weights[:, first.inputs - actions : first.inputs]
    w2 = second.weights
    settings = []
    if norm1 and norm2:
        w1, w2 = _centred(w1, norm1), _centred(w2, norm2)
        slopes2[0, actions, :size2] = _centred(second.bias.reshape(-1, 1, WIDTH), norm2).ravel()
        settings = [norm1.eps, 1 / norm1.units, 1 / norm2.units]
    slopes1[0, :actions, :size1] = w1.swapaxes(0, 1).reshape(actions, size1)
    return candidates.score(
        np.ascontiguousarray(offsets, np.float32),
        z1.values,
        hidden.bits,
        z2.values,
        w2,
        last.weights.ravel(),
        _norm_rows(first, norm1),
        _norm_rows(second, norm2),
        np.array(settings, np.float32),
        slopes1,
        slopes2,
        work.scratch("features", 2, max(most, size2 + 1), scores.shape[1]),
        scores,
    )
