"""A task's `TimeLimit` wrappers, changed so that an episode can go on past them."""

import math
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from gymnasium.wrappers import TimeLimit

DEFAULT_LIMIT = 10_000  # for tasks that never truncate, such as MinAtar's


class TimeLimits:
    """Each still tells the wrappers around it of the truncation, but at that one step alone."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self._clocks: list[Any] = [layer for layer in layers if type(layer) is TimeLimit]
        self._ends = [clock._max_episode_steps for clock in self._clocks]
        self._ticks = [0] * len(self._clocks)  # within the agent's current step
        self._repeats = [1] * len(self._clocks)  # above 1 under a wrapper that repeats actions
        self.rang = False  # whether the last step was truncated by these and not by the task
        for index, clock in enumerate(self._clocks):
            clock.step = partial(self._step, index)

    def before_step(self) -> None:
        self._ticks, self.rang = [0] * len(self._clocks), False

    def _step(self, index: int, action: Any) -> Any:
        clock = self._clocks[index]
        observation, reward, terminated, truncated, info = clock.env.step(action)
        clock._elapsed_steps += 1
        self._ticks[index] += 1
        self._repeats[index] = max(self._repeats[index], self._ticks[index])
        if not truncated and clock._elapsed_steps == self._ends[index]:
            truncated = self.rang = True
        return observation, reward, terminated, truncated, info

    def steps(self, default: int = sys.maxsize) -> int:
        """The limit in the agent's steps, by the repeats seen so far."""
        pairs = zip(self._ends, self._repeats, strict=True)
        return min((math.ceil(end / repeat) for end, repeat in pairs), default=default)

    def settle(self, given: int | None) -> int:
        """The limit in the agent's steps, which is `given` if the user has set one."""
        if given:
            self._ends = [given * repeat for repeat in self._repeats]
        return given or self.steps(DEFAULT_LIMIT)
