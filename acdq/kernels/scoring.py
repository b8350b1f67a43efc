"""Scoring a critic's candidates with the kernel in `candidates`, where that applies."""

import numpy as np

from acdq.kernels import candidates, norms, products
from acdq.kernels.hidden_units import LANES
from acdq.kernels.layout import padded
from acdq.kernels.passes import BIAS, HEIGHT, MATRIX, NORM, OUTPUTS, Parameters, X, Z
from acdq.kernels.products import LINE, MARK, WIDTH, Array
from acdq.kernels.stack import Pass, Stack

_FEWEST = 5  # the kernel costs about four dense passes, so fewer candidates are scored densely
_CHUNK = 256  # states in one call, which bounds the rounding errors in the running Jacobian


def score_together(stack: Stack, state: Array, centre: Array, offsets: Array) -> Array | None:
    """Return the scores [batch, k], or None if the caller should score each candidate in full."""
    net, k = stack.net, offsets.shape[2]
    if stack.widths[3:] != (1,) or net.taps or net.dropout or k < _FEWEST:
        return None
    if offsets.shape[:2] != centre.shape:
        raise ValueError(f"offsets of shape {offsets.shape} don't fit centres {centre.shape}")
    pairs = np.concatenate([state, centre], axis=1)
    scores = np.empty((len(pairs), padded(k, LANES)), np.float32)
    for first in range(0, len(pairs), _CHUNK):
        rows = slice(first, first + _CHUNK)
        if not _score(stack, pairs[rows], offsets[rows], scores[rows]):
            return None
    return scores[:, :k] + net.values[net.layers[2, BIAS]]


def _layer(net: Parameters, i: int) -> tuple[Array, Array, Array]:
    """Return a linear layer's matrix and bias, and its norm's rows: gain, shift and `real`."""
    layer = net.layers[i].tolist()
    size = padded(layer[OUTPUTS])
    matrix = net.values[layer[MATRIX] : layer[BIAS]].reshape(-1, layer[HEIGHT], WIDTH)
    norm = np.empty((0, size), np.float32)
    if i < len(net.real):
        rows = net.values[layer[NORM] :][: 2 * size], net.real[i, :size]
        norm = np.concatenate(rows).reshape(3, size)
    return matrix, net.values[layer[BIAS] :][:size], norm


def _centred(matrix: Array, norm: Array, units: int) -> Array:
    """Subtract from each row of weights its mean, which the norm would remove anyway."""
    means = np.einsum("qij->i", matrix)[:, None] / np.float32(units)
    return matrix - means * norm[2].reshape(-1, 1, WIDTH)


def _score(stack: Stack, pairs: Array, offsets: Array, scores: Array) -> bool:
    """Run the centres through both hidden layers, then fill `scores`. Return False on giving up."""
    rows, actions, _ = offsets.shape
    net, (inputs, units1, units2, _) = stack.net, stack.widths
    (w1, bias1, norm1), (w2, bias2, norm2), (w3, _, _) = (_layer(net, i) for i in range(3))
    normed = len(net.real) > 0
    work = Pass(stack, pairs)
    room = work.room
    x, hidden = room.batches[X][:2]
    z1, z2 = room.batches[Z if normed else X][1:3]
    products.mark(*x, rows)
    products.combine(*x, w1, bias1, *z1, rows, MARK)
    if normed:
        statistics = room.buffers.statistics[0]
        norms.forward(
            z1[0], norm1.ravel(), norm1[2], 1 / units1, net.eps, statistics, *hidden, rows
        )
    products.combine(*hidden, w2, bias2, *z2, rows, MARK)

    size1, size2 = len(bias1), len(bias2)
    spare = 6  # for the norms' features, and as rows are taken up to four at a time
    most = actions + size1 + spare  # features
    kinds = 2 if normed else 1  # of slopes: before a norm, and after it
    slopes1 = room.scratch("first slopes", kinds, actions + spare, size1 + LINE)
    slopes1.fill(0)
    slopes2 = room.scratch("second slopes", kinds, most, size2 + LINE)
    slopes2[0, : actions + 2] = 0
    w1 = w1[:, inputs - actions : inputs]
    settings = []
    if normed:
        w1, w2 = _centred(w1, norm1, units1), _centred(w2, norm2, units2)
        slopes2[0, actions, :size2] = _centred(bias2.reshape(-1, 1, WIDTH), norm2, units2).ravel()
        settings = [net.eps, 1 / units1, 1 / units2]
    slopes1[0, :actions, :size1] = w1.swapaxes(0, 1).reshape(actions, size1)
    return candidates.score(
        np.ascontiguousarray(offsets, np.float32),
        z1[0],
        hidden[1],
        z2[0],
        w2,
        w3.ravel(),
        norm1,
        norm2,
        np.array(settings, np.float32),
        slopes1,
        slopes2,
        room.scratch("features", 2, max(most, size2 + 1), scores.shape[1]),
        scores,
    )
