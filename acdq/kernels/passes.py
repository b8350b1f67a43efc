"""The forward and the backward pass of a built-in module, each as one call of a kernel.

A network's arrays come as `Parameters`, and a pass's as `Buffers`. `stack` makes both.
"""

from typing import NamedTuple

import numpy as np

from acdq.kernels import convolution, descent, last_hidden, norms, products
from acdq.kernels.jit import helper, inline, kernel, named_tuple
from acdq.kernels.products import GATE, LINE, MARK, RECTIFY, WIDTH, Array
from acdq.kernels.simd import borrowed

# The columns of `Parameters.layers`. The last three say where a part starts in `values`.
INPUTS, OUTPUTS, HEIGHT, MATRIX, BIAS, NORM = range(6)
# The kinds of batch in `Buffers`, each with one for every linear layer's input and for the output:
# the values, their gradient, and the values before a norm.
X, DX, Z = range(3)


@named_tuple("(F, F, F, B, I2, F2, I3, i8, f8, f8)")
class Parameters(NamedTuple):
    """A network's weights, its optimiser's state, and its shape."""

    values: Array  # of all layers, one after the other, with any convolution first
    moments: Array  # two for each value
    gradient: Array  # one for each value, where `descent.GATHER` adds to it
    resting: Array  # one for each vector of values; see `descent.train_weights`
    layers: Array  # a row for each linear layer
    real: Array  # a row for each norm: 1 for a unit, and 0 for padding
    feeds: Array  # from `convolution.connections`
    taps: int  # the convolution's weights for one output channel, or 0 if there is none
    eps: float  # of the norms
    dropout: float


@named_tuple("(F, U, I3, F3, I2, B2, U2, U2, F, F)")
class Buffers(NamedTuple):
    """The working arrays for one pass of a batch."""

    values: Array  # of all batches, one after the other
    bits: Array
    places: Array  # [kind, layer]: where a batch's values and bits start, its rows and its panels
    statistics: Array  # of each norm
    dropped: Array  # for each hidden layer, how many units are dropped, and then their places
    frames: Array
    words: Array  # the same frames, eight pixels at a time
    on: Array  # which of the frames' features are on
    scratch: Array
    zeros: Array  # a bias that adds nothing


@kernel("(F, U, I)")
def batch_at(values: Array, bits: Array, place: Array) -> tuple[Array, Array]:
    """Return the values and the bits of the batch that a row of `places` describes."""
    start, word, rows, count = place[0], place[1], place[2], place[3]
    stride = count * WIDTH + LINE
    batch = values[start : start + rows * stride].reshape(rows, stride)
    return batch, bits[word : word + rows * count].reshape(rows, count)


@inline
def _batch(work: Buffers, kind: int, layer: int) -> tuple[Array, Array]:
    return batch_at(work.values, work.bits, work.places[kind, layer])


@inline
def _padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


