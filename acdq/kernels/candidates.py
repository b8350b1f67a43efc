"""Exact values of Q(s, centre + offset) for many small offsets, at the cost of a few.

Near the centre nearly every ReLU stays on or stays off. The first layer's steady units collapse
into one Jacobian of the second layer's inputs per state, and each unit that does flip adds one
feature, its departure from linear. The second layer is split in the same way: its steady units are
linear, and only those that may flip are evaluated per candidate.
"""

import numpy as np

from acdq.kernels.hidden_units import LANES, dots, evaluate, find_unsure, normalise
from acdq.kernels.jit import helper, inline, kernel
from acdq.kernels.products import WIDTH, Array, fetch
from acdq.kernels.simd import (
    count_bits,
    fma,
    gate,
    load,
    lowest_bit,
    nonzero,
    other_bits,
    peek,
    relu,
    splat,
    store,
    total,
)

SAMPLE_STATES = 8  # the work on this many states decides whether to go on
DENSE_ADVANTAGE = 2  # a term here costs about as much as two of a dense layer that skips zeros


@inline
def _tour(on: Array, states: int) -> Array:
    """Return an order of the states in which each has much the same units on as the one before."""
    order = np.arange(states)
    for done in range(1, states):
        last, nearest = order[done - 1] * on.shape[1], 2**62
        for place in range(done, states):
            distance, other = 0, peek(order, place) * on.shape[1]
            for p in range(on.shape[1]):
                distance += count_bits(peek(on, last + p) ^ peek(on, other + p))
            nearest = min(nearest, distance * states + place)
        place = nearest % states
        order[done], order[place] = order[place], order[done]
    return order


@helper
def _move_jacobian(
    jacobian: Array,
    n: int,
    was: Array,
    now: Array,
    slopes: Array,
    w2: Array,
    units: Array,
    room: Array,
) -> None:
    """Keep jacobian[f] = Σ slopes[f, i] · W₂[i] over the units i that are on, as they change."""
    count, stride, pairs = 0, jacobian.shape[1], n + n % 2
    for p in range(len(now)):
        changed, was[p] = was[p] ^ now[p], now[p]
        while changed:
            bit, changed = lowest_bit(changed), other_bits(changed)
            sign = np.float32(2 * np.int64(now[p] >> np.uint64(bit) & np.uint64(1)) - 1)
            units[count] = unit = p * WIDTH + bit
            for f in range(pairs):
                room[np.uint64(count * pairs + f)] = sign * peek(slopes, f * slopes.shape[1] + unit)
            count += 1
    for column in range(0, len(w2) * WIDTH, LANES):
        panel = (column >> 6) * w2.shape[1] * WIDTH + (column & 63)
        for f in range(0, n, 2):
            first = second = splat(0, LANES)
            for i in range(count):
                row = load(w2, panel + peek(units, i) * WIDTH, LANES)
                first = fma(splat(peek(room, i * pairs + f), LANES), row, first)
                second = fma(splat(peek(room, i * pairs + f + 1), LANES), row, second)
            at = f * stride + column
            store(jacobian, at, load(jacobian, at, LANES) + first)
            store(jacobian, at + stride, load(jacobian, at + stride, LANES) + second)


@helper
def _add_flips(
    inputs: Array,
    units: Array,
    count: int,
    on: Array,
    w2: Array,
    features: Array,
    slopes: Array,
    n: int,
) -> int:
    """Add a feature for each first-layer unit that some candidate flips. Return the new n."""
    k = features.shape[1]
    for u in range(count):
        unit, sums = units[u], splat(0, LANES)
        sign = splat(1 - 2 * np.int64(on[unit >> 6] >> np.uint64(unit & 63) & np.uint64(1)), LANES)
        for lane in range(0, k, LANES):
            departure = relu(sign * load(inputs, u * k + lane, LANES))
            store(features, n * k + lane, departure)
            sums = sums + departure
        if nonzero(sums):
            for q in range(len(w2)):
                row = load(w2, (q * w2.shape[1] + unit) * WIDTH, WIDTH)
                store(slopes, n * slopes.shape[1] + q * WIDTH, row)
            n += 1
    return n


