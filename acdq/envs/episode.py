"""One episode of a task, recorded so that it can be played again."""

import time
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from acdq.envs.gym import Env

BRIEF = 4  # the steps of an episode that is played only to try the task


class Episode:
    """An episode of `env`, which is reset with `seed` at once.

    It keeps its actions, and a checksum of the states and rewards that they led to.
    """

    def __init__(self, env: Env, seed: int) -> None:
        self._env = env
        self.seed = seed
        self.actions: list[Any] = []
        started = time.perf_counter()
        self.state = env.reset(seed)
        self.seconds = time.perf_counter() - started  # the time spent in the task so far
        self.task_return = 0.0  # without the wrappers that are left out of the return
        self.wrapped_return = 0.0  # in the rewards that the agent learns from
        self.terminated = self.over = False
        self.checksum = zlib.crc32(self.state.tobytes())

    def step(self, action: Any) -> float:
        """Take an action, and return the reward that the agent learns from, after all wrappers."""
        started = time.perf_counter()
        self.state, reward, self.terminated, truncated = self._env.step(action)
        self.seconds += time.perf_counter() - started
        self.actions.append(action)
        self.task_return += self._env.task_reward
        self.wrapped_return += reward
        self.over = self.terminated or truncated
        # In float32, as replay has it: the last bits of MuJoCo's rewards differ between CPUs.
        observed = self.state.tobytes() + np.float32(reward).tobytes()
        self.checksum = zlib.crc32(observed, self.checksum)
        return reward

    def play(self, actions: Iterable[Any]) -> None:
        """Take these actions, and stop early if the episode ends."""
        for action in actions:
            if self.over:
                return
            self.step(action)


def random_steps(env: Env, seed: int, steps: int = BRIEF) -> Iterator[tuple[Any, ...]]:
    """Play an episode at random, and yield (action, state, reward, terminated, truncated).

    The first item is the reset, whose action is None.
    """
    rng = np.random.default_rng(seed)
    yield None, env.reset(seed), 0.0, False, False
    for _ in range(steps):
        action = env.random_action(rng)
        outcome = env.step(action)
        yield action, *outcome
        if any(outcome[2:]):
            return
