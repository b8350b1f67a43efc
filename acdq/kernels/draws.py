"""Faster versions of NumPy's `Generator.integers` and `.random`, which give identical numbers.

`integers` is for the rows of a batch. NumPy takes far longer to check its arguments than to draw.

`reserve` and `read` compute `rng.random(count, float32)` only where it is read.
Tie-breaking draws a priority for every action, but reads only those of rows with a tie. PCG64
(O'Neill 2014) is a 128-bit congruential generator, so it can jump over the others. Each of its
64-bit words makes two draws, the low half first.

A *stream* holds the generator's state, its increment, its latest word, that word's number, and the
half-word at which the draws start.
"""

import ctypes
from functools import lru_cache
from typing import Any

import numpy as np
from numpy import float32, int64, uint64

from acdq.kernels.jit import helper, inline, kernel
from acdq.kernels.simd import call_for_word, high_product

Array = np.ndarray
Wide = Any  # a 128-bit number, as its high and its low word
_MULTIPLIER = uint64(0x2360ED051FC65DA4), uint64(0x4385DF649FCCF645)
_ZERO = uint64(0)


def integers(rng: np.random.Generator, bound: int, size: int) -> Array:
    """Return `rng.integers(bound, size=size)`."""
    if not 1 < bound < 2**32:
        return rng.integers(bound, size=size)
    drawn = np.empty(size, int64)
    _draw_below(*_c_interface(rng.bit_generator), bound, drawn)
    return drawn


@lru_cache(4)
def _c_interface(generator: np.random.BitGenerator) -> tuple[int | None, int]:
    """Return the addresses of a generator's function for 32 random bits, and of its state."""
    interface: Any = generator.ctypes
    return ctypes.cast(interface.next_uint32, ctypes.c_void_p).value, interface.state_address


@kernel("(u8, u8, u8, I)", checked=False)
def _draw_below(function: uint64, state: uint64, bound: uint64, drawn: Array) -> None:
    """Draw uniform integers by multiplying and rejecting (Lemire 2019), as NumPy does."""
    words = uint64(2**32)
    for i in range(len(drawn)):
        product = call_for_word(function, state) * bound
        while product % words < words % bound:
            product = call_for_word(function, state) * bound
        drawn[i] = product // words


def reserve(rng: np.random.Generator, count: int) -> Array:
    """Return a stream of the next `count` draws, where count ≥ 2, and move `rng` past them."""
    generator: Any = rng.bit_generator
    before = generator.state
    spare = before["has_uint32"]  # whether the high half of an earlier word comes first
    words, odd = divmod(count - spare - 1, 2)
    generator.advance(words)
    rng.random(1 + odd, float32)  # NumPy draws the last word itself, and keeps a spare half
    state, increment = (divmod(before["state"][key], 2**64) for key in ("state", "inc"))
    return np.array([*state, *increment, before["uinteger"] << 32, 0, 2 - spare], uint64)


@inline
def _multiply_add(a: Wide, b: Wide, c: Wide) -> Wide:
    low = a[1] * b[1] + c[1]
    return high_product(a[1], b[1]) + a[0] * b[1] + a[1] * b[0] + c[0] + uint64(low < c[1]), low


@inline
def _jump(state: Wide, increment: Wide, steps: int | int64) -> Wide:
    """Apply state ← multiplier·state + increment `steps` times, by squaring that map."""
    multiplier = _MULTIPLIER
    while steps:
        if steps & 1:
            state = _multiply_add(multiplier, state, increment)
        increment = _multiply_add(multiplier, increment, increment)
        multiplier = _multiply_add(multiplier, multiplier, (_ZERO, _ZERO))
        steps >>= 1
    return state


@helper
def read(stream: Array, first: int, draws: Array) -> None:
    """Write the draws from the `first` on, as multiples of 2⁻²⁴. A stream can't go back."""
    state, increment = (stream[0], stream[1]), (stream[2], stream[3])
    word, number, start = stream[4], int64(stream[5]), first + int64(stream[6])
    if (start >> 1) > number + 1:
        state = _jump(state, increment, (start >> 1) - 1 - number)
        number = (start >> 1) - 1
    for i in range(len(draws)):
        if (start + i) >> 1 > number:
            state, number = _multiply_add(_MULTIPLIER, state, increment), number + 1
            folded, turn = state[0] ^ state[1], state[0] >> uint64(58)
            word = folded >> turn | folded << ((uint64(64) - turn) & uint64(63))
        draws[i] = word >> uint64(32 * ((start + i) & 1) + 8) & uint64(0xFFFFFF)
    stream[0], stream[1], stream[4], stream[5] = state[0], state[1], word, number