@helper
def _sum_up(
    centre: Array,
    slopes: Array,
    features: Array,
    n: int,
    units: Array,
    count: int,
    inputs: Array,
    w3: Array,
    room: Array,
    scores: Array,
) -> None:
    """Write w₃·relu(input) to `scores`. The units whose sign is sure share one linear map."""
    k, size = features.shape[1], len(centre)
    for j in range(0, size, WIDTH):  # the weights of the units that stay on
        store(room, j, gate(load(w3, j, WIDTH), nonzero(relu(load(centre, j, WIDTH)))))
    for u in range(count):
        room[units[u]] = 0
    base = splat(0, LANES)
    for j in range(0, size, LANES):
        base = fma(load(room, j, LANES), load(centre, j, LANES), base)
    for f in range(0, n, 4):
        store(room, size + f, dots(room, 0, slopes, f, size))
    for lane in range(0, k, LANES):
        sums = splat(0, LANES)
        for f in range(n):
            sums = fma(
                splat(peek(room, size + f), LANES), load(features, f * k + lane, LANES), sums
            )
        for u in range(count):
            output = relu(load(inputs, u * k + lane, LANES))
            sums = fma(splat(peek(w3, peek(units, u)), LANES), output, sums)
        store(scores, lane, sums + splat(total(base), LANES))


@kernel("(F3, F2, U2, F2, F3, F, F2, F2, F, F3, F3, F3, F2)")
def score(
    offsets: Array,
    z1: Array,
    on1: Array,
    z2: Array,
    w2: Array,
    w3: Array,
    norm1: Array,
    norm2: Array,
    settings: Array,
    first: Array,
    second: Array,
    candidates: Array,
    scores: Array,
) -> bool:
    """Set `scores[state]` to the output less its bias, for `offsets[state, action, candidate]`.

    Return False, with the scores unfinished, if the first states flip so many units that dense
    scoring is faster, or if a norm would not be precise.

    z1 and z2 are the hidden layers' inputs at the centre, before any norm. `first` and `second`
    are those layers' slopes, before and after their norms, and start with the actions' weights and
    with the slopes that no unit adds to. `settings` is ε and each layer's 1/units, or empty if
    there are no norms. `candidates` is scratch space for features and for inputs.
    """
    states, actions, count = offsets.shape
    normed, k = int(len(settings) > 0), scores.shape[1]
    features, inputs, slopes1, slopes2 = candidates[0], candidates[1], first[normed], second[normed]
    centre1, centre2 = np.empty(norm1.shape[1], np.float32), np.empty(len(w3), np.float32)
    units, room = np.empty(len(inputs), np.int64), np.empty(len(inputs) * (actions + 3), np.float32)
    was_on = np.zeros(on1.shape[1], np.uint64)

    work, allowance = 0, w2.size * count // DENSE_ADVANTAGE
    order, precise = _tour(on1, states), True
    for done, s in enumerate(order):
        if not precise or (done <= SAMPLE_STATES and work > SAMPLE_STATES * allowance):
            return False
        for a in range(actions):
            store(features, (a + 1) * k - LANES, splat(0, LANES))
            for c in range(count):
                features[a, c] = offsets[s, a, c]
        for j in range(len(centre1)):
            centre1[j] = z1[s, j]
        for j in range(len(centre2)):
            centre2[j] = z2[s, j]

        n = actions + normed
        if normed:
            share, eps, none = settings[1], settings[0], np.int64(-1)
            precise &= normalise(
                centre1, first[0], features, actions, norm1, share, eps, none, slopes1, inputs
            )
        unsure = find_unsure(centre1, slopes1, features, actions, n, units, room)
        evaluate(centre1, slopes1, features, n, units, unsure, inputs)
        flips = _add_flips(inputs, units, unsure, on1[s], w2, features, second[0], n) - n
        _move_jacobian(second[0], n, was_on, on1[s], slopes1, w2, units, room)

        following = order[min(done + 1, states - 1)]
        for at in range(0, actions * count, WIDTH):
            fetch(offsets, following * actions * count + at)
        for at in range(0, max(len(centre1), len(centre2)), WIDTH):
            fetch(z1, following * z1.shape[1] + at)
            fetch(z2, following * z2.shape[1] + at)

        n += flips
        if normed:
            share, eps = settings[2], settings[0]
            precise &= normalise(
                centre2, second[0], features, n, norm2, share, eps, actions, slopes2, inputs
            )
            work, n = work + n * n * (k + len(w3) // 2), n + 1
        unsure = find_unsure(centre2, slopes2, features, actions, n, units, room)
        evaluate(centre2, slopes2, features, n, units, unsure, inputs)
        _sum_up(centre2, slopes2, features, n, units, unsure, inputs, w3, room, scores[s])
        work += unsure * n * k
        for c in range(k * normed):
            scores[s, c] /= np.float32(1) + features[n - 1, c]
    return precise