@helper
def _matrix(net: Parameters, layer: Array) -> tuple[Array, Array]:
    """Return a linear layer's matrix, and the flags of its vectors that are resting."""
    start, stop, height = layer[MATRIX], layer[BIAS], layer[HEIGHT]
    resting = net.resting[start // WIDTH : stop // WIDTH].reshape(-1, height)
    return net.values[start:stop].reshape(-1, height, WIDTH), resting


@inline
def _part(values: Array, start: int, size: int) -> Array:
    return values[start : start + _padded(size)]


@inline
def _moments(net: Parameters, start: int, rule: Array) -> Array:
    """Return the moments of the values from `start` on, or their gradient if the rule gathers."""
    return net.gradient[start:] if descent.gathers(rule) else net.moments[2 * start :]


@helper
def _drop(net: Parameters, work: Buffers, i: int, batch: Array, rows: int) -> None:
    """Apply the dropout after layer i to a batch of values or of gradients."""
    scale = 1.0 if len(net.real) else 1 / (1 - net.dropout)  # a norm takes the scale into account
    places = work.dropped[i, 1 : 1 + work.dropped[i, 0]]
    norms.drop(batch, places, net.layers[i, OUTPUTS], np.float32(scale), rows)


@kernel("(Parameters, Buffers, F2, b1, b1, b1)", checked=False)
def forward(
    net: Parameters, work: Buffers, output: Array, drops: bool, keep: bool, relative: bool
) -> None:
    """Take the input through all layers, and write the result to `output`, [rows, outputs].

    With `keep`, it leaves all that `backward` needs. `relative` is as in `convolution.convolve`.
    """
    net, work = borrowed(net), borrowed(work)
    rows, last, framed = len(output), len(net.layers) - 1, net.taps > 0
    x, x_bits = _batch(work, X, 0)
    if framed:
        layout = net.feeds, net.values, net.taps, net.layers[0, INPUTS] // convolution.CHANNELS
        convolution.convolve(work.frames, work.words, *layout, x, x_bits, work.on, rows, relative)
    else:
        products.mark(x, x_bits, rows)

    for i in range(last + 1):
        layer, normed = net.layers[i], i < len(net.real)
        units, (matrix, _) = layer[OUTPUTS], _matrix(net, layer)
        bias = _part(net.values, layer[BIAS], units)
        y, y_bits = _batch(work, X, i + 1)
        z, z_bits = _batch(work, Z if normed and keep else X, i + 1)
        ending = MARK if normed or i == last else RECTIFY

        # The frames' features are differences from those in one more row, which is added after.
        usual = int(framed and i == 0)
        start = work.zeros if usual else bias
        if i == last:
            products.project_densely(x, matrix, start, z, 0, units, rows + usual)
        else:
            first_ending = MARK if usual else ending
            products.combine(x, x_bits, matrix, start, z, z_bits, rows + usual, first_ending)
        if usual:
            products.add_last_row(z, z_bits, bias, rows, ending)

        if drops and i < last:
            _drop(net, work, i, z, rows)
        if normed:  # normalising scale·z is the same as normalising z with ε/scale² for ε
            scale = 1 / (1 - net.dropout) if drops else 1.0
            norm = net.values[layer[NORM] :], _part(net.real[i], 0, units), np.float32(1 / units)
            eps = np.float32(net.eps / (scale * scale))
            norms.forward(z, *norm, eps, work.statistics[i], y, y_bits, rows)
        x, x_bits = y, y_bits

    for row in range(rows):
        for unit in range(output.shape[1]):
            output[row, unit] = x[row, unit]


@helper
def _train_layer(
    net: Parameters, work: Buffers, i: int, rule: Array, rows: int, usual: int
) -> None:
    """Take the step of linear layer i. `usual` is 1 if its input has a row for the usual frame."""
    layer = net.layers[i]
    x, x_bits = _batch(work, X, i)
    dy, dy_bits = _batch(work, DX, i + 1)
    matrix, resting = _matrix(net, layer)
    factors = (dy, dy_bits, x) if i == len(net.layers) - 1 else (x, x_bits, dy)
    moments = _moments(net, layer[MATRIX], rule)
    descent.train_weights(*factors, matrix, moments, resting, work.scratch, rule, rows + usual)
    bias = _part(net.values, layer[BIAS], layer[OUTPUTS])
    descent.train_bias(dy, bias, _moments(net, layer[BIAS], rule), rule, rows)


@helper
def _backward_by_odd_units(net: Parameters, work: Buffers, rows: int, rule: Array) -> bool:
    """Backpropagate the last two layers by `last_hidden`, or return False if it doesn't apply."""
    last = len(net.layers) - 1
    if last < 2 or len(net.real) or net.dropout:
        return False
    e, _ = _batch(work, DX, last + 1)
    # Several outputs act as one if they share a gradient, as when an actor uses their mean.
    for row in range(rows):
        for output in range(1, net.layers[last, OUTPUTS]):
            if len(rule) or e[row, output] != e[row, 0]:
                return False

    layer = net.layers[last - 1]
    x, x_bits = _batch(work, X, last - 1)
    dx, _ = _batch(work, DX, last - 1)
    on, odd = _batch(work, X, last)[1], _batch(work, DX, last)[1]
    matrix, resting = _matrix(net, layer)
    size = _padded(layer[OUTPUTS])
    units = work.scratch[: 3 * size].reshape(3, size)
    block, partial = work.scratch[3 * size :], work.scratch[3 * size + (WIDTH + 1) * WIDTH :]

    last_hidden.split(on, e, _matrix(net, net.layers[last])[0], odd, units, rows)
    last_hidden.backward(odd, e, units, matrix, block, dx, x_bits, rows)
    if len(rule):
        state = matrix, _moments(net, layer[MATRIX], rule), resting
        last_hidden.train_weights(x, x_bits, odd, e, units, *state, partial, block, rule, rows)
        bias = _part(net.values, layer[BIAS], size)
        descent.train_bias(units, bias, _moments(net, layer[BIAS], rule), rule, 1)
        _train_layer(net, work, last, rule, rows, np.int64(0))
    return True


@helper
def _backward_through_norm(net: Parameters, work: Buffers, i: int, rows: int, rule: Array) -> None:
    """Backpropagate through the norm after layer i, and train it unless given `NO_TRAINING`."""
    start, units = net.layers[i, NORM], net.layers[i, OUTPUTS]
    z, dy = _batch(work, Z, i + 1)[0], _batch(work, DX, i + 1)[0]
    values, real = _part(net.values, start, 2 * _padded(units)), _part(net.real[i], 0, units)
    share = np.float32(1 / units)
    norms.backward(z, values, real, share, work.statistics[i], dy, work.scratch, rows)
    if len(rule):
        descent.descend(work.scratch, values, _moments(net, start, rule), rule)


@helper
def _train_convolution(net: Parameters, work: Buffers, rows: int, rule: Array) -> None:
    size, positions = net.layers[0, MATRIX], net.layers[0, INPUTS] // convolution.CHANNELS
    dy, bits = _batch(work, DX, 0)[0], _batch(work, X, 0)[1]
    gradient = work.scratch[:size]
    layout = net.feeds, net.taps, positions
    convolution.differentiate(work.words, *layout, dy, bits, work.on, gradient, rows)
    descent.descend(gradient, net.values[:size], _moments(net, 0, rule), rule)


@kernel("(Parameters, Buffers, i8, F, i8)", checked=False)
def backward(net: Parameters, work: Buffers, rows: int, rule: Array, first_input: int) -> None:
    """Take the output's gradient back through all layers, and train each by the rule.

    With `NO_TRAINING`, it leaves the gradient of the inputs from `first_input` on instead.
    """
    net, work = borrowed(net), borrowed(work)
    last, framed = len(net.layers) - 1, net.taps > 0
    products.mark(*_batch(work, DX, last + 1), rows)
    top = last - 2 if _backward_by_odd_units(net, work, rows, rule) else last
    for i in range(top, -1, -1):
        x_bits = _batch(work, X, i)[1]
        dx, dx_bits = _batch(work, DX, i)
        dy, dy_bits = _batch(work, DX, i + 1)
        matrix, _ = _matrix(net, net.layers[i])
        if i < len(net.real):
            _backward_through_norm(net, work, i, rows, rule)
        if net.dropout and i < last:
            _drop(net, work, i, dy, rows)
        usual = int(framed and i == 0)
        if usual:
            products.append_sum(dy, dy_bits, rows)

        inner = i > 0 or framed  # whether a ReLU came before this layer
        if i == last and (inner or not len(rule)):
            wanted = x_bits if inner else dx_bits
            products.combine(dy, dy_bits, matrix, work.zeros, dx, wanted, rows + usual, GATE)
        elif inner:
            products.project(dy, matrix, dx, x_bits, rows + usual)
        elif not len(rule):
            inputs = net.layers[0, INPUTS]
            products.project_densely(dy, matrix, work.zeros, dx, first_input, inputs, rows)
        if len(rule):
            _train_layer(net, work, i, rule, rows, usual)
    if framed and len(rule):
        _train_convolution(net, work, rows, rule)
