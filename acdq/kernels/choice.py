"""The tuned twins of the rules in `acdq.estimators.rules` that choose among discrete actions.

Values are compared as *keys*, which are integers in the same order, since those loops vectorise.
The priorities that break ties are either `drawn` already, or yet to be read from a `stream` of
`draws`. The other of the two is empty.
"""

import numpy as np
from numpy import float32, int32

from acdq.kernels import draws
from acdq.kernels.jit import inline, kernel

Array = np.ndarray
Ties = tuple[Array, Array]  # drawn, stream
_LOWEST, _HIGHEST = int32(-(2**31)), int32(2**31 - 1)


@inline
def _write_keys(values: Array, row: int, keys: Array) -> bool:
    """Write one row's keys, and return whether a value is NaN."""
    has_nan = False
    for a in range(len(keys)):
        bits = float32(values[row, a] + float32(0)).view(int32)  # adding turns −0 into 0
        keys[a] = bits ^ (bits >> 31 & _HIGHEST)  # a negative float's bits run backwards
        has_nan |= np.isnan(values[row, a])
    return has_nan


@inline
def _count_from(keys: Array, least: int32) -> int:
    """Return how many keys are at least `least`."""
    count = int32(0)
    for a in range(len(keys)):
        count = int32(count + (keys[a] >= least))
    return int(count)


@inline
def _largest(keys: Array) -> int32:
    largest = _LOWEST
    for a in range(len(keys)):
        largest = max(largest, keys[a])
    return largest


@inline
def _write_priorities(ties: Ties, first: int, priorities: Array) -> None:
    """Fill `priorities` with those of `ties` from index `first` on, as multiples of 2⁻²⁴."""
    drawn, stream = ties
    if len(stream):
        draws.read(stream, first, priorities)
    else:
        for a in range(len(priorities)):
            priorities[a] = drawn[first + a] * float32(2**24)


@inline
def _best(keys: Array, priorities: Array) -> int:
    """Return the action with the largest key. Ties go to the highest priority."""
    largest, highest = _largest(keys), _LOWEST
    for a in range(len(keys)):
        highest = max(highest, priorities[a] if keys[a] == largest else _LOWEST)
    best = 0
    while (keys[best] != largest) | (priorities[best] != highest):
        best += 1
    return best


@inline
def _prepare_ties(keys: Array, ties: Ties, first: int, priorities: Array) -> bool:
    """Return whether the largest key is tied. If so, fill `priorities` from index `first`."""
    tied = _count_from(keys, _largest(keys)) > 1
    if tied:
        _write_priorities(ties, first, priorities)
        for a in range(len(keys)):
            # `rules.argmax` adds 2 to a priority, which rounds it to a multiple of 2⁻²².
            priorities[a] = (priorities[a] + 1 + (priorities[a] >> 2 & 1)) >> 2
    return tied


@inline
def _rank_ties(ranks: Array, tied: int32, ties: Ties, first: int, spare: Array) -> None:
    """Replace each rank equal to `tied` by its priority, and the others by the extreme keys."""
    _write_priorities(ties, first, spare)
    for a in range(len(ranks)):
        ranks[a] = spare[a] if ranks[a] == tied else _HIGHEST if ranks[a] > tied else _LOWEST


@kernel("(F2, F, U, I)")
def argmax(values: Array, drawn: Array, stream: Array, best: Array) -> None:
    """Write each row's best action."""
    rows, actions = values.shape
    keys, priorities = np.zeros(actions, int32), np.zeros(actions, int32)
    for row in range(rows):
        _write_keys(values, row, keys)
        _prepare_ties(keys, (drawn, stream), row * actions, priorities)
        best[row] = _best(keys, priorities)


@kernel("(F3, i8, i8, b1, F, U, F)")
def best_of_top_k(
    values: Array, chooses: int, k: int, clips: bool, drawn: Array, stream: Array, found: Array
) -> None:
    """Write, for each row, the evaluator's value of the chooser's best among the ranker's k best.

    `values` is [selector and evaluator, rows, actions]. The one at index `chooses` is the chooser,
    and the other is the ranker. With `clips`, the result is at most the chooser's largest value.
    A row with a NaN gives NaN.
    """
    _, rows, actions = values.shape
    chooser, ranker = values[chooses], values[1 - chooses]
    keys, priorities = np.zeros(actions, int32), np.zeros(actions, int32)
    ranks, spare = np.zeros(actions, int32), np.zeros(actions, int32)
    ties, ranker_ties = (drawn, stream), (drawn, stream.copy())
    for row in range(rows):
        own_place = (chooses * rows + row) * actions
        ranker_place = ((1 - chooses) * rows + row) * actions
        has_nan = _write_keys(chooser, row, keys) | _write_keys(ranker, row, ranks)
        largest, pick = _largest(keys), 0
        prepared = ties_ranked = False
        # Try the chooser's best. If it ranks too low, drop it with all that rank no higher.
        while not has_nan:
            prepared = prepared or _prepare_ties(keys, ties, own_place, priorities)
            pick = _best(keys, priorities)
            rank = ranks[pick]
            if _count_from(ranks, rank) <= k:
                break
            if _count_from(ranks, int32(rank + 1)) >= k:
                for a in range(actions):
                    keys[a] = keys[a] if ranks[a] > rank else _LOWEST
            elif ties_ranked:  # two priorities are equal too
                break
            else:
                _rank_ties(ranks, rank, ranker_ties, ranker_place, spare)
                ties_ranked = True
        ceiling = int32(largest ^ (largest >> 31 & _HIGHEST)).view(float32)
        estimate = min(values[1, row, pick], ceiling) if clips else values[1, row, pick]
        found[row] = np.nan if has_nan else estimate
