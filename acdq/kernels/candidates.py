"""Q(s, centre + offset) for many small offsets, exactly, for about the price of one.

Near the centre nearly every ReLU stays on or stays off. The first layer's steady units collapse
into one Jacobian of the second layer's inputs per state, and each unit that does flip adds one
correction term. The same bound then sorts the second layer: its steady units are linear, and only
the rest are evaluated per candidate. Candidates lie along the vector lanes.
"""

import numpy as np

from acdq.kernels.jit import inline, kernel
from acdq.kernels.panels import WIDTH, Array, accumulate
from acdq.kernels.simd import (
    absolute,
    fma,
    gate,
    largest,
    load,
    lowest_bit,
    nonzero,
    other_bits,
    relu,
    splat,
    sqrt,
    store,
    total,
)

LANES = 32
TRIAL_STATES = 8
DENSE_ADVANTAGE = 3  # a term of a dense layer, zeros skipped, is about so many times cheaper


@inline
def _radius(offsets: Array, actions: int, k: int) -> np.float32:
    """The length of the longest offset."""
    longest = np.float32(0)
    for lane in range(0, k, LANES):
        squares = splat(0, LANES)
        for a in range(actions):
            offset = load(offsets, a * k + lane, LANES)
            squares = fma(offset, offset, squares)
        longest = max(longest, largest(squares))
    return np.sqrt(longest)


@inline
def _flip(
    z: float, w1: Array, unit: int, features: Array, actions: int, k: int, row: int
) -> np.float32:
    """Write how far a first-layer unit strays from linear as feature `row`; return the most."""
    most, units = np.float32(0), len(w1) // actions
    sign = splat(-1 if z > 0 else 1, LANES)
    for lane in range(0, k, LANES):
        inputs = splat(z, LANES)
        for a in range(actions):
            inputs = fma(
                splat(w1[a * units + unit], LANES), load(features, a * k + lane, LANES), inputs
            )
        correction = relu(sign * inputs)
        store(features, row * k + lane, correction)
        most = max(most, largest(correction))
    return most


@inline
def _add_unit(
    scores: Array,
    base: np.float32,
    weight: float,
    slopes: Array,
    stride: int,
    features: Array,
    n: int,
    bends: bool,
) -> None:
    """scores += weight · g(base + Σ slope · feature), where g is the ReLU if it `bends`."""
    k = len(scores)
    for lane in range(0, k, LANES):
        inputs = splat(base, LANES)
        for f in range(n):
            inputs = fma(
                splat(slopes[np.uint64(f * stride)], LANES),
                load(features, f * k + lane, LANES),
                inputs,
            )
        outputs = relu(inputs) if bends else inputs
        store(scores, lane, fma(splat(weight, LANES), outputs, load(scores, lane, LANES)))


@inline
def _add_paths(slopes: Array, units: Array, w1: Array, w2: Array, actions: int, q: int) -> None:
    """slopes[a] += Σ w1[a, i] · W₂[i], in panel q of W₂, over the bits i of `units`."""
    units1, units2 = len(w1) // actions, len(w2) // len(units) // WIDTH
    for p in range(len(units)):
        block = (q * len(units) + p) * WIDTH * WIDTH
        for a in range(actions if units[p] else 0):
            to = a * units2 + q * WIDTH
            slope = load(slopes, to, WIDTH)
            store(slopes, to, accumulate(slope, units[p], w1, a * units1 + p * WIDTH, 1, w2, block))


