"""The global random generators of NumPy, Python and torch, which users' code draws from."""

import random
import sys
from typing import Any

import numpy as np

_numpy: Any = np.random  # its type stubs lack the two functions that swap the generator


class OwnGenerators:
    """Replaces the global generators with seeded ones of its own, inside a `with` block.

    What is drawn or seeded inside leaves no trace outside, and the other way round. Python's
    generator is slow to swap, so without `swaps_python` it is seeded once and left in place.
    """

    def __init__(self, seed: int, swaps_python: bool = True) -> None:
        self._numpy: Any = np.random.MT19937(seed)
        self._python = random.Random(seed).getstate() if swaps_python else None
        if not swaps_python:
            random.seed(seed)
        self._torch = sys.modules.get("torch")  # the checks before launch don't import it
        if self._torch:
            self._torch_state = self._torch.Generator().manual_seed(seed % 2**63).get_state()

    def __enter__(self, *_: object) -> None:
        numpy = _numpy.get_bit_generator()
        _numpy.set_bit_generator(self._numpy)
        self._numpy = numpy
        if self._python:
            python = random.getstate()
            random.setstate(self._python)
            self._python = python
        if self._torch:
            state = self._torch.get_rng_state()
            self._torch.set_rng_state(self._torch_state)
            self._torch_state = state

    __exit__ = __enter__  # a swap undoes itself


def seed_globals(seed: int) -> None:
    """Seed NumPy's and Python's global generators, for a user's agent, estimator or network."""
    words = np.random.SeedSequence(seed, spawn_key=(2**16,)).generate_state(2)
    np.random.seed(words[0])
    random.seed(int(words[1]))


def globals_state() -> list[Any]:
    """Return the state of NumPy's and Python's global generators, as a checkpoint can hold it."""
    name, key, *rest = np.random.get_state()
    return [(name, np.asarray(key).tolist(), *rest), random.getstate()]


def restore_globals(state: list[Any] | None) -> None:
    """Restore the generators from `globals_state`. None, as acdq 0.1 saved none, does nothing."""
    if state:
        np.random.set_state(state[0])
        random.setstate(state[1])
