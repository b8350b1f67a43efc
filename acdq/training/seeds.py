"""The independent streams of random numbers that a deep run's seed is split into."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What a stream is used for. The numbers decide every run's results, so they never change."""

    AGENT = 0
    WEIGHTS = 1
    EPISODES = 2
    EVALUATION = 3
    LIFT = 4


def seed_sequence(seed: int, stream: Stream, *key: int) -> np.random.SeedSequence:
    """Return one stream of a run's seed. Each `key`, such as a step, gives an independent part."""
    return np.random.SeedSequence(seed, spawn_key=(int(stream), *key))


def seeds(count: int, seed: int, stream: Stream, *key: int) -> list[int]:
    """Return `count` integer seeds from `seed_sequence(seed, stream, *key)`."""
    return seed_sequence(seed, stream, *key).generate_state(count).tolist()