@inline
def _mostly_on(on: Array, states: int, pitch: int) -> Array:
    usual = np.zeros(len(on) // pitch, np.uint64)
    for p in range(len(usual)):
        for i in range(WIDTH):
            bit, count = np.uint64(1) << np.uint64(i), 0
            for word in on[p * pitch : p * pitch + states]:
                count += (word & bit) != 0
            if 2 * count > states:
                usual[p] |= bit
    return usual


@kernel("(f4[:, :, ::1], F, U, F, F, F, F, F, F, F, f4[:, ::1], i8)")
def score(
    offsets: Array,
    z1: Array,
    on1: Array,
    z2: Array,
    w1: Array,
    w2: Array,
    w3: Array,
    features: Array,
    slopes: Array,
    linear: Array,
    scores: Array,
    pitch: int,
) -> bool:
    """Add to `scores[state]` the output less its bias, for `offsets[state, action, candidate]`.

    It gives up, with False, if the first states flip so many units that dense scoring is faster.

    z1 and z2 are the hidden layers' inputs at the centre, in panels. w1 is `[action][unit]`.
    The second layer's input is z2 + Σ slopes[f] · features[f], where the features are a
    candidate's offset and then its corrections.
    """
    states, actions, count = offsets.shape
    k, units1, units2 = scores.shape[1], len(w1) // actions, len(w3)
    panels1, panels2 = units1 // WIDTH, units2 // WIDTH
    norms = np.sqrt((w1 * w1).reshape(actions, units1).sum(axis=0))
    reach = np.empty(actions + units1, np.float32)

    # A state's Jacobian is the batch's usual one, corrected for the units in which it differs.
    usual, common, undo = (
        _mostly_on(on1, states, pitch),
        np.zeros(actions * units2, np.float32),
        -w1,
    )
    extra, lacking = np.empty_like(usual), np.empty_like(usual)
    for q in range(panels2):
        _add_paths(common, usual, w1, w2, actions, q)

    work, allowance = 0, units1 * units2 * count // DENSE_ADVANTAGE
    for s in range(states):
        if s <= TRIAL_STATES and work > TRIAL_STATES * allowance:
            return False
        for a in range(actions):
            for c in range(count):
                features[np.uint64(a * k + c)] = offsets[s, a, c]
        radius = splat(_radius(features, actions, k), WIDTH)

        n = actions
        for p in range(panels1):
            on = on1[p * pitch + s]
            extra[p], lacking[p] = on & ~usual[p], usual[p] & ~on
            at = (p * pitch + s) * WIDTH
            margin = radius * load(norms, p * WIDTH, WIDTH) - absolute(load(z1, at, WIDTH))
            unsure = nonzero(relu(margin))
            while unsure:
                i, unsure = lowest_bit(unsure), other_bits(unsure)
                reach[n] = _flip(z1[at + i], w1, p * WIDTH + i, features, actions, k, n)
                if reach[n] > 0:
                    for q in range(panels2):
                        row = load(w2, ((q * panels1 + p) * WIDTH + i) * WIDTH, WIDTH)
                        store(slopes, n * units2 + q * WIDTH, row)
                    n += 1

        base = np.float32(0)
        linear[:n] = 0
        for q in range(panels2):
            for at in range(q * WIDTH, len(common), units2):
                store(slopes, at, load(common, at, WIDTH))
            _add_paths(slopes, extra, w1, w2, actions, q)
            _add_paths(slopes, lacking, undo, w2, actions, q)
            squares = splat(0, WIDTH)
            for a in range(actions):
                slope = load(slopes, a * units2 + q * WIDTH, WIDTH)
                squares = fma(slope, slope, squares)
            bound = radius * sqrt(squares)
            for f in range(actions, n):
                slope = absolute(load(slopes, f * units2 + q * WIDTH, WIDTH))
                bound = fma(splat(reach[f], WIDTH), slope, bound)

            at = (q * pitch + s) * WIDTH
            centre = load(z2, at, WIDTH)
            unsure = nonzero(relu(bound - absolute(centre)))
            steady = gate(load(w3, q * WIDTH, WIDTH), nonzero(relu(centre)) & ~unsure)
            base += total(steady * centre)
            for f in range(n):
                linear[f] += total(steady * load(slopes, f * units2 + q * WIDTH, WIDTH))
            while unsure:
                j, unsure = lowest_bit(unsure), other_bits(unsure)
                unit, work = q * WIDTH + j, work + n * k
                _add_unit(scores[s], z2[at + j], w3[unit], slopes[unit:], units2, features, n, True)
        _add_unit(scores[s], base, 1.0, linear, 1, features, n, False)
    return True
